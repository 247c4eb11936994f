//! Creating and joining threads. A call that concerns a virtual pthread goes on to [`lifecycle`].
//!
//! A fibre that joins an OS thread cannot wait for the kernel's word of its exit, because that goes
//! only to the kernel's futex waiters. So each OS thread that starts through our shim announces its
//! own exit, from a key's destructor. Its joiner then polls for the few steps that remain.

use super::lifecycle::{self, Routine};
use crate::fibre;
use crate::fibre::name;
use crate::scheduler::wait_table::{self, ANY, Target};
use crate::scheduler::{Awaited, Awaiting, Note, Reason, virtual_time};
use crate::settings::Threads;
use crate::shims::pinning::thread_id::is_on_borrowed_thread;
use crate::shims::virtual_pthread::{self, is_handle, own_handle};
use crate::shims::{deadline, interrupt, polling::Backoff, result::conclude};
use crate::signal::{self, cancellation};
use crate::sys::{clock, gate, glibc, host, thread::KeyLocal};
use crate::thread_state::creation::{choose_kind, chosen_kind};
use crate::thread_state::rights::{self, Rights};
use crate::thread_state::{kernel as state, kernel::SignalMask, remembered::Remembered};
use libc::{c_int, c_void, clockid_t, pthread_attr_t, pthread_t, timespec};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

thread_local!(static WILL_ANNOUNCE: AtomicBool = const { AtomicBool::new(false) });

struct Announcement;

impl Drop for Announcement {
    fn drop(&mut self) {
        WILL_ANNOUNCE.with(|will| {
            will.store(false, Ordering::SeqCst);
            fence(Ordering::SeqCst);
            wait_table::wake(ptr::from_ref(will).addr(), ANY, usize::MAX);
        });
    }
}

/// What a new OS thread is told.
struct Start {
    routine: *const c_void,
    argument: *mut c_void,
    kind: Option<Threads>,
    rights: Rights,
    /// What the creator only remembers, if it is a fibre.
    niceness: Option<i8>,
    /// The creator's mask, if the kernel's may differ from it while a signal is deferred.
    mask: Option<SignalMask>,
}

/// # Safety
/// `start` must be a [`Start`] from `malloc`, with an argument that is fit for its routine.
unsafe extern "C-unwind" fn begin(start: *mut c_void) -> *mut c_void {
    static ANNOUNCEMENT: KeyLocal<Announcement> = KeyLocal::new();
    let will_announce = ANNOUNCEMENT.with(|| Announcement, |_| ()).is_some();
    WILL_ANNOUNCE.with(|will| will.store(will_announce, Ordering::SeqCst));
    // SAFETY: `start` is a `Start` from `malloc`, and its argument is fit for its routine.
    unsafe {
        let Start { routine, argument, kind, rights, niceness, mask } =
            start.cast::<Start>().read();
        choose_kind(kind);
        rights::inherit(rights);
        if let Some(mask) = mask {
            mask.apply(libc::SIG_SETMASK);
        }
        if let Some(niceness) = niceness {
            state::set_niceness(niceness.into());
        }
        libc::free(start);
        std::mem::transmute::<*const c_void, Routine>(routine)(argument)
    }
}

/// # Safety
/// As for `pthread_clockjoin_np`.
unsafe fn join(
    thread: pthread_t,
    value: *mut *mut c_void,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    let long_ago = clock::timespec(Duration::ZERO);
    // SAFETY: the thread is joinable, `value` is null or writable, and `time` is null or readable.
    unsafe {
        let Ok(deadline) = deadline::of_timed_call(clock, time) else { return libc::EINVAL };
        if is_self(thread) {
            return libc::EDEADLK;
        }
        if is_handle(thread) {
            return match lifecycle::join(thread, deadline) {
                Ok(result) => {
                    if let Some(value) = value.as_mut() {
                        *value = result;
                    }
                    0
                }
                Err(status) => status,
            };
        }
        interrupt::cancellation_point();
        let attempt = || {
            Some(real::pthread_timedjoin_np(thread, value, &long_ago))
                .filter(|&e| e != libc::ETIMEDOUT)
        };
        // A thread's TLS lasts until it has been joined.
        let block = (thread as *mut u8).wrapping_offset(-glibc::get().descriptor.start);
        let (flag, mut backoff) = (host::address_in(&WILL_ANNOUNCE, block), Backoff::default());
        let will_announce = || (*flag).load(Ordering::SeqCst);
        loop {
            match attempt() {
                Some(status) => return status,
                None if deadline.has_passed() => return libc::ETIMEDOUT,
                None => {}
            }
            let awaited =
                Awaited::Thread(block.offset(glibc::get().tid).cast::<u32>().read_volatile());
            let _awaiting = time.is_null().then(|| Awaiting::blocking(awaited));
            let is_announced = will_announce();
            let pause = (!is_announced).then(|| backoff.next_pause());
            virtual_time::note(Note::JoinsOutsider);
            let must_wait = || will_announce() == is_announced;
            if let Err(errno) = interrupt::wait_on_address(
                Target::new(flag.addr()),
                Reason::Thread,
                deadline,
                pause,
                must_wait,
            ) {
                return conclude(errno).0;
            }
            if is_announced {
                backoff = Backoff::default();
            }
        }
    }
}

fn is_self(thread: pthread_t) -> bool {
    // SAFETY: it has no preconditions.
    thread == unsafe { libc::pthread_self() }
}

pub(crate) fn is_own_fibre(thread: pthread_t) -> bool {
    host::home().is_some() && is_self(thread)
}

/// This is a shim's condition, and always returns false so that the shim jumps to libc.
fn tell_glibc_of_cancellation() -> bool {
    cancellation::tell_glibc_if_due();
    false
}

shims! {
    unsafe extern "C" fn pthread_create(thread: *mut pthread_t, attributes: *const pthread_attr_t, routine: *const c_void, argument: *mut c_void) -> c_int
    where (!gate::is_closed() || name::is_fake_thread(attributes)) {
        if name::is_fake_thread(attributes) {
            thread.write(name::NO_THREAD);
            name::hand_over(routine, argument);
            return 0;
        }
        if let Some(status) = lifecycle::create(thread, attributes, routine, argument) {
            return status;
        }
        virtual_time::note(Note::StartedOutsider);
        let start = libc::malloc(size_of::<Start>());
        if start.is_null() {
            return libc::EAGAIN;
        }
        let remembered = if is_on_borrowed_thread() { lifecycle::inherited_state() } else { Remembered::default() };
        let mask = (gate::may_park() && lifecycle::mask_in(attributes).is_none()).then(signal::host::mask);
        let (kind, rights, niceness) = (chosen_kind(), rights::own(), remembered.niceness);
        start.cast::<Start>().write(Start { routine, argument, kind, rights, niceness, mask });
        // The thread inherits its name from the kernel, so that its creator can change it at once.
        let hosts_name = remembered.name.is_some().then(state::name);
        if let Some(name) = &remembered.name {
            state::set_name(name);
        }
        let status = real::pthread_create(thread, attributes, begin as *const c_void, start);
        if let Some(name) = &hosts_name {
            state::set_name(name);
        }
        if status != 0 {
            libc::free(start);
        }
        status
    }

    // Detaching a task that is not a virtual pthread does nothing, because nobody can join it by
    // its `pthread_t`.
    unsafe extern "C" fn pthread_detach(thread: pthread_t) -> c_int where (is_own_fibre(thread) || is_handle(thread) || thread == name::NO_THREAD) {
        if is_handle(thread) { lifecycle::detach(thread) } else { 0 }
    }

    unsafe extern "C" fn pthread_self() -> pthread_t where (own_handle().is_some()) {
        own_handle().unwrap_or_default()
    }

    unsafe extern "C" fn pthread_cancel(thread: pthread_t) -> c_int where (is_handle(thread)) {
        lifecycle::cancel(thread)
    }

    unsafe extern "C" fn pthread_testcancel() where (tell_glibc_of_cancellation()) {}

    unsafe extern "C" fn pthread_tryjoin_np(thread: pthread_t, value: *mut *mut c_void) -> c_int where (is_handle(thread)) {
        match join(thread, value, libc::CLOCK_MONOTONIC, &clock::timespec(Duration::ZERO)) {
            libc::ETIMEDOUT => libc::EBUSY,
            status => status,
        }
    }

    unsafe extern "C" fn pthread_join(thread: pthread_t, value: *mut *mut c_void) -> c_int where (gate::parks() || is_handle(thread)) {
        join(thread, value, libc::CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_timedjoin_np(thread: pthread_t, value: *mut *mut c_void, time: *const timespec) -> c_int
    where (gate::parks() || is_handle(thread)) {
        join(thread, value, libc::CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_clockjoin_np(
        thread: pthread_t,
        value: *mut *mut c_void,
        clock: clockid_t,
        time: *const timespec,
    ) -> c_int where (gate::parks() || is_handle(thread)) {
        join(thread, value, clock, time)
    }

    unsafe extern "C" fn pthread_getattr_np(thread: pthread_t, attributes: *mut pthread_attr_t) -> c_int {
        let describe = |(stack, guard): (std::ops::Range<usize>, usize), is_detached: bool| {
            libc::pthread_attr_init(attributes);
            libc::pthread_attr_setdetachstate(attributes, is_detached.into());
            libc::pthread_attr_setguardsize(attributes, guard);
            libc::pthread_attr_setstack(attributes, stack.start as *mut c_void, stack.len())
        };
        match fibre::current_stack().filter(|_| is_self(thread)) {
            _ if is_handle(thread) => virtual_pthread::with_state(thread, |state| describe(state.stack.clone(), state.is_detached())),
            Some(stack) => describe(stack, false),
            None => real::pthread_getattr_np(thread, attributes),
        }
    }
}
