//! Creating, ending, joining and cancelling a virtual pthread.

use super::fitness;
use crate::scheduler::wait_table::Target;
use crate::scheduler::{Deadline, Identity, Parker, Placement, Reason, Task, Work, current};
use crate::settings::{StartError, Threads};
use crate::shims::interrupt::{self, call_state, pending};
use crate::shims::virtual_pthread::{self, JoinState, Pinned, State, Thread};
use crate::shims::{pinning::thread_id, polling::Backoff, signal::delivery};
use crate::sys::{Lock, fork, glibc, kernel, safe_point, syscall};
use crate::thread_state::carried::{self, Attribute};
use crate::thread_state::{self, creation, kernel::SignalMask, remembered::Remembered};
use crate::{Dispatchers, arch, fibre};
use libc::{c_int, c_void, pthread_attr_t, pthread_t};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering};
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
        let (mut cpus, mut mask): (libc::cpu_set_t, libc::sigset_t) = mem::zeroed();
        libc::pthread_attr_getstack(attributes, &mut stack, &mut given);
        libc::pthread_attr_getstacksize(attributes, &mut stack_size);
        pthread_attr_getdetachstate(attributes, &mut detach);
        libc::pthread_attr_getinheritsched(attributes, &mut inherit);
        libc::pthread_attr_getschedpolicy(attributes, &mut policy);
        libc::pthread_attr_getaffinity_np(attributes, size_of_val(&cpus), &mut cpus);
        let has_mask = pthread_attr_getsigmask_np(attributes, &mut mask) == 0;
        let is_plain = stack.addr().wrapping_add(given) == 0
            && (inherit == libc::PTHREAD_INHERIT_SCHED || policy == libc::SCHED_OTHER)
            && libc::CPU_COUNT(&cpus) == libc::CPU_SETSIZE;
        is_plain.then(|| Request {
            stack_size,
            is_detached: detach == libc::PTHREAD_CREATE_DETACHED,
            mask: if has_mask {
                SignalMask((&raw const mask).cast::<u64>().read())
            } else {
                SignalMask::current()
            },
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
    if creation::kind_to_create() == Threads::Os {
        return None;
    }
    // SAFETY: `pthread_create` requires `attributes` to be null or valid.
    let request =
        unsafe { read_or_default(attributes) }.filter(|_| fitness::allows_virtual_thread());
    let Some(Request { stack_size, is_detached, mask }) = request else {
        creation::count(Threads::Os);
        return None;
    };
    let identity = Identity::new(None, current::task().map(|parent| parent.identity().id));
    let state = State {
        join_state: if is_detached { JoinState::Detached } else { JoinState::Joinable },

        stack: (0..stack_size, 0),

        refused: mask.0,
        pending: 0,
        host: None,
        sent_to_host: 0,
        pinned: None,
    };
    let work = Thread {
        handle: virtual_pthread::handle_of(identity.id.get()),
        made_up_id: AtomicU32::new(0),
        float_mode: arch::float_mode(),
        routine: AtomicPtr::new(routine.cast_mut()),
        value: AtomicPtr::new(argument),
        is_cancelled: AtomicBool::new(false),
        has_ended: AtomicBool::new(false),
        state: Lock::new(state),
    };
    // SAFETY: the work borrows nothing.
    let (thread, mut runnable) =
        unsafe { Task::new(identity, stack_size, Dispatchers::virtual_threads().route(), work) };
    // Only `pthread_create` can report that there is no stack, so the task gets its stack now.
    if let Err(error) = runnable.reserve_stack() {
        runnable.refuse(error);
        return Some(libc::EAGAIN);
    }
    thread.work.state.lock().stack = runnable.stack();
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

impl Work for Thread {
    fn run(&self) {
        // SAFETY: this is the thread's task.
        unsafe { virtual_pthread::become_current(self) };
        creation::choose_kind(Some(Threads::Virtual));
        arch::set_float_mode(self.float_mode);
        let mask = SignalMask(self.state.lock().refused);
        let disabled = safe_point::disable();
        carried::about_to_change(Attribute::SignalMask);
        mask.apply(libc::SIG_SETMASK);
        carried::observe_switches(delivery::on_switch);
        delivery::on_switch(true);
        drop(disabled);
        // `pthread_exit` and `pthread_cancel` unwind as far as the jump buffer that is registered
        // here.
        let mut buffer = [0u128; 32];
        // SAFETY: the routine and its argument are the program's, and the buffer is larger than
        // glibc's on any CPU.
        unsafe {
            let (routine, argument) =
                (self.routine.load(Ordering::Relaxed), self.value.load(Ordering::Relaxed));
            let value = arch::call_catching_exit(argument, routine, buffer.as_mut_ptr().cast());
            // glibc could not unwind the destructors that follow, if it knew of a cancellation.
            pthread_setcancelstate(CANCEL_DISABLE, &mut 0);
            __pthread_unregister_cancel(buffer.as_mut_ptr().cast());
            if call_state::begin_exit() {
                self.value.store(value, Ordering::Relaxed);
            }
        }
        if fork::is_child() {
            end_in_forked_child();
        }
        let _pinned = self.state.lock().pinned.take();
    }

    fn note_pinned(&self) {
        let pinned = Pinned {
            kernel_id: kernel::thread_id(),
            descriptor: arch::thread_pointer().wrapping_offset(glibc::get().descriptor.start)
                as pthread_t,
            waker: Parker::blocking(Reason::Thread).waker(),
            may_vanish: false,
        };
        // The thread-locals' destructors run after the routine, and nothing may cancel those.
        if !call_state::is_exiting() {
            self.state.lock().pinned = Some(pinned);
        }
    }

    fn abandon(&self, _: StartError) {}

    fn complete(&self) {
        let state = self.state.lock();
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
        call_state::begin_exit();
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
        Some(id) if pending::send(id, 0) == 0 => Life::MayVanish,
        // The thread may have ended in the usual way since we looked, and then clears its record.
        Some(_) if thread.state.lock().pinned.is_none() => Life::Running,
        Some(_) => Life::Ended,
    }
}

/// Returns the thread's result, or a status.
pub(crate) fn join(handle: pthread_t, deadline: Deadline) -> Result<*mut c_void, c_int> {
    if virtual_pthread::own_handle() == Some(handle) {
        return Err(libc::EDEADLK);
    }
    let task = virtual_pthread::find(handle).ok_or(libc::ESRCH)?;
    let thread = &task.work;
    match &mut thread.state.lock().join_state {
        join_state @ JoinState::Joinable => *join_state = JoinState::Joining,
        _ => return Err(libc::EINVAL),
    }
    let mut backoff = Backoff::default();
    loop {
        let life = life_of(thread);
        if life == Life::Ended && !call_state::has_given_up() {
            break;
        }
        if deadline.has_passed() || interrupt::check(Reason::Thread, deadline) {
            thread.state.lock().join_state = JoinState::Joinable;
            return Err(libc::ETIMEDOUT);
        }
        let (target, pause) = (
            Target::new(ptr::from_ref(thread).addr()),
            (life == Life::MayVanish).then(|| backoff.next_pause()),
        );
        interrupt::wait_on_address(target, Reason::Thread, deadline, pause, || {
            life != Life::Ended && life_of(thread) == life
        });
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

/// `cancel_in_glibc` is libc's `pthread_cancel`.
pub(crate) fn cancel(handle: pthread_t, cancel_in_glibc: impl FnOnce(pthread_t) -> c_int) -> c_int {
    /// glibc's `SIGCANCEL`.
    const CANCEL_SIGNAL: c_int = 32;
    if let Some(own) = virtual_pthread::current().filter(|own| own.handle == handle) {
        own.is_cancelled.store(true, Ordering::Release);
        return 0;
    }
    let Some(thread) = virtual_pthread::find(handle) else { return libc::ESRCH };
    thread.work.is_cancelled.store(true, Ordering::Release);
    if let Some(pinned) = &thread.work.state.lock().pinned {
        // A pinned thread blocks in glibc, which must know. If glibc then wants to signal the
        // thread, it fails because of the made-up id, and we send the signal for it.
        if cancel_in_glibc(pinned.descriptor) != 0 {
            pending::send(pinned.kernel_id, CANCEL_SIGNAL);
        }
        pinned.waker.clone().wake();
    }
    delivery::wake(thread);
    0
}
