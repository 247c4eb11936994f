//! Running a closure with the OS thread's thread-locals.

use crate::fibre::on_home_tls;
use crate::scheduler::current;
use crate::sys::{gate, host};
use crate::task::frame::current::Frame;
use std::panic::{self, AssertUnwindSafe};

/// Runs `f` as if on the OS thread that is running the task, with that thread's thread-locals.
///
/// To a library that keeps a table of threads, such as `crossbeam-epoch` under `moka`, 20,000 tasks
/// are 20,000 threads. Through this it sees only the carriers.
///
/// `f` is not in any task: it has no task-locals, cannot be cancelled, and a wait in it blocks the
/// OS thread until the monitor steps in. So keep it short. Its panic goes on in the caller, and
/// calls may nest.
///
/// ```
/// use fibreloom::{Dispatchers, with_carrier_locals};
/// use std::thread;
///
/// let ids = || (thread::current().id(), with_carrier_locals(|| thread::current().id()));
/// let (own, carriers) = Dispatchers::virtual_threads().spawn(ids).join().unwrap();
/// assert_eq!(own == carriers, fibreloom::backend() == fibreloom::Backend::Threads);
/// ```
///
/// As with a thread, nothing that is tied to the task's thread-locals can go in or come out:
///
/// ```compile_fail,E0277
/// let shared = std::rc::Rc::new(1);
/// fibreloom::with_carrier_locals(|| *shared);
/// ```
pub fn with_carrier_locals<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    let outside_task =
        || gate::uninterrupted(|| current::as_plain_thread(|| Frame::EMPTY.enter(f)));
    if host::home().is_none() {
        return outside_task();
    }
    let is_in_runtime = gate::is_closed();
    let caught = || panic::catch_unwind(AssertUnwindSafe(outside_task));
    // SAFETY: with no task current and parking off, nothing suspends. `f` and its value are `Send`,
    // so neither leads to a thread-local of the other side.
    unsafe { on_home_tls(|| if is_in_runtime { caught() } else { gate::opened(caught) }) }
        .unwrap_or_else(|payload| panic::resume_unwind(payload))
}
