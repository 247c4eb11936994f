//! What this process is using, as far as the platform tells.

use crate::Result;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// A number from Linux's `/proc/self/status`. Sizes there are in KiB.
pub fn status(field: &str) -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    value.split_whitespace().next()?.parse().ok()
}

fn cpu_time() -> Option<Duration> {
    cfg_select! {
        // SAFETY: zeroes are a valid time, which is valid for the write.
        unix => unsafe {
            let mut time: libc::timespec = std::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time);
            Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
        },
        _ => None,
    }
}

/// Raises the limit on descriptors as far as it goes, and gives it.
pub fn raise_descriptor_limit() -> usize {
    cfg_select! {
        // SAFETY: zeroes are a valid limit, which is valid for each call.
        unix => unsafe {
            let mut limit: libc::rlimit = std::mem::zeroed();
            libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
            // macOS refuses more than this, whatever its hard limit says.
            let most = if cfg!(target_vendor = "apple") { 10_240 } else { limit.rlim_max };
            limit.rlim_cur = limit.rlim_max.min(most).max(limit.rlim_cur);
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
            limit.rlim_cur as usize
        },
        _ => usize::MAX,
    }
}

/// What a piece of work has cost.
pub struct Usage {
    pub wall_seconds: f64,
    pub cpu_seconds: Option<f64>,
    /// Not counting the thread that samples them.
    pub peak_threads: Option<usize>,
    pub peak_page_tables_kib: Option<usize>,
}

pub fn measure(work: impl FnOnce() -> Result) -> Result<Usage> {
    let (stop, stopped) = mpsc::channel::<()>();
    let sampler = thread::Builder::new().spawn(move || {
        let mut peaks = (None, None);
        loop {
            let is_last =
                stopped.recv_timeout(Duration::from_millis(10)) != Err(RecvTimeoutError::Timeout);
            peaks =
                (peaks.0.max(status("Threads").map(|all| all - 1)), peaks.1.max(status("VmPTE")));
            if is_last {
                return peaks;
            }
        }
    })?;
    let (start, cpu_before) = (Instant::now(), cpu_time());
    work()?;
    let wall_seconds = start.elapsed().as_secs_f64();
    let cpu_seconds = cpu_time().zip(cpu_before).map(|(now, before)| (now - before).as_secs_f64());
    drop(stop);
    let (peak_threads, peak_page_tables_kib) =
        sampler.join().map_err(|_| "the sampler has panicked")?;
    Ok(Usage { wall_seconds, cpu_seconds, peak_threads, peak_page_tables_kib })
}
