//! A confined task where there are no fibres: a stack of corosensei's own, and its host's
//! thread-locals.

use super::owners::Listing;
use super::sanitizer::{self, Extent};
use crate::fibre::{StackOwner, Step};
use crate::start_error::{StartError, StartErrorKind};
use corosensei::stack::{DefaultStack, Stack};
use corosensei::{CoroutineResult, Yielder};
use std::cell::Cell;
use std::mem::ManuallyDrop;

/// A continuation's function, which is given the way to suspend.
pub(super) type Entry<'a> = Box<dyn FnOnce(&dyn Fn()) + 'a>;

pub(crate) struct Coroutine {
    inner: ManuallyDrop<corosensei::Coroutine<(), (), (), DefaultStack>>,
    extent: Extent,
    _listing: Listing,
}

impl Coroutine {
    /// # Safety
    /// `owner`, and all that `entry` borrows, must outlive it. `entry` must not unwind.
    pub(super) unsafe fn new(
        stack_size: usize,
        owner: &dyn StackOwner,
        entry: Entry<'_>,
    ) -> Result<Self, StartError> {
        let stack = DefaultStack::new(stack_size).map_err(|error| {
            StartErrorKind::OutOfMemory.error(format!("no stack could be mapped: {error}; the limits are the address space and the number of mappings"))
        })?;
        let extent =
            Extent { start: stack.limit().get(), size: stack.base().get() - stack.limit().get() };
        let body = move |yielder: &Yielder<(), ()>, ()| {
            let host = Cell::new(sanitizer::arrive(0));
            entry(&|| host.set(sanitizer::switching(host.get(), || yielder.suspend(())).1));
            sanitizer::leave(host.get());
        };
        // SAFETY: all that `entry` borrows outlives the coroutine, and `entry` does not unwind.
        unsafe {
            let inner = ManuallyDrop::new(corosensei::Coroutine::with_stack_unchecked(stack, body));
            Ok(Self { inner, extent, _listing: Listing::new(owner, stack_size) })
        }
    }

    #[cold]
    pub(super) fn resume(&mut self) -> Step {
        match sanitizer::switching(self.extent, || self.inner.resume(())).0 {
            CoroutineResult::Yield(()) => Step::Suspended,
            CoroutineResult::Return(()) => Step::Finished,
        }
    }
}

impl Drop for Coroutine {
    fn drop(&mut self) {
        if self.inner.done() {
            // SAFETY: it is not used again, and nothing lives on a finished stack.
            unsafe { ManuallyDrop::drop(&mut self.inner) };
        }
    }
}
