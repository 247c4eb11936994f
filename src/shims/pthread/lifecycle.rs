//! Creating, ending, joining and cancelling a virtual pthread.

use super::fitness;
use crate::scheduler::wait_table::Target;
use crate::scheduler::{
    Awaited, Awaiting, Deadline, Identity, Note, Origin, Placement, Reason, Task, Waker, Work,
    current, virtual_time,
};
use crate::settings::Threads;
use crate::shims::virtual_pthread::{self, JoinState, Pinned, State, Thread};
use crate::shims::{interrupt, pinning::thread_id, polling::Backoff, result::conclude};
use crate::signal::{self, Info, cancellation, handler};
use crate::start_error::StartError;
use crate::sys::{Errno, Lock, fork, futex, gate, glibc, kernel, syscall};
use crate::thread_state::{self, creation, kernel::SignalMask, remembered::Remembered};
use crate::{Dispatchers, arch, fibre};
use libc::{c_int, c_void, pthread_attr_t, pthread_t};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering};
use std::time::Duration;
use std::{mem, ptr};

unsafe extern "C" {
    fn pthread_getattr_default_np(attributes: *mut pthread_attr_t) -> c_int;
    fn pthread_attr_getdetachstate(attributes: *const pthread_attr_t, state: *mut c_int) -> c_int;
    fn pthread_attr_getsigmask_np(
        attributes: *const pthread_attr_t,
        mask: *mut libc::sigset_t,
    ) -> c_int;
    fn __pthread_unregister_cancel(buffer: *mut c_void);
    fn pthread_setcancelstate(state: c_int, before: *mut c_int) -> c_int;
}

const CANCEL_DISABLE: c_int = 1;

/// What a thread's attributes ask for.
struct Request {
    stack_size: usize,
    is_detached: bool,
    mask: SignalMask,
}

/// The signal mask that the attributes ask for.
///
/// # Safety
/// `attributes` must be null or valid.
pub(super) unsafe fn mask_in(attributes: *const pthread_attr_t) -> Option<SignalMask> {
    // SAFETY: `attributes` is valid if it is not null, and zeroes are a valid set.
    unsafe {
        let mut mask = mem::zeroed();
        (!attributes.is_null() && pthread_attr_getsigmask_np(attributes, &mut mask) == 0)
            .then(|| SignalMask::read(&mask))
    }
}

/// `None` if a fibre cannot honour them: a stack of the caller's, a scheduling policy, or an
/// affinity.
///
/// # Safety
/// `attributes` must be valid.
unsafe fn read(attributes: *const pthread_attr_t) -> Option<Request> {
    let (mut stack, mut given, mut stack_size) = (ptr::null_mut(), 0, 0);
    let (mut detach, mut inherit, mut policy) = (0, 0, 0);
    // SAFETY: `attributes` is valid, and each value is valid for its write.
    unsafe {
        let mut cpus: libc::cpu_set_t = mem::zeroed();
        libc::pthread_attr_getstack(attributes, &mut stack, &mut given);
        libc::pthread_attr_getstacksize(attributes, &mut stack_size);
        pthread_attr_getdetachstate(attributes, &mut detach);
        libc::pthread_attr_getinheritsched(attributes, &mut inherit);
        libc::pthread_attr_getschedpolicy(attributes, &mut policy);
        libc::pthread_attr_getaffinity_np(attributes, size_of_val(&cpus), &mut cpus);

        let is_plain = stack.addr().wrapping_add(given) == 0
            && (inherit == libc::PTHREAD_INHERIT_SCHED || policy == libc::SCHED_OTHER)
            && libc::CPU_COUNT(&cpus) == libc::CPU_SETSIZE;
        is_plain.then(|| Request {
            stack_size,
            is_detached: detach == libc::PTHREAD_CREATE_DETACHED,
            mask: mask_in(attributes).unwrap_or_else(signal::host::mask),
        })
    }
}

/// # Safety
/// `attributes` must be null or valid.
unsafe fn read_or_default(attributes: *const pthread_attr_t) -> Option<Request> {
    // SAFETY: `attributes` is null or valid, and the default attributes are ours.
    unsafe {
        if !attributes.is_null() {
            return read(attributes);
        }
        let mut default = mem::zeroed();
        if pthread_getattr_default_np(&mut default) != 0 {
            return None;
        }
        let request = read(&default);
        libc::pthread_attr_destroy(&mut default);
        request
    }
}

/// `pthread_create`. `None` if the thread is to be an OS thread.
///
/// # Safety
/// As for `pthread_create`.
pub(crate) unsafe fn create(
    handle: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: *const c_void,
    argument: *mut c_void,
) -> Option<c_int> {
    let test = virtual_time::clock().filter(|_| creation::chosen_kind() != Some(Threads::Os));
    if test.is_none() && creation::kind_to_create() == Threads::Os {
        return None;
    }
    // SAFETY: `pthread_create` requires `attributes` to be null or valid.
    let request =
        unsafe { read_or_default(attributes) }.filter(|_| fitness::allows_virtual_thread());
    let Some(Request { stack_size, is_detached, mask }) = request else {
        creation::count(Threads::Os);
        return None;
    };
    let parent = current::task().map(|parent| parent.identity().id);
    let identity = Identity::new(None, parent, Origin::of_routine(routine.addr()));
    let state = State {
        join_state: if is_detached { JoinState::Detached } else { JoinState::Joinable },

        stack: (0..stack_size, 0),

        pinned: None,
    };
    let work = Thread {
        handle: virtual_pthread::handle_of(identity.id.get()),
        made_up_id: AtomicU32::new(0),
        float_mode: arch::float_mode(),
        routine: AtomicPtr::new(routine.cast_mut()),
        value: AtomicPtr::new(argument),
        has_exit_value: AtomicBool::new(false),
        changes: AtomicU32::new(0),
        has_blocked_joiner: AtomicBool::new(false),
        has_ended: AtomicBool::new(false),
        state: Lock::new(state),
    };
    let route = test
        .map_or_else(|| Dispatchers::virtual_threads().route(), |test| test.route_for_threads());
    // SAFETY: the work borrows nothing.
    let (thread, mut runnable) = unsafe { Task::new(identity, stack_size, route, work) };
    // Only `pthread_create` can report that there is no stack, so the task gets its stack now.
    if let Err(error) = runnable.reserve_stack() {
        runnable.refuse(error);
        return Some(libc::EAGAIN);
    }
    thread.work.state.lock().stack = runnable.stack();
    thread.header.signals.become_pthread(mask);
    *thread.header.remembered.lock() = inherited_state();
    virtual_pthread::register(&thread);
    // SAFETY: `pthread_create` requires `handle` to be writable.
    unsafe { handle.write(thread.work.handle) };
    creation::count(Threads::Virtual);
    runnable.schedule(Placement::Next);
    Some(0)
}

/// What a new thread inherits of the state that a fibre only remembers.
pub(super) fn inherited_state() -> Remembered {
    match current::owner().filter(|_| thread_id::is_on_borrowed_thread()) {
        Some(creator) => creator.header().remembered.lock().clone(),
        None => Remembered { name: Some(thread_state::kernel::name()), ..Remembered::default() },
    }
}

/// `pthread_exit` and `pthread_cancel` unwind out of a routine. But where panics abort, Rust would
/// abort at a "C-unwind" boundary.
#[cfg(panic = "unwind")]
pub(super) type Routine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
#[cfg(not(panic = "unwind"))]
pub(super) type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

/// # Safety
/// The caller must be the thread's task.
unsafe extern "C-unwind" fn call_routine(thread: &Thread) -> *mut c_void {
    let (routine, argument) =
        (thread.routine.load(Ordering::Relaxed), thread.value.load(Ordering::Relaxed));
    let task = current::owner().expect("the thread is a task");
    // SAFETY: the state is the caller's, and the routine and its argument are the program's.
    unsafe {
        handler::attach(&task.header().signals);
        mem::transmute::<*mut c_void, Routine>(routine)(argument)
    }
}

impl Work for Thread {
    fn run(&self) {
        // SAFETY: this is the thread's task.
        unsafe { virtual_pthread::become_current(self) };
        creation::choose_kind(Some(Threads::Virtual));
        arch::set_float_mode(self.float_mode);
        // `pthread_exit` and `pthread_cancel` unwind as far as the jump buffer that is registered
        // here.
        let mut buffer = [0u128; 32];
        // SAFETY: the routine and its argument are the program's, and the buffer is larger than
        // glibc's on any CPU.
        unsafe {
            let thread = ptr::from_ref(self).cast_mut().cast();
            let value = arch::call_catching_exit(
                thread,
                call_routine as *mut c_void,
                buffer.as_mut_ptr().cast(),
            );
            // glibc could not unwind the destructors that follow, if it knew of a cancellation.
            pthread_setcancelstate(CANCEL_DISABLE, &mut 0);
            __pthread_unregister_cancel(buffer.as_mut_ptr().cast());
            if !self.has_exit_value.load(Ordering::Relaxed) {
                self.value.store(value, Ordering::Relaxed);
            }
        }
        if fork::is_child() {
            end_in_forked_child();
        }
    }

    fn note_pinned(&self) {
        self.state.lock().pinned =
            Some(Pinned { kernel_id: kernel::thread_id(), may_vanish: false });
    }

    fn abandon(&self, _: StartError) {}

    fn complete(&self) {
        let mut state = self.state.lock();
        state.pinned = None;
        self.has_ended.store(true, Ordering::Release);
        let is_detached = state.is_detached();
        drop(state);
        if is_detached {
            return virtual_pthread::forget(self.handle);
        }
        self.wake_joiner();
    }
}

/// A virtual pthread that has forked is the child's main thread. When its routine returns, only
/// that thread exits, unless it is the last.
fn end_in_forked_child() {
    // SAFETY: the routine has returned, and nothing runs on this thread afterwards.
    unsafe {
        fibre::destroy_locals();
        if glibc::get().thread_count() > 1 {
            let _ = syscall!(SYS_exit, 0);
        }
        libc::exit(0)
    }
}

/// Records the value given to `pthread_exit`, before glibc unwinds the calling thread.
pub(crate) fn note_exit(value: *mut c_void) {
    if let Some(thread) = virtual_pthread::current() {
        thread.value.store(value, Ordering::Relaxed);
        thread.has_exit_value.store(true, Ordering::Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    Running,
    /// It runs, and nothing may announce its end.
    MayVanish,
    Ended,
}

fn life_of(thread: &Thread) -> Life {
    if thread.has_ended.load(Ordering::Acquire) {
        return Life::Ended;
    }
    let mortal =
        thread.state.lock().pinned.as_ref().filter(|it| it.may_vanish).map(|it| it.kernel_id);
    match mortal {
        None => Life::Running,
        Some(id) if Info::from_caller(0, None).send_to(id).is_ok() => Life::MayVanish,
        Some(_) => Life::Ended,
    }
}

fn await_end(thread: &Thread, deadline: Deadline) -> Result<(), Errno> {
    /// A pinned joiner that has just missed its cancellation looks again after this long.
    const LONGEST_BLOCK: Duration = Duration::from_secs(1);
    let awaited = Awaited::Task(virtual_pthread::task_id_of(thread.handle));
    let _awaiting = (deadline == Deadline::NEVER).then(|| Awaiting::blocking(awaited));
    let mut backoff = Backoff::default();
    thread.has_blocked_joiner.store(!gate::parks(), Ordering::SeqCst);
    loop {
        let (changes, life) = (thread.changes.load(Ordering::SeqCst), life_of(thread));
        if life == Life::Ended {
            return Ok(());
        }
        if deadline.has_passed() {
            return Err(Errno::TIMEDOUT);
        }
        let pause = (life == Life::MayVanish).then(|| backoff.next_pause());
        if !thread.has_blocked_joiner.load(Ordering::Relaxed) {
            let is_unchanged = || thread.changes.load(Ordering::SeqCst) == changes;
            interrupt::wait_on_address(
                Target::new(thread.changes.as_ptr().addr()),
                Reason::Thread,
                deadline,
                pause,
                is_unchanged,
            )?;
        } else {
            // An OS thread links nothing, since a handler may jump out of its wait at any moment.
            interrupt::check(Reason::Thread, deadline)?;
            let pause = pause.or(virtual_pthread::current().map(|_| LONGEST_BLOCK));
            futex::wait(&thread.changes, changes, deadline.or_after(pause).moment());
        }
    }
}

/// Returns the thread's result, or a status.
pub(crate) fn join(handle: pthread_t, deadline: Deadline) -> Result<*mut c_void, c_int> {
    if virtual_pthread::own_handle() == Some(handle) {
        return Err(libc::EDEADLK);
    }
    interrupt::cancellation_point();
    let task = virtual_pthread::find(handle).ok_or(libc::ESRCH)?;
    let thread = &task.work;
    match &mut thread.state.lock().join_state {
        join_state @ JoinState::Joinable => *join_state = JoinState::Joining,
        _ => return Err(libc::EINVAL),
    }
    if let Some(test) = virtual_time::clock()
        && task.header.current_route().is_some_and(|route| route != test.route_for_threads())
    {
        test.note(Note::JoinsOutsider);
    }
    if let Err(errno) = await_end(thread, deadline) {
        thread.state.lock().join_state = JoinState::Joinable;
        drop(task);
        return Err(conclude(errno).0);
    }
    virtual_pthread::forget(handle);
    Ok(thread.value.load(Ordering::Relaxed))
}

pub(crate) fn detach(handle: pthread_t) -> c_int {
    let Some(thread) = virtual_pthread::find(handle) else {
        return if virtual_pthread::own_handle() == Some(handle) { 0 } else { libc::ESRCH };
    };
    let mut state = thread.work.state.lock();
    match state.join_state {
        JoinState::Detached => return libc::EINVAL,
        JoinState::Joining => return 0,
        JoinState::Joinable => state.join_state = JoinState::Detached,
    }
    let has_ended = thread.work.has_ended.load(Ordering::Relaxed);
    drop(state);
    if has_ended {
        virtual_pthread::forget(handle);
    }
    0
}

pub(crate) fn cancel(handle: pthread_t) -> c_int {
    if virtual_pthread::own_handle() == Some(handle) {
        let own = current::owner().expect("the thread is a task");
        cancellation::request(&own.header().signals);
        return 0;
    }
    let Some(thread) = virtual_pthread::find(handle) else { return libc::ESRCH };
    cancellation::request(&thread.header.signals);
    Waker::Task(thread).wake();
    0
}
