//! Applies the [rules](super::rules) to one call.

use super::rules::{self, Arguments, Effect};
use super::thread_id::{self, Named};
use crate::scheduler;
use crate::shims::result::SysResult;
use crate::shims::virtual_pthread;
use crate::sys::{Errno, fork, gate, host, kernel};
use crate::thread_state::baseline;
use crate::thread_state::rights::{self, Change};
use libc::c_long;
use std::fmt::Display;

/// Pins the caller for the sake of `call`. If that fails, it says why on standard error, since the
/// call's own errors cannot.
pub(crate) fn pin(call: &'static str) -> Result<(), Errno> {
    scheduler::pin_caller(call).map_err(|error| refuse(call, error))
}

fn refuse(call: &str, reason: impl Display) -> Errno {
    kernel::warn(format_args!(
        "{call} has been refused, because its task cannot be pinned: {reason}"
    ));
    Errno::AGAIN
}

/// Whether the caller is still on a thread that others use, although it has asked to be pinned. That
/// is so where the gate is closed, as in an allocator or a name service that the runtime has called.
fn is_stuck_on_shared_thread() -> bool {
    let cannot_move = gate::is_closed() || gate::in_signal_handler();
    cannot_move && baseline::is_on_shared_thread() && !fork::is_child() && !fork::is_vfork_child()
}

pub(crate) fn pin_for_ring(call: &'static str) -> Result<(), Errno> {
    scheduler::note_ring();
    pin(call)
}

/// Notes a change that the caller has made to its OS thread. The child of a `vfork` has changed
/// only its own.
pub(super) fn note_change(change: Change) {
    if !fork::is_vfork_child() {
        rights::note_change(change);
    }
}

/// Makes the system call with this number through `make`. It first pins the caller if the call
/// needs that, and replaces a thread id that the kernel does not know.
pub(crate) fn guarded(
    number: c_long,
    mut arguments: Arguments,
    make: impl FnOnce(Arguments) -> SysResult,
) -> SysResult {
    let mut effect = rules::effect(number, &arguments);
    if let Some(index) = rules::thread_argument(number, &arguments) {
        match thread_id::whom(arguments[index] as libc::pid_t) {
            Named::Caller => arguments[index] = 0,
            // All that can be read of such a thread is the same for any carrier.
            Named::Unpinned(_) if effect.is_none() => arguments[index] = 0,
            Named::Unpinned(_) => effect = None,
            Named::OsThread(id) => (arguments[index], effect) = (id as usize, None),
        }
    }
    let Some((call, effect)) = effect else { return make(arguments) };

    if effect == Effect::UsesRing { pin_for_ring(call) } else { pin(call) }?;
    if is_stuck_on_shared_thread() {
        match effect {
            // Name services keep their caches in keyrings, which are the whole session's.
            _ if rules::concerns_keys(number) => return make(arguments),
            // The kernel would go on writing to the fibre's thread-locals after it had left.
            Effect::Binds if rules::is_rseq(number) && host::home().is_some() => {
                return Err(Errno(libc::ENOSYS));
            }
            Effect::Changes(_) => {
                return Err(refuse(
                    call,
                    "it runs inside the runtime, or in a handler that has interrupted libc",
                ));
            }
            _ => {}
        }
    }
    if number == libc::SYS_exit || effect == Effect::Changes(Change::Filter) {
        virtual_pthread::note_that_kernel_may_end_thread();
    }
    let result = make(arguments);
    if let (Ok(_), Effect::Changes(change)) = (result, effect) {
        note_change(change);
    }
    result
}
