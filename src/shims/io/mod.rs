//! Calls on descriptors.
//!
//! [`read_write`] asks once what [kind](descriptor::Kind) of file it has been given, and takes that
//! kind's path: [`file`], [`socket`] or [`stream`]. The last two wait in [`retry`].

mod buffers;
mod close;
mod connection;
mod descriptor;
mod file;
mod file_lock;
mod open;
mod poll;
mod read_write;
mod retry;
mod socket;
mod splice;
mod stream;
mod transfer;

pub(super) use retry::Waiting;
