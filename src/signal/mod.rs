//! Signals, for tasks and virtual pthreads alike. Read this file first.
//!
//! **While a task runs, the kernel has all its signal state.** Its mask is the OS thread's, and its
//! pending signals are that thread's. So every call that reads or changes them just works. At the
//! end of a turn the [`host`] takes both back into the task's [`inbox`], and at the start of the
//! next it puts them into effect again. If the next task has the same mask and nothing is pending,
//! that takes no system call.
//!
//! **Every handler is called by our [`trampoline`]**, which looks at where the signal has struck.
//!
//! | the signal strikes                     | what happens                                        |
//! |----------------------------------------|-----------------------------------------------------|
//! | in the program's code                  | the handler runs, and may park                      |
//! | in libc, or it is a fault              | the handler runs, and its waits block the OS thread |
//! | in the runtime, or in a shim that parks | it is *deferred* until the next safe point          |
//! | on a carrier between turns             | it is *put back* into the kernel, for another taker |
//!
//! An OS thread defers one signal at a time, and blocks the others meanwhile. A wait that sees a
//! deferred signal unlinks itself and ends, so the [`handler`] may then block, jump, throw or exit.
//!
//! **A signal for a thread** goes to its OS thread if it is running, and otherwise into its inbox,
//! which wakes it. **A signal for the process** stays in the kernel until a thread takes it. If the
//! main thread has it blocked, the scheduler wakes a task that has not. [`main_mask`] sees to it
//! that no idle carrier takes it first.
//!
//! [`cancellation`] travels like a deferred signal, and ends in glibc's own code.
//!
//! This folder may use `fibre` and the layers below that.

// Each module uses only those above it.
mod info;

pub(crate) mod action;

pub(crate) mod main_mask;

mod inbox;

pub(crate) mod host;

pub(crate) mod stack;

pub(crate) mod cancellation;

pub(crate) mod handler;

mod trampoline;

pub(crate) use inbox::TaskSignals;
pub(crate) use info::Info;
pub(crate) use trampoline::{set_action, start, waiting_with_mask};
