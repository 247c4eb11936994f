//! The run queues of virtual threads: a [`Local`] one for each processor, and one that is [`Shared`].
//!
//! Each is split by [`Class`], so that a task which wakes does not queue behind a backlog that has yet
//! to start, nor a timer behind a crowd of busy connections. Three rules bound every wait:
//!
//! 1. Within a class the first in is the first out. A task goes to the shared queue, with a batch of others, when the local
//!    one is full *or the shared one has tasks*, and a processor takes from the shared queue when its
//!    own is empty. So nothing in the shared queue is overtaken.
//! 2. The classes take [rounds](round) in turn.
//! 3. The run-next slot gets at most two turns in a row while any other task waits.
//!
//! Nothing here allocates or runs foreign code, and `tests/models` compiles these files as they are.

mod linked;
mod local;
mod round;
mod shared;

pub(crate) use linked::{Fifo, Link, Linked};
pub(crate) use local::{LOCAL_CAPACITY, Local, Taken};
pub(crate) use round::Class;
pub(crate) use shared::{Queued, Shared};
