//! A task's CPU clock, through the calls that give a thread's.

use super::result::report_int;
use super::{virtual_clock, virtual_pthread};
use crate::scheduler::current::{self, Current};
use crate::scheduler::{Header, TaskRef};
use crate::sys::{Errno, clock, fork, gate, host, safe_point, virtual_time};
use libc::{CLOCK_THREAD_CPUTIME_ID, c_int, clockid_t, pthread_t, timespec};
use std::time::Duration;

// The kernel's id for a thread's clock is the complement of the thread's id, above three bits for
// the kind of clock. A task's has that form too, with a number that no thread can have.
const KIND_BITS: u32 = 3;
const KIND_OF_THREAD_CLOCK: clockid_t = 6;
const IS_PER_THREAD: clockid_t = 4;
/// Above any thread's id. The rest of a task's number is the low bits of its id.
const TASK_MARK: u64 = 1 << 27;

fn clock_of(task: u64) -> clockid_t {
    !((TASK_MARK | (task % TASK_MARK)) as clockid_t) << KIND_BITS | KIND_OF_THREAD_CLOCK
}

/// The low bits of the id of the task that this clock belongs to.
fn task_of(clock: clockid_t) -> Option<u64> {
    let number = u64::try_from(!clock >> KIND_BITS).ok()?;
    number.checked_sub(TASK_MARK).filter(|_| clock & IS_PER_THREAD != 0)
}

/// The calling task, if it has a clock that is not its OS thread's.
fn own_task() -> Option<Current> {
    current::owner()
        .filter(|_| host::home().is_some() && !fork::is_child() && !fork::is_vfork_child())
}

/// Whether the clock is a task's, so that the kernel cannot read it.
#[inline]
pub(super) fn is_tasks(clock: clockid_t) -> bool {
    if clock == CLOCK_THREAD_CPUTIME_ID { own_task().is_some() } else { task_of(clock).is_some() }
}

/// Whether the clock is that of the calling task.
pub(super) fn is_calling_tasks(clock: clockid_t) -> bool {
    let is_own = |own: Current| task_of(clock) == Some(own.identity().id.get() % TASK_MARK);
    own_task().is_some_and(|own| clock == CLOCK_THREAD_CPUTIME_ID || is_own(own))
}

fn find(low_bits: u64) -> Option<TaskRef> {
    if let Some(thread) = virtual_pthread::find(virtual_pthread::handle_of(low_bits)) {
        return Some(thread);
    }
    Header::all_started()
        .into_iter()
        .find(|task| task.header.identity.id.get() % TASK_MARK == low_bits)
}

fn time_of(task: Current) -> Duration {
    // The handler of a fault may have interrupted the task's bookkeeping, so it only reads.
    if gate::in_signal_handler() { task.header().cpu_usage.read() } else { task.cpu_time() }
}

fn read(clock: clockid_t) -> Result<Duration, Errno> {
    if let Some(own) = own_task().filter(|_| is_calling_tasks(clock)) {
        return Ok(time_of(own));
    }
    // Looking for another task takes locks.
    let can_look = !fork::is_child() && !gate::handler_has_interrupted_runtime();
    let task = task_of(clock).filter(|_| can_look).and_then(find).ok_or(Errno::INVAL)?;
    Ok(task.header.cpu_usage.read())
}

/// The id of the task that the handle stands for, if it stands for one.
fn task_id(thread: pthread_t) -> Option<u64> {
    // SAFETY: it has no preconditions.
    if thread == unsafe { libc::pthread_self() } {
        return own_task().map(|own| own.identity().id.get());
    }
    virtual_pthread::is_handle(thread).then(|| virtual_pthread::task_id_of(thread))
}

shims! {
    // A loop that watches the clock spends most of its time in the vDSO, where no tick can stop it.
    // So this shim also runs whenever a preemption is pending.
    unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int
    where (is_tasks(clock) || safe_point::is_pending() || virtual_time::is_possible()) {
        if let Some(now) = virtual_clock::read(clock) {
            time.write(clock::timespec(now));
            return 0;
        }
        if !is_tasks(clock) {
            safe_point::check();
            return original(clock, time);
        }
        report_int(read(clock).map(|used| {
            time.write(clock::timespec(used));
            0
        }))
    }

    unsafe extern "C" fn clock_getres(clock: clockid_t, resolution: *mut timespec) -> c_int where (is_tasks(clock)) {
        original(CLOCK_THREAD_CPUTIME_ID, resolution)
    }

    unsafe extern "C" fn pthread_getcpuclockid(thread: pthread_t, clock: *mut clockid_t) -> c_int {
        match task_id(thread) {
            Some(task) => {
                clock.write(clock_of(task));
                0
            }
            // In a forked child the caller is the one thread that is left.
            None if virtual_pthread::is_handle(thread) => {
                clock.write(CLOCK_THREAD_CPUTIME_ID);
                0
            }
            None => original(thread, clock),
        }
    }

    // The split between user and system time is not known for a task, so all counts as user time.
    unsafe extern "C" fn getrusage(who: c_int, usage: *mut libc::rusage) -> c_int
    where (who == libc::RUSAGE_THREAD && own_task().is_some()) {
        let status = original(who, usage);
        if let (0, Some(own)) = (status, own_task()) {
            let used = time_of(own);
            (*usage).ru_utime = libc::timeval { tv_sec: used.as_secs() as _, tv_usec: used.subsec_micros().into() };
            (*usage).ru_stime = libc::timeval { tv_sec: 0, tv_usec: 0 };
        }
        status
    }
}
