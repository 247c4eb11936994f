//! What only the tests for Linux with glibc share.

use super::{OnDrop, Scratch, in_child, spin_until};
use std::ffi::{CStr, CString, c_void};
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

/// The CPU time that this process has used.
pub fn cpu_time() -> Duration {
    read_clock(libc::CLOCK_PROCESS_CPUTIME_ID)
}

/// Takes no lock, since a stuck task may hold that of `std`'s streams.
pub(super) fn fail_at_once(report: &str) -> ! {
    // SAFETY: the buffer has that length.
    unsafe {
        libc::write(libc::STDERR_FILENO, report.as_ptr().cast(), report.len());
        libc::_exit(1)
    }
}

/// A sleep that no shim sees.
pub fn sleep_inline(time: Duration) {
    let time = libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    // SAFETY: that is the function's type.
    unsafe {
        symbol::<extern "C" fn(&libc::timespec, usize) -> i32>("libc.so.6", c"nanosleep")(&time, 0)
    };
}

/// A number from `/proc/self/status`. Sizes there are in KiB.
pub fn status(field: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// The OS threads that the runtime has started. Idle ones stay for a minute, so it is also the peak.
pub fn runtime_threads() -> usize {
    let names = fs::read_dir("/proc/self/task")
        .unwrap()
        .filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|name| name.starts_with("fibreloom-")).count()
}

pub fn os_thread_id() -> i32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::gettid() }
}

/// Compiles a file of `fixtures/` into a shared library, with `$CC`, and gives its path.
pub fn fixture(file: &str) -> String {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let library = directory.join(format!("{file}-{}.so", env::consts::ARCH));
    if !in_child() {
        let manifest = Path::new(env!("CARGO_MANIFEST_DIR"));
        let source = ["tests/fixtures", "fixtures"].map(|folder| manifest.join(folder).join(file));
        let (draft, compiler) = (Scratch::new(), env::var("CC").unwrap_or("cc".into()));
        let mut command = Command::new(if file.ends_with(".cpp") { "c++" } else { &compiler });
        command
            .args(["-shared", "-fPIC", "-O1", "-fno-stack-clash-protection", "-o"])
            .arg(&draft.0);
        assert!(
            command.args(source.iter().filter(|path| path.exists())).status().unwrap().success()
        );
        fs::rename(&draft.0, &library).unwrap();
    }
    library.to_str().unwrap().to_owned()
}

/// Loads a library, and gives one of its symbols.
///
/// # Safety
/// `T` must be a pointer of the symbol's type.
pub unsafe fn symbol<T>(library: &str, name: &CStr) -> T {
    // SAFETY: the caller's promise.
    unsafe {
        let handle = libc::dlopen(CString::new(library).unwrap().as_ptr(), libc::RTLD_NOW);
        assert!(!handle.is_null(), "{:?}", CStr::from_ptr(libc::dlerror()));
        let address: *mut c_void = libc::dlsym(handle, name.as_ptr());
        assert!(!address.is_null(), "no {name:?}");
        std::mem::transmute_copy(&address)
    }
}

/// Uses this much of the OS thread's CPU time, without a call that could switch.
pub fn compute(time: Duration) {
    let used = || read_clock(libc::CLOCK_THREAD_CPUTIME_ID);
    let end = used() + time;
    spin_until(|| used() >= end);
}

/// Sets a soft limit until the guard is dropped.
pub fn limit(resource: libc::__rlimit_resource_t, rlim_cur: usize) -> impl Drop {
    let mut before = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the structures are valid.
    unsafe {
        libc::getrlimit(resource, &mut before);
        libc::setrlimit(resource, &libc::rlimit { rlim_cur: rlim_cur as _, ..before });
        OnDrop(move || _ = libc::setrlimit(resource, &before))
    }
}

/// How often the threads of this process have gone to sleep.
pub fn sleeps() -> i64 {
    // SAFETY: zeroes are a valid structure, which is valid for the write.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_nvcsw
    }
}

pub fn read_clock(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(super) fn raise_descriptor_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the structure is valid for both calls.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        limit.rlim_cur = limit.rlim_max;
        libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
    }
}
