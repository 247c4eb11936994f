//! Streams of values. A [`Flow`] runs in step inside whoever collects it. A [`StateFlow`] or a
//! [`SharedFlow`] has values of its own, for any number of collectors.
//!
//! ```
//! use fibreloom::flow::{self, Flow};
//! use fibreloom::{Dispatchers, delay};
//! use std::time::Duration;
//!
//! let readings: Flow<u32> = flow::flow(|emitter| {
//!     for reading in 0.. {
//!         delay(Duration::from_millis(1))?;
//!         emitter.emit(reading)?;
//!     }
//!     Ok(())
//! });
//! let squares = readings.flow_on(&Dispatchers::io()).map(|n| n * n).take(4).to_vec()?;
//! assert_eq!(squares, [0, 1, 4, 9]);
//! # Ok::<(), fibreloom::Cancelled>(())
//! ```

// Read `cold.rs` first. This folder may use `channel`, `task` and the scheduler.
mod boundary;
mod change;
mod cold;
mod concurrent;
mod emitter;
mod operators;
mod several;
mod shared;
mod state;
mod time;

pub use cold::{Flow, flow, from_channel, from_iter, from_iter_once};
pub use emitter::Emitter;
pub use several::merge;
pub use shared::SharedFlow;
pub use state::StateFlow;
