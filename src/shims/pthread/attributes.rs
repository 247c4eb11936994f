//! Calls that read or change a thread's affinity, priority or name.
//!
//! Each task has its own of these. `thread_state` says which are carried and which are only
//! remembered. For a task that is pinned, the calls go to the kernel.

use super::thread::is_own_fibre;
use crate::fibre::is_made_up_id;
use crate::scheduler::current;
use crate::shims::pinning;
use crate::shims::pinning::thread_id::{Named, is_on_borrowed_thread, whom};
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::virtual_pthread::ThreadRef;
use crate::shims::virtual_pthread::{self, is_handle, own_handle};
use crate::sys::{Errno, fork, gate, host, kernel};
use crate::thread_state::carried::{Attribute, about_to_change};
use crate::thread_state::kernel::{self as state, CALLER};
use crate::thread_state::remembered::{NAME_LENGTH, Remembered};
use libc::{__priority_which_t, c_char, c_int, cpu_set_t, id_t, pid_t, pthread_t, sched_param};
use std::ffi::CStr;

/// Whose state a call is about.
enum Subject {
    /// The caller, which is a fibre on a thread that it shares.
    CallingFibre,
    Unpinned(ThreadRef),
    OsThread(pid_t),
}

impl Subject {
    fn caller() -> Self {
        if is_on_borrowed_thread() { Self::CallingFibre } else { Self::OsThread(CALLER as pid_t) }
    }

    fn of_id(id: pid_t) -> Self {
        match whom(id) {
            Named::Caller => Self::caller(),
            Named::Unpinned(thread) => Self::Unpinned(thread),
            Named::OsThread(id) => Self::OsThread(id),
        }
    }

    /// The handle must be one for which [`is_task`] holds.
    fn of_handle(thread: pthread_t) -> Result<Self, Errno> {
        if !is_handle(thread) || own_handle() == Some(thread) {
            return Ok(Self::caller());
        }
        let thread = virtual_pthread::find(thread).ok_or(Errno(libc::ESRCH))?;
        Ok(match thread.work.pinned_thread_id() {
            Some(id) => Self::OsThread(id as pid_t),
            None => Self::Unpinned(thread),
        })
    }

    /// The id to ask the kernel with. What a task has not set is the same on every carrier.
    fn kernel_id(&self) -> pid_t {
        if let Self::OsThread(id) = self { *id } else { CALLER as pid_t }
    }

    /// Shows `f` what the task has set, unless the kernel keeps that.
    fn remembered<R>(&self, f: impl FnOnce(&mut Remembered) -> R) -> Option<R> {
        match self {
            Self::CallingFibre => with_own(f),
            Self::Unpinned(thread) => Some(f(&mut thread.header.remembered.lock())),
            Self::OsThread(_) => None,
        }
    }
}

/// Whether a call with this id may be about a task.
fn may_name_task(id: pid_t) -> bool {
    host::home().is_some() || is_made_up_id(id as u32)
}

/// Whether the handle names a task that we can reach: the calling fibre, or any virtual pthread.
fn is_task(thread: pthread_t) -> bool {
    is_own_fibre(thread) || is_handle(thread)
}

/// Shows `f` what the calling task has set. `None` on a plain thread.
fn with_own<R>(f: impl FnOnce(&mut Remembered) -> R) -> Option<R> {
    let task = current::owner()?;
    let remembered = &task.header().remembered;
    // A profiler's handler asks for the thread's name, and may have interrupted this very lock's
    // holder. In a forked child, a thread that was not copied may hold it.
    let is_risky = gate::handler_has_interrupted_runtime() || fork::is_child();
    let mut remembered = if is_risky { remembered.try_lock()? } else { remembered.lock() };
    Some(f(&mut remembered))
}

/// Makes a call about the task with this handle, and returns a pthread status.
fn about_task(thread: pthread_t, call: impl FnOnce(Subject) -> SysResult) -> c_int {
    Subject::of_handle(thread).and_then(call).err().map_or(0, |errno| errno.0)
}

/// Another task's affinity is accepted and ignored.
///
/// # Safety
/// The set must have that size.
unsafe fn set_affinity(subject: Subject, size: usize, set: *const cpu_set_t) -> SysResult {
    match subject {
        Subject::CallingFibre => about_to_change(Attribute::Affinity),
        Subject::Unpinned(_) => return Ok(0),
        Subject::OsThread(_) => {}
    }
    // SAFETY: the set has that size.
    capture(|| unsafe { real::sched_setaffinity(subject.kernel_id(), size, set) })
}

fn policy(subject: &Subject) -> SysResult {
    match subject.remembered(|task| task.scheduling).flatten() {
        Some((policy, _)) => Ok(policy as usize),
        // SAFETY: the call takes no pointers.
        None => capture(|| unsafe { real::sched_getscheduler(subject.kernel_id()) }),
    }
}

/// Sets a task's policy and priority without telling the kernel.
fn remember_scheduling(subject: &Subject, policy: c_int, priority: c_int) -> SysResult {
    // SAFETY: the calls take no pointers.
    let (least, most) =
        unsafe { (libc::sched_get_priority_min(policy), libc::sched_get_priority_max(policy)) };
    if least < 0 || !(least..=most).contains(&priority) {
        return Err(Errno::INVAL);
    }
    subject.remembered(|task| task.scheduling = Some((policy, priority)));
    Ok(0)
}

/// # Safety
/// `parameters` must be null or readable.
unsafe fn set_scheduling(
    subject: Subject,
    policy: c_int,
    parameters: *const sched_param,
) -> SysResult {
    // SAFETY: `parameters` is null or readable.
    let priority = unsafe { parameters.as_ref() }.ok_or(Errno::INVAL)?.sched_priority;
    // SAFETY: as above.
    let set = |id, policy| capture(|| unsafe { real::sched_setscheduler(id, policy, parameters) });
    match subject {
        Subject::OsThread(id) => set(id, policy),
        Subject::Unpinned(_) => remember_scheduling(&subject, policy, priority),
        Subject::CallingFibre => {
            // A carrier could not undo `SCHED_IDLE` or `SCHED_RESET_ON_FORK`, so those two are only
            // remembered.
            let revocable = match policy & !libc::SCHED_RESET_ON_FORK {
                libc::SCHED_IDLE => libc::SCHED_BATCH,
                policy => policy,
            };
            about_to_change(Attribute::Policy);
            set(CALLER as pid_t, revocable)?;
            with_own(|task| task.scheduling = Some((policy, priority)));
            Ok(0)
        }
    }
}

/// `getpriority`, whose result may be negative.
pub(crate) fn niceness(which: __priority_which_t, who: id_t) -> Result<c_int, Errno> {
    if which != libc::PRIO_PROCESS {
        // SAFETY: the call takes no pointers.
        return unsafe { crate::sys::syscall!(SYS_getpriority, which, who) }
            .map(|raw| 20 - raw as c_int);
    }
    niceness_of(&Subject::of_id(who as pid_t))
}

fn niceness_of(subject: &Subject) -> Result<c_int, Errno> {
    match subject.remembered(|task| task.niceness).flatten() {
        Some(remembered) => Ok(remembered.into()),
        None => state::niceness(subject.kernel_id() as u32),
    }
}

/// Fails with `refusal` where the kernel would not let a thread become less nice.
fn remember_niceness(subject: &Subject, wanted: c_int, refusal: c_int) -> Result<c_int, Errno> {
    let wanted = wanted.clamp(-20, 19);
    // SAFETY: `geteuid` has no preconditions.
    let is_root = || unsafe { libc::geteuid() } == 0;
    let is_within_limit = || (20 - wanted) as u64 <= kernel::soft_limit(libc::RLIMIT_NICE);
    if wanted < niceness_of(subject)? && !is_root() && !is_within_limit() {
        return Err(Errno(refusal));
    }
    subject.remembered(|task| task.niceness = Some(wanted as i8));
    Ok(wanted)
}

/// Reports a niceness as libc does.
fn report_niceness(niceness: Result<c_int, Errno>) -> c_int {
    niceness.unwrap_or_else(|errno| report_int(Err(errno)))
}

/// Sets the name of a task. It is remembered even if the task is pinned, for other threads to read.
fn set_name(thread: pthread_t, name: &[u8]) -> c_int {
    let mut padded = [0; NAME_LENGTH];
    let length = name.len().min(NAME_LENGTH - 1);
    padded[..length].copy_from_slice(&name[..length]);
    if !is_handle(thread) || own_handle() == Some(thread) {
        if !is_on_borrowed_thread() {
            state::set_name(&padded);
        }
        with_own(|task| task.name = Some(padded));
        return 0;
    }
    let Some(thread) = virtual_pthread::find(thread) else { return libc::ESRCH };
    thread.header.remembered.lock().name = Some(padded);
    0
}

fn name(thread: pthread_t) -> Option<[u8; NAME_LENGTH]> {
    if !is_handle(thread) || own_handle() == Some(thread) {
        return Some(with_own(|task| task.name).flatten().unwrap_or_else(state::name));
    }
    let name = virtual_pthread::find(thread)?.header.remembered.lock().name;
    Some(name.unwrap_or_default())
}

shims! {
    unsafe extern "C" fn sched_setaffinity(thread: pid_t, size: usize, set: *const cpu_set_t) -> c_int where (may_name_task(thread)) {
        report_int(set_affinity(Subject::of_id(thread), size, set))
    }

    unsafe extern "C" fn pthread_setaffinity_np(thread: pthread_t, size: usize, set: *const cpu_set_t) -> c_int where (is_task(thread)) {
        about_task(thread, |subject| set_affinity(subject, size, set))
    }

    unsafe extern "C" fn pthread_getaffinity_np(thread: pthread_t, size: usize, set: *mut cpu_set_t) -> c_int where (is_task(thread)) {
        about_task(thread, |subject| capture(|| libc::sched_getaffinity(subject.kernel_id(), size, set)))
    }

    unsafe extern "C" fn sched_setscheduler(thread: pid_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (may_name_task(thread)) {
        report_int(set_scheduling(Subject::of_id(thread), policy, parameters))
    }

    unsafe extern "C" fn sched_setparam(thread: pid_t, parameters: *const sched_param) -> c_int where (may_name_task(thread)) {
        let subject = Subject::of_id(thread);
        report_int(policy(&subject).and_then(|policy| set_scheduling(subject, policy as c_int, parameters)))
    }

    unsafe extern "C" fn sched_getscheduler(thread: pid_t) -> c_int where (may_name_task(thread)) {
        report_int(policy(&Subject::of_id(thread)))
    }

    unsafe extern "C" fn pthread_setschedparam(thread: pthread_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_task(thread)) {
        about_task(thread, |subject| set_scheduling(subject, policy, parameters))
    }

    unsafe extern "C" fn pthread_setschedprio(thread: pthread_t, priority: c_int) -> c_int where (is_task(thread)) {
        about_task(thread, |subject| {
            let policy = policy(&subject)? as c_int;
            set_scheduling(subject, policy, &sched_param { sched_priority: priority })
        })
    }

    // glibc would answer from what it remembers of the OS thread.
    unsafe extern "C" fn pthread_getschedparam(thread: pthread_t, policy_out: *mut c_int, parameters: *mut sched_param) -> c_int
    where (is_task(thread)) {
        about_task(thread, |subject| {
            policy_out.write(policy(&subject)? as c_int);
            match subject.remembered(|task| task.scheduling).flatten() {
                Some((_, priority)) => (*parameters).sched_priority = priority,
                None => _ = capture(|| libc::sched_getparam(subject.kernel_id(), parameters))?,
            }
            Ok(0)
        })
    }

    unsafe extern "C" fn setpriority(which: __priority_which_t, who: id_t, niceness: c_int) -> c_int
    where (which == libc::PRIO_PROCESS && may_name_task(who as pid_t)) {
        match Subject::of_id(who as pid_t) {
            Subject::OsThread(id) => original(which, id as id_t, niceness),
            task => report_int(remember_niceness(&task, niceness, libc::EACCES).map(|_| 0)),
        }
    }

    unsafe extern "C" fn getpriority(which: __priority_which_t, who: id_t) -> c_int where (may_name_task(who as pid_t)) {
        report_niceness(niceness(which, who))
    }

    unsafe extern "C" fn nice(change: c_int) -> c_int where (is_on_borrowed_thread()) {
        let own = Subject::CallingFibre;
        report_niceness(niceness_of(&own).and_then(|now| remember_niceness(&own, now.saturating_add(change), libc::EPERM)))
    }

    unsafe extern "C" fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int where (is_task(thread)) {
        let name = CStr::from_ptr(name).to_bytes();
        if name.len() < NAME_LENGTH { set_name(thread, name) } else { libc::ERANGE }
    }

    unsafe extern "C" fn pthread_getname_np(thread: pthread_t, buffer: *mut c_char, room: usize) -> c_int where (is_task(thread)) {
        if room < NAME_LENGTH {
            return libc::ERANGE;
        }
        let Some(name) = name(thread) else { return libc::ESRCH };
        buffer.cast::<[u8; NAME_LENGTH]>().write(name);
        0
    }

    unsafe extern "C" fn prctl(option: c_int, a: usize, b: usize, c: usize, d: usize) -> c_int {
        let is_for_fibre = host::home().is_some() && !fork::is_vfork_child() && a != 0;
        match option {
            libc::PR_SET_NAME if is_for_fibre => {
                let name = std::slice::from_raw_parts(a as *const u8, libc::strnlen(a as *const c_char, NAME_LENGTH - 1));
                set_name(libc::pthread_self(), name)
            }
            libc::PR_GET_NAME if is_for_fibre => pthread_getname_np(libc::pthread_self(), a as *mut c_char, NAME_LENGTH),
            _ => report_int(pinning::guarded(libc::SYS_prctl, [option as usize, a, b, c, d, 0], |_| capture(|| original(option, a, b, c, d)))),
        }
    }
}
