//! Readiness of descriptors, through mio and one epoll instance. Read [`epoll`] first.
//!
//! The reactor only registers descriptors and passes their events to its [`Listener`]. Which calls
//! wait for a descriptor, and what a `close` does to them, is the business of `shims::fd`.

mod epoll;
mod event;
mod poller;

pub(crate) use epoll::{Listener, Reactor};
pub(crate) use event::{Direction, EventKey, Interests, Registration};
