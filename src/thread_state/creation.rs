//! Whether the caller's `pthread_create` makes an OS thread or a virtual pthread, and how many of
//! each it has made.

use crate::settings::Threads;
use std::cell::Cell;
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

thread_local!(static KIND: Cell<Option<Threads>> = const { Cell::new(None) });

/// Sets what the caller's `pthread_create` makes, and returns the choice before. `None` leaves it
/// to the environment.
pub(crate) fn choose_kind(kind: Option<Threads>) -> Option<Threads> {
    KIND.replace(kind)
}

pub(crate) fn chosen_kind() -> Option<Threads> {
    KIND.get()
}

/// Runs `f` with `kind` as the caller's choice.
pub(crate) fn creating<R>(kind: Threads, f: impl FnOnce() -> R) -> R {
    let outer = choose_kind(Some(kind));
    scopeguard::defer!(choose_kind(outer););
    f()
}

pub(crate) fn kind_to_create() -> Threads {
    static DEFAULT: OnceLock<Threads> = OnceLock::new();
    let warn = |error| {
        let _ = writeln!(std::io::stderr(), "fibreloom: {error}; threads stay OS threads");
        Threads::Os
    };
    KIND.get().unwrap_or_else(|| {
        *DEFAULT.get_or_init(|| Threads::from_environment().unwrap_or_else(warn))
    })
}

static VIRTUAL: AtomicU64 = AtomicU64::new(0);
static REFUSED: AtomicU64 = AtomicU64::new(0);

/// How many threads have been made virtual, and how many more were meant to be.
pub(crate) fn counts() -> (u64, u64) {
    (VIRTUAL.load(Ordering::Relaxed), REFUSED.load(Ordering::Relaxed))
}

/// Counts a thread that was meant to be virtual, and has been made as `made`.
pub(crate) fn count(made: Threads) {
    let counter = if made == Threads::Virtual { &VIRTUAL } else { &REFUSED };
    counter.fetch_add(1, Ordering::Relaxed);
    crate::sys::observer::notify();
}
