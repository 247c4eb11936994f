//! A task's OS state: what the kernel keeps for each thread, and what becomes of it when many tasks
//! share one OS thread.
//!
//! The kernel knows only the OS thread. Unless we act, whatever one task sets there would reach the
//! next task on that thread, and would be lost when the task moves to another. This table lists all
//! the state that we act on.
//!
//! | state                                        | treatment  | where                                  |
//! |----------------------------------------------|------------|----------------------------------------|
//! | signal mask, CPU affinity, scheduling policy | carried    | [`carried`]                            |
//! | floating-point mode                          | carried    | `Fibre::resume`, since no shim sees it |
//! | niceness, name, a pthread's priority         | remembered | [`remembered`]                         |
//! | alternate signal stack                       | remembered | `shims/signal/handlers.rs`             |
//! | which kind of thread `pthread_create` makes  | our own    | [`creation`]                           |
//!
//! *Carried* state is put into effect on the OS thread for each of the task's turns. *Remembered*
//! state is only reported back to the task, because an OS thread could not undo it afterwards.
//! Anything that is not in the table, such as credentials or a seccomp filter, stays on the OS
//! thread.
//!
//! [`baseline`] is the state that the runtime's own threads have between turns. This folder uses
//! only `sys`.

pub(crate) mod baseline;
pub(crate) mod carried;
pub(crate) mod creation;
pub(crate) mod kernel;
pub(crate) mod main_mask;
pub(crate) mod remembered;
