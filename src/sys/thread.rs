//! The runtime's own OS threads, and their thread-locals.
//!
//! A thread from `std`, and any `thread_local!` with a destructor, needs the dynamic loader's lock.
//! A library's constructor holds that for as long as it likes, so the runtime uses neither.

use super::{Errno, gate, glibc, syscall};
use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Tasks bring their own stacks, but name look-ups and some wakers run on this one.
const STACK_SIZE: usize = 1 << 20;

pub(crate) const THREAD_LIMITS: &str = "the limits are RLIMIT_NPROC (`ulimit -u`), the cgroup's pids.max and the address space (RLIMIT_AS)";

unsafe extern "C" {
    fn pthread_attr_setsigmask_np(
        attributes: *mut libc::pthread_attr_t,
        mask: *const libc::sigset_t,
    ) -> libc::c_int;
}

static RUNNING: AtomicUsize = AtomicUsize::new(0);
static MOST_RUNNING: AtomicUsize = AtomicUsize::new(0);

/// The most that [`running`] has ever been.
pub(crate) fn most_running() -> usize {
    MOST_RUNNING.load(Ordering::Relaxed)
}

/// How many of the threads that [`spawn`] has started have not returned.
pub(crate) fn running() -> usize {
    RUNNING.load(Ordering::SeqCst)
}

/// A thread from [`spawn_joinable`].
pub(crate) struct JoinHandle(libc::pthread_t);

impl JoinHandle {
    /// Blocks the caller's OS thread until the kernel has let go of this one.
    pub(crate) fn join(self) {
        let _closed = gate::close();
        // SAFETY: the thread is joinable, and this is its only handle.
        unsafe { libc::pthread_join(self.0, std::ptr::null_mut()) };
    }
}

/// Starts a detached thread, with its gate closed and every signal blocked. A panic on it would
/// be a fault of ours, and aborts.
pub(crate) fn spawn(
    name: &'static CStr,
    body: impl FnOnce() + Send + 'static,
) -> Result<(), Errno> {
    create(name, libc::PTHREAD_CREATE_DETACHED, body).map(drop)
}

/// Like [`spawn`], for a thread that must be joined.
pub(crate) fn spawn_joinable(
    name: &'static CStr,
    body: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle, Errno> {
    create(name, libc::PTHREAD_CREATE_JOINABLE, body).map(JoinHandle)
}

fn create<F: FnOnce() + Send + 'static>(
    name: &'static CStr,
    detach_state: libc::c_int,
    body: F,
) -> Result<libc::pthread_t, Errno> {
    extern "C" fn start<F: FnOnce()>(orders: *mut c_void) -> *mut c_void {
        let _closed = gate::close();
        // SAFETY: the box is the one from below, and the kernel reads the name up to its zero.
        let body = unsafe {
            let (name, body) = *Box::from_raw(orders.cast::<(&CStr, F)>());
            let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, name.as_ptr());
            body
        };
        MOST_RUNNING.fetch_max(RUNNING.fetch_add(1, Ordering::SeqCst) + 1, Ordering::Relaxed);

        body();
        RUNNING.fetch_sub(1, Ordering::SeqCst);
        std::ptr::null_mut()
    }
    let (_closed, errno) = (gate::close(), Errno::last());
    let (orders, mut thread) = (Box::into_raw(Box::new((name, body))), 0);
    // SAFETY: the attributes are ours, and the box is the new thread's only if there is one.
    let status = unsafe {
        let mut attributes = std::mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setdetachstate(&mut attributes, detach_state);
        libc::pthread_attr_setstacksize(
            &mut attributes,
            STACK_SIZE + glibc::try_get().map_or(0, |glibc| glibc.static_tls.len()),
        );
        let mut every_signal = std::mem::zeroed();
        libc::sigfillset(&mut every_signal);
        pthread_attr_setsigmask_np(&mut attributes, &every_signal);
        let status = libc::pthread_create(&mut thread, &attributes, start::<F>, orders.cast());
        libc::pthread_attr_destroy(&mut attributes);
        if status != 0 {
            drop(Box::from_raw(orders));
        }
        status
    };
    errno.set();
    if status == 0 { Ok(thread) } else { Err(Errno(status)) }
}

/// A thread-local that is dropped through a `pthread_key`.
pub(crate) struct KeyLocal<T> {
    key: OnceLock<Option<libc::pthread_key_t>>,
    values: PhantomData<fn(T) -> T>,
}

impl<T> KeyLocal<T> {
    pub(crate) const fn new() -> Self {
        Self { key: OnceLock::new(), values: PhantomData }
    }

    /// Shows `f` the caller's value, which `make` makes at first. `None` if keys have run out.
    pub(crate) fn with<R>(
        &'static self,
        make: impl FnOnce() -> T,
        f: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        unsafe extern "C" fn destroy<T>(value: *mut c_void) {
            // SAFETY: the key's values are the boxes from below.
            drop(unsafe { Box::from_raw(value.cast::<T>()) });
        }
        // SAFETY: the key is private to this function, and its value is dropped only at the
        // caller's end.
        unsafe {
            let key = (*self.key.get_or_init(|| {
                let mut key = 0;
                (libc::pthread_key_create(&mut key, Some(destroy::<T>)) == 0).then_some(key)
            }))?;
            let mut value = libc::pthread_getspecific(key);
            if value.is_null() {
                value = Box::into_raw(Box::new(make())).cast();
                if libc::pthread_setspecific(key, value) != 0 {
                    destroy::<T>(value);
                    return None;
                }
            }
            Some(f(&*value.cast()))
        }
    }
}
