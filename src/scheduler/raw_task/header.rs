//! The record of a task, and [`Dispatch`], its one way back to the dispatcher that it is on.
//!
//! Who may touch which field:
//!
//! 1. `identity` and `stack_size` never change, and the atomic fields are anyone's.
//! 2. `route` changes only under `route_lock`, by the holder of the right to run. That holder may
//!    read it freely, and others under the lock.
//! 3. Every other field belongs to the holder of the right to run: the owner of the [`Runnable`],
//!    or the task's own fibre while it is being resumed.

use super::cpu_usage::CpuUsage;
use super::identity::Identity;
use super::park_state::ParkState;
use super::party::AwaitedCell;
use super::pin::Pin;
use super::ready_wait::ReadyWait;
use super::reason::{Note, Reason, Wait, WaitKind};
use super::recording::Turn;
use super::work::Work;
use crate::continuation::{self, Continuation, Suspender};
use crate::fibre::{PinnedThread, StackOwner};
use crate::scheduler::quota::Client;
use crate::scheduler::run_queue::{Class, Fifo, Link, Linked};
use crate::signal::TaskSignals;
use crate::sys::{Lock, moment::Moment};
use crate::thread_state::remembered::Remembered;
use std::any::Any;
use std::cell::{Cell, UnsafeCell};
use std::fmt;
use std::mem::offset_of;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// What a fibre asks of its host when it switches out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Park,
    Yield,
    /// Like `Yield`, but the task has not asked for it.
    Preempt,
    /// Queue the task again, for the thread that it has just been pinned to.
    Pin,
    /// Move the task to its `destination`.
    Move,
}

pub(crate) struct Header {
    pub(crate) identity: Identity,
    pub(super) stack_size: usize,
    pub(super) state: ParkState,
    pub(crate) remembered: Lock<Remembered>,
    pub(crate) signals: TaskSignals,
    /// Only the task itself sets this.
    pub(in crate::scheduler) pin: OnceLock<Box<Pin>>,
    route_lock: Lock<()>,
    /// `None` once the task has ended, so that a `JoinHandle` keeps no dispatcher alive.
    route: UnsafeCell<Option<Route>>,
    pub(super) link: Link<Runnable>,
    /// These three are for a [`DispatchQueue`](crate::scheduler::raw_task::DispatchQueue).
    pub(super) previous: Cell<Option<NonNull<Header>>>,
    pub(super) queue_id: AtomicU64,
    pub(super) withdrawal: AtomicU8,
    pub(super) class: Cell<Class>,
    pub(crate) cpu_usage: CpuUsage,
    pub(in crate::scheduler) ready_wait: ReadyWait,
    /// Its place in the queue of the compute processors.
    pub(super) fair_time: Cell<u64>,
    /// For the stall hook: the nanoseconds that it has run since it last gave way by itself.
    pub(in crate::scheduler) run_before_preemption: Cell<u64>,
    pub(super) continuation: UnsafeCell<Option<Continuation>>,
    /// A *confined* task uses its host's thread-locals, and so must stay on that thread. This is
    /// the thread's index in its dispatcher.
    pub(super) confined_to: Cell<Option<u32>>,
    pub(super) suspender: Cell<*const Suspender<'static>>,
    pub(super) request: Cell<Request>,
    /// This is not a field of `Request::Move`, because each switch would then have to drop the last
    /// request.
    pub(super) destination: Cell<Option<Route>>,
    pub(super) wait: Cell<Wait>,
    /// What that wait is for, if its reason has an address.
    pub(super) waited_address: Cell<usize>,
    pub(crate) awaited: AwaitedCell,
    /// Only a task that has lived during a trace has this.
    pub(super) traced_turn: OnceLock<Box<Lock<Turn>>>,
    /// The task that this is the header of, from its first run on.
    pub(super) whole: Cell<Option<NonNull<Task>>>,
    /// The task's innermost `task::Frame`, whose type this layer does not know.
    pub(super) frame: Cell<*const ()>,
}

// SAFETY: the rules above give each field one user at a time. What lives on the fibre's stack may
// move between OS threads, because its thread-locals move with it or else it never moves.
unsafe impl Send for Header {}
// SAFETY: as above.
unsafe impl Sync for Header {}

impl Header {
    /// Where the gdb script finds what it shows of a task. It lists these in the same order.
    pub(crate) const LAYOUT: [usize; 11] = [
        offset_of!(Self, identity.id),
        offset_of!(Self, identity.name),
        offset_of!(Self, state),
        offset_of!(Self, cpu_usage) + CpuUsage::TURN_OFFSET,
        offset_of!(Self, wait) + offset_of!(Wait, kind),
        offset_of!(Self, wait) + offset_of!(Wait, reason),
        offset_of!(Self, waited_address),
        offset_of!(Self, awaited),
        offset_of!(Self, continuation),
        size_of::<Option<Continuation>>(),
        size_of::<Self>(),
    ];

    #[inline]
    fn new(identity: Identity, stack_size: usize, route: Route) -> Self {
        let wait = Wait {
            kind: WaitKind::Suspending,
            reason: Reason::Yield,
            since: Moment(0),
            is_timed: false,
        };
        Self {
            ready_wait: ReadyWait::new(identity.id.get()),
            identity,
            stack_size,
            state: ParkState::new(),
            remembered: Lock::default(),
            signals: TaskSignals::default(),
            pin: OnceLock::new(),
            route_lock: Lock::new(()),
            route: UnsafeCell::new(Some(route)),
            link: Link::default(),
            previous: Cell::new(None),
            queue_id: AtomicU64::new(0),
            withdrawal: AtomicU8::new(0),
            class: Cell::new(Class::New),
            cpu_usage: CpuUsage::default(),
            fair_time: Cell::new(0),
            run_before_preemption: Cell::new(0),
            continuation: UnsafeCell::new(None),
            confined_to: Cell::new(None),
            suspender: Cell::new(ptr::null()),
            request: Cell::new(Request::Park),
            destination: Cell::new(None),
            wait: Cell::new(wait),
            waited_address: Cell::new(0),
            awaited: AwaitedCell::default(),
            traced_turn: OnceLock::new(),
            whole: Cell::new(None),
            frame: Cell::new(ptr::null()),
        }
    }

    /// # Safety
    /// The caller must hold the right to run, and drop the reference before the route changes.
    #[inline]
    pub(super) unsafe fn route(&self) -> &Route {
        // SAFETY: by rule 2 of this file, only the caller could change the route.
        unsafe { &*self.route.get() }.as_ref().expect("the task has not ended")
    }

    /// # Safety
    /// The caller must hold the right to run, with no reference to the route alive.
    pub(super) unsafe fn replace_route(&self, route: Option<Route>) -> Route {
        let _locked = self.route_lock.lock();
        // SAFETY: the caller holds the right to run and we hold the lock, so nobody reads the
        // route.
        unsafe { self.route.get().replace(route) }.expect("the task has not ended")
    }

    /// The task's dispatcher, for anyone who asks.
    pub(crate) fn current_route(&self) -> Option<Route> {
        let _locked = self.route_lock.lock();
        // SAFETY: the route changes only under the lock that we hold.
        unsafe { &*self.route.get() }.clone()
    }

    /// The function that has pinned the task, if one has.
    pub(crate) fn pinned_by(&self) -> Option<&'static str> {
        self.pin.get().map(|pin| pin.call)
    }

    /// Whether the task is a fibre that has had a turn of its own, and is not in one now.
    pub(crate) fn is_between_turns(&self) -> bool {
        self.cpu_usage.has_ended_a_turn() && !self.cpu_usage.is_in_turn()
    }

    /// The OS thread that is running the task's fibre, unless the task is confined.
    pub(crate) fn running_on(&self) -> Option<u32> {
        self.cpu_usage.thread()
    }

    /// The thread that the task's fibre is pinned to.
    #[inline]
    pub(in crate::scheduler) fn pinned_thread(&self) -> Option<&PinnedThread> {
        self.pin.get()?.thread.as_ref()
    }

    /// Every task that has a stack.
    pub(crate) fn all_started() -> Vec<TaskRef> {
        let mut tasks = Vec::new();
        Self::for_each_started(|_| true, |task| tasks.push(task));
        tasks
    }

    /// Passes `take` each task that has a stack and that `is_wanted`. Neither may wake a task.
    pub(crate) fn for_each_started(
        mut is_wanted: impl FnMut(&Self) -> bool,
        mut take: impl FnMut(TaskRef),
    ) {
        continuation::for_each_stack_owner(|owner| {
            if let Some(header) =
                (owner as &dyn Any).downcast_ref::<Self>().filter(|header| is_wanted(header))
            {
                // SAFETY: a stack's owner keeps its fibre while this closure runs.
                take(unsafe { header.to_task_ref() });
            }
        });
    }

    /// # Safety
    /// The task must have a fibre, and keep it until this returns.
    #[inline]
    pub(super) unsafe fn to_task_ref(&self) -> TaskRef {
        let whole = self.whole.get().expect("the task has run").as_ptr().cast_const();
        // SAFETY: `whole` is written only while the task has no stack. It comes from an `Arc`,
        // which the right to run keeps alive.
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

impl StackOwner for Header {
    fn name(&self) -> Option<&str> {
        self.identity.name.as_deref()
    }
}

/// A task and its work, in one allocation.
pub(crate) struct Task<W: ?Sized = dyn Work> {
    pub(crate) header: Header,
    pub(crate) work: W,
}

pub(crate) type TaskRef = Arc<Task>;

/// The sole right to run a task. Dropping it leaves the task unfinished for ever.
pub(crate) struct Runnable(pub(super) TaskRef);

pub(crate) type TaskQueue = Fifo<Runnable>;

// SAFETY: the link is in the task's allocation, and a task is in one queue or queue at a time.
unsafe impl Linked for Runnable {
    #[inline]
    fn link(&self) -> NonNull<Link<Self>> {
        NonNull::from(&self.0.header.link)
    }
}

impl<W: Work> Task<W> {
    /// Makes a task, and the right to run it.
    ///
    /// # Safety
    /// Whatever `work` borrows must stay valid until `complete` is called, and dropping `work`
    /// after that must not use it.
    #[inline(always)]
    pub(crate) unsafe fn new(
        identity: Identity,
        stack_size: usize,
        route: Route,
        work: W,
    ) -> (Arc<Self>, Runnable) {
        let task = Arc::new(Self { header: Header::new(identity, stack_size, route), work });
        let erased: Arc<Task<dyn Work + '_>> = task.clone();
        // SAFETY: only the lifetime changes, as the caller allows. The task is new, so this is the
        // first right to run it.
        (task, unsafe {
            Runnable(std::mem::transmute::<Arc<Task<dyn Work + '_>>, TaskRef>(erased))
        })
    }
}

/// Where in its queue a task would like to go, if the dispatcher has a choice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    /// It is new, or something that runs has woken it.
    Next,

    /// It has yielded.
    Back,
    /// Its timer is due. Queueing it wakes no carrier: whoever fires the timers does that once,
    /// afterwards.
    Due,
    /// Its descriptor is ready. As with `Due`, queueing it wakes no carrier.
    Ready,
}

/// A dispatcher, as the scheduler sees it.
///
/// Dispatchers form chains. A view, such as one from `limited_parallelism`, has a parent, and the
/// *base* at the end of the chain has the threads. Each method concerns one link only, and
/// [`Route`] walks the chain.
///
/// A task takes its slots in `dispatch`, and keeps them until it suspends, moves or ends. After a
/// blocking wait it still has them, so it goes straight to the base.
pub(crate) trait Dispatch: Any + Send + Sync {
    fn name(&self) -> String;
    fn dispatch(&self, task: Runnable, placement: Placement);

    /// Like `dispatch`, for a pool worker that is free to run the task itself. It returns the task
    /// back if the task has its slots and needs only such a worker.
    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        self.dispatch(task, Placement::Next);
        None
    }

    fn parent(&self) -> Option<&Route> {
        None
    }

    /// Frees the slot that a task has taken here.
    fn release_slot(&self) {}

    /// Takes a task out of this dispatcher's queue, if it is there and has been asked to withdraw.
    fn take_out(&self, _task: &Header) -> Option<Runnable> {
        None
    }

    /// Tells a base that one of its tasks has ended. It is called on the thread that ran the task.
    fn finished(&self, _task: &Identity) {}

    /// How a base runs its tasks.
    fn kind(&self) -> DispatchKind {
        DispatchKind::Blocking
    }

    /// A base's virtual clock, if it is a test dispatcher.
    fn virtual_clock(&self) -> Option<Arc<dyn VirtualClock>> {
        None
    }
}

impl fmt::Display for dyn Dispatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DispatchKind {
    /// A blocking call parks the task.
    Parking,
    /// A blocking call blocks the task's OS thread.
    Blocking,
    /// As `Blocking`, and the tasks run on threads that the user knows, so no task moves in or out.
    Confined,
}

/// A test dispatcher's clock, which stands in for real time in its tasks' sleeps and timeouts.
pub(crate) trait VirtualClock: Send + Sync {
    /// The virtual time since the test began.
    fn now(&self) -> Duration;
    /// Sets a timer that calls `fire` at the virtual time `at`, and gives the timer's key.
    fn set(&self, at: Duration, fire: Box<dyn FnOnce() + Send>) -> (Duration, u64);
    fn is_pending(&self, key: (Duration, u64)) -> bool;
    fn cancel(&self, key: (Duration, u64));
    /// Records that one of the test's tasks has panicked, and that nobody has joined it.
    fn report(&self, failure: String);
    /// Notes a task that may be about to run in real time, so that the clock waits for it. It is
    /// either the calling task, which is moving to another dispatcher, or a task that the caller
    /// has spawned.
    fn note_departure(&self, task: TaskRef);
    /// Whether the test's tasks also read this clock, and wait for it, in place of the system's.
    fn replaces_system_clocks(&self) -> bool;
    /// The time that stands in for the clock with this `clockid_t`, if one does.
    fn read(&self, clock: i32) -> Option<Duration>;
    /// The dispatcher of the threads that the test starts.
    fn route_for_threads(&self) -> Route;
    fn note(&self, note: Note);
}

/// A handle to a dispatcher. The built-in ones need no reference count.
#[derive(Clone)]
pub(crate) enum Route {
    Static(&'static dyn Dispatch),
    Shared(Arc<dyn Dispatch>),
}

impl Deref for Route {
    type Target = dyn Dispatch;

    #[inline]
    fn deref(&self) -> &Self::Target {
        match self {
            Self::Static(dispatch) => *dispatch,
            Self::Shared(dispatch) => &**dispatch,
        }
    }
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        ptr::addr_eq(&raw const **self, &raw const **other)
    }
}
