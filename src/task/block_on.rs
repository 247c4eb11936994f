//! Waiting for a future.

use super::Cancelled;
use super::cancel::suspend::suspend_until;
use crate::scheduler::{Deadline, Parker, Reason, Waker};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake};

struct Signal {
    woken: AtomicBool,
    waker: Waker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.waker.wake();
    }
}

/// Polls a future to its end, suspending the task whenever it is pending.
///
/// A future that needs its own runtime's timers or sockets still needs that runtime: enter its
/// context first, or spawn the future there and wait for its handle here.
///
/// ```
/// assert_eq!(fibreloom::block_on(async { 6 * 7 }), Ok(42));
/// ```
///
/// # Errors
/// If the caller is cancelled while the future is pending, which drops the future.
pub fn block_on<F: IntoFuture>(future: F) -> Result<F::Output, Cancelled> {
    let parker = Parker::suspending(Reason::Future);
    let signal = Arc::new(Signal { woken: AtomicBool::new(false), waker: parker.waker() });
    let waker = signal.clone().into();
    let mut future = pin!(future.into_future());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(output);
        }
        if signal.woken.swap(false, Ordering::Acquire) {
            // It has woken itself, which is how a future yields.
            crate::task::yield_now()?;
        } else {
            suspend_until(&parker, Deadline::NEVER, || {
                signal.woken.swap(false, Ordering::Acquire)
            })?;
        }
    }
}
