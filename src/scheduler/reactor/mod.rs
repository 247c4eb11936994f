//! Waiting for descriptors, through mio.
//!
//! A descriptor can be closed and its number reused without our seeing it, so no registration is
//! trusted to last: each wait registers afresh. That also makes the kernel report a descriptor that
//! is ready already, so no wake is lost between a failed call and its wait.
//!
//! Relying on a socket's earlier, edge-triggered registration was rejected. It saves 4% under load, but
//! `EAGAIN` does not prove a socket empty: not at TCP's urgent mark, nor with kernel TLS.
//!
//! An event wakes one call for each direction, and registers again if more are waiting.

mod aside;
mod doorbell;
mod epoll;
mod held;
mod own;
mod poller;
mod table;

pub(super) use epoll::{interrupt, prepare};
pub(crate) use held::Direction;
pub(crate) use own::{is_own, own_descriptors, vacate};
pub(super) use poller::{is_neglected, poll_now, poller};
pub(crate) use table::{
    HeldFile, hand_over_on_close, hand_over_range, holding, holding_all, note_record_locks,
};
