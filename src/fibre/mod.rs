//! Fibres: a guarded stack, a TLS block, and the switch between them and their *host*, the code
//! that resumes them. Read this file first.
//!
//! This folder knows nothing of tasks or scheduling. It may use `sys` and `thread_state`.

mod address_space;
mod allocator;
mod owner;
mod pinned_thread;
pub(crate) mod signal_frame;
mod stack;
mod support;
pub(crate) mod switching;
mod tls;

pub(crate) use address_space::{has_room_for_stacks, keep_heap_between_bursts};
pub use allocator::CarrierAlloc;
pub(crate) use owner::{Locals, OwnerPointer, StackOwner, Step, Unfit};
pub(crate) use pinned_thread::PinnedThread;
pub(crate) use stack::directory;
pub(crate) use stack::guard::{guard_after_fork, uses_write_protection};
pub(crate) use stack::overflow::{
    current_stack, has_room_to_park, if_overflowed, note_other_stack,
};
pub(crate) use stack::pool::{has_idle_stacks, trim_stacks, usage as stack_usage};
pub(crate) use stack::signal_stack::ensure as prepare_host;
pub(crate) use stack::slab::for_each_stack_owner;
pub(crate) use stack::write_protection::descriptor as guard_descriptor;
pub(crate) use support::examine;
pub(crate) use tls::block::{is_made_up_id, template as template_block};
pub(crate) use tls::credentials::{
    CREDENTIAL_SIGNAL, DUMP_HANDLER, reroute_credential_signal,
    share_credential_signal_with_cancellation, share_credential_signal_with_timers,
};
pub(crate) use tls::mount::on_home_tls;
pub(crate) use tls::{name, resolver, unwinding};

use crate::arch;
use crate::start_error::StartError;
use crate::sys::{self, glibc, safe_point};
use crate::thread_state::carried;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use stack::slab::{self, Bounds, Stack};
use stack::{guard, overflow, pool};
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use tls::{block, mount};

/// What a fibre is resumed with: nothing, to go on, or a function to call before it suspends again.
type Visit = Option<NonNull<dyn FnMut()>>;

const ROOM_FOR_A_VISIT: usize = 32 << 10;

/// A function with its own stack, which can stop part-way and go on later.
///
/// Dropping an unfinished fibre leaks it: others may hold borrows of its stack.
pub(crate) struct Fibre {
    coroutine: ManuallyDrop<Coroutine<Visit, (), (), Bounds>>,
    stack: ManuallyDrop<Stack>,
    own_tls: Option<NonNull<u8>>,
    /// The floating-point mode that it has set, if it has TLS of its own.
    float_mode: Option<u64>,
}

impl Fibre {
    /// Makes a fibre that will run `entry` on a stack of at least `stack_size` bytes.
    ///
    /// # Safety
    /// `owner`, and all that `entry` borrows, must outlive the fibre. `entry` must not unwind.
    pub(crate) unsafe fn new(
        stack_size: usize,
        locals: Locals,
        owner: &dyn StackOwner,
        entry: impl FnOnce(&Suspender),
    ) -> Result<Self, StartError> {
        guard::admit()?;
        let stack = pool::take(stack_size)?;
        let owner = NonNull::from(owner);
        let own_tls = match guard::arm(&stack).and_then(|()| stack.occupy(owner, locals)) {
            Ok(own_tls) => own_tls,
            Err(error) => {
                pool::give_back(stack);
                return Err(error);
            }
        };
        let bounds = stack.bounds();
        let body = move |yielder: &Yielder<Visit, ()>, _| {
            switching::end();
            let running = overflow::RunningStack { bounds, owner };
            overflow::set_running(&running);
            // SAFETY: `Suspender` is a transparent wrapper.
            let suspender: &Suspender = unsafe { NonNull::from(yielder).cast().as_ref() };
            if locals == Locals::Own {
                block::on_start();
            }
            call_at_base(|| entry(suspender));
            switching::begin();
        };
        // SAFETY: the caller keeps what `entry` borrows alive.
        let coroutine = unsafe { Coroutine::with_stack_unchecked(bounds, body) };
        Ok(Self {
            coroutine: ManuallyDrop::new(coroutine),

            stack: ManuallyDrop::new(stack),
            own_tls,
            float_mode: None,
        })
    }

    /// The extent of its stack, and the size of the guard below.
    pub(crate) fn stack(&self) -> (std::ops::Range<usize>, usize) {
        let Bounds { guard, top } = self.stack.bounds();
        (guard + slab::GUARD_SIZE..top, slab::GUARD_SIZE)
    }

    /// Puts the guard in place for the next run.
    pub(crate) fn secure(&mut self) {
        guard::secure(&self.stack);
    }

    /// Starts to fetch into the cache what the next run will touch first.
    pub(crate) fn prefetch(&self) {
        self.stack.prefetch();
    }

    /// Runs the fibre until it suspends or finishes.
    ///
    /// # Safety
    /// A fibre with [`Locals::Host`] must always be resumed with the same TLS block in effect. A
    /// host that is a virtual thread must have disabled preemption, since it lends out its carrier's
    /// state.
    // Every frame around a switch costs a mispredicted return.
    #[inline(always)]
    pub(crate) unsafe fn resume(&mut self) -> Step {
        prepare_host();
        self.secure();
        let coroutine = &mut *self.coroutine;
        let result = match self.own_tls {
            Some(block) => {
                let hosts_mode = arch::float_mode();
                if let Some(own_mode) = self.float_mode.take() {
                    arch::set_float_mode(own_mode);
                }
                let resume = || switching::around(|| coroutine.resume(None));
                // SAFETY: the block is this fibre's alone, and the switch touches no TLS.
                let result = unsafe { mount::mounted(block.as_ptr(), resume) };
                let mode = arch::float_mode();
                if mode != hosts_mode {
                    self.float_mode = Some(mode);
                    arch::set_float_mode(hosts_mode);
                }
                result
            }
            // The host of this fibre may be a fibre too. A blocking call in this one then parks the
            // host, which may go on on another OS thread.
            None => {
                let result =
                    overflow::keeping_running(|_| switching::around(|| coroutine.resume(None)));
                guard_after_fork();
                result
            }
        };
        guard::release(&self.stack);
        match result {
            CoroutineResult::Yield(()) => Step::Suspended,
            CoroutineResult::Return(()) => Step::Finished,
        }
    }

    /// Calls `f` on top of the stack of a suspended fibre, with the caller's own thread-locals,
    /// unless the stack is nearly full.
    ///
    /// # Safety
    /// `f` must neither suspend nor unwind.
    pub(crate) unsafe fn visit(&mut self, f: &mut dyn FnMut()) {
        let _never_suspends = safe_point::disable();
        if self.coroutine.started() && !self.coroutine.done() && guard::hold(&self.stack).is_ok() {
            // SAFETY: only the lifetime changes, and the pointer is not used after the switch back.
            let f = unsafe {
                std::mem::transmute::<NonNull<dyn FnMut() + '_>, NonNull<dyn FnMut()>>(
                    NonNull::from(f),
                )
            };
            switching::around(|| self.coroutine.resume(Some(f)));
            guard::release(&self.stack);
        }
    }
}

/// Calls `f` so that a backtrace ends there. corosensei would lead it on into the host's stack. But
/// the fibre may move while it takes the backtrace, and its old host then overwrites those frames.
#[inline(always)]
fn call_at_base<F: FnOnce()>(f: F) {
    unsafe extern "C" fn call<F: FnOnce()>(f: *mut c_void) {
        // SAFETY: this is the closure from below, which is read once.
        unsafe { f.cast::<F>().read()() };
    }
    // SAFETY: `call` takes that argument.
    unsafe {
        arch::call_as_outermost(std::ptr::from_mut(&mut ManuallyDrop::new(f)).cast(), call::<F>)
    };
}

impl Drop for Fibre {
    fn drop(&mut self) {
        let must_clean = self.stack.vacate();
        if self.coroutine.done() {
            if must_clean {
                self.stack.clean();
            }
            // SAFETY: the stack is not used again, and nothing lives on a finished stack.
            pool::give_back(unsafe { ManuallyDrop::take(&mut self.stack) });
        }
    }
}

/// A running fibre's way back to its host.
#[repr(transparent)]
pub(crate) struct Suspender(Yielder<Visit, ()>);

impl Suspender {
    /// Returns control to whoever resumed this fibre. It may be called from a fibre nested in it.
    #[inline(always)]
    pub(crate) fn suspend(&self) {
        overflow::keeping_running(|running| {
            while let Some(mut visit) = switching::around(|| self.0.suspend(())) {
                // SAFETY: the record is on this stack, and `Fibre::visit` waits until we suspend
                // again.
                unsafe {
                    let Bounds { guard, top } = (*running).bounds;
                    if (guard + slab::GUARD_SIZE + ROOM_FOR_A_VISIT..top)
                        .contains(&(&raw const visit).addr())
                    {
                        visit.as_mut()();
                    }
                }
            }
        });
    }
}

/// Runs the destructors of the calling fibre's thread-locals, which may block.
///
/// # Safety
/// The caller must be a fibre with [`Locals::Own`], with no thread-local borrowed.
pub(crate) unsafe fn destroy_locals() {
    debug_assert!(sys::host::home().is_some() || sys::fork::is_child());
    // SAFETY: the block in effect is a fibre's own, and no thread-local is borrowed.
    unsafe { block::run_destructors() };
    // From here to its end the fibre gives back what it has of its carrier's.
    std::mem::forget(safe_point::disable());
    carried::restore();
}

/// Each optimisation that turns itself off where the system does not allow it, and whether it is
/// on.
pub(crate) fn optimisations() -> [(&'static str, bool); 6] {
    [
        ("guard_markers", guard::uses_markers()),
        ("batched_madvise", sys::memory::batches_advice()),
        ("fast_thread_pointer", arch::has_fast_thread_pointer()),
        ("partial_tls_reset", glibc::try_get().is_some_and(glibc::Glibc::knows_static_tls_in_use)),
        ("shared_malloc_cache", mount::lends_caches()),
        ("loader_lock_detection", sys::loader::has_found_locks()),
    ]
}
