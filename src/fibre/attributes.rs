//! What a fibre sets on its OS thread goes with it, and does not reach the others.
//!
//! The shims say what is about to change. From then on each switch exchanges the fibre's value with its
//! host's, until the two are found to be the same again.

use crate::sys::attributes::{Affinity, CALLER, Policy, SignalMask};
use crate::sys::{gate, host};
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
pub(crate) struct Others {
    mask: Option<SignalMask>,
    affinity: Option<Box<Affinity>>,
    policy: Option<Policy>,
}

thread_local! {
    /// The end of a fibre empties it, so it needs no destructor.
    static HOSTS: Cell<ManuallyDrop<Option<Others>>> = const { Cell::new(ManuallyDrop::new(None)) };
    static ANY_CHANGED: Cell<bool> = const { Cell::new(false) };
}

fn replace_hosts(hosts: Option<Others>) -> Option<Others> {
    ANY_CHANGED.set(hosts.is_some());
    ManuallyDrop::into_inner(HOSTS.replace(ManuallyDrop::new(hosts)))
}

/// Does nothing unless the caller is a fibre with TLS of its own.
pub(crate) fn about_to_change(attribute: Attribute) {
    if host::home().is_some() && !gate::is_closed() {
        let _closed = gate::close();
        let mut hosts = replace_hosts(None).unwrap_or_default();
        match attribute {
            Attribute::SignalMask => {
                hosts.mask = hosts.mask.or_else(|| Some(SignalMask::current()))
            }
            Attribute::Affinity => {
                hosts.affinity = hosts.affinity.or_else(|| Affinity::of(CALLER).ok().map(Box::new))
            }
            Attribute::Policy => hosts.policy = hosts.policy.or_else(|| Policy::of(CALLER).ok()),
        }
        replace_hosts(Some(hosts));
    }
}

impl Others {
    /// Puts these into effect, and gives those that were.
    fn exchange(self) -> Self {
        let _closed = gate::close();
        Self {
            mask: self.mask.map(|mask| (SignalMask::current(), mask.apply(libc::SIG_SETMASK)).0),
            affinity: self
                .affinity
                .and_then(|set| (Affinity::of(CALLER).ok().map(Box::new), set.apply()).0),
            policy: self.policy.and_then(|policy| (Policy::of(CALLER).ok(), policy.apply()).0),
        }
    }
}

/// Before a switch, or at the end: puts the host's values back, and gives the fibre's that differ.
#[inline]
pub(crate) fn leave() -> Option<Box<Others>> {
    #[cold]
    fn restore() -> Option<Box<Others>> {
        let (_closed, hosts) = (gate::close(), replace_hosts(None)?);
        let differing = Others {
            mask: hosts.mask.filter(|&mask| mask != SignalMask::current()),
            affinity: hosts.affinity.filter(|set| Affinity::of(CALLER).as_ref() != Ok(set)),
            policy: hosts.policy.filter(|&policy| Policy::of(CALLER) != Ok(policy)),
        };
        let any =
            differing.mask.is_some() || differing.affinity.is_some() || differing.policy.is_some();
        any.then(|| Box::new(differing.exchange()))
    }
    if ANY_CHANGED.get() { restore() } else { None }
}

/// After a switch: takes what [`leave`] has given.
#[cold]
#[expect(clippy::boxed_local, reason = "the box keeps a parked fibre's frames small")]
pub(crate) fn come_back(own: Box<Others>) {
    replace_hosts(Some(own.exchange()));
}
