//! What a processor and its carrier are doing: a [`Phase`] and a count of turns, in one word.
//!
//! | transition      | from                  | to                    | made by |
//! |-----------------|-----------------------|-----------------------|---------|
//! | `wake`          | `Vacant`              | `Wanted`              | whoever has work for it |
//! | `wake`          | `Sleeping`, `Polling` | `Searching`           | the same, or the carrier itself |
//! | `start_carrier` | `Wanted`, `Refused`   | `Searching`           | the monitor |
//! | `refuse`        | `Searching`           | `Refused`             | the monitor |
//! | `go_idle`       | `Searching`           | `Sleeping`, `Polling` | the carrier |
//! | `vacate`        | `Sleeping`            | `Vacant`              | the carrier |
//! | `end_search`    | `Searching`           | `Scheduling`          | the carrier |
//! | `start_search`  | `Scheduling`          | `Searching`           | the carrier |
//! | `begin_turn`    | `Scheduling`          | `Running`             | the carrier |
//! | `end_turn`      | `Running`             | `Scheduling`          | the carrier, or the thread sent to replace it |
//!
//! Only `wake`, `vacate` and `end_turn` can race, and whoever wins `end_turn` has the processor.
//! The other transitions are plain stores.

use crate::sys::sync::{AtomicU64, Ordering};
use Phase::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Idle, and has no carrier.
    Vacant,
    /// It has been woken, and waits for the monitor to start its carrier. It counts as searching.
    Wanted,
    /// The OS has refused it a thread, and the monitor will ask again.
    Refused,
    /// Looking for a task. While any carrier is searching, no other is woken.
    Searching,
    /// Between two turns.
    Scheduling,
    /// In a task's turn: the only phase in which the processor can be handed off.
    Running,
    /// Idle, on a futex.
    Sleeping,
    /// Idle, in the driver. At most one carrier is.
    Polling,
}

const PHASES: [Phase; 8] =
    [Vacant, Wanted, Refused, Searching, Scheduling, Running, Sleeping, Polling];
const PHASE_MASK: u64 = PHASES.len() as u64 - 1;

/// Identifies one turn on one processor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TurnId(u64);

pub(crate) struct State(AtomicU64);

fn phase_of(word: u64) -> Phase {
    PHASES[(word & PHASE_MASK) as usize]
}

fn with_phase(word: u64, phase: Phase) -> u64 {
    word & !PHASE_MASK | phase as u64
}

impl State {
    pub(super) fn new() -> Self {
        Self(AtomicU64::new(Vacant as u64))
    }

    pub(crate) fn phase(&self) -> Phase {
        phase_of(self.0.load(Ordering::Acquire))
    }

    /// How many turns have begun.
    pub(super) fn turns(&self) -> u64 {
        self.0.load(Ordering::Relaxed) / (PHASE_MASK + 1)
    }

    /// The turn that is under way.
    pub(crate) fn turn(&self) -> Option<TurnId> {
        let word = self.0.load(Ordering::Acquire);
        (phase_of(word) == Running).then_some(TurnId(word))
    }

    fn shift(&self, from: &[Phase], to: Phase) {
        let word = self.0.load(Ordering::Relaxed);
        debug_assert!(from.contains(&phase_of(word)), "{:?} cannot become {to:?}", phase_of(word));
        self.0.store(with_phase(word, to), Ordering::Release);
    }

    /// Ends an idle phase, and says which it was. It returns `None` if the processor is not idle.
    pub(super) fn wake(&self) -> Option<Phase> {
        let woken = |word| match phase_of(word) {
            Vacant => Some(with_phase(word, Wanted)),
            Sleeping | Polling => Some(with_phase(word, Searching)),
            _ => None,
        };
        self.0.fetch_update(Ordering::AcqRel, Ordering::Acquire, woken).ok().map(phase_of)
    }

    pub(super) fn go_idle(&self, polls: bool) {
        self.shift(&[Searching], if polls { Polling } else { Sleeping });
    }

    /// True if the caller has given the processor up. It is false if it has been woken meanwhile.
    #[must_use]
    pub(super) fn vacate(&self) -> bool {
        let vacant = |word| (phase_of(word) == Sleeping).then(|| with_phase(word, Vacant));
        self.0.fetch_update(Ordering::AcqRel, Ordering::Acquire, vacant).is_ok()
    }

    pub(super) fn start_carrier(&self) {
        self.shift(&[Wanted, Refused], Searching);
    }

    pub(super) fn refuse(&self) {
        self.shift(&[Searching], Refused);
    }

    pub(super) fn start_search(&self) {
        self.shift(&[Scheduling], Searching);
    }

    pub(super) fn end_search(&self) {
        self.shift(&[Searching], Scheduling);
    }

    pub(crate) fn begin_turn(&self) -> TurnId {
        let word = self.0.load(Ordering::Relaxed);
        debug_assert_eq!(phase_of(word), Scheduling);
        let turn = with_phase(word + PHASE_MASK + 1, Running);
        self.0.store(turn, Ordering::Release);
        TurnId(turn)
    }

    /// True if the caller has the processor now.
    #[must_use]
    pub(crate) fn end_turn(&self, TurnId(turn): TurnId) -> bool {
        let between = with_phase(turn, Scheduling);
        self.0.compare_exchange(turn, between, Ordering::AcqRel, Ordering::Relaxed).is_ok()
    }
}
