//! What a fibre sets on its OS thread goes with it, and does not reach the others.
//!
//! The shims say what is about to change. From then on each switch exchanges the fibre's value with its
//! host's, until the two are found to be the same again.

use crate::sys::attributes::{Affinity, CALLER, Policy, SignalMask};
use crate::sys::{gate, host, neutral};
use std::cell::Cell;
use std::mem::ManuallyDrop;

#[derive(Clone, Copy)]
pub(crate) enum Attribute {
    SignalMask,
    Affinity,
    Policy,
}

/// The values that are not in effect: the host's while the fibre runs, and its own while it does not.
#[derive(Default)]
struct Others {
    mask: Option<SignalMask>,
    /// The box stays until the fibre ends, since parking must not call the allocator.
    affinity: Option<Box<Affinity>>,
    policy: Option<Policy>,
    /// Told whether the fibre is running, while its own values are in effect.
    observer: Option<fn(bool)>,
}

thread_local! {
    /// The end of a fibre empties it, so it needs no destructor.
    static OTHERS: Cell<ManuallyDrop<Option<Others>>> = const { Cell::new(ManuallyDrop::new(None)) };
    static ANY_CHANGED: Cell<bool> = const { Cell::new(false) };
}

#[cold]
#[inline(never)]
fn update(f: impl FnOnce(&mut Others)) {
    let _closed = gate::close();
    let mut others = ManuallyDrop::into_inner(OTHERS.take()).unwrap_or_default();
    f(&mut others);
    ANY_CHANGED.set(
        others.mask.is_some()
            || others.affinity.is_some()
            || others.policy.is_some()
            || others.observer.is_some(),
    );
    OTHERS.set(ManuallyDrop::new(Some(others)));
}

/// Does nothing unless the caller is a fibre with TLS of its own.
pub(crate) fn about_to_change(attribute: Attribute) {
    if host::home().is_some() && !gate::is_closed() {
        update(|hosts| match attribute {
            Attribute::SignalMask => {
                hosts.mask = hosts.mask.or_else(|| Some(SignalMask::current()))
            }
            Attribute::Affinity => {
                hosts.affinity =
                    hosts.affinity.take().or_else(|| Affinity::of(CALLER).ok().map(Box::new));
            }
            Attribute::Policy => hosts.policy = hosts.policy.or_else(|| Policy::of(CALLER).ok()),
        });
    }
}

/// For a fibre on one of the pool's threads, whose mask is about to change from one that need not be its host's.
pub(crate) fn about_to_restore_mask() {
    update(|hosts| hosts.mask = hosts.mask.or(Some(neutral::signal_mask())));
}

impl Others {
    /// Puts these into effect, and keeps those that were, if they differ.
    fn exchange(&mut self) {
        self.mask = self.mask.and_then(|mask| {
            Some(SignalMask::current())
                .filter(|&now| now != mask)
                .inspect(|_| mask.apply(libc::SIG_SETMASK))
        });
        self.policy = self.policy.and_then(|policy| {
            Policy::of(CALLER).ok().filter(|&now| now != policy).inspect(|_| policy.apply())
        });
        if let Some(set) = &mut self.affinity
            && let Some(now) = Affinity::of(CALLER).ok().filter(|now| *now != **set)
        {
            std::mem::replace(&mut **set, now).apply();
        }
    }
}

/// The caller must be a fibre with TLS of its own.
pub(crate) fn observe_switches(observer: fn(bool)) {
    update(|others| others.observer = Some(observer));
}

#[cold]
fn tell_observer(is_running: bool) {
    let mut observer = None;
    update(|others| observer = others.observer);
    observer.into_iter().for_each(|observer| observer(is_running));
}

/// Before a switch of a fibre with TLS of its own.
#[inline]
pub(crate) fn leave() {
    if ANY_CHANGED.get() {
        tell_observer(false);
        update(Others::exchange);
    }
}

/// After it.
#[inline]
pub(crate) fn come_back() {
    if ANY_CHANGED.get() {
        update(Others::exchange);
        tell_observer(true);
    }
}

/// At the fibre's end.
#[inline]
pub(super) fn restore() {
    if ANY_CHANGED.get() {
        tell_observer(false);
        update(|hosts| std::mem::take(hosts).exchange());
    }
}
