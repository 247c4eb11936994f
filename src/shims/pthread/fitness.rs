//! Whether a new thread can be virtual. It must have all that it would inherit from its creator,
//! and none of the program's code may need the kernel to know it.

use crate::continuation;
use crate::scheduler;
use crate::settings::Backend;
use crate::signal::main_mask;
use crate::sys::{fork, gate, kernel, loader, memory, objects};
use crate::thread_state::{baseline, rights};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

/// Starts the runtime if the answer is yes.
pub(super) fn allows_virtual_thread() -> bool {
    // The runtime's threads get the rights of the thread that starts them. Only the main thread's
    // can stand for the program's. A filter may forbid their system calls in any case.
    let rights = rights::own();
    let may_use_runtime = rights.are_original() || main_mask::is_main() || scheduler::is_started();
    if fork::is_child() {
        warn_of_fork();
    }
    if fork::is_child() || gate::blocks() || rights.has_filter || !may_use_runtime {
        return false;
    }
    if let Some(obstacle) = obstacle() {
        static HAS_WARNED: AtomicBool = AtomicBool::new(false);
        if !HAS_WARNED.swap(true, Ordering::Relaxed) {
            kernel::warn(format_args!("new threads are OS threads, because {obstacle}"));
        }
        return false;
    }
    scheduler::start().is_ok()
        && continuation::backend() == Backend::Fibres
        && baseline::is_callers()
}

/// What keeps every new thread from being virtual.
fn obstacle() -> Option<&'static str> {
    let survey = objects::survey();
    if survey.has_go_runtime {
        Some("the program has Go's runtime, which makes its own system calls")
    } else if loader::has_deep_binding() {
        Some("a library has been loaded with RTLD_DEEPBIND, and so misses the shims")
    } else if survey.wants_executable_stacks
        && scheduler::is_started()
        && !memory::are_stacks_executable()
    {
        Some("a library that needs executable stacks has been loaded since the runtime started")
    } else {
        None
    }
}

/// Says once in each forked process why its threads are not virtual.
fn warn_of_fork() {
    static HAS_WARNED: AtomicU32 = AtomicU32::new(0);
    let process = kernel::process_id();
    if HAS_WARNED.swap(process, Ordering::Relaxed) != process {
        kernel::warn(format_args!(
            "new threads in process {process} are OS threads, because it was forked after its parent had started a virtual thread"
        ));
    }
}
