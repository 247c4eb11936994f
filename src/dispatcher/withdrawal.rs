//! Takes a cancelled task out of the line that it waits in.
//!
//! It then gets a turn that needs no slot, in which it sees its cancellation. So its closure is
//! dropped on a fibre, like any other.

use crate::scheduler::backend::VIRTUAL_THREADS;
use crate::scheduler::{Header, Route, TaskRef};
use crate::sys::fork;

/// Does nothing to a task that is under way.
pub(crate) fn withdraw(task: &Header) {
    if task.ask_to_withdraw() && !fork::is_child() {
        take_out(task);
    }
}

/// Takes what a line's `push` has given.
#[inline]
pub(super) fn if_asked(task: Option<TaskRef>) {
    task.iter().for_each(|task| take_out(&task.header));
}

#[cold]
fn take_out(task: &Header) {
    if let Some((task, line)) = task.current_route().and_then(|route| route.take_out(task)) {
        task.divert(line, |route| route.clock_route().unwrap_or(Route::Static(&VIRTUAL_THREADS)));
    }
}
