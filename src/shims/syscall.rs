//! `syscall`, which sends each number to the shim that deals with it.

use super::fd::close;
use super::pthread::attributes;
use super::result::report;
use super::signal::{mask, sending};
use super::{cpu_clock, interrupt, pinning, sync::futex, time};
use crate::fibre::{self, is_made_up_id};
use crate::sys::{Errno, virtual_time};
use libc::c_long;

/// The calls that can make a child without libc's fork handlers.
const FORKS: &[c_long] = &[
    libc::SYS_clone,
    libc::SYS_clone3,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_fork,
];

/// Every call but the futex, whose waiters should not keep this frame on their stacks.
///
/// # Safety
/// The arguments must be valid for the call.
#[inline(never)]
unsafe fn other_call(number: c_long, arguments: [usize; 6]) -> c_long {
    let [a, b, c, d, e, _] = arguments;
    // SAFETY: each function takes the arguments of its system call.
    unsafe {
        let original = |[a, b, c, d, e, f]: [usize; 6]| real::syscall(number, a, b, c, d, e, f);
        match number {
            libc::SYS_sched_yield => time::sched_yield().into(),
            libc::SYS_gettid => libc::gettid().into(),
            libc::SYS_clock_gettime
                if cpu_clock::is_tasks(a as _) || virtual_time::is_possible() =>
            {
                libc::clock_gettime(a as _, b as _).into()
            }
            libc::SYS_clock_getres if cpu_clock::is_tasks(a as _) => {
                libc::clock_getres(a as _, b as _).into()
            }
            libc::SYS_getrusage => libc::getrusage(a as _, b as _).into(),
            libc::SYS_close => report(close::closing(a as _, || original(arguments))) as c_long,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_dup2 => close::dup2(a as _, b as _).into(),
            libc::SYS_dup3 => close::dup3(a as _, b as _, c as _).into(),
            libc::SYS_close_range => close::close_range(a as _, b as _, c as _).into(),
            libc::SYS_capget => pinning::capget(a as _, b as _).into(),
            libc::SYS_capset => pinning::capset(a as _, b as _).into(),
            libc::SYS_rt_sigprocmask if b != 0 => {
                mask::changing_mask(|| interrupt::blocking_in_libc(|| original(arguments)))
            }
            libc::SYS_sigaltstack => libc::sigaltstack(a as _, b as _).into(),
            libc::SYS_prctl => attributes::prctl(a as _, b, c, d, e).into(),
            libc::SYS_tgkill => sending::tgkill(a as _, b as _, c as _).into(),
            libc::SYS_tkill if is_made_up_id(a as u32) => {
                sending::tgkill(libc::getpid(), a as _, b as _).into()
            }
            libc::SYS_sched_setaffinity => attributes::sched_setaffinity(a as _, b, c as _).into(),
            libc::SYS_sched_setscheduler => {
                attributes::sched_setscheduler(a as _, b as _, c as _).into()
            }
            libc::SYS_sched_setparam => attributes::sched_setparam(a as _, b as _).into(),
            libc::SYS_sched_getscheduler => attributes::sched_getscheduler(a as _).into(),
            libc::SYS_setpriority => attributes::setpriority(a as _, b as _, c as _).into(),
            libc::SYS_getpriority => report(
                attributes::niceness(a as _, b as _).map(|niceness| (20 - niceness) as usize),
            ) as c_long,
            _ => {
                let make = |arguments| match interrupt::blocking_in_libc(|| original(arguments)) {
                    -1 => Err(Errno::last()),
                    0 if FORKS.contains(&number) => {
                        fibre::guard_after_fork();
                        Ok(0)
                    }
                    result => Ok(result as usize),
                };
                report(pinning::guarded(number, arguments, make)) as c_long
            }
        }
    }
}

/// `syscall` for a caller that has asked for libc's own function. It leaves out the shims that only
/// spare a carrier or keep a record, and keeps those that guard a thread's state.
///
/// # Safety
/// As for `syscall`.
pub(super) unsafe extern "C" fn essential_syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    // SAFETY: the arguments are valid for the call.
    unsafe {
        match number {
            libc::SYS_futex | libc::SYS_sched_yield | libc::SYS_close | libc::SYS_gettid => {
                real::syscall(number, a, b, c, d, e, f)
            }
            _ => syscall(number, a, b, c, d, e, f),
        }
    }
}

shims! {
    unsafe extern "C" fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        if number == libc::SYS_futex {
            report(futex::futex([a, b, c, d, e, f])) as c_long
        } else {
            other_call(number, [a, b, c, d, e, f])
        }
    }
}
