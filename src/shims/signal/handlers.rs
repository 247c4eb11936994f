//! Installing a handler, giving it a stack, and jumping out of it.

use crate::shims::result::report_int;
use crate::signal::{self, stack};
use crate::sys::{Errno, fork, gate, host, safe_point};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, c_void, sighandler_t};
use std::sync::atomic::{AtomicU64, Ordering};

const SIG_HOLD: sighandler_t = 2;

/// The signals for which `siginterrupt` has turned restarting off.
static INTERRUPTING: AtomicU64 = AtomicU64::new(0);

/// Installs a handler as the older functions do, and returns the one before.
fn install(
    signal: c_int,
    handler: sighandler_t,
    flags: c_int,
    blocks_itself: bool,
) -> sighandler_t {
    if handler == libc::SIG_ERR || !(1..=64).contains(&signal) {
        Errno::INVAL.set();
        return libc::SIG_ERR;
    }
    // SAFETY: zeroes are a valid action, and its set is ours.
    let action = unsafe {
        let mut action =
            libc::sigaction { sa_sigaction: handler, sa_flags: flags, ..std::mem::zeroed() };
        if blocks_itself {
            SignalMask::of(&[signal]).write(&raw mut action.sa_mask);
        }
        action
    };
    match signal::set_action(signal, Some(&action)) {
        Ok(before) => before.sa_sigaction,
        Err(errno) => {
            errno.set();
            libc::SIG_ERR
        }
    }
}

/// This is a shim's condition, and always returns false so that the shim jumps to libc.
fn before_jump() -> bool {
    gate::jump_out_of_signal_handlers();
    safe_point::note_jump();
    signal::host::note_mask_change();
    false
}

shims! {
    unsafe extern "C" fn sigaction | __sigaction(signal: c_int, action: *const libc::sigaction, previous: *mut libc::sigaction) -> c_int {
        let before = signal::set_action(signal, action.as_ref().copied().as_ref());
        if let (Ok(before), false) = (before, previous.is_null()) {
            previous.write(before);
        }
        report_int(before.map(|_| 0))
    }

    unsafe extern "C" fn signal | bsd_signal | ssignal(signal: c_int, handler: sighandler_t) -> sighandler_t {
        let interrupts = (1..=64).contains(&signal) && SignalMask(INTERRUPTING.load(Ordering::Relaxed)).has(signal);
        install(signal, handler, if interrupts { 0 } else { libc::SA_RESTART }, true)
    }

    unsafe extern "C" fn sysv_signal | __sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t {
        install(signal, handler, libc::SA_RESETHAND | libc::SA_NODEFER, false)
    }

    unsafe extern "C" fn sigignore(signal: c_int) -> c_int {
        if install(signal, libc::SIG_IGN, 0, false) == libc::SIG_ERR { -1 } else { 0 }
    }

    unsafe extern "C" fn sigset(signal: c_int, handler: sighandler_t) -> sighandler_t {
        let (mut only, mut mask, mut action): (_, _, libc::sigaction) = std::mem::zeroed();
        if libc::sigaddset(&mut only, signal) != 0 || sigaction(signal, std::ptr::null(), &mut action) != 0 {
            return libc::SIG_ERR;
        }
        let (before, how) = match handler {
            SIG_HOLD => (action.sa_sigaction, libc::SIG_BLOCK),
            _ => (install(signal, handler, 0, false), libc::SIG_UNBLOCK),
        };
        if before == libc::SIG_ERR || libc::sigprocmask(how, &only, &mut mask) != 0 {
            return libc::SIG_ERR;
        }
        if SignalMask::read(&mask).has(signal) { SIG_HOLD } else { before }
    }

    unsafe extern "C" fn siginterrupt(signal: c_int, interrupts: c_int) -> c_int {
        report_int(signal::set_action(signal, None).and_then(|mut action| {
            let bit = SignalMask::of(&[signal]).0;
            if interrupts != 0 {
                INTERRUPTING.fetch_or(bit, Ordering::Relaxed);
                action.sa_flags &= !libc::SA_RESTART;
            } else {
                INTERRUPTING.fetch_and(!bit, Ordering::Relaxed);
                action.sa_flags |= libc::SA_RESTART;
            }
            signal::set_action(signal, Some(&action)).map(|_| 0)
        }))
    }

    unsafe extern "C" fn sigaltstack(new: *const libc::stack_t, old: *mut libc::stack_t) -> c_int
    where (host::home().is_some() && !fork::is_vfork_child()) {
        let mut before = std::mem::zeroed();
        match stack::describe() {
            Some(own) => before = own,
            None => _ = original(std::ptr::null(), &mut before),
        }
        let result = new.as_ref().map_or(Ok(()), stack::set);
        if result.is_ok() && !old.is_null() {
            old.write(before);
        }
        report_int(result.map(|()| 0))
    }

    unsafe extern "C" fn siglongjmp | longjmp | _longjmp | __longjmp_chk(target: *mut c_void, value: c_int) where (before_jump()) {}
}
