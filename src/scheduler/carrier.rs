//! The loop of a thread that holds a seat.

use super::idle::Bed;
use super::seats::{self, Duty, LOCAL_CAPACITY, Seat, Seats};
use super::{Runnable, monitor, reactor, timers};
use crate::sys::clock::Moment;
use crate::sys::kernel;
use crossbeam_deque::Steal;
use std::sync::atomic::{AtomicUsize, Ordering, fence};
use std::time::Duration;

/// A busy carrier looks at the timers, the reactor and the shared queue after this many stretches.
const STRETCHES_PER_ROUND: u32 = 61;
/// Two tasks that keep waking each other make way for the queue after this many stretches.
const MOST_RUN_NEXT_IN_A_ROW: u32 = 16;
const LOOKOUT_NAP: Duration = Duration::from_micros(50);
const SEARCH_SPINS: u32 = 64;

struct Carrier {
    seats: &'static Seats,
    seat: &'static Seat,
    searching: bool,
    until_round: u32,
    last_round: Moment,
    /// The version of each seat's run-next slot when we last lay down.
    seen_next: Box<[u64]>,
}

static CARRYING: AtomicUsize = AtomicUsize::new(0);

/// About how many threads have lost their seat, and are still in the stretch that cost them it.
pub(super) fn relieved() -> usize {
    CARRYING.load(Ordering::Relaxed).saturating_sub(seats::get().all.len())
}

/// Takes over the seat `index`, if its carrier is still in the overdue stretch. The seat changes
/// hands only here, so it is never lost for want of a thread.
pub(super) fn relieve(index: usize) {
    let seat = &seats::get().all[index];
    if seat.end_stretch(seat.overdue.load(Ordering::Acquire)) {
        monitor::count_handoff();
        carry(index);
    }
}

/// Carries virtual threads in the seat `index`, until it is relieved.
pub(super) fn carry(index: usize) {
    let seats = seats::get();
    let seat = &seats.all[index];
    seat.thread_id.store(kernel::thread_id(), Ordering::Relaxed);
    let mut carrier = Carrier {
        seats,
        seat,
        searching: true,
        until_round: 0,
        last_round: Moment(0),
        seen_next: vec![0; seats.all.len()].into(),
    };
    seats.idle.start_search();
    seats::set_duty(Some(Duty::Task(seat)));
    monitor::notice_activity();
    CARRYING.fetch_add(1, Ordering::Relaxed);
    loop {
        let task = carrier.next_task();
        if !carrier.run(task) {
            CARRYING.fetch_sub(1, Ordering::Relaxed);
            return;
        }
    }
}

impl Carrier {
    /// Runs one stretch. False if the seat was lost meanwhile.
    #[inline]
    fn run(&mut self, mut task: Runnable) -> bool {
        task.prepare();
        let stretch = self.seat.stretch.load(Ordering::Relaxed) + 1;
        self.seat.stretch.store(stretch, Ordering::Release);
        let began = monitor::coarse_now();
        let mut seated = true;
        task.run_then(|task| {
            monitor::report_if_long(task, began);
            seated = self.seat.end_stretch(stretch);
            if !seated {
                seats::set_duty(None);
            }
        });
        seated
    }

    #[inline]
    fn next_task(&mut self) -> Runnable {
        let task = match self.keep_fair().or_else(|| self.pop_local()) {
            Some(task) => task,
            None => self.search(),
        };
        if std::mem::take(&mut self.searching) {
            self.seats.idle.end_search();
            if self.seats.any_queued() || self.needs_lookout() {
                seats::call_carrier();
            }
        }
        task
    }

    /// Now and then, attends to all that a full local queue would starve.
    #[inline]
    fn keep_fair(&mut self) -> Option<Runnable> {
        let now = monitor::coarse_now();
        if self.until_round > 0 && now == self.last_round {
            self.until_round -= 1;
            return None;
        }
        (self.until_round, self.last_round) = (STRETCHES_PER_ROUND, now);
        self.gather();
        // Stretches that outlast a tick make a round each, and the seat's own tasks must have some.
        if self.seat.last_ran_shared() {
            return None;
        }
        self.seats.pop_shared(self.seat, LOCAL_CAPACITY / 4)
    }

    /// Queues the tasks whose descriptors are ready or whose timers are due.
    fn gather(&mut self) {
        let queued = self.seat.stealer.len();
        seats::set_duty(Some(Duty::Gathering(self.seat)));
        if !timers::is_watched() {
            reactor::poll_now();
        }
        timers::fire_due(self.seat.index);
        seats::set_duty(Some(Duty::Task(self.seat)));
        if self.seat.stealer.len() > queued.max(1) || self.seats.shared_len() > 0 {
            seats::call_carrier();
        }
    }

    #[inline]
    fn pop_local(&mut self) -> Option<Runnable> {
        if let Some(task) = self.seat.next.take() {
            let in_a_row = self.seat.next_in_a_row.load(Ordering::Relaxed).saturating_add(1);
            self.seat.next_in_a_row.store(in_a_row, Ordering::Relaxed);
            if in_a_row <= MOST_RUN_NEXT_IN_A_ROW || self.seat.stealer.is_empty() {
                return Some(task);
            }
            self.seats.push_back(&self.seat.queue.lock(), task);
        }
        self.seat.next_in_a_row.store(0, Ordering::Relaxed);
        self.seat.queue.lock().pop()
    }

    /// Looks everywhere, and rests in between, until there is a task.
    fn search(&mut self) -> Runnable {
        if let Some(task) = self.seats.pop_shared(self.seat, LOCAL_CAPACITY / 2) {
            return task;
        }
        if !std::mem::replace(&mut self.searching, true) {
            self.seats.idle.start_search();
        }
        // Only the first look lingers: a lookout that did so would keep stealing cache lines.
        let mut spins = SEARCH_SPINS;
        loop {
            self.gather();
            for _ in 0..std::mem::replace(&mut spins, 1) {
                if let Some(task) = self.find() {
                    return task;
                }
                std::hint::spin_loop();
            }
            self.rest();
            if let Some(task) = self.find().or_else(|| self.steal_stuck_next()) {
                return task;
            }
        }
    }

    fn find(&mut self) -> Option<Runnable> {
        let has_local = self.seat.next.is_full() || !self.seat.stealer.is_empty();
        has_local
            .then(|| self.pop_local())
            .flatten()
            .or_else(|| self.seats.pop_shared(self.seat, LOCAL_CAPACITY / 2))
            .or_else(|| self.others().find_map(|victim| self.steal_from(victim)))
    }

    fn others(&self) -> impl Iterator<Item = &'static Seat> + use<> {
        let (before, from_own) = self.seats.all.split_at(self.seat.index);
        from_own[1..].iter().chain(before).map(|seat| &**seat)
    }

    /// Takes half of the victim's queue.
    fn steal_from(&self, victim: &Seat) -> Option<Runnable> {
        let steal =
            || std::iter::repeat_with(|| victim.stealer.steal()).find(|steal| !steal.is_retry());
        let half = victim.stealer.len().div_ceil(2);
        // One by one, since crossbeam's batch may grow our deque, and with our lock free, since
        // stealing may run its garbage collector.
        let mut stolen = (0..half).map_while(|_| steal().and_then(Steal::success));
        let first = stolen.next()?;
        stolen.for_each(|task| self.seats.push_back(&self.seat.queue.lock(), task));
        self.seat.steals.fetch_add(1, Ordering::Relaxed);
        Some(first)
    }

    /// Takes a task that has been in another seat's run-next slot since we lay down.
    fn steal_stuck_next(&self) -> Option<Runnable> {
        let is_stuck = |seat: &Seat| {
            seat.next.is_full()
                && seat.next_version.load(Ordering::Relaxed) == self.seen_next[seat.index]
        };
        let victim = self.others().find(|seat| is_stuck(seat))?;
        let task = victim.next.take()?;
        self.seat.steals.fetch_add(1, Ordering::Relaxed);
        Some(task)
    }

    fn needs_lookout(&self) -> bool {
        !self.seats.has_lookout.load(Ordering::Relaxed) && self.seats.any_next()
    }

    /// Becomes the lookout if run-next slots are in use and nobody else is.
    fn volunteer_as_lookout(&mut self) -> bool {
        let mut in_use = false;
        for seat in self.others() {
            let version = seat.next_version.load(Ordering::Relaxed);
            in_use |= seat.next.is_full() || version != self.seen_next[seat.index];
            self.seen_next[seat.index] = version;
        }
        in_use && !self.seats.has_lookout.swap(true, Ordering::SeqCst)
    }

    /// Lies down until it is called, or has something to do. It is searching before and after.
    fn rest(&mut self) {
        let (idle, index) = (&self.seats.idle, self.seat.index);
        let is_lookout = self.volunteer_as_lookout();
        let bed = idle.rest(index);
        // A task that came while we still counted as searching has called nobody.
        if !(self.seats.any_queued() || self.seat.next.is_full() || self.needs_lookout()) {
            let until = if is_lookout { Moment::after(LOOKOUT_NAP) } else { Moment::NEVER };
            match bed {
                Bed::Futex => self.seat.parker.park(until),
                Bed::Reactor => self.rest_in_reactor(until),
            }
        }
        idle.rise(index);
        if is_lookout {
            self.seats.has_lookout.store(false, Ordering::Relaxed);
            fence(Ordering::SeqCst);
        }
        monitor::notice_activity();
    }

    fn rest_in_reactor(&mut self, until: Moment) {
        let mut poller = reactor::poller();
        // From here on nobody else can use up an interruption that is meant for us.
        if self.seats.idle.rests_in_reactor(self.seat.index) {
            poller.wait(timers::start_watch(until));
            timers::end_watch();
            self.seats.idle.rise(self.seat.index);
            seats::set_duty(Some(Duty::Gathering(self.seat)));
            poller.wake_ready();
            timers::fire_due(self.seat.index);
            seats::set_duty(Some(Duty::Task(self.seat)));
        }
    }
}
