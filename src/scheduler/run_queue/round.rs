//! Which class of task a processor serves next.
//!
//! The classes that have tasks take *rounds* in turn. A round serves as many tasks as were waiting
//! when it began, and starts no turn once it has lasted for its slice. So a backlog in one class
//! delays the others by one round at a time, and still gets its share.
//!
//! Taking one task from each class in rotation would be simpler. But if the backlog were made of
//! long tasks, a crowd that wakes would then wait for as many long turns as it has members.

use crate::sys::moment::Moment;
use std::time::Duration;

/// About as long as one turn can keep a processor from those who wait for it.
const SLICE: Duration = Duration::from_millis(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// It has yielded, or another task or a descriptor has woken it.
    Woken,
    /// A timer has woken it.
    Due,
    /// It has yet to start.
    New,
}

impl Class {
    pub(super) const COUNT: usize = 3;
    pub(super) const ALL: [Self; Self::COUNT] = [Self::Woken, Self::Due, Self::New];
}

pub(super) struct Round {
    class: Class,
    turns_left: usize,
    ends: Moment,
}

impl Round {
    /// A round of woken tasks that has ended, so that each other class comes before the next.
    pub(super) const OVER: Self = Self { class: Class::Woken, turns_left: 0, ends: Moment(0) };

    /// Counts a turn, and returns its class. `waiting` says how many tasks of a class are ours to
    /// run.
    pub(super) fn next(&mut self, now: Moment, waiting: impl Fn(Class) -> usize) -> Option<Class> {
        if self.turns_left == 0 || now >= self.ends || waiting(self.class) == 0 {
            let after = |steps| Class::ALL[(self.class as usize + steps) % Class::COUNT];
            let mut in_order = (1..=Class::COUNT).map(after).map(|class| (class, waiting(class)));
            let (class, turns_left) = in_order.find(|&(_, waiting)| waiting > 0)?;
            *self = Self { class, turns_left, ends: now.plus(SLICE) };
        }
        self.turns_left -= 1;
        Some(self.class)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The classes of the turns, where each class always has so many tasks, whose turns take so
    /// long.
    fn turns(waiting: [usize; 3], millis: [u64; 3], count: usize) -> String {
        let (mut round, mut now) = (Round::OVER, Moment(0));
        let turn = |_| {
            let class = round.next(now, |class| waiting[class as usize]).unwrap() as usize;
            now = now.plus(Duration::from_millis(millis[class]));
            ['w', 'd', 'n'][class]
        };
        (0..count).map(turn).collect()
    }

    #[test]
    fn a_backlog_of_long_tasks_delays_each_round_of_the_others_by_one_turn() {
        assert_eq!(turns([3, 0, 400], [0, 0, 15], 9), "nwwwnwwwn");
        assert_eq!(turns([200, 1, 0], [5, 0, 0], 4), "dwdw");
    }

    #[test]
    fn a_round_ends_with_its_slice_or_with_those_that_waited_at_its_start() {
        assert_eq!(turns([400, 400, 2], [1, 2, 0], 10), "ddnnwwwwdd");
    }
}
