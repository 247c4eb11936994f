//! `vfork`. Its child has the caller's thread-locals, so to the shims it would look like the
//! caller's task, and could park that task and run its neighbours. The gate stays closed until the
//! parent goes on.

use crate::arch;
use crate::shims::result::report_int;
use crate::sys::{Errno, fork, gate, safe_point};

/// The caller's flags, in one register. The child may leave them changed, if it calls `exec` or
/// `exit` through a shim.
#[repr(C)]
struct Flags {
    gate: u32,
    is_preemption_disabled: bool,
    is_in_vfork: bool,
}

extern "C" fn before() -> Flags {
    Flags {
        gate: gate::close_until_restored(),
        is_preemption_disabled: safe_point::set_disabled(true),
        is_in_vfork: fork::set_in_vfork(true),
    }
}

extern "C" fn after(result: isize, flags: Flags) -> libc::pid_t {
    fork::set_in_vfork(flags.is_in_vfork);
    safe_point::set_disabled(flags.is_preemption_disabled);
    gate::restore(flags.gate);
    report_int(Errno::decode(result))
}

arch::exported_vfork!(before, after);
