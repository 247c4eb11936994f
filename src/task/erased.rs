//! Passing a closure to code that is compiled once, and not again for each closure in a user's
//! program.

/// A closure, and then its value. Whichever is left is dropped with this.
pub(super) struct Erased<F, T> {
    closure: Option<F>,
    value: Option<T>,
}

impl<F: FnOnce() -> T, T> Erased<F, T> {
    #[inline]
    pub(super) fn new(closure: F) -> Self {
        Self { closure: Some(closure), value: None }
    }

    /// `None` unless the closure has returned.
    #[inline]
    pub(super) fn into_value(self) -> Option<T> {
        self.value
    }
}

/// What that code sees of it.
pub(super) trait Body {
    /// Calls the closure, unless it has been called.
    fn call(&mut self);
}

impl<F: FnOnce() -> T, T> Body for Erased<F, T> {
    fn call(&mut self) {
        if let Some(closure) = self.closure.take() {
            self.value = Some(closure());
        }
    }
}
