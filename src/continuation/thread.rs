//! A task that is an OS thread. It runs only while it has the *resumer*.
//!
//! ```text
//!  waiting --pass: a turn is left in the resumer--> running --suspend: the turn's `then` is called--> waiting
//!                                                    '--the entry returns: likewise--> exiting --join--> gone
//! ```
//!
//! `then` gives the right to run away, so the next turn may be left before it has returned. Each
//! task gets a new thread, since only that has fresh thread-locals.

use super::coroutine::Entry;
use super::in_place;
use super::owners::Listing;
use crate::fibre::{self, StackOwner, Step};
use crate::signal::main_mask;
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::handover::Handover;
use crate::sys::thread::THREAD_LIMITS;
use crate::sys::{Lock, gate, mapping_limit};
use crate::thread_state::{baseline, rights};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::{ptr, thread};

static ALIVE: AtomicUsize = AtomicUsize::new(0);
static MOST_ALIVE: AtomicUsize = AtomicUsize::new(0);

/// On Linux each thread takes four mappings, and `std` aborts if it cannot have the last two.
static CEILING: LazyLock<usize> =
    LazyLock::new(|| mapping_limit().map_or(usize::MAX, |mappings| mappings / 5));

/// How many there are, the most that there have been, and the most that there may be.
pub(crate) fn stats() -> (usize, usize, usize) {
    (ALIVE.load(Ordering::Relaxed), MOST_ALIVE.load(Ordering::Relaxed), *CEILING)
}

/// A value that only one of two threads uses at a time.
struct HandedOver<T>(T);

// SAFETY: each use says why its value may cross.
unsafe impl<T> Send for HandedOver<T> {}

impl<T> HandedOver<T> {
    fn into_inner(self) -> T {
        self.0
    }
}

type Then = Box<dyn FnOnce(Step) + Send>;

struct TurnStart {
    then: Then,
    /// Null, or that of a host which is blocked until `then` is called.
    in_place_queue: HandedOver<*const ()>,
}

/// Gives a thread its turns. Only the holder of the right to run its task may use it.
pub(crate) struct Resumer(Arc<Handover<TurnStart>>);

impl Resumer {
    /// Starts a turn. At its end the thread calls `then` with the gate closed, and after the last
    /// one it exits.
    pub(crate) fn pass(self, then: impl FnOnce(Step) + Send + 'static) {
        self.0.put(TurnStart { then: Box::new(then), in_place_queue: HandedOver(ptr::null()) });
    }
}

/// Dropping one that has finished waits until its thread-locals are destroyed.
pub(crate) struct TaskThread {
    turns: Arc<Handover<TurnStart>>,
    has_finished: Arc<Lock<bool>>,
    thread: Option<thread::JoinHandle<()>>,
    _listing: Listing,
}

impl TaskThread {
    /// # Safety
    /// `owner`, and all that `entry` borrows, must outlive it. `entry` must not unwind, and must be
    /// fit to run on another thread.
    pub(super) unsafe fn new(
        stack_size: usize,
        owner: &dyn StackOwner,
        entry: Entry<'_>,
    ) -> Result<Self, StartError> {
        let _closed = gate::close();
        let refusal = |why: String| {
            StartErrorKind::OutOfThreads.error(format!("no thread could be started for it: {why}"))
        };
        if !fibre::has_room_for_stacks(stack_size, || ALIVE.load(Ordering::Relaxed) * stack_size) {
            return Err(refusal("the limit is the address space (RLIMIT_AS, `ulimit -v`)".into()));
        }
        let more = |alive: usize| (alive < *CEILING).then_some(alive + 1);
        let before =
            ALIVE.fetch_update(Ordering::Relaxed, Ordering::Relaxed, more).map_err(|alive| {
                refusal(format!(
                    "{alive} tasks have one each, which is all that vm.max_map_count allows"
                ))
            })?;
        let (turns, has_finished) = (Handover::new(), Arc::new(Lock::new(false)));
        let mut builder = thread::Builder::new().stack_size(stack_size);
        if let Some(name) = owner.name().filter(|name| !name.contains('\0')) {
            builder = builder.name(name.into());
        }
        let inherited = rights::own();
        let (entry, own_turns, own_flag) = (HandedOver(entry), turns.clone(), has_finished.clone());
        // SAFETY: what `entry` borrows outlives this value, and the thread uses `entry` only in its
        // turns.
        let thread = unsafe {
            builder.spawn_unchecked(move || {
                rights::inherit(inherited);
                live(&own_turns, &own_flag, entry.into_inner());
            })
        };
        let thread = Some(thread.map_err(|error| {
            ALIVE.fetch_sub(1, Ordering::Relaxed);
            refusal(format!("{error}; {THREAD_LIMITS}"))
        })?);
        MOST_ALIVE.fetch_max(before + 1, Ordering::Relaxed);
        Ok(Self {
            turns,
            has_finished,
            thread,
            // SAFETY: `owner` outlives this value.
            _listing: unsafe { Listing::new(owner, stack_size) },
        })
    }

    pub(super) fn resumer(&self) -> Resumer {
        Resumer(self.turns.clone())
    }

    /// Blocks the caller's OS thread for one turn.
    #[cold]
    pub(super) fn resume(&mut self) -> Step {
        let ending = Handover::new();
        let host = ending.clone();
        self.turns.put(TurnStart {
            then: Box::new(move |step| host.put(step)),
            in_place_queue: HandedOver(in_place::queue()),
        });
        ending.take()
    }
}

impl Drop for TaskThread {
    fn drop(&mut self) {
        let has_finished = *self.has_finished.lock();
        if let Some(thread) = self.thread.take().filter(|_| has_finished) {
            // With the gate closed the join cannot park a host that is itself a task.
            let _closed = gate::close();
            let _ = thread.join();
            ALIVE.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

fn live(turns: &Handover<TurnStart>, has_finished: &Lock<bool>, entry: Entry<'_>) {
    let then = Cell::new(None::<Then>);
    let begin_turn = || {
        let turn = turns.take();
        in_place::replace_queue(turn.in_place_queue.into_inner());
        then.set(Some(turn.then));
    };
    let end_turn = |step| {
        let _closed = gate::close();
        in_place::replace_queue(ptr::null());
        then.take().expect("a turn is under way")(step);
    };
    baseline::apply();
    main_mask::give_to_caller();
    begin_turn();
    entry(&|| {
        end_turn(Step::Suspended);
        begin_turn();
    });
    *has_finished.lock() = true;
    end_turn(Step::Finished);
}
