//! An intrusive list of nodes that live on their waiters' stacks, so that waiting allocates
//! nothing.

use std::cell::Cell;
use std::ptr::NonNull;

/// A value that can be in one [`List`] at a time. Its links belong to whoever holds that list.
pub(crate) struct Node<T> {
    previous: Cell<Option<NonNull<Self>>>,
    next: Cell<Option<NonNull<Self>>>,
    value: T,
}

impl<T> Node<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self { previous: Cell::new(None), next: Cell::new(None), value }
    }
}

impl<T> std::ops::Deref for Node<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// A circular, doubly linked list in first-in, first-out order.
pub(crate) struct List<T> {
    first: Option<NonNull<Node<T>>>,
}

// SAFETY: `push` requires that each node may be used by whichever thread holds the list.
unsafe impl<T> Send for List<T> {}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> List<T> {
    pub(crate) const fn new() -> Self {
        Self { first: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// Adds `node` at the back.
    ///
    /// # Safety
    /// The node must be in no list. It must stay alive and in place until it has left this list and
    /// the borrow through which it left has ended. Any thread that holds the list may use its
    /// value.
    pub(crate) unsafe fn push(&mut self, node: &Node<T>) {
        let this = Some(NonNull::from(node));
        let Some(first) = self.first else {
            node.previous.set(this);
            node.next.set(this);
            self.first = this;
            return;
        };
        // SAFETY: nodes in the list are alive, and their links are set.
        let (first, last) = unsafe { (first.as_ref(), linked(&first.as_ref().previous)) };
        node.previous.set(first.previous.replace(this));
        node.next.set(last.next.replace(this));
    }

    /// Takes `node` out.
    ///
    /// # Safety
    /// The node must be in this list.
    pub(crate) unsafe fn remove(&mut self, node: &Node<T>) {
        let this = Some(NonNull::from(node));
        if self.first == this {
            self.first = node.next.get().filter(|&next| Some(next) != this);
        }
        // SAFETY: the node is in the list, so its neighbours are alive.
        unsafe {
            linked(&node.previous).next.set(node.next.get());
            linked(&node.next).previous.set(node.previous.get());
        }
    }

    /// Takes out the node at the front.
    pub(crate) fn pop(&mut self) -> Option<NonNull<Node<T>>> {
        let first = self.first?;
        // SAFETY: the node is in this list, so it is alive.
        unsafe { self.remove(first.as_ref()) };
        Some(first)
    }

    /// The nodes, from front to back.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Node<T>> {
        // SAFETY: nodes in the list are alive, and it cannot change while it is borrowed.
        let alive = |node: NonNull<Node<T>>| unsafe { node.as_ref() };
        std::iter::successors(self.first.map(alive), move |node| {
            node.next.get().filter(|&next| Some(next) != self.first).map(alive)
        })
    }
}

/// # Safety
/// `link` must belong to a node that is in a list.
unsafe fn linked<'a, T>(link: &Cell<Option<NonNull<Node<T>>>>) -> &'a Node<T> {
    // SAFETY: both links of a node in a list point to live nodes.
    unsafe { link.get().unwrap_unchecked().as_ref() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_order_through_removals() {
        let nodes = [0, 1, 2, 3].map(Node::new);
        let mut list = List::new();
        let values = |list: &List<i32>| list.iter().map(|node| **node).collect::<Vec<_>>();
        // SAFETY: the nodes outlive the list, and each is removed only while it is in it.
        unsafe {
            for node in &nodes {
                list.push(node);
            }
            list.remove(&nodes[2]);
            assert_eq!(values(&list), [0, 1, 3]);
            list.remove(&nodes[0]);
            list.remove(&nodes[3]);
            list.push(&nodes[0]);
        }
        assert_eq!(values(&list), [1, 0]);
        assert_eq!(std::iter::from_fn(|| list.pop()).count(), 2);
        assert!(list.is_empty());
    }
}
