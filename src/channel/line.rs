//! Waiters in the order of their tickets. Most lines hold one, which needs no tree.

use slab::Slab;
use std::collections::BTreeMap;

pub(super) type Ticket = u64;

/// A line that has had room for more gives it up when it empties.
const KEPT_ROOM: usize = 64;

pub(super) struct Line<T> {
    /// Earlier than all the rest.
    front: Option<(Ticket, T)>,
    /// Where the rest are in `crowd`. A tree of the values themselves would be compiled again for each type of item.
    places: BTreeMap<Ticket, usize>,
    crowd: Slab<T>,
}

impl<T> Line<T> {
    pub(super) const fn new() -> Self {
        Self { front: None, places: BTreeMap::new(), crowd: Slab::new() }
    }

    /// Adds an entry. The line stays in order if tickets only grow.
    #[inline]
    pub(super) fn push(&mut self, ticket: Ticket, value: T) {
        if self.front.is_none() && self.places.is_empty() {
            self.front = Some((ticket, value));
        } else {
            self.places.insert(ticket, self.crowd.insert(value));
        }
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<(Ticket, T)> {
        if self.front.is_some() || self.places.is_empty() {
            return self.front.take();
        }
        let (ticket, place) = self.places.pop_first()?;
        Some((ticket, self.take(place)))
    }

    pub(super) fn pop_if(&mut self, matches: impl FnOnce(&T) -> bool) -> Option<(Ticket, T)> {
        let first_matches = self.values().next().is_some_and(matches);
        if first_matches { self.pop() } else { None }
    }

    #[inline]
    pub(super) fn remove(&mut self, ticket: Ticket) -> Option<T> {
        match self.front {
            Some((first, _)) if first == ticket => Some(self.front.take()?.1),
            _ if self.places.is_empty() => None,
            _ => {
                let place = self.places.remove(&ticket)?;
                Some(self.take(place))
            }
        }
    }

    #[inline]
    pub(super) fn contains(&self, ticket: Ticket) -> bool {
        matches!(self.front, Some((first, _)) if first == ticket)
            || self.places.contains_key(&ticket)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        let rest = self.places.values().map(|&place| &self.crowd[place]);
        self.front.iter().map(|(_, value)| value).chain(rest)
    }

    fn take(&mut self, place: usize) -> T {
        let value = self.crowd.remove(place);
        if self.crowd.is_empty() && self.crowd.capacity() > KEPT_ROOM {
            self.crowd = Slab::new();
        }
        value
    }
}
