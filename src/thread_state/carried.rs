//! State that a fibre sets on its OS thread, and that must go with the fibre.
//!
//! A shim calls [`about_to_change`] before it lets a fibre change one of these attributes. We then
//! save the host's value. At every later switch we exchange the fibre's value with the host's,
//! which costs system calls, so we stop as soon as the two are equal again. A fibre that changes
//! nothing pays for one thread-local read at each switch.

use super::kernel::{Affinity, CALLER, Policy};
use crate::sys::{gate, host};
use std::cell::Cell;
use std::mem::ManuallyDrop;

#[derive(Clone, Copy)]
pub(crate) enum Attribute {
    Affinity,
    Policy,
}

/// The values that are not in effect: the host's while the fibre runs, and its own while it does
/// not.
#[derive(Default)]
struct Saved {
    /// The box stays until the fibre ends, since parking must not call the allocator.
    affinity: Option<Box<Affinity>>,
    policy: Option<Policy>,
}

thread_local! {
    /// The end of a fibre empties it, so it needs no destructor.
    static SAVED: Cell<ManuallyDrop<Option<Saved>>> = const { Cell::new(ManuallyDrop::new(None)) };
    static ANY_CHANGED: Cell<bool> = const { Cell::new(false) };
}

#[cold]
#[inline(never)]
fn update(f: impl FnOnce(&mut Saved)) {
    let _closed = gate::close();
    let mut saved = ManuallyDrop::into_inner(SAVED.take()).unwrap_or_default();
    f(&mut saved);
    ANY_CHANGED.set(saved.affinity.is_some() || saved.policy.is_some());
    SAVED.set(ManuallyDrop::new(Some(saved)));
}

/// Saves the host's value of an attribute that the caller is about to change. It does nothing
/// unless the caller is a fibre with its own TLS.
pub(crate) fn about_to_change(attribute: Attribute) {
    if host::home().is_some() && !gate::is_closed() {
        update(|hosts| match attribute {
            Attribute::Affinity => {
                hosts.affinity =
                    hosts.affinity.take().or_else(|| Affinity::of(CALLER).ok().map(Box::new));
            }
            Attribute::Policy => hosts.policy = hosts.policy.or_else(|| Policy::of(CALLER).ok()),
        });
    }
}

impl Saved {
    /// Puts these values into effect, and keeps those that were in effect. It forgets a value that
    /// has turned out to be the same on both sides.
    fn exchange(&mut self) {
        if let Some(policy) = self.policy.take()
            && let Ok(now) = Policy::of(CALLER)
            && now != policy
        {
            policy.apply();
            self.policy = Some(now);
        }
        if let Some(set) = &mut self.affinity
            && let Ok(now) = Affinity::of(CALLER)
            && now != **set
        {
            std::mem::replace(&mut **set, now).apply();
        }
    }
}

/// Puts the host's state back into effect. A fibre with its own TLS calls this before it switches
/// out.
#[inline]
pub(crate) fn before_switch() {
    if ANY_CHANGED.get() {
        update(Saved::exchange);
    }
}

/// Puts the fibre's state back into effect, on whichever OS thread has resumed it.
#[inline]
pub(crate) fn after_switch() {
    if ANY_CHANGED.get() {
        update(Saved::exchange);
    }
}

/// Puts the host's state back for good, when the fibre ends.
#[inline]
pub(crate) fn restore() {
    if ANY_CHANGED.get() {
        update(|hosts| std::mem::take(hosts).exchange());
    }
}
