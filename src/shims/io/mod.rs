//! Calls on descriptors.
//!
//! Each begins in [`call`]. [`read_write`] asks once what [kind](descriptor::Kind) of file it has been given, and takes that
//! kind's path: [`file`], [`socket`] or [`stream`]. The last two wait in [`retry`].

mod buffers;
mod call;
mod cancellation;
mod connection;
mod epoll;
mod file;
mod file_lock;
mod mode;
mod open;
mod poll;
mod read_write;
mod receive;
mod retry;
mod select;
mod socket;
mod splice;
mod stream;
mod timeouts;
mod transfer;
mod wait_all;

pub(super) use call::on_file;
pub(super) use retry::Waiting;
