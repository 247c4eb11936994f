//! The run queues of virtual threads: a [`LocalQueue`] for each processor, and one [`GlobalQueue`].
//! Read [`local`] first.
//!
//! Each queue is split by [`Class`]. So a task that wakes does not queue behind a backlog that has
//! yet to start, and a timer does not queue behind a crowd of busy connections. Three rules bound
//! every wait:
//!
//! 1. Within a class, the first in is the first out. A task goes to the global queue when the local
//!    one is full, *or when the global one has tasks*. A processor takes from the global queue when
//!    its own is empty. So nothing in the global queue is overtaken.
//! 2. The classes take [rounds](round), one after another.
//! 3. The run-next place gets at most two turns in a row while any other task waits.
//!
//! Nothing here allocates or runs users' code, and `tests/models` compiles these files as they are.

mod global;
mod linked;
mod local;
mod round;

pub(crate) use global::{GlobalQueue, Queued};
pub(crate) use linked::{Fifo, Link, Linked};
pub(crate) use local::{LOCAL_CAPACITY, LocalQueue, Taken};
pub(crate) use round::Class;
