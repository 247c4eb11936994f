//! An OS thread's side of signals: whose mask it has, and the one signal that it has deferred.
//!
//! Only that thread and its handlers touch this state, so compiler fences order it.

use super::inbox::TaskSignals;
use super::info::{DEFERRABLE, FAULTS, Info, PROFILING, WRITE_FAILURES};
use super::{action, main_mask};
use crate::arch;
use crate::sys::{deferral, gate, host, kernel, safe_point};
use crate::thread_state::kernel::SignalMask;
use std::cell::Cell;
use std::num::NonZero;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

pub(super) struct Host {
    /// The task whose turn it is.
    guest: Cell<*const TaskSignals>,
    /// Whether the thread is the runtime's. It then has no mask of its own, and keeps the last
    /// task's until the next one needs another.
    serves_tasks: Cell<bool>,
    /// The kernel's mask, if we know it.
    mask: Cell<Option<SignalMask>>,
    /// The mask that [`Host::set_mask`] is about to put into effect.
    next_mask: Cell<SignalMask>,
    is_changing_mask: Cell<bool>,
    has_deferred: Cell<bool>,
    deferred: Cell<Deferred>,
    /// The signals that the guest may have made pending here, and that must go with it.
    raised: Cell<SignalMask>,
    /// The signals that have been put back for this thread, and are blocked until someone can run
    /// their handlers.
    put_back: Cell<SignalMask>,
    /// Whether a task that has left may have had a write fail, unseen, with that signal blocked.
    may_have_strays: Cell<bool>,
    /// The contested signals, as this thread last saw them.
    contested: Cell<SignalMask>,
    thread_id: Cell<Option<NonZero<u32>>>,
}

/// A signal that has struck inside the runtime.
#[derive(Clone, Copy)]
pub(super) struct Deferred {
    pub(super) info: Info,
    /// The mask that has let the signal in, to which its handler's is added.
    pub(super) mask_before: SignalMask,
    /// The mask to go on with afterwards. It differs if a call such as `ppoll` has ended since.
    pub(super) mask_after: SignalMask,
}

thread_local! {
    static HOST: Host = const {
        Host {
            guest: Cell::new(ptr::null()),
            serves_tasks: Cell::new(false),
            mask: Cell::new(None),
            next_mask: Cell::new(SignalMask::EMPTY),
            is_changing_mask: Cell::new(false),
            has_deferred: Cell::new(false),
            deferred: Cell::new(Deferred { info: Info::NONE, mask_before: SignalMask::EMPTY, mask_after: SignalMask::EMPTY }),
            raised: Cell::new(SignalMask::EMPTY),
            put_back: Cell::new(SignalMask::EMPTY),
            may_have_strays: Cell::new(false),
            contested: Cell::new(SignalMask::EMPTY),
            thread_id: Cell::new(None),
        }
    };
}

/// Shows `f` the state of the calling OS thread. No handler runs when it returns.
#[inline(always)]
pub(super) fn with_host<R>(f: impl FnOnce(&Host) -> R) -> R {
    let was_disabled = safe_point::set_disabled(true);
    let result = match host::home() {
        // SAFETY: the variable has a constant initialiser, and we stay on this thread.
        Some(home) => f(unsafe { &*host::address_in(&HOST, home) }),
        None => HOST.with(f),
    };
    safe_point::set_disabled(was_disabled);
    result
}

impl Host {
    fn guest(&self) -> Option<&TaskSignals> {
        // SAFETY: a task outlives its turn.
        unsafe { self.guest.get().as_ref() }
    }

    /// Whether this is one of the runtime's threads, and runs no task.
    #[inline]
    pub(super) fn is_between_turns(&self) -> bool {
        self.serves_tasks.get() && self.guest.get().is_null()
    }

    fn thread_id(&self) -> NonZero<u32> {
        let id = self.thread_id.get().or_else(|| NonZero::new(kernel::thread_id()));
        self.thread_id.set(id);
        id.expect("a thread's id is not zero")
    }

    #[inline]
    pub(super) fn deferred(&self) -> Option<Deferred> {
        compiler_fence(SeqCst);
        let has_deferred = self.has_deferred.get();
        compiler_fence(SeqCst);
        has_deferred.then(|| self.deferred.get())
    }

    /// The kernel goes on blocking every other signal, until the caller sets a mask.
    #[inline]
    pub(super) fn take_deferred(&self) -> Option<Deferred> {
        let deferred = self.deferred()?;
        self.has_deferred.set(false);
        self.mask.set(None);
        Some(deferred)
    }

    /// The trampoline calls this to defer a signal that has come under `mask`. It returns the mask
    /// to go on with.
    pub(super) fn defer(&self, info: Info, mask: SignalMask) -> SignalMask {
        let real_mask = if self.is_changing_mask.get() { self.next_mask.get() } else { mask };
        self.mask.set(None);
        if self.is_changing_mask.get() && real_mask.has(info.signal()) {
            return self.put_back(info, mask);
        }
        if self.has_deferred.get() {
            // `set_mask` has let this one in, just as the first was deferred.
            return self.put_back(info, mask | DEFERRABLE);
        }
        self.deferred.set(Deferred { info, mask_before: real_mask, mask_after: real_mask });
        self.has_deferred.set(true);
        deferral::IS_DUE.with(|is_due| is_due.store(true, Relaxed));
        if let Some(guest) = self.guest() {
            guest.flag_deferred_work();
        }
        mask | DEFERRABLE
    }

    /// The trampoline calls this for a signal that nobody here can take now. It returns the mask to
    /// go on with.
    pub(super) fn put_back(&self, info: Info, mask: SignalMask) -> SignalMask {
        let signal = SignalMask::of(&[info.signal()]);
        info.put_back();
        if info.is_for_thread() {
            self.put_back.set(self.put_back.get() | signal);
        }
        self.mask.set(None);
        mask | signal
    }

    pub(super) fn forget_mask(&self) {
        self.mask.set(None);
    }

    /// The mask of a task that has none of its own.
    fn followed(&self, outer: Option<&Outer>) -> SignalMask {
        outer
            .filter(|_| !self.is_between_turns())
            .map_or_else(main_mask::followed, |outer| outer.mask)
    }

    /// The mask as the program sees it.
    fn read_mask(&self) -> SignalMask {
        let kernels = SignalMask::current();
        self.deferred().map_or(kernels, |deferred| deferred.mask_after)
    }

    #[cold]
    fn set_mask(&self, mask: SignalMask) {
        self.begin_to_set_mask(mask);
        self.finish_setting_mask();
    }

    #[inline]
    fn begin_to_set_mask(&self, mask: SignalMask) {
        self.next_mask.set(mask);
        compiler_fence(SeqCst);
        self.is_changing_mask.set(true);
        compiler_fence(SeqCst);
    }

    #[inline]
    fn finish_setting_mask(&self) {
        compiler_fence(SeqCst);
        if self.mask.get() != Some(self.next_mask.get()) {
            self.tell_kernel(self.next_mask.get());
        }
        compiler_fence(SeqCst);
        self.is_changing_mask.set(false);
    }

    #[cold]
    fn tell_kernel(&self, mask: SignalMask) {
        if let Some(deferred) = self.deferred() {
            return self.deferred.set(Deferred { mask_after: mask, ..deferred });
        }
        self.mask.set(Some(mask));
        compiler_fence(SeqCst);
        mask.apply(libc::SIG_SETMASK);
    }

    /// Discards a `SIGPIPE` that a task has left behind, before another task lets it in.
    #[cold]
    fn discard_strays(&self) {
        self.may_have_strays.set(false);
        Info::take_own(WRITE_FAILURES, |_| {});
    }
}

/// One turn of a task on this OS thread.
pub(crate) struct Turn {
    /// The mask that the task has begun with.
    mask: SignalMask,
    /// `None` if the host is one of the runtime's loops, which needs nothing back.
    outer: Option<Outer>,
}

/// The signal state of a host that is a user's thread, or a task itself.
struct Outer {
    mask: SignalMask,
    guest: *const TaskSignals,
    raised: SignalMask,
    _closed: gate::Closed,
}

/// The state in the TLS block in effect. It is the OS thread's if that serves tasks.
#[inline(always)]
fn in_own_block<'a>() -> &'a Host {
    // SAFETY: the block outlasts its use, and the variable has no destructor.
    unsafe { &*HOST.with(ptr::from_ref) }
}

impl Turn {
    /// Gives the kernel the task's mask and its pending signals.
    #[inline(always)]
    pub(crate) fn begin(task: &TaskSignals) -> Self {
        let host = in_own_block();
        if !host.is_between_turns() || !gate::is_closed() {
            return Self::begin_nested(task);
        }
        let mask = task.own_mask().unwrap_or_else(main_mask::followed);
        if host.mask.get() == Some(mask) && !task.is_pthread() && !task.has_pending.load(Relaxed) {
            host.guest.set(task);
            compiler_fence(SeqCst);
            // A signal that has been put back just now has changed the mask.
            if host.mask.get().is_some() {
                return Self { mask, outer: None };
            }
        }
        admit(host, task, mask);
        Self { mask, outer: None }
    }

    #[cold]
    fn begin_nested(task: &TaskSignals) -> Self {
        let closed = gate::close();
        with_host(|host| {
            let (guest, raised) = (host.guest.get(), host.raised.replace(SignalMask::EMPTY));
            let outer = Outer { mask: host.read_mask(), guest, raised, _closed: closed };
            host.mask.set(Some(outer.mask).filter(|_| host.deferred().is_none()));
            let mask = task.own_mask().unwrap_or_else(|| host.followed(Some(&outer)));
            admit(host, task, mask);
            Self { mask, outer: Some(outer) }
        })
    }

    /// Takes the task's mask and its pending signals back. It returns true if the task must be
    /// woken, because it may not have seen a signal.
    #[inline(always)]
    pub(crate) fn end(self, task: &TaskSignals, has_finished: bool) -> bool {
        let host = in_own_block();
        let is_plain =
            self.outer.is_none() && !task.keeps_own_mask() && !self.mask.overlaps(WRITE_FAILURES);
        if is_plain && host.mask.get() == Some(self.mask) && host.raised.get() == SignalMask::EMPTY
        {
            host.guest.set(ptr::null());
            if host.deferred().is_none() {
                return false;
            }
        }
        self.end_with_state(task, has_finished)
    }

    #[inline(never)]
    fn end_with_state(self, task: &TaskSignals, has_finished: bool) -> bool {
        with_host(|host| self.take_state_back(host, task, has_finished))
    }

    fn take_state_back(&self, host: &Host, task: &TaskSignals, has_finished: bool) -> bool {
        let (outer, mut inbox) = (self.outer.as_ref(), task.inbox.lock());
        inbox.host = None;
        let mut pending =
            host.raised.replace(outer.map_or(SignalMask::EMPTY, |outer| outer.raised))
                | SignalMask(std::mem::take(&mut inbox.sent));
        let is_known = host.mask.get().is_some();
        let mut mask = host.mask.get().unwrap_or_else(|| {
            let mask = host.read_mask();
            host.mask.set(Some(mask));
            mask
        });
        if mask.overlaps(WRITE_FAILURES) {
            host.may_have_strays.set(host.serves_tasks.get());
            if !is_known || has_failed_to_write(task) {
                pending = pending | SignalMask(mask.0 & WRITE_FAILURES.0);
            }
        }
        if has_finished && !task.is_pthread() {
            // Its senders knew only this OS thread. What the task has not blocked is for the next.
            pending = SignalMask(pending.0 & mask.0);
        }
        // A signal that comes between turns is put back, and so loses its place in the queue.
        let in_order = SignalMask(action::real_time_handlers().0 & main_mask::mask().0);
        if (pending | in_order).without(mask) != SignalMask::EMPTY {
            (DEFERRABLE | FAULTS).apply(libc::SIG_BLOCK);
            host.mask.set(None);
        }
        host.guest.set(outer.map_or(ptr::null(), |outer| outer.guest));

        let mut is_due = false;
        if let Some(Deferred { info, mask_after, .. }) = host.take_deferred() {
            mask = mask_after;
            if !has_finished {
                is_due = inbox.add(info).is_ok();
            } else if !task.is_pthread()
                || !info.is_for_thread() && !WRITE_FAILURES.has(info.signal())
            {
                host.put_back(info, mask);
            }
        }
        if pending != SignalMask::EMPTY {
            let _no_discard = action::lock_pending();
            Info::take_own(pending, |info| {
                is_due |= inbox.add(info).is_ok() && !mask.has(info.signal())
            });
        }
        // Some waits cannot take a signal. Waking them every time would make the task spin.
        let must_wake = is_due && !task.was_woken.load(Relaxed);
        task.was_woken.store(is_due, Relaxed);
        if has_finished {
            inbox.drain(|_| {});
            task.block.store(ptr::null_mut(), Relaxed);
        }
        task.has_pending.store(!inbox.is_empty(), Relaxed);
        drop(inbox);

        let followed = host.followed(outer);
        let follows = !task.keeps_own_mask()
            && (mask == followed || mask == self.mask && task.own_mask().is_none());
        task.set_mask((!follows && !has_finished).then_some(mask));
        if let Some(outer) = outer {
            host.set_mask(outer.mask);
        }
        // A signal for the process may have found the task's old mask, and passed it over.
        must_wake || self.mask.without(mask).overlaps(main_mask::contested())
    }
}

#[inline(never)]
fn admit(host: &Host, task: &TaskSignals, mask: SignalMask) {
    if host.may_have_strays.get() && !mask.has(libc::SIGPIPE) {
        host.discard_strays();
    }
    // A signal from the last turn must be pending again before a later one is let in.
    let has_pending = task.has_pending.load(Relaxed);
    host.begin_to_set_mask(if has_pending { DEFERRABLE | FAULTS } else { mask });
    host.guest.set(task);
    host.finish_setting_mask();
    if task.is_pthread() || has_pending {
        open_inbox(host, task);
        if host.mask.get() != Some(mask) {
            host.set_mask(mask);
        }
    }
}

/// Lets senders reach a virtual pthread through this OS thread, and gives the kernel what is
/// pending. The caller must set the task's mask afterwards.
fn open_inbox(host: &Host, task: &TaskSignals) {
    let mut inbox = task.inbox.lock();
    inbox.host = Some(host.thread_id());
    if !inbox.is_empty() {
        // The kernel chooses among them, once it has them all.
        (DEFERRABLE | FAULTS).apply(libc::SIG_BLOCK);
        host.mask.set(None);
        let (mut raised, _no_discard) = (host.raised.get(), action::lock_pending());
        inbox.drain(|info| {
            raised = raised | SignalMask::of(&[info.signal()]);
            let _ = info.send_to(host.thread_id().get());
        });
        host.raised.set(raised);
    }
}

/// Whether the task's `errno` is that of a write which has raised a signal, as inside stdio.
fn has_failed_to_write(task: &TaskSignals) -> bool {
    let block = task.block.load(Relaxed);
    // SAFETY: `errno` is at the same place in every block, and the task's is not in use now.
    !block.is_null()
        && unsafe {
            let offset =
                libc::__errno_location().addr().wrapping_sub(arch::thread_pointer().addr());
            matches!(
                block.wrapping_add(offset).cast::<libc::c_int>().read(),
                libc::EPIPE | libc::EFBIG
            )
        }
}

/// Makes the caller a thread that only serves tasks, and blocks every signal that is not its own.
/// Call it again before work that takes long and is no task's turn.
pub(crate) fn serve_tasks() {
    with_host(|host| {
        host.serves_tasks.set(true);
        host.may_have_strays.set(true);
        host.set_mask(DEFERRABLE.without(PROFILING) | host.put_back.get());
    });
}

/// A thread that serves tasks calls this before it sleeps, with no lock held. It runs the handlers
/// of the signals that were sent to the thread itself, and blocks the contested ones.
#[inline]
pub(crate) fn before_sleep() {
    with_host(|host| {
        let contested = main_mask::contested();
        if host.put_back.get() | contested != SignalMask::EMPTY {
            prepare_to_sleep(host, contested);
        }
    });
}

#[inline(never)]
fn prepare_to_sleep(host: &Host, contested: SignalMask) {
    let put_back = host.put_back.replace(SignalMask::EMPTY);
    if SignalMask(put_back.0 & host.mask.get().map_or(u64::MAX, |mask| mask.0)) != SignalMask::EMPTY
    {
        let mask = host.read_mask();
        host.set_mask(DEFERRABLE);
        host.serves_tasks.set(false);
        gate::opened(|| put_back.apply(libc::SIG_UNBLOCK));
        host.serves_tasks.set(true);
        host.mask.set(None);
        host.set_mask(mask.without(put_back) | contested);
    }
    host.set_mask(host.mask.get().unwrap_or_else(|| host.read_mask()) | contested);
    if host.contested.replace(contested) != contested {
        main_mask::count_follower(contested);
    }
}

/// Call this when the caller may have changed its mask, or is about to.
#[inline]
pub(crate) fn note_mask_change() {
    with_host(Host::forget_mask);
    deferral::check();
}

/// Call this when the caller may have sent itself a signal that it has blocked.
pub(crate) fn note_raised(signals: SignalMask) {
    with_host(|host| {
        if host.guest().is_some() {
            host.raised.set(host.raised.get() | signals);
        }
    });
    deferral::check();
}

/// Call this when one of the caller's writes has failed in a way that raises a signal.
pub(crate) fn note_write_failure() {
    note_raised(WRITE_FAILURES);
}

/// A helper calls this after such a write. It takes the signal, which is meant for the task.
pub(crate) fn take_write_failure() -> Option<libc::c_int> {
    let mut signal = None;
    Info::take_own(WRITE_FAILURES, |info| signal = Some(info.signal()));
    signal
}

/// The kernel's id for the calling OS thread, without a system call.
#[inline]
pub(crate) fn thread_id() -> u32 {
    with_host(Host::thread_id).get()
}

/// The caller's mask, as the program has set it.
pub(crate) fn mask() -> SignalMask {
    with_host(Host::read_mask)
}

/// Sets the caller's mask from inside a shim that may park, and returns the one before.
pub(crate) fn replace_mask(mask: SignalMask) -> SignalMask {
    with_host(|host| {
        let before = host.read_mask();
        host.mask.set(None);
        host.set_mask(SignalMask(mask.0 & (DEFERRABLE | FAULTS).0));
        before
    })
}

/// The signal that the caller has yet to handle.
#[inline]
pub(crate) fn deferred_signal() -> Option<libc::c_int> {
    if !deferral::is_due() {
        return None;
    }
    with_host(Host::deferred).map(|deferred| deferred.info.signal())
}
