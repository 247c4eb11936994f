//! Who has a stack, of any kind.

use crate::fibre::{self, OwnerPointer, StackOwner};
use crate::sys::Lock;
use slab::Slab;
use std::ptr::NonNull;

/// Those that are not fibres, each with the size of its stack.
static OWNERS: Lock<Slab<(OwnerPointer, usize)>> = Lock::new(Slab::new());

/// Keeps an owner listed.
pub(super) struct Listing(usize);

impl Listing {
    /// # Safety
    /// The owner must outlive it.
    pub(super) unsafe fn new(owner: &dyn StackOwner, stack_size: usize) -> Self {
        Self(OWNERS.lock().insert((OwnerPointer(NonNull::from(owner)), stack_size)))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        OWNERS.lock().remove(self.0);
    }
}

/// Shows the owner of each stack in use. It cannot leave meanwhile, so `visit` must be brief.
pub(crate) fn for_each_stack_owner(mut visit: impl FnMut(&dyn StackOwner)) {
    fibre::for_each_stack_owner(&mut visit);
    for (_, (owner, _)) in OWNERS.lock().iter() {
        // SAFETY: an owner outlives its `Listing`, which takes this lock when it is dropped.
        visit(unsafe { owner.0.as_ref() });
    }
}

/// The stacks in use, the free ones that hold memory, and the bytes of address space of them all.
pub(crate) fn stack_usage() -> (usize, usize, usize) {
    let ((in_use, idle, bytes), others) = (fibre::stack_usage(), OWNERS.lock());
    (in_use + others.len(), idle, bytes + others.iter().map(|(_, (_, size))| size).sum::<usize>())
}
