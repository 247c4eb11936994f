//! Which program or library an address is in.

use crate::sys::{gate, real};
use std::env;
use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;
use std::path::PathBuf;

pub(super) struct Module {
    pub(super) name: String,
    /// What to take from an address to get the one that `addr2line` wants.
    pub(super) bias: usize,
    pub(super) segments: Vec<Range<usize>>,
    /// Whether all its code is the runtime's, as the launcher's is.
    pub(super) is_runtime: bool,
}

fn program() -> Option<PathBuf> {
    // SAFETY: it only reads a value, which is zero if the kernel has run the loader as the program.
    let is_run_by_loader = unsafe { libc::getauxval(libc::AT_BASE) } == 0;
    if is_run_by_loader {
        env::args_os().next().map(PathBuf::from)
    } else {
        env::current_exe().ok()
    }
}

pub(super) fn all() -> Vec<Module> {
    unsafe extern "C" fn add(info: *mut libc::dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
        // SAFETY: the loader has filled `info` in, and `all` is the vector below.
        let (info, headers, path, all) = unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (&*info, headers, CStr::from_ptr((*info).dlpi_name), &mut *all.cast::<Vec<Module>>())
        };
        let bias = info.dlpi_addr as usize;
        let loaded = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
        let segments = Vec::from_iter(loaded.map(|header| {
            let start = bias.wrapping_add(header.p_vaddr as usize);
            start..start + header.p_memsz as usize
        }));
        let own_code = (add as *const ()).addr();
        let is_runtime = real::is_preloaded() && segments.iter().any(|it| it.contains(&own_code));
        // The loader has no name for the program itself.
        let path = match path.to_string_lossy() {
            path if path.is_empty() => program().unwrap_or_default(),
            path => path.into_owned().into(),
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        all.push(Module { name, bias, segments, is_runtime });
        0
    }
    let (_closed, mut all) = (gate::close(), Vec::<Module>::new());
    // SAFETY: `add` takes that argument.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut all).cast()) };
    all
}
