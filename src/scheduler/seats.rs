//! The run queues of virtual threads: one for each seat, and one that all share.
//!
//! A *seat* is the right to carry virtual threads. The queue, the run-next slot and the timers belong
//! to the seat and not to its thread, so the monitor can give it all to another thread at once.
//!
//! A task that a virtual thread wakes or spawns goes into the run-next slot, since its waker will
//! most likely wait soon. Nobody is roused to run it. Instead one idle carrier stands *lookout*: it
//! naps briefly, and steals a task that it finds in the same slot twice.
//!
//! The slot, the seat's queue and the shared queue take turns, so that none starves another. The counts
//! for that belong to the seat too: under long stretches, each may have a carrier of its own.

use super::idle::{Bed, Idle};
use super::queue::TaskSlot;
use super::{Runnable, TaskQueue, Turn, monitor, reactor};
use crate::settings::StartError;
use crate::sys::Lock;
use crate::sys::futex::ThreadParker;
use crate::sys::host::host_local;
use crossbeam_deque::{Stealer, Worker};
use crossbeam_utils::CachePadded;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// The deque's first buffer holds this many. Staying within it means that a wake never allocates.
pub(super) const LOCAL_CAPACITY: usize = 64;

/// Whether a seat has had its first carrier: `EMPTY -> WANTED -> TAKEN`.
pub(super) mod tenure {
    pub(crate) const EMPTY: u8 = 0;
    pub(crate) const WANTED: u8 = 1;
    pub(crate) const TAKEN: u8 = 2;
}

pub(super) struct Seat {
    pub(super) index: usize,
    /// Under a lock, since a carrier that has been relieved may still push.
    pub(super) queue: Lock<Worker<Runnable>>,
    pub(super) stealer: Stealer<Runnable>,
    pub(super) next: TaskSlot,
    /// About how often `next` has been filled. It only guides the lookout.
    pub(super) next_version: AtomicU64,
    /// Grows at each start and end of a stretch, and is odd during one. Whoever ends it, the carrier
    /// or its relief, has the seat.
    pub(super) stretch: AtomicU64,
    /// The stretch that the monitor has sent a relief for.
    pub(super) overdue: AtomicU64,
    /// How many tasks have come from `next` since `queue` had a turn. A task from the shared queue
    /// must not reset it, or those two could take all the turns between them.
    pub(super) next_in_a_row: AtomicU32,
    /// The value of `stretch` after the latest one that came from the shared queue.
    after_shared: AtomicU64,
    pub(super) tenure: AtomicU8,
    pub(super) thread_id: AtomicU32,
    pub(super) parker: ThreadParker,
    pub(super) steals: AtomicU64,
}

pub(super) struct Seats {
    pub(super) all: Box<[CachePadded<Seat>]>,
    pub(super) idle: CachePadded<Idle>,
    pub(super) has_lookout: CachePadded<AtomicBool>,
    shared: CachePadded<Lock<TaskQueue>>,
    shared_len: CachePadded<AtomicUsize>,
}

static SEATS: OnceLock<Seats> = OnceLock::new();

/// What a carrier is doing, as the wakes that it makes need to know.
#[derive(Clone, Copy)]
pub(super) enum Duty {
    /// Running a task, or passing one on.
    Task(&'static Seat),
    /// Firing timers or polling. It calls for help once, afterwards.
    Gathering(&'static Seat),
}

host_local! {
    static DUTY: Option<Duty> = None;
}

pub(super) fn set_duty(duty: Option<Duty>) {
    DUTY.replace(duty);
}

fn own_seat() -> Option<&'static Seat> {
    DUTY.get().map(|(Duty::Task(seat) | Duty::Gathering(seat))| seat)
}

/// The index of this OS thread's seat, or of the one that it has just lost.
#[inline]
pub(super) fn own_index() -> Option<usize> {
    own_seat().map(|seat| seat.index)
}

pub(super) fn prepare(count: usize) {
    let seat = |index| {
        let queue = Worker::new_fifo();
        CachePadded::new(Seat {
            index,
            stealer: queue.stealer(),
            queue: Lock::new(queue),
            next: TaskSlot::default(),
            next_version: AtomicU64::new(0),
            stretch: AtomicU64::new(0),
            overdue: AtomicU64::new(0),
            next_in_a_row: AtomicU32::new(0),
            after_shared: AtomicU64::new(0),
            tenure: AtomicU8::new(tenure::EMPTY),
            thread_id: AtomicU32::new(0),
            parker: ThreadParker::new(),
            steals: AtomicU64::new(0),
        })
    };
    SEATS.get_or_init(|| Seats {
        all: (0..count).map(seat).collect(),
        idle: CachePadded::new(Idle::new(count)),
        has_lookout: CachePadded::new(AtomicBool::new(false)),
        shared: CachePadded::new(Lock::new(TaskQueue::new())),
        shared_len: CachePadded::new(AtomicUsize::new(0)),
    });
}

#[inline]
pub(super) fn get() -> &'static Seats {
    SEATS.get().expect("the runtime has started")
}

/// Runs the task on a carrier. Never blocks, and never allocates.
#[inline]
pub(crate) fn submit(task: Runnable, turn: Turn) {
    let seats = get();
    match (DUTY.get(), turn) {
        (Some(Duty::Gathering(seat)), _) => {
            let queue = seat.queue.lock();
            if queue.len() < LOCAL_CAPACITY {
                task.prefetch();
            }
            return seats.push_back(&queue, task);
        }
        (Some(Duty::Task(seat)), Turn::Soon | Turn::Here) => match seat.put_next(task) {
            Some(displaced) => seats.push_back(&seat.queue.lock(), displaced),
            None if seats.has_lookout.load(Ordering::SeqCst) => return,
            None => {}
        },
        (Some(Duty::Task(seat)), Turn::Last) => {
            // This carrier is between stretches, and is about to take the task itself.
            if seats.push_last(seat, task) == 1 && !seat.next.is_full() {
                return;
            }
        }
        _ => seats.push_shared(task),
    }
    call_carrier();
}

/// Rouses a resting carrier, unless one is already searching.
#[inline]
pub(super) fn call_carrier() {
    if let Some((index, bed)) = get().idle.call() {
        get().all[index].rouse(bed);
    }
}

impl Seat {
    #[cold]
    fn rouse(&self, bed: Bed) {
        if bed == Bed::Reactor {
            reactor::interrupt();
        } else if self.tenure.load(Ordering::Acquire) == tenure::EMPTY {
            // Starting a thread allocates, so that is left to the monitor.
            self.tenure.store(tenure::WANTED, Ordering::Release);
            monitor::poke();
        } else {
            self.parker.unpark();
        }
    }

    /// Fills the run-next slot, and gives the task that was in it.
    #[inline]
    fn put_next(&self, task: Runnable) -> Option<Runnable> {
        self.next_version.store(self.next_version.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        self.next.replace(Some(task))
    }

    pub(super) fn last_ran_shared(&self) -> bool {
        self.stretch.load(Ordering::Relaxed) == self.after_shared.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn end_stretch(&self, stretch: u64) -> bool {
        self.stretch
            .compare_exchange(stretch, stretch.wrapping_add(1), Ordering::AcqRel, Ordering::Relaxed)
            .is_ok()
    }
}

impl Seats {
    #[inline]
    pub(super) fn push_back(&self, queue: &Worker<Runnable>, task: Runnable) {
        if queue.len() < LOCAL_CAPACITY { queue.push(task) } else { self.push_shared(task) }
    }

    /// Queues a task behind all that this seat could run now, and says how many wait now.
    ///
    /// The shared queue moves over if it fits, so that tasks which keep yielding stop meeting there.
    #[inline]
    fn push_last(&self, seat: &Seat, task: Runnable) -> usize {
        let queue = seat.queue.lock();
        if self.shared_len() == 0 {
            self.push_back(&queue, task);
            return queue.len();
        }
        let mut shared = self.shared.lock();
        shared.push(task);
        if queue.len() + shared.len() <= LOCAL_CAPACITY {
            std::iter::from_fn(|| shared.pop()).for_each(|task| queue.push(task));
        }
        self.shared_len.store(shared.len(), Ordering::Relaxed);
        queue.len() + shared.len()
    }

    fn push_shared(&self, task: Runnable) {
        let mut shared = self.shared.lock();
        shared.push(task);
        self.shared_len.store(shared.len(), Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn shared_len(&self) -> usize {
        self.shared_len.load(Ordering::Relaxed)
    }

    /// Takes a task from the shared queue, and moves up to `extra` more to the seat.
    pub(super) fn pop_shared(&self, seat: &Seat, extra: usize) -> Option<Runnable> {
        if self.shared_len() == 0 {
            return None;
        }
        let queue = seat.queue.lock();
        let mut shared = self.shared.lock();
        let task = shared.pop();
        let (fair_share, mut share) = (shared.len() / self.all.len(), TaskQueue::new());
        for _ in 0..extra.min(fair_share).min(LOCAL_CAPACITY - queue.len()) {
            share.push(shared.pop().expect("a share of the queue"));
        }
        self.shared_len.store(shared.len(), Ordering::Relaxed);
        drop(shared);
        // The caller runs the task next, and a stretch counts once at each end.
        seat.after_shared.store(seat.stretch.load(Ordering::Relaxed) + 2, Ordering::Relaxed);
        if !share.is_empty() {
            while let Some(task) = share.pop() {
                task.prefetch();
                queue.push(task);
            }
            drop(queue);
            // They were in no queue for a moment, in which a carrier may have lain down.
            call_carrier();
        }
        task
    }

    /// Whether any task is in a queue. Run-next slots do not count.
    pub(super) fn any_queued(&self) -> bool {
        self.shared_len() > 0 || self.all.iter().any(|seat| !seat.stealer.is_empty())
    }

    pub(super) fn any_next(&self) -> bool {
        self.all.iter().any(|seat| seat.next.is_full())
    }

    /// Fails the tasks in the shared queue that have not started.
    pub(super) fn abandon_queued(&self, error: &StartError) {
        let mut shared = self.shared.lock();
        let mut tasks = shared.take_unstarted();
        self.shared_len.store(shared.len(), Ordering::Relaxed);
        drop(shared);
        while let Some(task) = tasks.pop() {
            task.abandon(error.clone());
        }
    }
}

/// The virtual threads that are running in a seat, those that wait for one, and the steals so far.
pub(crate) fn census() -> (usize, usize, u64) {
    let seats = get();
    seats.all.iter().fold((0, seats.shared_len(), 0), |(running, queued, steals), seat| {
        (
            running + (seat.stretch.load(Ordering::Relaxed) & 1) as usize,
            queued + seat.stealer.len() + usize::from(seat.next.is_full()),
            steals + seat.steals.load(Ordering::Relaxed),
        )
    })
}
