//! Cancellation as running code meets it.
//!
//! Read [`check`] first, and then [`suspend`], which makes a wait end when its task is cancelled.
//! This folder uses `frame`, whose tokens carry the cancellation itself.

pub(super) mod cause;
pub(super) mod check;
pub(super) mod suspend;
pub(super) mod timeout;
