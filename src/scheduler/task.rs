//! The record of a task.
//!
//! Who may touch which field:
//!
//! 1. `identity` and `stack_size` never change, and `state` is atomic: anyone.
//! 2. `route` changes only under `route_lock`, by the holder of the right to run. That holder may
//!    read it freely, and others under the lock.
//! 3. Every other field belongs to the holder of the right to run: the owner of the [`Runnable`], or
//!    the task's own fibre while it is being resumed.

use super::park_state::ParkState;
use super::{Reason, Route, Runnable, WaitKind};
use crate::fibre::{Fibre, Suspender, Tenant};
use crate::settings::StartError;
use crate::sys::Lock;
use crate::sys::clock::Moment;
use crate::sys::host::{self, SHARDS};
use crossbeam_utils::CachePadded;
use std::cell::{Cell, UnsafeCell};
use std::fmt;
use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

static CREATED: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
static ENDED: [CachePadded<AtomicU64>; SHARDS] =
    [const { CachePadded::new(AtomicU64::new(0)) }; SHARDS];

/// How many tasks have been created, and how many have ended.
pub(crate) fn task_counts() -> (u64, u64) {
    let ended = ENDED.iter().map(|count| count.load(Ordering::Acquire)).sum();
    (CREATED.load(Ordering::Relaxed), ended)
}

pub(super) fn count_ended() {
    ENDED[host::shard()].fetch_add(1, Ordering::Release);
}

/// What a task does. The scheduler calls `run` or `abandon`, and then `complete`, once each. None
/// of them may unwind.
pub(crate) trait Work: Send + Sync {
    /// Runs on the task's fibre.
    fn run(&self);

    /// The task has got no fibre, and never will.
    fn abandon(&self, error: StartError);

    /// The task's thread-locals are destroyed, and its stack and slots are free.
    fn complete(&self);

    /// Asks the task to stop.
    fn cancel(&self);
}

/// How reports name a task.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) id: NonZero<u64>,
    pub(crate) parent: Option<NonZero<u64>>,
    pub(crate) name: Option<Arc<str>>,
}

impl Identity {
    pub(crate) fn new(name: Option<Arc<str>>, parent: Option<NonZero<u64>>) -> Self {
        let id = NonZero::<u64>::MIN.saturating_add(CREATED.fetch_add(1, Ordering::Relaxed));
        Self { id, parent, name }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "task {} '{name}'", self.id),
            None => write!(f, "task {}", self.id),
        }
    }
}

/// Why a task last left its thread.
#[derive(Clone, Copy)]
pub(crate) struct Wait {
    pub(crate) kind: WaitKind,
    pub(crate) reason: Reason,
    pub(crate) since: Moment,
    /// Whether a timer will end it, if nothing else does.
    pub(crate) is_timed: bool,
}

/// What a fibre asks of its host when it switches out.
pub(super) enum Request {
    Park,
    Yield,
    MoveTo(Route),
}

pub(crate) struct Header {
    pub(crate) identity: Identity,
    pub(super) stack_size: usize,
    pub(super) state: ParkState,
    route_lock: Lock<()>,
    /// `None` once the task has ended, so that a `JoinHandle` keeps no dispatcher alive.
    route: UnsafeCell<Option<Route>>,
    pub(super) link: Cell<Option<Runnable>>,
    pub(super) fibre: UnsafeCell<Option<Fibre>>,
    /// Set if the task uses its host's thread-locals: which of its dispatcher's threads that is.
    pub(super) lane: Cell<Option<u32>>,
    pub(super) suspender: Cell<*const Suspender>,
    pub(super) request: Cell<Request>,
    pub(super) wait: Cell<Wait>,
    /// The task that this is the header of, from its first run on.
    pub(super) whole: Cell<Option<NonNull<Task>>>,
    /// The innermost frame of the layer above.
    pub(super) frame: Cell<*const ()>,
}

// SAFETY: the rules above give each field one user at a time. What lives on the fibre's stack may
// move between OS threads, because its thread-locals move with it or else it never moves.
unsafe impl Send for Header {}
// SAFETY: as above.
unsafe impl Sync for Header {}

impl Header {
    /// # Safety
    /// The caller must hold the right to run, and drop the reference before the route changes.
    #[inline]
    pub(super) unsafe fn route(&self) -> &Route {
        // SAFETY: rule 2.
        unsafe { &*self.route.get() }.as_ref().expect("the task has not ended")
    }

    /// # Safety
    /// The caller must hold the right to run, with no reference to the route alive.
    pub(super) unsafe fn replace_route(&self, route: Option<Route>) -> Route {
        let _locked = self.route_lock.lock();
        // SAFETY: rule 2.
        unsafe { self.route.get().replace(route) }.expect("the task has not ended")
    }

    /// The task's dispatcher, for anyone who asks.
    pub(crate) fn current_route(&self) -> Option<Route> {
        let _locked = self.route_lock.lock();
        // SAFETY: rule 2.
        unsafe { &*self.route.get() }.clone()
    }

    /// Every task that has a stack.
    pub(crate) fn all_started() -> Vec<TaskRef> {
        let mut tasks = Vec::new();
        crate::fibre::for_each_tenant(|tenant| {
            let header = (tenant as &dyn std::any::Any).downcast_ref::<Self>();
            // SAFETY: a tenant keeps its fibre while it is shown.
            tasks.extend(header.map(|header| unsafe { header.to_task_ref() }));
        });
        tasks
    }

    /// # Safety
    /// The task must have a fibre, and keep it until this returns.
    #[inline]
    pub(super) unsafe fn to_task_ref(&self) -> TaskRef {
        let whole = self.whole.get().expect("the task has run").as_ptr().cast_const();
        // SAFETY: `whole` is written once, before the fibre exists. It comes from an `Arc`, which
        // the right to run keeps alive.
        unsafe {
            Arc::increment_strong_count(whole);
            Arc::from_raw(whole)
        }
    }
}

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.identity.fmt(f)
    }
}

impl Tenant for Header {}

/// A task and its work, in one allocation.
pub(crate) struct Task<W: ?Sized = dyn Work> {
    pub(crate) header: Header,
    pub(crate) work: W,
}

pub(crate) type TaskRef = Arc<Task>;

impl<W: Work> Task<W> {
    /// Makes a task, and the right to run it.
    ///
    /// # Safety
    /// Whatever `work` borrows must stay valid until `complete` is called, and dropping `work`
    /// after that must not use it.
    pub(crate) unsafe fn new(
        identity: Identity,
        stack_size: usize,
        route: Route,
        work: W,
    ) -> (Arc<Self>, Runnable) {
        let wait = Wait {
            kind: WaitKind::Suspending,
            reason: Reason::Yield,
            since: Moment(0),
            is_timed: false,
        };
        let header = Header {
            identity,
            stack_size,
            state: ParkState::new(),
            route_lock: Lock::new(()),
            route: UnsafeCell::new(Some(route)),
            link: Cell::new(None),
            fibre: UnsafeCell::new(None),
            lane: Cell::new(None),
            suspender: Cell::new(ptr::null()),
            request: Cell::new(Request::Park),
            wait: Cell::new(wait),
            whole: Cell::new(None),
            frame: Cell::new(ptr::null()),
        };
        let task = Arc::new(Self { header, work });
        let erased: Arc<Task<dyn Work + '_>> = task.clone();
        // SAFETY: only the lifetime changes, as the caller allows. The task is new, so this is the
        // first right to run it.
        (task, unsafe {
            Runnable::new(std::mem::transmute::<Arc<Task<dyn Work + '_>>, TaskRef>(erased))
        })
    }
}
