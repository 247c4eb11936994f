//! What other targets have in place of `glibc.rs`.

use std::time::Duration;

/// A child always seems busy, so the watchdog gives it the longest time.
pub fn cpu_time() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap()
}

pub(super) fn fail_at_once(report: &str) -> ! {
    eprintln!("{report}");
    std::process::exit(1)
}

pub(super) fn raise_descriptor_limit() {}

pub fn runtime_threads() -> usize {
    fibreloom::diagnostics::metrics().threads
}
