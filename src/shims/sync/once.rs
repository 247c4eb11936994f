//! `pthread_once`. Fibres follow glibc's own protocol, so the two can share a control word:
//!
//! ```text
//!  0 --> RUNNING, with the fork generation --> DONE, or back to 0 if the routine unwinds
//! ```

use super::futex;
use crate::scheduler::wait_table::{self, ANY};
use crate::sys::gate;
use libc::{c_int, pthread_once_t};
use scopeguard::defer;
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering, fence};

const DONE: u32 = 2;

/// A C++ routine may throw.
pub(crate) type Routine = unsafe extern "C-unwind" fn();

/// Finds the value that glibc gives a control word while its routine runs, by running a sample. The
/// value changes at each `fork`.
fn running_mark() -> u32 {
    thread_local! {
        static SAMPLE: Cell<pthread_once_t> = const { Cell::new(0) };
        static MARK: Cell<pthread_once_t> = const { Cell::new(0) };
    }
    extern "C-unwind" fn read_sample() {
        MARK.set(SAMPLE.get());
    }
    // SAFETY: the control word is this fibre's own.
    unsafe { real::pthread_once(SAMPLE.with(Cell::as_ptr), read_sample) };
    MARK.get() as u32
}

/// # Safety
/// `routine` must be safe to call.
unsafe fn run_as_fibre(control: &AtomicU32, routine: Routine) {
    let running = running_mark();
    loop {
        match control.load(Ordering::Acquire) {
            state if state & DONE != 0 => return,
            state if state == running => futex::wait(control, running),
            state
                if control
                    .compare_exchange(state, running, Ordering::Acquire, Ordering::Relaxed)
                    .is_ok() =>
            {
                break;
            }
            _ => {}
        }
    }
    let outcome = Cell::new(0);
    defer! {
        control.store(outcome.get(), Ordering::Release);
        futex::wake_all(control);
    }
    // SAFETY: the routine is safe to call.
    unsafe { routine() };
    outcome.set(DONE);
}

shims! {
    unsafe extern "C" fn pthread_once(control: *mut pthread_once_t, routine: Routine) -> c_int {
        let word = AtomicU32::from_ptr(control.cast());
        if word.load(Ordering::Acquire) & DONE != 0 {
            return 0;
        }
        if gate::parks() {
            run_as_fibre(word, routine);
            return 0;
        }
        defer! {
            fence(Ordering::SeqCst);
            wait_table::wake(control.addr(), ANY, usize::MAX);
        }
        real::pthread_once(control, routine)
    }
}
