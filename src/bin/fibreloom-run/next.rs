//! The definitions that the launcher's own stand in front of.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicPtr, Ordering};

pub(super) struct Next(&'static CStr, AtomicPtr<c_void>);

impl Next {
    pub(super) const fn new(name: &'static CStr) -> Self {
        Self(name, AtomicPtr::new(std::ptr::null_mut()))
    }

    /// The first call looks the function up, which a signal handler must not do.
    pub(super) fn address(&self) -> *mut c_void {
        if self.1.load(Ordering::Relaxed).is_null() {
            // SAFETY: the name is a C string.
            self.1
                .store(unsafe { libc::dlsym(libc::RTLD_NEXT, self.0.as_ptr()) }, Ordering::Relaxed);
        }
        self.1.load(Ordering::Relaxed)
    }
}
