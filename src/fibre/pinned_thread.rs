//! An OS thread that hosts one fibre and nothing else, and ends with it.

use super::stack::signal_stack::SignalStack;
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::handover::Handover;
use crate::sys::thread::{self, JoinHandle, THREAD_LIMITS};
use crate::sys::{Errno, Lock};
use crate::thread_state::rights;
use std::sync::Arc;

/// A turn to run, or `None` to exit.
type Order = Option<Box<dyn FnOnce() + Send>>;

/// Between turns the thread has every signal blocked. It makes few system calls of its own, even
/// as it exits, because its fibre may have given it a seccomp filter.
pub(crate) struct PinnedThread {
    orders: Arc<Handover<Order>>,
    /// Whoever joins the thread also frees its signal stack.
    running: Lock<Option<(JoinHandle, Arc<SignalStack>)>>,
}

impl PinnedThread {
    /// Starts a thread with the caller's present rights, affinity and priority.
    pub(crate) fn start() -> Result<Self, StartError> {
        let refusal = |errno: Errno| {
            StartErrorKind::OutOfThreads
                .error(format!("no OS thread could be started for it: {errno}; {THREAD_LIMITS}"))
        };
        let (orders, signal_stack) =
            (Handover::<Order>::new(), Arc::new(SignalStack::new().map_err(refusal)?));
        let (own_orders, own_stack, inherited) =
            (orders.clone(), signal_stack.clone(), rights::own());
        let body = move || {
            rights::inherit(inherited);
            // SAFETY: `stop` keeps the stack until the thread has exited.
            unsafe { own_stack.install() };
            while let Some(turn) = own_orders.take() {
                turn();
            }
        };
        let handle = thread::spawn_joinable(c"fibreloom-pin", body).map_err(refusal)?;
        Ok(Self { orders, running: Lock::new(Some((handle, signal_stack))) })
    }

    /// Has the thread call `turn`. The turn before must have begun.
    pub(crate) fn run(&self, turn: impl FnOnce() + Send + 'static) {
        self.orders.put(Some(Box::new(turn)));
    }

    /// Waits until the thread has exited. Until then the kernel may write to the fibre's
    /// thread-locals, as it does for `rseq`.
    pub(crate) fn stop(&self) {
        let running = self.running.lock().take();
        if let Some((handle, _signal_stack)) = running {
            self.orders.put(None);
            handle.join();
        }
    }
}
