//! Tells AddressSanitizer of each change of stack, which it must know of when a panic unwinds.

/// The extent of a stack.
#[derive(Clone, Copy, Default)]
pub(super) struct Extent {
    pub(super) start: usize,
    pub(super) size: usize,
}

#[cfg(address_sanitizer)]
unsafe extern "C" {
    #[link_name = "__sanitizer_start_switch_fiber"]
    fn start_switch(state: Option<&mut usize>, start: usize, size: usize);
    #[link_name = "__sanitizer_finish_switch_fiber"]
    fn finish_switch(state: usize, start: &mut usize, size: &mut usize);
}

#[cfg(not(address_sanitizer))]
unsafe fn start_switch(_: Option<&mut usize>, _: usize, _: usize) {}

#[cfg(not(address_sanitizer))]
unsafe fn finish_switch(_: usize, _: &mut usize, _: &mut usize) {}

/// Runs a switch to that stack, and gives the one that has switched back.
pub(super) fn switching<R>(to: Extent, switch: impl FnOnce() -> R) -> (R, Extent) {
    let mut state = 0;
    // SAFETY: the word is valid for the write.
    unsafe { start_switch(Some(&mut state), to.start, to.size) };
    (switch(), arrive(state))
}

/// The first thing on a new stack, with a `state` of zero. Gives the stack that has switched here.
pub(super) fn arrive(state: usize) -> Extent {
    let mut from = Extent::default();
    // SAFETY: the state is zero or this stack's own, and the words are valid for the writes.
    unsafe { finish_switch(state, &mut from.start, &mut from.size) };
    from
}

/// The last thing on a stack.
pub(super) fn leave(to: Extent) {
    // SAFETY: it takes no pointers.
    unsafe { start_switch(None, to.start, to.size) };
}
