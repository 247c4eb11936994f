//! Calls that move data through descriptors, or wait for them. Read [`read_write`] first, and then
//! [`retry`].
//!
//! Each call first takes hold of its files, in [`call`]. [`read_write`] then asks once what
//! [kind](super::fd::query::Kind) of file it has, and takes that kind's path: [`file`], [`socket`]
//! or [`stream`]. The last two wait in [`retry`]. This folder may use `fd`, `interrupt` and `time`.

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
mod recent_speed;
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
