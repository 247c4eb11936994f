//! x

pub(super) mod call_state;
pub(super) mod pending;
