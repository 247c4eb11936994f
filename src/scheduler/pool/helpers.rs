//! Queues of calls that may block, served by as many pool threads as it turns out to take.
//!
//! Each kind of call has its own, so slow name look-ups never hold up file I/O. It starts with few
//! threads, and the monitor adds more only while calls queue behind slow ones.

use super::threads::lend;
use crate::scheduler::quota::Client;
use crate::scheduler::raw_task::Waker;
use crate::scheduler::tick;
use crate::sys::Lock;
use crate::sys::list::{List, Node};
use crate::sys::lock::LockGuard;
use crate::sys::moment::Moment;
use std::cell::Cell;
use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

const SLOW_CALL: Duration = Duration::from_millis(2);
/// The monitor starts these itself, and has other things to watch.
const MOST_AT_A_TIME: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Helpers {
    Files,
    Names,
    /// They run tasks that have no thread of their own.
    Unconfined,
    /// They wait for the threads of tasks that have finished, whose thread-locals may take any time to destroy.
    Exits,
    /// They stand in for the virtual threads that make the door's calls, when those cannot run.
    UserCode,
}

/// How a queue's threads grow.
struct Growth {
    client: Client,
    /// So many are started as soon as there are calls.
    at_once: usize,
    most: usize,
    /// How long no call may have been taken before more are started.
    stall: Duration,
    /// Whether they then double, as suits calls that only wait. Otherwise one is added.
    doubles: bool,
}

/// A call that lives on its caller's stack. Until `done` is set, the cells belong to the queue.
pub(in crate::scheduler) struct BorrowedCall {
    pub(in crate::scheduler) function: NonNull<dyn FnMut()>,
    pub(in crate::scheduler) waker: Cell<Option<Waker>>,
    pub(in crate::scheduler) done: AtomicBool,
}

struct Queue {
    borrowed: List<BorrowedCall>,
    owned: VecDeque<Box<dyn FnOnce() + Send>>,
    len: usize,
    threads: usize,
    /// Those of the threads that have yet to look at the queue.
    coming: usize,
    last_progress: Moment,
    /// How many calls in a row have been slow.
    slow_calls: usize,
}

static QUEUES: [Lock<Queue>; Helpers::ALL.len()] = [const {
    Lock::new(Queue {
        borrowed: List::new(),
        owned: VecDeque::new(),
        len: 0,
        threads: 0,
        coming: 0,
        last_progress: Moment(0),
        slow_calls: 0,
    })
}; _];

impl Queue {
    fn count_thread(&mut self) {
        self.threads += 1;
        self.coming += 1;
    }

    fn uncount_thread(&mut self) {
        self.threads -= 1;
        self.coming -= 1;
    }
}

impl Helpers {
    const ALL: [Self; 5] =
        [Self::Files, Self::Names, Self::Unconfined, Self::Exits, Self::UserCode];

    fn growth(self) -> Growth {
        let (client, at_once, most, stall_millis, doubles) = match self {
            Self::Files => (Client::Files, 2, 32, 5, false),
            Self::Names => (Client::Names, 2, 4096, 2, true),
            Self::Unconfined => (Client::Unconfined, 4, usize::MAX, 5, true),
            Self::Exits => (Client::Exits, 1, usize::MAX, 10, true),
            Self::UserCode => (Client::UserCode, 0, usize::MAX, 20, true),
        };
        Growth { client, at_once, most, stall: Duration::from_millis(stall_millis), doubles }
    }

    /// Queues a call, which must not unwind.
    pub(crate) fn post(self, call: impl FnOnce() + Send + 'static) {
        let call = Box::new(call);
        self.enqueue(|queue| queue.owned.push_back(call));
    }

    /// Queues a call without allocating. False if no thread is there to make it, or can be had.
    ///
    /// # Safety
    /// The node must stay in place until it is done. Its function must be fit to call on any thread,
    /// and must not unwind.
    pub(in crate::scheduler) unsafe fn post_borrowed(self, call: &Node<BorrowedCall>) -> bool {
        // SAFETY: the caller's promise.
        self.enqueue(|queue| unsafe { queue.borrowed.push(call) })
    }

    fn enqueue(self, push: impl FnOnce(&mut Queue)) -> bool {
        let mut queue = QUEUES[self as usize].lock();
        if queue.len == 0 {
            queue.last_progress = tick::coarse_now();
        }
        push(&mut queue);
        queue.len += 1;
        let widens = queue.threads < self.growth().at_once;
        if widens {
            queue.count_thread();
        }
        drop(queue);
        let is_served = !widens || self.start_thread();
        tick::notice_activity();
        is_served || QUEUES[self as usize].lock().threads > 0
    }

    /// For a thread that has been counted already.
    fn start_thread(self) -> bool {
        let serve = |index: usize| Self::ALL[index].serve();
        let started = lend(self.growth().client, serve, self as usize);
        if !started {
            QUEUES[self as usize].lock().uncount_thread();
        }
        started
    }

    fn serve(self) {
        let mut began = None;
        loop {
            let (mut queue, now) = (QUEUES[self as usize].lock(), Moment::now());
            match began.replace(now) {
                None => queue.coming -= 1,
                Some(began) if now.since(began) >= SLOW_CALL => queue.slow_calls += 1,
                Some(_) => queue.slow_calls = 0,
            }
            if queue.len == 0 {
                queue.threads -= 1;
                return;
            }
            make_first_call(queue, now);
        }
    }

    /// Makes the call that has waited longest, on the caller's thread. False if there is none.
    pub(in crate::scheduler) fn help_once(self) -> bool {
        let queue = QUEUES[self as usize].lock();
        (queue.len > 0).then(|| make_first_call(queue, tick::coarse_now())).is_some()
    }

    /// Whether calls wait, and no thread is there to make them.
    pub(in crate::scheduler) fn is_unserved(self) -> bool {
        let queue = QUEUES[self as usize].lock();
        queue.len > 0 && queue.threads == 0
    }

    /// True if any call waits that more threads could help.
    fn grow_if_stalled(self, now: Moment) -> bool {
        let (Growth { most, stall, doubles, .. }, mut queue) =
            (self.growth(), QUEUES[self as usize].lock());
        if queue.len == 0 || queue.threads >= most {
            return false;
        }
        // Unconfined that compute are slow too, and more threads only make them slower.
        let is_slow = (self == Self::Names || queue.threads < MOST_AT_A_TIME)
            && queue.slow_calls >= 2 * queue.threads.clamp(1, 32);
        if is_slow || now.since(queue.last_progress) >= stall {
            (queue.last_progress, queue.slow_calls) = (now, 0);
            let step = if doubles { queue.threads.clamp(1, MOST_AT_A_TIME) } else { 1 };
            // On a busy machine those of the last step may still be waiting for a CPU.
            let more = step.min(queue.len.saturating_sub(queue.coming));
            drop(queue);
            (0..more).all(|_| {
                QUEUES[self as usize].lock().count_thread();
                self.start_thread()
            });
        }
        true
    }
}

fn make_first_call(mut queue: LockGuard<'_, Queue>, now: Moment) {
    (queue.len, queue.last_progress) = (queue.len - 1, now);
    let Some(call) = queue.borrowed.pop() else {
        let call = queue.owned.pop_front().expect("a call is queued");
        drop(queue);
        return call();
    };
    drop(queue);
    // SAFETY: whoever has queued the call vouches for it.
    unsafe { make(call) };
}

/// Makes the call on a thread of its own. False if there are `most` such already, or none can be had.
///
/// # Safety
/// As for [`Helpers::post_borrowed`].
pub(in crate::scheduler) unsafe fn lend_to(call: &Node<BorrowedCall>, most: usize) -> bool {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    let serve = |call: usize| {
        // SAFETY: the address is the node's, which the caller of `lend_to` vouches for.
        unsafe { make(NonNull::new_unchecked(call as *mut _)) };
        THREADS.fetch_sub(1, Ordering::Relaxed);
    };
    let started = THREADS.fetch_add(1, Ordering::Relaxed) < most
        && lend(Client::Waits, serve, std::ptr::from_ref(call) as usize);
    THREADS.fetch_sub(usize::from(!started), Ordering::Relaxed);
    started
}

/// # Safety
/// The call must be alive until it is done, and ours alone to make.
unsafe fn make(call: NonNull<Node<BorrowedCall>>) {
    // SAFETY: the caller's promise. Setting `done` is our last touch of the node.
    let waker = unsafe {
        (*call.as_ref().function.as_ptr())();
        let waker = call.as_ref().waker.take();
        call.as_ref().done.store(true, Ordering::Release);
        waker
    };
    waker.iter().for_each(Waker::wake);
}

/// By the monitor: gives each stalled queue more threads. True if it is worth looking again.
pub(in crate::scheduler) fn grow_stalled(now: Moment) -> bool {
    Helpers::ALL.map(|helpers| helpers.grow_if_stalled(now)).contains(&true)
}
