//! The kernel's clocks.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::time::Duration;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

type ClockGettime = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> c_int;

/// libc's own function. A preloaded library may fake the program's clock, but not the kernel's
/// timeouts.
static UNFAKED: OnceLock<ClockGettime> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static FIND_UNFAKED: extern "C" fn() = {
    extern "C" fn find() {
        // SAFETY: the library is already loaded, and that is the function's type.
        let found: Option<ClockGettime> = unsafe {
            let libc = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
            std::mem::transmute(libc::dlsym(libc, c"clock_gettime".as_ptr()))
        };
        UNFAKED.get_or_init(|| found.unwrap_or(libc::clock_gettime));
    }
    find
};

/// The kernel's `CLOCK_MONOTONIC`.
#[inline]
pub(super) fn monotonic() -> Duration {
    read_unfaked(libc::CLOCK_MONOTONIC).unwrap_or_default()
}

#[inline]
pub(super) fn monotonic_coarse() -> Duration {
    read_unfaked(libc::CLOCK_MONOTONIC_COARSE).unwrap_or_default()
}

/// Reads any clock as the program would.
pub(crate) fn read(clock: libc::clockid_t) -> Option<Duration> {
    read_with(libc::clock_gettime, clock)
}

#[inline]
fn read_unfaked(clock: libc::clockid_t) -> Option<Duration> {
    read_with(*UNFAKED.get().unwrap_or(&(libc::clock_gettime as ClockGettime)), clock)
}

#[inline]
fn read_with(clock_gettime: ClockGettime, clock: libc::clockid_t) -> Option<Duration> {
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is valid for the write.
    (unsafe { clock_gettime(clock, &mut time) } == 0).then(|| duration(&time)).flatten()
}

/// The CPU time that the OS thread `id` of this process has used.
pub(crate) fn cpu_time_of(id: u32) -> Option<Duration> {
    const PER_THREAD_SCHEDULER_CLOCK: libc::clockid_t = 6;
    read_unfaked(!(id as libc::clockid_t) << 3 | PER_THREAD_SCHEDULER_CLOCK)
}

pub(crate) fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs().try_into().unwrap_or(libc::time_t::MAX),
        tv_nsec: duration.subsec_nanos().into(),
    }
}

/// `None` for a time that the kernel would reject.
pub(crate) fn duration(time: &libc::timespec) -> Option<Duration> {
    let nanos = u64::try_from(time.tv_nsec).ok().filter(|&nanos| nanos < NANOS_PER_SECOND)?;
    Some(Duration::new(time.tv_sec.try_into().ok()?, nanos as u32))
}
