//! Starting child processes, and waiting for them. Read [`child`] first. This folder uses `io` to wait for a pidfd.

mod child;
mod exit_watcher;
mod vfork;
