//! The rings that hold the latest turns, and the switch that turns recording on.

use super::profile::{self, Sampler, Spent, WaitSite};
use super::turn::Turn;
use crate::scheduler::raw_task::{identity::Identity, reason::Reason};
use crate::sys::{Lock, moment::Moment, sharded};
use crossbeam_utils::CachePadded;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

/// How many turns the rings hold between them.
const MOST_TURNS: usize = 1 << 18;
const MOST_RINGS: usize = 32;

struct Ring {
    turns: VecDeque<Turn>,
    /// The tasks whose last turns were the latest. It has as much room as `turns`.
    ended: VecDeque<Identity>,
    /// The end of the latest turn that has been dropped for want of room.
    lost_until: Moment,
    /// One for each reason, one for limits and one for ready tasks.
    samplers: [Sampler; Reason::COUNT + 2],
}

impl Ring {
    const fn new() -> Self {
        Self {
            turns: VecDeque::new(),
            ended: VecDeque::new(),
            lost_until: Moment(0),
            samplers: [Sampler::NEW; _],
        }
    }
}

static RINGS: [CachePadded<Lock<Ring>>; MOST_RINGS] =
    [const { CachePadded::new(Lock::new(Ring::new())) }; _];
static RINGS_IN_USE: AtomicUsize = AtomicUsize::new(1);
/// The moment at which recording began, or zero while it is off.
static BEGAN: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
/// How many [`Recording`]s there are.
static USERS: Lock<usize> = Lock::new(0);

#[inline(always)]
pub(crate) fn is_on() -> bool {
    BEGAN.load(Ordering::Relaxed) != 0
}

pub(crate) fn began() -> Moment {
    Moment(BEGAN.load(Ordering::Relaxed))
}

fn own_ring() -> &'static Lock<Ring> {
    &RINGS[sharded::shard() % RINGS_IN_USE.load(Ordering::Relaxed)]
}

/// Records a turn that has ended. If it was the task's last, `ended` is the task.
pub(crate) fn keep(turn: Turn, ended: Option<&Identity>) {
    let mut ring = own_ring().lock();
    if ring.turns.len() == ring.turns.capacity() {
        // A ring has no room at all once recording has stopped.
        let Some(lost) = ring.turns.pop_front() else { return };
        ring.lost_until = ring.lost_until.max(lost.ended);
    }
    ring.turns.push_back(turn);
    if let Some(identity) = ended {
        let is_full = ring.ended.len() == ring.ended.capacity();
        let _freed_after_the_lock = ring.ended.pop_front_if(|_| is_full);
        ring.ended.push_back(identity.clone());
        drop(ring);
    }
}

/// The parts before `turn` whose stack the profile wants, and the nanoseconds that each stands for.
pub(crate) fn weigh(turn: &Turn) -> [Option<(Spent, u64)>; 3] {
    let (mut ring, mut chosen) = (own_ring().lock(), [None; 3]);
    for (place, (spent, start, end)) in chosen.iter_mut().zip(turn.waits()) {
        let sampler = match (spent, turn.reason) {
            (Spent::Waiting(_), Some(reason)) => reason.index(),
            (Spent::AtLimit(_), _) => Reason::COUNT,
            _ => Reason::COUNT + 1,
        };
        *place = ring.samplers[sampler].weigh(end.0 - start.0, turn.began).map(|it| (spent, it));
    }
    chosen
}

/// Keeps recording on for as long as it lives. Several share one record.
pub(crate) struct Recording(());

impl Recording {
    /// `threads` is about how many will run tasks at once.
    pub(crate) fn begin(threads: usize) -> Self {
        let mut users = USERS.lock();
        *users += 1;
        if *users == 1 {
            let rings = threads.clamp(1, MOST_RINGS);
            for place in &RINGS[..rings] {
                let turns = VecDeque::with_capacity(MOST_TURNS / rings);
                let ended = VecDeque::with_capacity(turns.capacity());
                *place.lock() = Ring { turns, ended, ..Ring::new() };
            }
            profile::reset(true);
            RINGS_IN_USE.store(rings, Ordering::Relaxed);
            BEGAN.store(Moment::now().0, Ordering::SeqCst);
        }
        Self(())
    }

    /// The turns on record, the tasks among them that have ended, and the moment from which no turn
    /// is missing.
    pub(crate) fn turns(&self) -> (Vec<Turn>, Vec<Identity>, Moment) {
        let (mut turns, mut ended, mut whole_from) = (Vec::new(), Vec::new(), began());
        for ring in &RINGS[..RINGS_IN_USE.load(Ordering::Relaxed)] {
            let room = ring.lock().turns.capacity();
            turns.reserve(room);
            ended.reserve(room);
            let ring = ring.lock();
            turns.extend(&ring.turns);
            ended.extend(ring.ended.iter().cloned());
            whole_from = whole_from.max(ring.lost_until);
        }
        (turns, ended, whole_from)
    }

    /// The nanoseconds of the waits that have ended since recording began.
    pub(crate) fn profile(&self) -> HashMap<WaitSite, u64> {
        profile::copy()
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let mut users = USERS.lock();
        *users -= 1;
        if *users == 0 {
            BEGAN.store(0, Ordering::SeqCst);
            for ring in &RINGS {
                let _freed_after_the_lock = std::mem::replace(&mut *ring.lock(), Ring::new());
            }
            profile::reset(false);
        }
    }
}
