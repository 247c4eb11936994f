//! Which class of task a processor serves next.
//!
//! While both classes have tasks they take *rounds* in turn. A round serves as many tasks as were
//! waiting when it began. A round of new tasks also ends once it has lasted as long as the woken tasks
//! have just kept them waiting. So a backlog gets half the time, and delays a wake by one round.
//!
//! Taking one task from each class in turn was rejected: a crowd that wakes would wait for the whole
//! backlog, if that were made of long tasks.

use crate::sys::clock::Moment;
use std::time::Duration;

/// A round of new tasks may always last this long, so that a yield lets a few children start.
const SHORTEST_ALLOWANCE: Duration = Duration::from_millis(2);
/// The most that one turn of a woken task adds to that. A longer one was not holding anything up, or
/// its processor would have been handed off.
const ALLOWANCE_FOR_A_TURN: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// It has run before, or stands for a wake.
    Woken,
    New,
}

impl Class {
    pub(super) const BOTH: [Self; 2] = [Self::Woken, Self::New];
}

pub(super) struct Round {
    class: Class,
    turns_left: usize,
    ends: Moment,
    /// For a round that keeps new tasks waiting: when it began, and with how many turns.
    debt: Option<(Moment, usize)>,
}

impl Round {
    /// A round of woken tasks that has ended, and owes nothing.
    pub(super) const OVER: Self =
        Self { class: Class::Woken, turns_left: 0, ends: Moment::NEVER, debt: None };

    /// Counts a turn, and gives its class. `waiting` says how many tasks of a class are ours to run.
    #[inline]
    pub(super) fn next(&mut self, now: Moment, waiting: impl Fn(Class) -> usize) -> Option<Class> {
        if self.turns_left == 0 || now > self.ends || waiting(self.class) == 0 {
            *self = self.successor(now, waiting(Class::Woken), waiting(Class::New));
        }
        self.turns_left = self.turns_left.checked_sub(1)?;
        Some(self.class)
    }

    /// A task has yielded to the new ones alone, which get a whole round before it goes on.
    pub(super) fn yield_to_new(&mut self) {
        if self.class == Class::New {
            *self = Self::OVER;
        }
    }

    #[inline]
    fn successor(&self, now: Moment, woken: usize, new: usize) -> Self {
        if new == 0 || woken > 0 && self.class == Class::New {
            return Self {
                turns_left: woken,
                debt: (new > 0).then_some((now, woken)),
                ..Self::OVER
            };
        }
        let owed = self.debt.map_or(Duration::ZERO, |(since, turns)| {
            now.since(since).min(ALLOWANCE_FOR_A_TURN * turns as u32)
        });
        let ends = now.plus(owed.max(SHORTEST_ALLOWANCE));
        Self { class: Class::New, turns_left: new, ends, debt: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The classes of the turns, where a new task takes `millis[1]` and a woken one stays ready.
    fn turns(waiting: [usize; 2], millis: [u64; 2], count: usize) -> String {
        let (mut round, mut now) = (Round::OVER, Moment(0));
        let turn = |_| {
            let class = round.next(now, |class| waiting[class as usize]).unwrap();
            now = now.plus(Duration::from_millis(millis[class as usize]));
            if class == Class::New { 'n' } else { 'w' }
        };
        (0..count).map(turn).collect()
    }

    #[test]
    fn a_backlog_of_long_tasks_delays_each_round_of_woken_ones_by_a_turn() {
        assert_eq!(turns([3, 400], [0, 15], 9), "nwwwnwwwn");
    }

    #[test]
    fn new_tasks_get_as_much_time_as_woken_ones_took() {
        assert_eq!(turns([2, 400], [5, 3], 13), "nwwnnnnwwnnnn");
    }

    #[test]
    fn a_round_serves_no_more_than_waited_at_its_start() {
        assert_eq!(turns([1, 2], [0, 0], 6), "nnwnnw");
    }
}
