//! The word that decides who may run a task.

use crate::check;
use crate::scheduler::park_state::ParkState;
use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use loom::thread;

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
