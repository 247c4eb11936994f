//! The run queues, and how carriers search them, go idle and are called.
//!
//! A carrier here keeps the first task that it finds, as if that never ended. So each task needs a
//! carrier of its own, and one that is lost or left in a queue shows as a deadlock.

use crate::check;
use crate::scheduler::processor::processors::{Driver, PollLimit, Processors};
use crate::scheduler::processor::search::Search;
use crate::scheduler::processor::state::Phase;
use crate::scheduler::run_queue::{
    Class, GlobalQueue, LOCAL_CAPACITY, Link, Linked, LocalQueue, Queued,
};
use crate::sys::moment::Moment;
use crate::sys::sync::ThreadParker;
use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};
use std::ptr::NonNull;
use std::sync::Arc;

struct Task(Box<Record>);

struct Record {
    link: Link<Task>,
    class: Class,
    /// Loom fails the model if this is read without a hand-over from whoever wrote it.
    number: UnsafeCell<usize>,
}

impl Task {
    fn new(number: usize, class: Class) -> Self {
        Self(Box::new(Record { link: Link::default(), class, number: UnsafeCell::new(number) }))
    }

    fn run(self) -> usize {
        // SAFETY: that the access is exclusive is what the model checks.
        self.0.number.with_mut(|number| unsafe { *number })
    }
}

// SAFETY: the link is in the box, and nothing else uses it.
unsafe impl Linked for Task {
    fn link(&self) -> NonNull<Link<Self>> {
        NonNull::from(&self.0.link)
    }
}

impl Queued for Task {
    fn class(&self) -> Class {
        self.0.class
    }
}

/// A driver that has no timers or descriptors.
struct Quiet {
    poller: ThreadParker,
    wants_idle_carriers: bool,
}

impl Driver for Quiet {
    fn poll(&self, _: usize, _: PollLimit) {}

    fn wait(&self, _: usize, deadline: Moment, is_woken: &dyn Fn() -> bool, returned: &dyn Fn()) {
        if !is_woken() {
            self.poller.park(deadline);
            returned();
        }
    }

    fn interrupt(&self) {
        self.poller.unpark();
    }

    fn request_carrier(&self) {}

    fn wants_idle_carrier(&self) -> bool {
        self.wants_idle_carriers
    }

    fn note_activity(&self) {}
}

type Runtime = Arc<Processors<Task>>;

/// Two processors that are between turns.
fn two_processors() -> Runtime {
    two_processors_with(Quiet { poller: ThreadParker::new(), wants_idle_carriers: false })
}

fn two_processors_with(driver: Quiet) -> Runtime {
    let processors = Arc::new(Processors::new(2, Box::new(driver)));
    for processor in &processors.all {
        processors.inject(Task::new(0, Class::New));
        assert!(processors.start_carrier(processor, || true));
        next_task(&processors, processor.index);
    }
    processors
}

fn next_task(processors: &Runtime, index: usize) -> usize {
    Search::new(processors, index, || Moment(0)).next_task(None).unwrap().run()
}

fn carrier(processors: &Runtime, index: usize) -> JoinHandle<usize> {
    let processors = processors.clone();
    thread::spawn(move || next_task(&processors, index))
}

fn sorted<const N: usize>(mut numbers: [usize; N]) -> [usize; N] {
    numbers.sort_unstable();
    numbers
}

#[test]
fn no_task_from_outside_stays_queued_while_a_carrier_is_idle() {
    check(3, || {
        let processors = two_processors();
        let carrier = carrier(&processors, 0);
        processors.inject(Task::new(1, Class::New));
        assert_eq!(carrier.join().unwrap(), 1);
    });
    check(1, || {
        let processors = two_processors();
        let carriers = [0, 1].map(|index| carrier(&processors, index));
        processors.inject(Task::new(1, Class::New));
        processors.inject(Task::new(2, Class::Woken));
        assert_eq!(sorted(carriers.map(|carrier| carrier.join().unwrap())), [1, 2]);
    });
}

#[test]
fn tasks_from_two_threads_pass_the_global_queue_once_each_and_in_order() {
    check(3, || {
        let queues = Arc::new((LocalQueue::new(), GlobalQueue::new(1)));
        let pushers = [&[1, 2][..], &[3]].map(|numbers| {
            let queues = queues.clone();
            thread::spawn(move || {
                numbers.iter().for_each(|&number| queues.1.push(Task::new(number, Class::New)))
            })
        });
        let pop = || queues.0.pop(None, &queues.1, Moment(0)).map(|taken| taken.task.run());
        let mut numbers = Vec::from_iter(pop());
        pushers.into_iter().for_each(|pusher| pusher.join().unwrap());
        numbers.extend(std::iter::from_fn(pop));
        assert!(
            [[1, 2, 3], [1, 3, 2], [3, 1, 2]].iter().any(|order| numbers == order),
            "{numbers:?}"
        );
        assert_eq!(queues.1.len(), 0);
    });
}

#[test]
fn a_task_in_the_run_next_slot_of_a_busy_carrier_is_stolen() {
    check(3, || {
        let processors = two_processors();
        let thief = carrier(&processors, 1);
        processors.push_next(&processors.all[0], Task::new(1, Class::Woken));
        assert_eq!(thief.join().unwrap(), 1);
    });
}

#[test]
fn a_carrier_and_a_thief_each_get_one_of_two_tasks() {
    for class in [Class::Woken, Class::New] {
        check(2, move || {
            let processors = two_processors();
            let (own, thief) = (&processors.all[0], carrier(&processors, 1));
            processors.push_next(own, Task::new(1, class));
            processors.push_yielded(own, Task::new(2, Class::Woken));
            assert_eq!(sorted([next_task(&processors, 0), thief.join().unwrap()]), [1, 2]);
        });
    }
}

#[test]
fn a_task_that_yields_to_one_just_polled_is_stolen() {
    for class in [Class::Woken, Class::Due] {
        check(2, move || {
            let processors = two_processors();
            let thief = carrier(&processors, 1);
            processors.all[0].queue.push_cold(Task::new(1, class), &processors.global);
            let mut own = Search::new(&processors, 0, || Moment(0));
            let first = own.next_task(Some(Task::new(2, Class::Woken))).unwrap().run();
            assert_eq!(sorted([first, thief.join().unwrap()]), [1, 2]);
        });
    }
}

#[test]
fn a_turn_ends_once_and_a_late_wake_from_it_is_not_lost() {
    check(3, || {
        let processors = two_processors();
        let (own, others) = (&processors.all[0], processors.clone());
        let turn = own.state.begin_turn();
        let successor = thread::spawn(move || {
            others.all[0].state.end_turn(turn).then(|| next_task(&others, 0))
        });
        processors.push_next(own, Task::new(1, Class::Woken));
        let kept = own.state.end_turn(turn).then(|| next_task(&processors, 0));
        let found = [kept, successor.join().unwrap()];
        assert!(found == [Some(1), None] || found == [None, Some(1)]);
    });
}

#[test]
fn overflowing_refilling_stealing_and_spilling_move_each_task_once() {
    const TASKS: usize = LOCAL_CAPACITY + 2;
    check(2, || {
        let queues = Arc::new(([LocalQueue::new(), LocalQueue::new()], GlobalQueue::new(2)));
        let (([own, other], global), thiefs) = (&*queues, queues.clone());
        (1..TASKS).for_each(|number| own.push(Task::new(number, Class::Woken), global));
        let thief = thread::spawn(move || {
            let ([own, other], global) = &*thiefs;
            let stolen = other.steal_from(own, global).map(|taken| taken.task.run());
            own.spill(global);
            stolen
        });
        own.push_next(Task::new(0, Class::Woken), global);
        let pop = |queue: &LocalQueue<Task>| {
            queue.pop(None, global, Moment(0)).map(|taken| taken.task.run())
        };
        let mut numbers =
            Vec::from_iter([pop(own), pop(own), thief.join().unwrap()].into_iter().flatten());
        numbers.extend(std::iter::from_fn(|| pop(own).or_else(|| pop(other))));
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(0..TASKS));
    });
}

#[test]
fn no_task_is_lost_when_an_idle_carrier_gives_its_processor_up() {
    check(1, || {
        let processors =
            two_processors_with(Quiet { poller: ThreadParker::new(), wants_idle_carriers: true });
        let search = |processors: &Runtime, index| {
            Search::new(processors, index, || Moment(0)).next_task(None).map(Task::run)
        };
        let act_as_monitor = || {
            let wanted =
                processors.all.iter().find(|processor| processor.state.phase() == Phase::Wanted)?;
            assert!(processors.start_carrier(wanted, || true));
            search(&processors, wanted.index)
        };
        let carriers = [0, 1].map(|index| {
            let processors = processors.clone();
            thread::spawn(move || search(&processors, index))
        });
        processors.inject(Task::new(1, Class::New));
        processors.inject(Task::new(2, Class::New));
        let mut run = Vec::from_iter(act_as_monitor());
        run.extend(carriers.into_iter().filter_map(|carrier| carrier.join().unwrap()));
        run.extend(act_as_monitor());
        run.sort_unstable();
        assert_eq!(run, [1, 2]);
    });
}
