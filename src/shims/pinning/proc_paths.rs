//! Paths under `/proc` that name a thread.
//!
//! The kernel has no folder for a made-up id. So if such a path is not found, we put the id of the
//! thread's OS thread in its place. A thread that names itself is pinned to get one. A path is read
//! only after the kernel has accepted it, so a bad pointer still gives `EFAULT`.

use super::guard::{note_change, pin};
use super::thread_id::{Named, is_on_borrowed_thread, whom};
use crate::fibre::is_made_up_id;
use crate::shims::virtual_pthread;
use crate::sys::{Errno, gate, kernel};
use crate::thread_state::rights::Change;
use libc::{FILE, c_char, c_int, c_uint, c_void};
use std::ffi::{CStr, CString};

/// Splits `/proc/PROCESS/task/ID/REST` into the id and `/REST`. The id of `thread-self` is zero.
fn parse(path: &CStr) -> Option<(u32, &str)> {
    fn first_name(path: &str) -> (&str, &str) {
        path.split_at(path.find('/').unwrap_or(path.len()))
    }
    let (process, rest) =
        first_name(path.to_bytes().strip_prefix(b"/proc/").and_then(|it| str::from_utf8(it).ok())?);
    if process == "thread-self" {
        return Some((0, rest));
    }
    let (id, rest) = rest.strip_prefix("/task/").map_or((process, rest), first_name);
    Some((id.parse().ok()?, rest))
}

/// The path that the kernel knows, if this one has the made-up id of a thread that can be given one.
fn translate(path: &CStr) -> Option<CString> {
    let (id, rest) = parse(path).filter(|&(id, _)| is_made_up_id(id))?;
    let id = match whom(id as libc::pid_t) {
        Named::Caller => pin("a path in /proc").map(|()| kernel::thread_id()).ok()?,
        Named::OsThread(id) => id as u32,
        Named::Unpinned(_) => return None,
    };
    CString::new(format!("/proc/self/task/{id}{rest}")).ok()
}

/// Whether the program may know a made-up id.
pub(crate) fn may_need_translation() -> bool {
    virtual_pthread::any_has_started() && !gate::is_closed()
}

/// Calls `call` with the path, and again with its translation if the first result is `failure`.
///
/// # Safety
/// `call` must have the kernel read the path.
pub(crate) unsafe fn translating<R: PartialEq>(
    path: *const c_char,
    failure: R,
    call: impl Fn(*const c_char) -> R,
) -> R {
    let errno = Errno::last();
    let result = call(path);
    if result != failure || Errno::last() != Errno(libc::ENOENT) || path.is_null() {
        return result;
    }
    // SAFETY: the kernel has read the path to its end.
    let Some(translated) = translate(unsafe { CStr::from_ptr(path) }) else {
        Errno(libc::ENOENT).set();
        return result;
    };
    errno.set();
    call(translated.as_ptr())
}

/// Whether an `open` with these flags must go through [`opening`].
pub(crate) fn concerns_open(flags: c_int) -> bool {
    may_need_translation() || flags & libc::O_ACCMODE != libc::O_RDONLY && !gate::is_closed()
}

/// Like [`translating`], for a call that opens a file. A thread that opens its own `attr` files for
/// writing is about to change its security label, and so is pinned.
///
/// # Safety
/// As for [`translating`].
pub(crate) unsafe fn opening<R: PartialEq + Copy>(
    path: *const c_char,
    writes: bool,
    failure: R,
    open: impl Fn(*const c_char) -> R,
    close: impl FnOnce(R),
) -> R {
    // SAFETY: `open` has the kernel read the path.
    let file = unsafe { translating(path, failure, &open) };
    if file == failure || !writes {
        return file;
    }
    // SAFETY: the kernel has read the path to its end.
    let Some((id, rest)) = parse(unsafe { CStr::from_ptr(path) }) else { return file };
    if !rest.starts_with("/attr/") || !matches!(whom(id as libc::pid_t), Named::Caller) {
        return file;
    }
    if !is_on_borrowed_thread() {
        note_change(Change::Other);
        return file;
    }
    close(file);
    if let Err(errno) = pin("a path in /proc") {
        errno.set();
        return failure;
    }
    let own =
        CString::new(format!("/proc/thread-self{rest}")).expect("it has come from a C string");
    open(own.as_ptr())
}

shims! {
    unsafe extern "C" fn fopen | fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE where (!gate::is_closed()) {
        let writes = CStr::from_ptr(mode).to_bytes().iter().any(|letter| b"wa+".contains(letter));
        opening(path, writes, std::ptr::null_mut(), |path| original(path, mode), |file| _ = libc::fclose(file))
    }

    unsafe extern "C" fn opendir(path: *const c_char) -> *mut libc::DIR where (may_need_translation()) {
        translating(path, std::ptr::null_mut(), |path| original(path))
    }

    unsafe extern "C" fn access(path: *const c_char, mode: c_int) -> c_int where (may_need_translation()) {
        translating(path, -1, |path| original(path, mode))
    }

    unsafe extern "C" fn stat | stat64(path: *const c_char, status: *mut c_void) -> c_int where (may_need_translation()) {
        translating(path, -1, |path| original(path, status))
    }

    unsafe extern "C" fn statx(directory: c_int, path: *const c_char, flags: c_int, wanted: c_uint, status: *mut c_void) -> c_int
    where (may_need_translation()) {
        translating(path, -1, |path| original(directory, path, flags, wanted, status))
    }

    unsafe extern "C" fn readlink(path: *const c_char, buffer: *mut c_char, room: usize) -> isize where (may_need_translation()) {
        translating(path, -1, |path| original(path, buffer, room))
    }
}
