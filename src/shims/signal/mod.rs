//! Signals: their handlers, masks, and delivery to one virtual pthread.
//!
//! Read [`handlers`] first. It wraps each of the program's handlers, so that the other shims know
//! when one is running. This folder uses `interrupt`, which ends the waits that a signal strikes.

pub(super) mod delivery;
mod handlers;
mod mask;
