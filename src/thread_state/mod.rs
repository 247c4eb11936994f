//! A task's OS state: what the kernel keeps for each thread, and what becomes of it when many tasks
//! share one OS thread.
//!
//! The kernel knows only the OS thread. Unless we act, whatever one task sets there would reach the
//! next task on that thread, and would be lost when the task moves to another. The manual's page
//! on thread state lists all of it. Each kind gets one of three treatments.
//!
//! - *Carried* state is put into effect on the OS thread for each of the task's turns: see
//!   [`carried`]. `Fibre::resume` carries the floating-point mode, since no shim sees that,
//!   and `signal` carries the mask.
//! - *Remembered* state is only reported back to the task, because an OS thread could not undo it
//!   afterwards: see [`remembered`].
//! - Before a task touches any other, it is *pinned* to an OS thread of its own. `shims/pinning`
//!   knows those calls, and [`rights`] tells which threads have made them.
//!
//! [`baseline`] is the state that the runtime's own threads have between turns, and [`creation`]
//! says which kind of thread `pthread_create` makes. This folder uses only `sys`.

pub(crate) mod baseline;
pub(crate) mod carried;
pub(crate) mod creation;
pub(crate) mod kernel;
pub(crate) mod pinned;
pub(crate) mod remembered;
pub(crate) mod rights;
