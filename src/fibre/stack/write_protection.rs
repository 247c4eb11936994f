//! Guards made of userfaultfd's write protection, which costs no mapping. A write to such a guard
//! raises `SIGBUS`. A read does not, so a stack probe that only reads does not find the guard.
//!
//! The protection lasts while the descriptor is open, so the shims never close that. A forked child
//! does not inherit it.

use crate::sys::memory::Pages;
use crate::sys::{Errno, fork, own_fd::OwnFd, syscall};
use std::sync::atomic::{AtomicBool, Ordering};

/// The requests and flags of `linux/userfaultfd.h`.
const API: u64 = 0xAA;
const UFFDIO_API: u32 = 0xC018_AA3F;
const UFFDIO_REGISTER: u32 = 0xC020_AA00;
const UFFDIO_ZEROPAGE: u32 = 0xC020_AA04;
const UFFDIO_WRITEPROTECT: u32 = 0xC018_AA06;
const USER_MODE_ONLY: libc::c_int = 1;
const FEATURE_SIGBUS: u64 = 1 << 7;
const FEATURE_WP_UNPOPULATED: u64 = 1 << 13;
const REGISTER_MODE_WP: u64 = 1 << 1;
const ZEROPAGE_MODE_DONTWAKE: u64 = 1;
const WRITEPROTECT_MODE_WP: u64 = 1;

const HIGH_NUMBER: usize = 511;

static DESCRIPTOR: OwnFd = OwnFd::new();
/// Before Linux 6.4 only a page that is present can be protected, so guards map the zero page.
static NEEDS_ZERO_PAGES: AtomicBool = AtomicBool::new(false);

pub(crate) fn descriptor() -> &'static OwnFd {
    &DESCRIPTOR
}

pub(super) fn open() -> Result<(), Errno> {
    let open = || {
        open_with(FEATURE_SIGBUS | FEATURE_WP_UNPOPULATED).or_else(|_| {
            NEEDS_ZERO_PAGES.store(true, Ordering::Relaxed);
            open_with(FEATURE_SIGBUS)
        })
    };
    DESCRIPTOR.open_with(open).map(drop)
}

fn open_with(features: u64) -> Result<usize, Errno> {
    let mut handshake = [API, features, 0];
    // SAFETY: the array has the layout of `uffdio_api`, and the descriptor is ours to close.
    unsafe {
        let fd = syscall!(SYS_userfaultfd, libc::O_CLOEXEC | USER_MODE_ONLY)?;
        syscall!(SYS_ioctl, fd, UFFDIO_API, handshake.as_mut_ptr())
            .inspect_err(|_| _ = syscall!(SYS_close, fd))?;
        // A program that puts files at numbers of its choice, by system calls that no shim sees,
        // picks low ones.
        let high = syscall!(SYS_fcntl, fd, libc::F_DUPFD_CLOEXEC, HIGH_NUMBER);
        if high.is_ok() {
            let _ = syscall!(SYS_close, fd);
        }
        Ok(high.unwrap_or(fd))
    }
}

/// Makes a request whose argument is a range and a mode.
///
/// # Safety
/// The pages must be the caller's, and hold nothing in use if the request changes them.
unsafe fn request(request: u32, pages: Pages, mode: u64) -> Result<(), Errno> {
    if fork::is_child() {
        // The descriptor would act on the parent's memory.
        return Err(Errno::BADF);
    }
    let mut argument = [pages.start as u64, pages.length as u64, mode, 0];
    // SAFETY: the array has room for the argument of each request.
    DESCRIPTOR
        .with_number(|fd| unsafe { syscall!(SYS_ioctl, fd, request, argument.as_mut_ptr()) })
        .map(drop)
}

/// Lets parts of a mapping be protected.
pub(super) fn register(mapping: Pages) -> Result<(), Errno> {
    // SAFETY: this changes no page.
    unsafe { request(UFFDIO_REGISTER, mapping, REGISTER_MODE_WP) }
}

/// # Safety
/// The pages must be in a mapping that is registered, and hold nothing in use.
pub(super) unsafe fn protect(guard: Pages) -> Result<(), Errno> {
    // SAFETY: nothing lives in the pages.
    unsafe {
        if NEEDS_ZERO_PAGES.load(Ordering::Relaxed) {
            request(UFFDIO_ZEROPAGE, guard, ZEROPAGE_MODE_DONTWAKE)?;
        }
        request(UFFDIO_WRITEPROTECT, guard, WRITEPROTECT_MODE_WP)
    }
}
