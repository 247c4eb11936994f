//! Finds the libc functions that the shims hide.

use super::{Errno, objects};
use crate::arch;
use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

static LIBC: OnceLock<Range<usize>> = OnceLock::new();

/// The next definition of a function after ours, looked up once.
pub(crate) struct Next {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Next {
    /// `name` must end in a zero byte.
    pub(crate) const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("no terminator") };
        Self { name, address: AtomicPtr::new(ptr::null_mut()) }
    }

    /// The function's address, or null until it has been looked up.
    #[inline]
    pub(crate) fn address(&self) -> *mut c_void {
        self.address.load(Ordering::Relaxed)
    }

    /// The function's address, which is looked up now if it has not been.
    #[inline]
    pub(crate) fn get(&self) -> *mut c_void {
        if self.address().is_null() {
            self.require();
        }
        self.address()
    }

    /// Whether another library, most likely a preloaded one, stands between us and libc.
    #[inline]
    pub(crate) fn is_hooked(&self) -> bool {
        LIBC.get().is_some_and(|libc| !libc.contains(&self.address().addr()))
    }

    /// Looks the function up, and aborts if libc has none.
    pub(crate) fn require(&self) {
        if self.resolve().is_none() {
            crate::sys::fatal(format_args!("libc has no {:?}", self.name));
        }
    }

    /// Looks the function up, which a signal handler must not be the first to do.
    pub(crate) fn resolve(&self) -> Option<*mut c_void> {
        // Before glibc 2.36, a look-up without a version finds a function's oldest form.
        let version = match self.name.to_bytes() {
            name if name.starts_with(b"pthread_cond_") => Some(arch::CONDVAR_VERSION),
            name if name.starts_with(b"timer_") || name == b"pthread_kill" => Some(c"GLIBC_2.34"),
            _ => None,
        };
        let versioned = version.map(|version| next_in_version(self.name, version));
        // SAFETY: the name ends in a zero.
        let any = || unsafe { libcs_dlsym()(libc::RTLD_NEXT, self.name.as_ptr()) };
        let address = versioned.filter(|address| !address.is_null()).unwrap_or_else(any);
        if address.is_null() {
            // SAFETY: it only clears the error that the look-up has left.
            unsafe { libc::dlerror() };
        }
        self.address.store(address, Ordering::Relaxed);
        (!address.is_null()).then_some(address)
    }
}

static SYSCALL: Next = Next::new("syscall\0");
static SIGACTION: Next = Next::new("sigaction\0");
static OLD_PTHREAD_KILL: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());

/// Looks those functions up before `main`, because `dlsym` is not safe in a signal handler.
#[used]
#[unsafe(link_section = ".init_array")]
static RESOLVE: extern "C" fn() = {
    extern "C" fn resolve() {
        SYSCALL.resolve();
        SIGACTION.resolve();
        OLD_PTHREAD_KILL
            .store(next_in_version(c"pthread_kill", arch::FIRST_GLIBC_VERSION), Ordering::Relaxed);
    }
    resolve
};

/// Calls the `syscall` that comes after ours.
///
/// # Safety
/// The arguments must be valid for the call.
#[inline]
pub(crate) unsafe fn syscall(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> c_long {
    #[cfg(panic = "unwind")]
    type Syscall = unsafe extern "C-unwind" fn(c_long, ...) -> c_long;
    #[cfg(not(panic = "unwind"))]
    type Syscall = unsafe extern "C" fn(c_long, ...) -> c_long;
    // SAFETY: that is the function's signature, and the arguments are valid.
    unsafe { std::mem::transmute::<*mut c_void, Syscall>(SYSCALL.get())(number, a, b, c, d, e, f) }
}

/// Calls the `sigaction` that comes after ours, and returns the action before.
pub(crate) fn sigaction(
    signal: c_int,
    action: Option<&libc::sigaction>,
) -> Result<libc::sigaction, Errno> {
    type Sigaction =
        unsafe extern "C" fn(c_int, Option<&libc::sigaction>, &mut libc::sigaction) -> c_int;
    // SAFETY: that is the function's signature, and zeroes are a valid action.
    unsafe {
        let (errno, mut before) = (Errno::last(), std::mem::zeroed());
        let status = std::mem::transmute::<*mut c_void, Sigaction>(SIGACTION.get())(
            signal,
            action,
            &mut before,
        );
        let result = if status == 0 { Ok(before) } else { Err(Errno::last()) };
        errno.set();
        result
    }
}

/// glibc's `pthread_kill` of before 2.34, which fails for a thread that has ended. It may be null.
pub(crate) fn old_pthread_kill() -> *mut c_void {
    OLD_PTHREAD_KILL.load(Ordering::Relaxed)
}

/// The next definition of one version of a function, or null.
pub(crate) fn next_in_version(name: &CStr, version: &CStr) -> *mut c_void {
    // SAFETY: both strings end in a zero.
    unsafe { libc::dlvsym(libc::RTLD_NEXT, name.as_ptr(), version.as_ptr()) }
}

pub(crate) type Dlsym = unsafe extern "C" fn(*mut c_void, *const c_char) -> *mut c_void;

/// libc's `dlsym`, which has a shim too.
pub(crate) fn libcs_dlsym() -> Dlsym {
    static ADDRESS: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
    if ADDRESS.load(Ordering::Relaxed).is_null() {
        let next = next_in_version(c"dlsym", arch::FIRST_GLIBC_VERSION);
        ADDRESS.store(next, Ordering::Relaxed);
    }
    // SAFETY: that is the function's signature.
    let dlsym = unsafe {
        std::mem::transmute::<*mut c_void, Option<Dlsym>>(ADDRESS.load(Ordering::Relaxed))
    };
    dlsym.unwrap_or_else(|| super::fatal(format_args!("libc has no dlsym")))
}

static IS_PRELOADED: AtomicBool = AtomicBool::new(false);

pub(crate) fn note_preloaded() {
    IS_PRELOADED.store(true, Ordering::Relaxed);
}

/// The base address of the program or the library that has `address`.
fn object_of(address: *const c_void) -> Option<*mut c_void> {
    // SAFETY: `dladdr` only inspects the address, and fills in `info`.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        (libc::dladdr(address, &mut info) != 0).then_some(info.dli_fbase)
    }
}

/// Whether this crate is linked into the program itself, or into a library that was loaded with it.
pub(crate) fn is_in_program() -> bool {
    // SAFETY: it has no preconditions.
    let program = unsafe { libc::getauxval(libc::AT_PHDR) };
    IS_PRELOADED.load(Ordering::Relaxed) || object_of(object_of as _) == object_of(program as _)
}

/// Makes `dlclose` leave the library that this crate is linked into, whose threads go on running.
pub(crate) fn keep_own_library() {
    // SAFETY: `dladdr` fills in `info`, with the name of a library that is loaded.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(keep_own_library as _, &mut info) != 0 {
            libc::dlopen(info.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
        }
    }
}

pub(super) fn first_definition(name: &CStr) -> *mut c_void {
    // SAFETY: the name ends in a zero. The second call only clears the error of the first.
    unsafe {
        let address = libcs_dlsym()(libc::RTLD_DEFAULT, name.as_ptr());
        libc::dlerror();
        address
    }
}

pub(crate) fn is_defined(name: &CStr) -> bool {
    !first_definition(name).is_null()
}

/// Whether a library that calls `name` reaches the object that this crate is linked into.
pub(crate) fn is_interposed(name: &CStr) -> bool {
    own_definition(name).is_some()
}

/// The function that a library reaches by `name`, if that is ours.
pub(crate) fn own_definition(name: &CStr) -> Option<*mut c_void> {
    let first = first_definition(name);
    (object_of(first)? == object_of(object_of as _)?).then_some(first)
}

pub(crate) fn is_in_libc(address: usize) -> bool {
    LIBC.get().is_some_and(|libc| libc.contains(&address))
}

/// Finds the addresses of libc's code, given one of them.
pub(super) fn locate_libc(inside: usize) {
    objects::for_each(|object| {
        if let Some(code) = object.segments(libc::PT_LOAD).find(|segment| segment.contains(&inside))
        {
            LIBC.get_or_init(|| code);
        }
    });
}

/// Whether this code is in the launcher.
pub(crate) fn is_preloaded() -> bool {
    IS_PRELOADED.load(Ordering::Relaxed)
}
