//! The run queues of virtual threads: a [`LocalQueue`] one for each processor, and one that is [`GlobalQueue`].
//!
//! Each is split by [`Class`], so that a task which wakes does not queue behind a backlog that has yet
//! to start, nor a timer behind a crowd of busy connections. Three rules bound every wait:
//!
//! 1. Within a class the first in is the first out. A task goes to the global queue, with a batch of others, when the local
//!    one is full *or the global one has tasks*, and a processor takes from the global queue when its
//!    own is empty. So nothing in the global queue is overtaken.
//! 2. The classes take [rounds](round) in turn.
//! 3. The run-next slot gets at most two turns in a row while any other task waits.
//!
//! Nothing here allocates or runs foreign code, and `tests/models` compiles these files as they are.

mod global;
mod linked;
mod local;
mod round;

pub(crate) use global::{GlobalQueue, Queued};
pub(crate) use linked::{Fifo, Link, Linked};
pub(crate) use local::{LOCAL_CAPACITY, LocalQueue, Taken};
pub(crate) use round::Class;
