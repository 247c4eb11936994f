//! Cold streams of values, which run in step inside whoever collects them.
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

mod boundary;
mod cold;
mod concurrent;
mod emitter;
mod operators;

pub use cold::{Flow, flow, from_channel, from_iter};
pub use emitter::Emitter;
