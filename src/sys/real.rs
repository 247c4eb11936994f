//! Finds the libc functions that the shims hide.

use crate::arch;
use std::ffi::{CStr, c_void};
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
        let name = self.name.as_ptr();
        // SAFETY: both strings end in a zero.
        let address = unsafe {
            let mut address = ptr::null_mut();
            // Without a version, the look-up may find the condition variables of 2002.
            if self.name.to_bytes().starts_with(b"pthread_cond_") {
                address = libc::dlvsym(libc::RTLD_NEXT, name, arch::CONDVAR_VERSION.as_ptr());
            }
            if address.is_null() { libc::dlsym(libc::RTLD_NEXT, name) } else { address }
        };
        if address.is_null() {
            // SAFETY: it only clears the error that the look-up has left.
            unsafe { libc::dlerror() };
        }
        self.address.store(address, Ordering::Relaxed);
        (!address.is_null()).then_some(address)
    }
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
        let address = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        libc::dlerror();
        address
    }
}

pub(crate) fn is_defined(name: &CStr) -> bool {
    !first_definition(name).is_null()
}

/// Whether a library that calls `name` reaches the object that this crate is linked into.
pub(crate) fn is_interposed(name: &CStr) -> bool {
    object_of(first_definition(name))
        .is_some_and(|object| Some(object) == object_of(object_of as _))
}

/// Finds the addresses of libc's code, given one of them.
pub(super) fn locate_libc(mut inside: usize) {
    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        inside: *mut c_void,
    ) -> i32 {
        // SAFETY: the loader passes a valid description, and our own pointer.
        let (base, headers, inside) = unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            ((*info).dlpi_addr, headers, inside.cast::<usize>().read())
        };
        for header in headers.iter().filter(|header| header.p_type == libc::PT_LOAD) {
            let start = base.wrapping_add(header.p_vaddr) as usize;
            let segment = start..start + header.p_memsz as usize;
            if segment.contains(&inside) {
                LIBC.get_or_init(|| segment);
            }
        }
        0
    }
    // SAFETY: the callback gets the type that it expects.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut inside).cast()) };
}
