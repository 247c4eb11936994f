//! Backtraces of parked tasks, taken on their own stacks. Each distinct one is symbolised once.

use crate::scheduler::{Runnable, TaskRef, Wait};
use crate::sys::callers::return_addresses;
use std::collections::HashMap;
use std::sync::Arc;

/// Frames that only say how a task parks or starts.
const PLUMBING: [&str; 9] = [
    "fibreloom::arch",
    "fibreloom::diagnostics",
    "fibreloom::fibre",
    "fibreloom::scheduler",
    "fibreloom::task::spawn::control",
    "corosensei::",
    "core::ops::function",
    "core::panic::unwind_safe",
    "std::panicking::",
];

/// The distinct backtraces so far, each with its index.
#[derive(Default)]
pub(super) struct Traces(HashMap<Vec<usize>, usize>);

impl Traces {
    /// If the task is parked: what it waits for, and the index of its backtrace.
    pub(super) fn take(&mut self, task: &TaskRef) -> Option<(Wait, usize)> {
        let mut addresses = Vec::new();
        let _closed = crate::sys::gate::close();
        // SAFETY: with the gate closed nothing in the closure can suspend, and it does not panic.
        let wait = unsafe { Runnable::inspect(task, &mut || addresses = return_addresses()) }?;
        let next = self.0.len();
        Some((wait, *self.0.entry(addresses).or_insert(next)))
    }

    /// The frames of each backtrace, innermost first.
    pub(super) fn symbolise(self) -> Vec<Arc<[String]>> {
        let mut traces: Vec<_> = self.0.into_iter().collect();
        traces.sort_by_key(|&(_, index)| index);
        let is_plumbing = |frame: &String| {
            PLUMBING.iter().any(|name| frame.trim_start_matches('<').starts_with(name))
        };
        let frames = |addresses: Vec<usize>| {
            let own = addresses.into_iter().flat_map(describe);
            own.filter(|frame| !is_plumbing(frame)).collect()
        };
        traces.into_iter().map(|(addresses, _)| frames(addresses)).collect()
    }
}

/// The functions at a return address, with those inlined there first.
fn describe(address: usize) -> Vec<String> {
    #[allow(unused_mut)]
    let mut frames = Vec::new();
    #[cfg(feature = "symbols")]
    backtrace::resolve(address as *mut std::ffi::c_void, |symbol| {
        let place = symbol
            .filename()
            .zip(symbol.lineno())
            .map(|(file, line)| format!(" at {}:{line}", file.display()));
        frames.extend(symbol.name().map(|name| format!("{name:#}{}", place.unwrap_or_default())));
    });
    if frames.is_empty() { vec![format!("{address:#x}")] } else { frames }
}
