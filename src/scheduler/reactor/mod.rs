//! Waiting for descriptors, through mio.
//!
//! A descriptor can be closed and its number reused without our seeing it, so a wait registers afresh. That also makes
//! the kernel report a descriptor that is ready already, so no wake is lost between a failed call and its wait. Only a
//! busy socket relies on its earlier registration, and only for a moment: see [`trust`].
//!
//! An event wakes one call for each direction, and registers again if more are waiting.

mod aside;
mod doorbell;
mod epoll;
mod held;
mod own;
mod poller;
mod table;
mod trust;
mod verifier;

pub(super) use epoll::{interrupt, prepare};
pub(crate) use held::Direction;
pub(crate) use own::{is_own, own_descriptors, vacate};
pub(super) use poller::{is_neglected, poll_now, poller};
pub(crate) use table::{
    HeldFile, forget, hand_over_on_close, hand_over_range, holding, holding_all, note_record_locks,
};
pub(crate) use trust::Trust;
pub(super) use verifier::Verifier;
