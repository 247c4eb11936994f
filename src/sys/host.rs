//! State that belongs to the OS thread, reached from whichever fibre is running on it.
//!
//! A fibre's TLS block holds one word about its host: the thread pointer of the OS thread's own
//! block. Our thread-locals lie at the same offset in every block, so that word finds them all.

use super::safe_point;
use crate::arch;
use std::cell::Cell;
use std::ptr;
use std::thread::LocalKey;

thread_local! {
    /// Null in an OS thread's own block.
    static HOME: Cell<*mut u8> = const { Cell::new(ptr::null_mut()) };
}

/// The thread pointer of the OS thread's own block, if another block is in effect. Only a caller
/// that has disabled preemption may use the pointer.
#[inline]
pub(crate) fn home() -> Option<*mut u8> {
    Some(HOME.get()).filter(|home| !home.is_null())
}

/// The address that `key` has in the block at `thread_pointer`.
#[inline]
pub(crate) fn address_in<T>(key: &'static LocalKey<T>, thread_pointer: *mut u8) -> *mut T {
    let offset =
        key.with(|value| ptr::from_ref(value).addr()).wrapping_sub(arch::thread_pointer().addr());
    thread_pointer.wrapping_add(offset).cast()
}

/// Tells the block at `thread_pointer` that it is about to run on this OS thread.
///
/// # Safety
/// The block must be initialised and not in use.
#[inline]
pub(crate) unsafe fn adopt(thread_pointer: *mut u8) {
    let home = home().unwrap_or_else(arch::thread_pointer);
    // SAFETY: the start-up check has shown that our TLS is static, so the offset holds in any
    // block.
    unsafe { address_in(&HOME, thread_pointer).write(Cell::new(home)) };
}

/// In a forked child, where glibc may give the host's stack and TLS to a new thread.
pub(super) fn disown() {
    HOME.set(ptr::null_mut());
}

/// A variable with one value for each OS thread. Declare it with [`host_local!`].
///
/// A fibre may be on another OS thread after any switch, so values are copied, never borrowed.
pub(crate) struct HostLocal<T: 'static>(pub(crate) &'static LocalKey<Cell<T>>);

impl<T: Copy> HostLocal<T> {
    #[inline]
    fn with<R>(&self, access: impl FnOnce(&Cell<T>) -> R) -> R {
        if home().is_none() {
            return self.0.with(access);
        }
        let _stays_on_thread = safe_point::disable_briefly();
        // SAFETY: the variable has a constant initialiser, and only this OS thread uses it. The
        // host is looked up again, now that it cannot change.
        access(unsafe { &*address_in(self.0, HOME.get()) })
    }

    #[inline]
    pub(crate) fn get(&self) -> T {
        self.with(Cell::get)
    }

    /// Like [`get`](Self::get), for a caller that has disabled preemption. It runs no handler.
    #[inline]
    pub(crate) fn get_while_disabled(&self) -> T {
        debug_assert!(safe_point::is_disabled());
        // SAFETY: the variable has a constant initialiser, and only this OS thread uses it.
        home().map_or_else(|| self.0.get(), |home| unsafe { &*address_in(self.0, home) }.get())
    }

    #[inline]
    pub(crate) fn replace(&self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }
}

macro_rules! host_local {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
        $(#[$doc])*
        const $name: $crate::sys::host::HostLocal<$type> = {
            thread_local!(static KEY: std::cell::Cell<$type> = const { std::cell::Cell::new($value) });
            $crate::sys::host::HostLocal(&KEY)
        };
    };
}
pub(crate) use host_local;
