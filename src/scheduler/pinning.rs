//! Gives a task an OS thread to itself, for state that the kernel keeps for each thread.
//!
//! The task keeps its fibre, and the new thread becomes that fibre's only host. From then on the
//! rules of the [thread back end](super::backend::threads) apply to it.

use super::backend;
use super::raw_task::{current, pin::Pin};
use crate::fibre::PinnedThread;
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::{fork, gate, safe_point};
use crate::thread_state::{baseline, pinned};

/// Pins the calling task, unless it is pinned, and notes `call` as the reason. For a confined task,
/// that is the task whose thread-locals it uses. A plain thread needs nothing.
pub(crate) fn pin_caller(call: &'static str) -> Result<(), StartError> {
    if gate::is_closed() || gate::in_signal_handler() || fork::is_child() {
        return Ok(());
    }
    let Some(task) = current::owner() else {
        return if baseline::is_on_shared_thread() { Err(cannot_leave()) } else { Ok(()) };
    };
    let (header, _stays_on_thread) = (task.header(), safe_point::disable());
    if header.pinned_by().is_some() {
        return Ok(());
    }
    if !backend::has_carriers() {
        header.pin.get_or_init(|| Pin::new(call, None));
        pinned::mark_thread();
        return Ok(());
    }
    if current::must_stay() {
        return Err(cannot_leave());
    }

    let closed = gate::close();
    let thread = PinnedThread::start()?;
    header.pin.get_or_init(|| Pin::new(call, Some(thread)));
    drop(closed);
    header.signals.keep_own_mask();
    task.move_to_pinned_thread();
    pinned::move_in(&header.remembered);
    Ok(())
}

fn cannot_leave() -> StartError {
    StartErrorKind::Unsupported.error(
        "the caller cannot leave a thread that other tasks share, because it is inside `with_carrier_locals`, a waker, a hook or a task that runs in place",
    )
}
