//! The stacks of fibres.
//!
//! Read [`slab`] first: it shows how one mapping is divided into stacks. [`guard`] makes an
//! overflow fault, [`overflow`] reports that fault, and [`pool`] keeps free stacks for reuse. This
//! folder uses `tls`, because each stack has a TLS block at its top.

pub(crate) mod directory;
pub(super) mod guard;
pub(super) mod overflow;
pub(super) mod pool;
pub(super) mod signal_stack;
pub(super) mod slab;
pub(super) mod write_protection;
