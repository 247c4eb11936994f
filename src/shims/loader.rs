//! `dlopen` and `dlsym`, through which a caller can go round the other shims.
//!
//! The loader looks at its caller's address, to know where to search. So these shims only look at
//! the arguments, and then jump to a function that sees the original caller.

use super::syscall;
use crate::arch;
use crate::sys::loader;
use crate::sys::real::{self, Next};
use std::ffi::{CStr, c_char, c_int, c_void};

static DLOPEN: Next = Next::new("dlopen\0");

/// The starts of the names of the functions that would go wrong without their shims. They take a
/// virtual pthread's handle, wake a parked task, or change a thread's state. Any other function
/// only blocks its carrier, and a caller that asks for libc's own may mean just that.
const ESSENTIAL: [&str; 30] = [
    "pthread_",
    "thrd_",
    "mtx_",
    "cnd_",
    "sem_",
    "call_once",
    "sig",
    "raise",
    "gettid",
    "tgkill",
    "vfork",
    "clone",
    "setfs",
    "capset",
    "capget",
    "nice",
    "setpriority",
    "getpriority",
    "timer_",
    "prctl",
    "arch_prctl",
    "unshare",
    "setns",
    "personality",
    "pkey_",
    "ptrace",
    "sched_set",
    "sched_get",
    "ioperm",
    "iopl",
];

extern "C" fn before_dlopen(_path: *const c_char, flags: c_int) -> *mut c_void {
    if flags & libc::RTLD_DEEPBIND != 0 {
        loader::note_deep_binding();
    }
    DLOPEN.get()
}

/// # Safety
/// `name` must be a string.
unsafe extern "C" fn before_dlsym(handle: *mut c_void, name: *const c_char) -> real::Dlsym {
    if handle == libc::RTLD_DEFAULT || handle == libc::RTLD_NEXT {
        return real::libcs_dlsym();
    }
    // SAFETY: `name` is a string.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    if name == b"syscall" || ESSENTIAL.iter().any(|start| name.starts_with(start.as_bytes())) {
        dlsym_preferring_shim
    } else {
        real::libcs_dlsym()
    }
}

/// Like `dlsym`, but if it finds the very function that a shim of ours calls, it returns the shim.
/// A library that wraps the function stands between us and libc, and so still finds libc's.
///
/// # Safety
/// As for `dlsym`.
unsafe extern "C" fn dlsym_preferring_shim(
    handle: *mut c_void,
    name: *const c_char,
) -> *mut c_void {
    let dlsym = real::libcs_dlsym();
    // SAFETY: the handle and the name are the caller's. Its own look-up comes last, so that
    // `dlerror` reports on that one.
    unsafe {
        let name_text = CStr::from_ptr(name);
        let (next, shim) = (dlsym(libc::RTLD_NEXT, name), real::own_definition(name_text));
        let found = dlsym(handle, name);
        match shim {
            Some(_) if found != next || found.is_null() => found,
            Some(_) if name_text == c"syscall" => syscall::essential_syscall as *mut c_void,
            Some(shim) => shim,
            None => found,
        }
    }
}

arch::exported_jump!(dlopen => before_dlopen);

arch::exported_jump!(dlsym => before_dlsym);
