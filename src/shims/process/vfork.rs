//! `vfork`, and `clone` with its flags. The child has the caller's thread-locals, so to the shims it would look like the
//! caller's task, and could park that task and run its neighbours. The gate stays closed until the
//! parent goes on.

use crate::arch;
use crate::fibre;
use crate::shims::pinning;
use crate::shims::result::{capture, report_int};
use crate::sys::{Errno, fork, gate, kernel, safe_point};
use libc::{c_int, c_void, pid_t};

/// The caller's flags, in one register. The child may leave them changed, if it calls `exec` or
/// `exit` through a shim.
#[repr(C)]
struct Flags {
    gate: u32,
    is_preemption_disabled: bool,
    is_outermost: bool,
}

extern "C" fn before() -> Flags {
    Flags {
        gate: gate::close_until_restored(),
        is_preemption_disabled: safe_point::set_disabled(true),
        is_outermost: fork::begin_vfork(),
    }
}

extern "C" fn after(result: isize, flags: Flags) -> pid_t {
    if flags.is_outermost {
        fork::end_vfork();
    }
    safe_point::set_disabled(flags.is_preemption_disabled);
    gate::restore(flags.gate);
    report_int(Errno::decode(result))
}

arch::exported_vfork!(before, after);

shims! {
    // Unlike `fork`, this runs no fork handlers.
    unsafe extern "C" fn _Fork() -> pid_t {
        let child = original();
        fibre::guard_after_fork();
        child
    }

    unsafe extern "C" fn clone(
        routine: *const c_void,
        stack: *mut c_void,
        flags: c_int,
        argument: *mut c_void,
        parent_id: *mut pid_t,
        tls: *mut c_void,
        child_id: *mut pid_t,
    ) -> c_int where (flags & libc::CLONE_VM != 0) {
        let call = || capture(|| original(routine, stack, flags, argument, parent_id, tls, child_id));
        if flags & libc::CLONE_VFORK == 0 {
            return report_int(pinning::guarded(libc::SYS_clone, kernel::pad([flags as usize]), |_| call()));
        }
        let flags = before();
        after(call().map_or_else(|errno| -errno.0 as isize, |child| child as isize), flags)
    }
}
