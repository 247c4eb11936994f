//! A global allocator that is part of the program, and has one lock for everything. A task can be
//! preempted while it holds that lock, which the runtime's own threads need too.

#[path = "../../support/mod.rs"]
mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use support::*;

struct SpinLocked(AtomicBool);

impl SpinLocked {
    fn locked<R>(&self, f: impl FnOnce() -> R) -> R {
        spin_until(|| !self.0.swap(true, Ordering::Acquire));
        for step in 0..100 {
            black_box(step);
        }
        let result = f();
        self.0.store(false, Ordering::Release);
        result
    }
}

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for SpinLocked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        self.locked(|| unsafe { System.alloc(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        self.locked(|| unsafe { System.dealloc(block, layout) });
    }
}

#[global_allocator]
static ALLOCATOR: SpinLocked = SpinLocked(AtomicBool::new(false));

#[test]
fn the_runtime_goes_on_when_a_preempted_task_holds_the_allocator_s_lock() {
    isolated(&[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_PREEMPTION", "on")], || {
        let metrics = fibreloom::diagnostics::metrics;
        many(8, |index| {
            while metrics().preemptions < 100
                && !metrics().optimisations_off.contains(&"preemption")
            {
                for _ in 0..5000 {
                    black_box(Box::new(index));
                }
                assert_eq!(spawn(move || index).join().unwrap(), index);
            }
        });
    });
}
