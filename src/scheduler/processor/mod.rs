//! Carriers: how they find a task, go idle, and are called back.
//!
//! All but [`instance`] is generic over the task, and `tests/models` compiles it as it is. The one way
//! from here to timers and descriptors is the [`Driver`].

mod idle;
pub(super) mod instance;
mod processors;
mod search;
mod state;

pub(super) use processors::{Driver, Gather, Processor};
pub(super) use search::Carrier;
pub(super) use state::{Phase, TurnId};
