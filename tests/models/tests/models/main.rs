//! The park, wake, timeout and steal protocol, under the `loom` model checker.
//!
//! The protocol's own source files are compiled here, against loom's primitives.

#![allow(dead_code, reason = "the included files have more than each model uses")]

#[path = "../../../../src/scheduler/idle.rs"]
mod idle;
#[path = "../../../../src/scheduler/park_state.rs"]
mod park_state;

mod sys {
    pub mod sync {
        pub use loom::sync::atomic::{AtomicU32, AtomicUsize, Ordering, fence};

        pub struct Lock<T>(loom::sync::Mutex<T>);

        impl<T> Lock<T> {
            pub fn new(value: T) -> Self {
                Self(loom::sync::Mutex::new(value))
            }

            pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
                self.0.lock().unwrap()
            }
        }
    }
}

use idle::Idle;
use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use loom::thread;
use park_state::ParkState;

fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(model);
}

/// A task that waits until `needs` of its two events have happened.
struct Task {
    state: ParkState,
    events: [AtomicBool; 2],
    needs: usize,
    /// Loom fails the model if two threads use this without a hand-over between them.
    stack: UnsafeCell<u32>,
    endings: AtomicUsize,
}

impl Task {
    fn new(needs: usize) -> Arc<Self> {
        let events = [AtomicBool::new(false), AtomicBool::new(false)];
        Arc::new(Self {
            state: ParkState::new(),
            events,
            needs,
            stack: UnsafeCell::new(0),
            endings: AtomicUsize::new(0),
        })
    }

    fn use_stack(&self) {
        // SAFETY: that the access is exclusive is what the model checks.
        self.stack.with_mut(|stack| unsafe { *stack += 1 });
    }

    /// What the holder of the right to run does, until it has given that up.
    fn run(&self) {
        loop {
            self.state.take_wake();
            self.use_stack();
            if self.events.iter().filter(|event| event.load(Relaxed)).count() >= self.needs {
                self.endings.fetch_add(1, Relaxed);
                return;
            }
            if !self.state.take_wake() && self.state.publish() {
                return;
            }
        }
    }
}

/// Makes an event happen on another thread, which then runs the task if that falls to it.
fn signal(task: &Arc<Task>, event: usize) -> thread::JoinHandle<()> {
    let task = task.clone();
    thread::spawn(move || {
        task.events[event].store(true, Relaxed);
        if task.state.wake() {
            task.run();
        }
    })
}

#[test]
fn a_wake_and_a_timeout_resume_a_task_once_and_are_never_lost() {
    for needs in [1, 2] {
        check(3, move || {
            let task = Task::new(needs);
            let wakers = [signal(&task, 0), signal(&task, 1)];
            task.run();
            wakers.into_iter().for_each(|waker| waker.join().unwrap());
            assert_eq!(task.endings.load(Relaxed), 1);
        });
    }
}

#[test]
fn an_inspector_neither_swallows_a_wake_nor_shares_the_stack() {
    check(3, || {
        let task = Task::new(1);
        let (waker, inspected) = (signal(&task, 0), task.clone());
        let inspector = thread::spawn(move || {
            if inspected.state.borrow() {
                inspected.use_stack();
                if !inspected.state.publish() {
                    inspected.run();
                }
            }
        });
        task.run();
        waker.join().unwrap();
        inspector.join().unwrap();
        assert_eq!(task.endings.load(Relaxed), 1);
    });
}

/// Two seats, and tasks that never give their carrier back, so each must be stolen by another.
struct Seats {
    idle: Idle,
    queued: AtomicUsize,
    started: AtomicUsize,
    /// A carrier that lies down returns, and whoever calls it carries on in its place.
    lying: [AtomicBool; 2],
}

impl Seats {
    fn call(&self) {
        if let Some((seat, _)) = self.idle.call()
            && self.lying[seat].swap(false, AcqRel)
        {
            self.idle.rise(seat);
            self.search(seat);
        }
    }

    fn search(&self, seat: usize) {
        loop {
            if self.queued.fetch_update(Relaxed, Relaxed, |queued| queued.checked_sub(1)).is_ok() {
                self.idle.end_search();
                self.started.fetch_add(1, Relaxed);
                if self.queued.load(Relaxed) > 0 {
                    self.call();
                }
                return;
            }
            self.lying[seat].store(true, Release);
            self.idle.rest(seat);
            if self.queued.load(Relaxed) == 0 || !self.lying[seat].swap(false, AcqRel) {
                return;
            }
            self.idle.rise(seat);
        }
    }
}

#[test]
fn no_task_stays_queued_while_a_carrier_rests() {
    check(2, || {
        let lying = [AtomicBool::new(false), AtomicBool::new(true)];
        let seats = Arc::new(Seats {
            idle: Idle::new(2),
            queued: AtomicUsize::new(0),
            started: AtomicUsize::new(0),
            lying,
        });
        seats.idle.rise(0);
        let producers = [(); 2].map(|()| {
            let seats = seats.clone();
            thread::spawn(move || {
                seats.queued.fetch_add(1, Relaxed);
                seats.call();
            })
        });
        seats.search(0);
        producers.into_iter().for_each(|producer| producer.join().unwrap());
        assert_eq!(seats.started.load(Relaxed), 2);
    });
}
