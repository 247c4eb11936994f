//! Waiters in the order of their tickets. Most lines hold one, which needs no tree.

use std::collections::BTreeMap;

pub(super) type Ticket = u64;

pub(super) struct Line<T> {
    /// Earlier than all the rest.
    front: Option<(Ticket, T)>,
    rest: BTreeMap<Ticket, T>,
}

impl<T> Line<T> {
    pub(super) const fn new() -> Self {
        Self { front: None, rest: BTreeMap::new() }
    }

    /// Adds an entry. The line stays in order if tickets only grow.
    #[inline]
    pub(super) fn push(&mut self, ticket: Ticket, value: T) {
        if self.front.is_none() && self.rest.is_empty() {
            self.front = Some((ticket, value));
        } else {
            self.rest.insert(ticket, value);
        }
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<(Ticket, T)> {
        self.front.take().or_else(|| self.crowd()?.pop_first())
    }

    pub(super) fn pop_if(&mut self, matches: impl FnOnce(&T) -> bool) -> Option<(Ticket, T)> {
        let first_matches = self.values().next().is_some_and(matches);
        first_matches.then(|| self.pop())?
    }

    #[inline]
    pub(super) fn remove(&mut self, ticket: Ticket) -> Option<T> {
        let front = self.front.take_if(|front| front.0 == ticket);
        front.map(|(_, value)| value).or_else(|| self.crowd()?.remove(&ticket))
    }

    #[inline]
    pub(super) fn contains(&self, ticket: Ticket) -> bool {
        self.front.as_ref().is_some_and(|front| front.0 == ticket)
            || self.rest.contains_key(&ticket)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.front.iter().map(|(_, value)| value).chain(self.rest.values())
    }

    #[inline]
    fn crowd(&mut self) -> Option<&mut BTreeMap<Ticket, T>> {
        Some(&mut self.rest).filter(|rest| !rest.is_empty())
    }
}
