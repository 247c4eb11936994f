//! The processors of CPU-bound tasks, and their queue. Read [`processors`] first.
//!
//! A task that computes for long has no place among tasks whose turns take microseconds, because
//! each of those would wait for its whole time slice. So it runs on a second set of carriers, where
//! such tasks take turns. The ordinary carriers stay free, and the kernel lets one of them in when
//! it wakes, just as it would a thread that has slept. The kernel also keeps either set from
//! starving the other.

mod processors;
mod queue;

pub(super) use processors::{ComputeProcessors, ComputeTurn};
