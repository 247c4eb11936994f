//! State that a fibre sets on its OS thread, and that must go with the fibre.
//!
//! A shim calls [`about_to_change`] before it lets a fibre change one of these attributes. We then
//! save the host's value. At every later switch we exchange the fibre's value with the host's,
//! which costs system calls, so we stop as soon as the two are equal again. A fibre that changes
//! nothing pays for one thread-local read at each switch.

use super::kernel::{Affinity, CALLER, Policy, SignalMask};
use super::main_mask;
use crate::sys::{gate, host};
use std::cell::Cell;
use std::mem::ManuallyDrop;

#[derive(Clone, Copy)]
pub(crate) enum Attribute {
    SignalMask,
    Affinity,
    Policy,
}

/// The values that are not in effect: the host's while the fibre runs, and its own while it does
/// not.
#[derive(Default)]
struct Saved {
    mask: Option<SignalMask>,
    /// The box stays until the fibre ends, since parking must not call the allocator.
    affinity: Option<Box<Affinity>>,
    policy: Option<Policy>,
    /// Told whether the fibre is running, while its own values are in effect.
    observer: Option<fn(bool)>,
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
    ANY_CHANGED.set(
        saved.mask.is_some()
            || saved.affinity.is_some()
            || saved.policy.is_some()
            || saved.observer.is_some(),
    );
    SAVED.set(ManuallyDrop::new(Some(saved)));
}

/// Saves the host's value of an attribute that the caller is about to change. It does nothing
/// unless the caller is a fibre with its own TLS.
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

/// Like [`about_to_change`] for a `longjmp` out of a signal handler. The mask in effect is then the
/// handler's and not the host's, so we take the host's to be that of every pool thread.
pub(crate) fn about_to_restore_mask() {
    update(|hosts| hosts.mask = hosts.mask.or(Some(main_mask::signal_mask())));
}

impl Saved {
    /// Puts these values into effect, and keeps those that were in effect. It forgets a value that
    /// has turned out to be the same on both sides.
    fn exchange(&mut self) {
        if let Some(mask) = self.mask.take()
            && let now = SignalMask::current()
            && now != mask
        {
            mask.apply(libc::SIG_SETMASK);
            self.mask = Some(now);
        }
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

/// Has `observer` called on both sides of each switch of the caller, which must be a fibre with its
/// own TLS.
pub(crate) fn observe_switches(observer: fn(bool)) {
    update(|saved| saved.observer = Some(observer));
}

#[cold]
fn tell_observer(is_running: bool) {
    let mut observer = None;
    update(|saved| observer = saved.observer);
    if let Some(observer) = observer {
        observer(is_running);
    }
}

/// Puts the host's state back into effect. A fibre with its own TLS calls this before it switches
/// out.
#[inline]
pub(crate) fn before_switch() {
    if ANY_CHANGED.get() {
        tell_observer(false);
        update(Saved::exchange);
    }
}

/// Puts the fibre's state back into effect, on whichever OS thread has resumed it.
#[inline]
pub(crate) fn after_switch() {
    if ANY_CHANGED.get() {
        update(Saved::exchange);
        tell_observer(true);
    }
}

/// Whether a switch now would take the fibre's whole signal state along. It would not if the mask
/// has been changed where no shim has seen it, or if a blocked signal waits on this OS thread. A
/// library may block `SIGPIPE`, write, and then take the signal, with no wait in between.
pub(crate) fn can_carry_signal_state() -> bool {
    let _closed = gate::close();
    let mut is_mask_carried = false;
    update(|saved| is_mask_carried = saved.mask.is_some());
    (is_mask_carried || main_mask::hosts_mask() == Some(SignalMask::current()))
        && SignalMask::pending().0 == 0
}

/// Puts the host's state back for good, when the fibre ends.
#[inline]
pub(crate) fn restore() {
    if ANY_CHANGED.get() {
        tell_observer(false);
        update(|hosts| std::mem::take(hosts).exchange());
    }
}
