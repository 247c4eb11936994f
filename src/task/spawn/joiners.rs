//! Those who wait for one task. Mostly there is one, which needs no allocation.

use crate::scheduler::Waker;
use slab::Slab;

const FIRST: usize = usize::MAX;

#[derive(Default)]
pub(crate) struct Joiners {
    first: Option<Waker>,
    others: Option<Box<Slab<Waker>>>,
}

impl Joiners {
    /// Gives the key to remove it by.
    pub(crate) fn insert(&mut self, waker: Waker) -> usize {
        if self.first.is_some() || self.others.is_some() {
            return self.others.get_or_insert_default().insert(waker);
        }
        self.first = Some(waker);
        FIRST
    }

    pub(crate) fn remove(&mut self, key: usize) -> Option<Waker> {
        if key == FIRST { self.first.take() } else { self.others.as_mut()?.try_remove(key) }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Waker> {
        self.first
            .iter()
            .chain(self.others.iter().flat_map(|others| others.iter().map(|(_, waker)| waker)))
    }
}
