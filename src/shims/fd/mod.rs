//! x

pub(super) mod close;
pub(super) mod query;
