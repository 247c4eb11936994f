//! Takes a cancelled task out of the dispatcher's queue that it waits in.
//!
//! The task then gets a turn that needs no slot, in which it sees its cancellation. So its closure
//! is dropped on a fibre, like any other.

use crate::scheduler::{Header, Route, TaskRef, backend::VIRTUAL_THREADS};
use crate::sys::fork;

/// Does nothing to a task that is under way.
pub(crate) fn withdraw(task: &Header) {
    if task.ask_to_withdraw() && !fork::is_child() {
        take_out(task);
    }
}

/// Withdraws the task that `DispatchQueue::push` has given back, if it has given one.
pub(super) fn if_asked(task: Option<TaskRef>) {
    if let Some(task) = task {
        take_out(&task.header);
    }
}

#[cold]
fn take_out(task: &Header) {
    let Some(route) = task.current_route() else { return };
    if let Some((task, left)) = route.withdraw(task) {
        // A test's task must stay on its virtual clock.
        task.divert(left, |route| match route.clock() {
            Some(_) => route.base().clone(),
            None => Route::Static(&VIRTUAL_THREADS),
        });
    }
}
