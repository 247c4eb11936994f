//! Stack guards. No fibre ever runs without one.
//!
//! A guard marker (`MADV_GUARD_INSTALL`) costs no mapping, and nor does
//! [write protection](super::write_protection). So each stack gets one of those for good. An
//! `mprotect` guard costs two mappings, and by default a process may have only 65,530. But only a
//! running fibre can overflow. So a bounded number of `mprotect` guards move to whichever fibres
//! run, and the oldest is *evicted* when another is needed:
//!
//! ```text
//!  BARE ------------hold--> HELD <--hold / release--> ARMED --evict--> LIFTING --evict--> BARE
//!    '--seal--> SEALED --hold--^                        ^--unseal fails--'
//! ```
//!
//! Only a stack's owner makes it `HELD`, and only the thread that has made it `LIFTING` ends that
//! state. So no lock is held across a system call.
//!
//! A new guard splits a mapping twice, while moving the border between two mappings costs half as
//! much. So once the budget of guards is spent, a new slab is *sealed*: none of it is accessible.
//! Its stacks are used from the top down, and one call both opens the next stack and lifts the
//! guard above it.

use super::slab::{Slab, Stack};
use super::{overflow, write_protection};
use crate::fibre::address_space;
use crate::settings::{Config, Guards, config};
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::memory::{self, MADV_GUARD_INSTALL, Mapping, Pages};
use crate::sys::{Errno, Lock, fatal, fork, futex, mapping_limit};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

const BARE: u8 = 0;
const ARMED: u8 = 1;
const HELD: u8 = 2;
/// The stack has a guard marker or write protection, and stays so for as long as it is in use.
const MARKED: u8 = 3;
const LIFTING: u8 = 4;
const SEALED: u8 = 5;

static USES_MARKERS: AtomicBool = AtomicBool::new(false);
static USES_WRITE_PROTECTION: AtomicBool = AtomicBool::new(false);
/// The stacks that have been given an `mprotect` guard, oldest first. Some of them have lost it
/// since.
static PROTECTED: Lock<VecDeque<(Weak<Slab>, usize)>> = Lock::new(VecDeque::new());

/// Mappings that are held only to be given up at `vm.max_map_count`, so that fibres which have
/// started can always get their guard back. While it is spent, no new one starts.
static RESERVE: Lock<Option<Mapping>> = Lock::new(None);
/// Whether `RESERVE` holds a mapping. It is written under that lock, and lets a spawn skip the
/// lock.
static HAS_RESERVE: AtomicBool = AtomicBool::new(false);

pub(crate) fn uses_markers() -> bool {
    USES_MARKERS.load(Ordering::Relaxed)
}

pub(crate) fn uses_write_protection() -> bool {
    USES_WRITE_PROTECTION.load(Ordering::Relaxed)
}

/// Whether each stack gets a guard for good.
fn are_permanent() -> bool {
    uses_markers() || uses_write_protection()
}

fn has_lost_write_protection() -> bool {
    uses_write_protection() && fork::is_child()
}

/// Gives the running fibre an `mprotect` guard, if the caller is a forked child that has lost its
/// write protection.
#[inline]
pub(crate) fn guard_after_fork() {
    static LAST_GUARDED: AtomicUsize = AtomicUsize::new(0);
    if has_lost_write_protection()
        && let Some((stack, length)) = overflow::current_stack()
        && LAST_GUARDED.swap(stack.start, Ordering::Relaxed) != stack.start
    {
        // SAFETY: nothing lives in a guard.
        let guarded =
            unsafe { Pages { start: stack.start - length, length }.set_accessible(false) };
        if let Err(errno) = guarded {
            fatal(format_args!("a forked child could not guard its stack: {errno}"));
        }
    }
}

/// How many `mprotect` guards stay in place: they take a quarter of `vm.max_map_count`.
fn budget() -> usize {
    static BUDGET: AtomicUsize = AtomicUsize::new(0);
    if BUDGET.load(Ordering::Relaxed) == 0 {
        BUDGET.store((mapping_limit().unwrap_or(65_530) / 8).max(1), Ordering::Relaxed);
    }
    BUDGET.load(Ordering::Relaxed)
}

/// Checks that one more fibre may start.
pub(crate) fn admit() -> Result<(), StartError> {
    if are_permanent() || HAS_RESERVE.load(Ordering::Relaxed) {
        return Ok(());
    }
    // The reserve may have gone to fibres that have parked since.
    retrying(fill_reserve)
}

/// Evicts guards until a step that needs mappings succeeds.
#[inline(never)]
fn retrying(step: impl Fn() -> Result<(), Errno>) -> Result<(), StartError> {
    loop {
        match step() {
            Ok(()) => return Ok(()),
            Err(errno) if !evict(0) => return Err(address_space::out_of_memory(errno)),
            Err(_) => {}
        }
    }
}

/// One for each fibre that the built-in dispatchers run at once, and a few for the others.
fn reserved_guards() -> usize {
    let Config { carriers, default_parallelism, io_parallelism, .. } = config();
    [carriers, default_parallelism, io_parallelism]
        .map(|&limit| limit.min(256))
        .iter()
        .sum::<usize>()
        + 8
}

fn fill_reserve() -> Result<(), Errno> {
    let mut reserve = RESERVE.lock();
    if reserve.is_none() {
        let (guards, length) = (reserved_guards(), memory::page_size());
        let mapping = Mapping::new((2 * guards + 1) * length)?;
        for index in 0..guards {
            // SAFETY: the page is scratch.
            unsafe {
                Pages { start: mapping.start() + (2 * index + 1) * length, length }
                    .set_accessible(false)
            }?;
        }
        *reserve = Some(mapping);
        HAS_RESERVE.store(true, Ordering::Relaxed);
    }
    Ok(())
}

/// Like [`hold`], for a fibre that has started. If even the reserve is not enough, it has to wait.
#[inline(always)]
pub(crate) fn secure(stack: &Stack) {
    if !is_guarded(stack) {
        await_guard(stack);
    }
}

#[cold]
fn await_guard(stack: &Stack) {
    while hold(stack).is_err() && !hold_from_reserve(stack) {
        futex::sleep(Duration::from_millis(1));
    }
}

#[cold]
fn hold_from_reserve(stack: &Stack) -> bool {
    // We keep the lock until we have our guard, or a new fibre could refill the reserve first.
    let mut reserve = RESERVE.lock();
    HAS_RESERVE.store(false, Ordering::Relaxed);
    *reserve = None;
    hold(stack).is_ok()
}

/// Picks the kind of guard, by trying whether it really faults: an emulator may ignore the advice.
pub(crate) fn choose_kind() -> Result<(), StartError> {
    let works = |install: &dyn Fn(Pages) -> Result<(), Errno>| {
        let scratch = Mapping::new(memory::page_size()).map_err(address_space::out_of_memory)?;
        let page = Pages { start: scratch.start(), length: scratch.len() };
        // SAFETY: the page is scratch.
        Ok::<_, StartError>(install(page).is_ok() && unsafe { page.refuses_writes() })
    };
    // SAFETY: the page is scratch.
    let mark = |page: Pages| unsafe { memory::advise(&[page], MADV_GUARD_INSTALL) };
    // SAFETY: the page is scratch.
    let protect = |page: Pages| unsafe { page.set_accessible(false) };
    let write_protect = |page: Pages| {
        write_protection::open()?;
        write_protection::register(page)?;
        // SAFETY: the page is scratch.
        unsafe { write_protection::protect(page) }
    };
    let wanted = config().guards;
    if wanted == Guards::Auto && works(&mark)? {
        USES_MARKERS.store(true, Ordering::Relaxed);
    } else if wanted != Guards::Mprotect && works(&write_protect)? {
        extern "C" fn in_child() {
            // The kernel has not told us yet that this is a child, if it cannot wipe pages.
            fork::note_child();
            guard_after_fork();
        }
        USES_WRITE_PROTECTION.store(true, Ordering::Relaxed);
        fork::call_in_child(in_child);
    } else if wanted == Guards::Userfaultfd {
        return Err(StartErrorKind::Unsupported.error(
            "this system does not allow guards from userfaultfd; set FIBRELOOM_GUARDS to auto",
        ));
    } else if works(&protect)? {
        // Later there may be no descriptor to read the limit with.
        budget();
    } else {
        return Err(StartErrorKind::Unsupported.error("this system has no stack guard that works"));
    }
    Ok(())
}

/// Notes that the guards of these free stacks are about to go.
pub(crate) fn forget(stacks: &[Stack]) {
    for stack in stacks {
        take_over(stack, BARE);
    }
}

/// The stack's owner calls this to put the stack into a state that no eviction touches. It gives
/// the state before.
fn take_over(stack: &Stack, new: u8) -> u8 {
    loop {
        match state(stack).fetch_update(Ordering::Acquire, Ordering::Relaxed, |old| {
            (old != LIFTING).then_some(new)
        }) {
            Ok(old) => return old,
            Err(_) => futex::sleep(Duration::from_micros(10)),
        }
    }
}

/// Gives permanent guards to the free stacks that have no guard, if those are in use.
pub(crate) fn install(stacks: &[Stack]) -> Result<(), Errno> {
    // They are picked once, since an eviction may make another bare meanwhile.
    let is_bare = |stack: &&Stack| are_permanent() && state(stack).load(Ordering::Relaxed) == BARE;
    let bare = Vec::from_iter(stacks.iter().filter(is_bare));
    if uses_write_protection() {
        for siblings in bare.chunk_by(|one, other| Arc::ptr_eq(&one.slab, &other.slab)) {
            let registered = write_protection::register(siblings[0].slab.pages());
            for stack in siblings {
                // SAFETY: nothing lives in a guard. If this fails, the stack gets an `mprotect` one.
                if registered.is_ok() && unsafe { write_protection::protect(stack.guard()) }.is_ok()
                {
                    state(stack).store(MARKED, Ordering::Relaxed);
                }
            }
        }
    } else if !bare.is_empty() {
        let guards: Vec<Pages> = bare.iter().map(|stack| stack.guard()).collect();
        // SAFETY: nothing lives in a guard.
        match unsafe { memory::advise(&guards, MADV_GUARD_INSTALL) } {
            Ok(()) => {
                bare[0].slab.listing.set_apart(&guards);
                for stack in &bare {
                    state(stack).store(MARKED, Ordering::Relaxed);
                }
            }
            Err(Errno::NOMEM) => return Err(Errno::NOMEM),
            // Locked memory takes no markers, so these stacks fall back to `mprotect`.
            Err(_) => {}
        }
    }
    Ok(())
}

/// Seals the stacks of a new slab, if their guards would only evict others.
///
/// # Safety
/// They must be all the stacks of one slab, in order, and none may have been used.
pub(crate) unsafe fn seal(stacks: &[Stack]) {
    let [lowest, .., highest] = stacks else { return };
    if !are_permanent() && budget() <= PROTECTED.lock().len() {
        // SAFETY: no stack of the slab has been used, so nothing lives in the range.
        if unsafe { Pages::of(lowest.guard().start..highest.end()).set_accessible(false) }.is_ok() {
            for stack in stacks {
                state(stack).store(SEALED, Ordering::Relaxed);
            }
        }
    }
}

fn state(stack: &Stack) -> &AtomicU8 {
    stack.slab.guard_state(stack.index)
}

/// Makes sure that the stack is guarded until [`release`].
#[inline]
pub(crate) fn hold(stack: &Stack) -> Result<(), StartError> {
    if is_guarded(stack) { Ok(()) } else { protect(stack) }
}

#[inline(always)]
fn is_guarded(stack: &Stack) -> bool {
    match state(stack).load(Ordering::Relaxed) {
        HELD => true,
        MARKED => !has_lost_write_protection(),
        _ => false,
    }
}

#[inline]
pub(crate) fn release(stack: &Stack) {
    if state(stack).load(Ordering::Relaxed) == HELD {
        state(stack).store(ARMED, Ordering::Release);
    }
}

/// Shows that a new fibre can have a guard.
pub(crate) fn arm(stack: &Stack) -> Result<(), StartError> {
    hold(stack)?;
    release(stack);
    Ok(())
}

#[cold]
fn protect(stack: &Stack) -> Result<(), StartError> {
    let before = take_over(stack, HELD);
    if before == ARMED {
        return Ok(());
    }
    evict(budget());
    let guard = || match before {
        SEALED => unseal(stack),
        // SAFETY: nothing lives in a guard.
        _ => unsafe { stack.guard().set_accessible(false) },
    };
    retrying(guard).inspect_err(|_| state(stack).store(before, Ordering::Relaxed))?;
    PROTECTED.lock().push_back((Arc::downgrade(&stack.slab), stack.index));
    Ok(())
}

/// Makes a sealed stack accessible, and evicts the guard above it unless that is held.
fn unseal(stack: &Stack) -> Result<(), Errno> {
    /// The guard above was added just now, so its entry is among the last few.
    const RECENT: usize = 256;
    let (slab, above) = (&stack.slab, stack.index + 1);
    let lifts = above < slab.len() && start_lifting(slab, above).is_ok();
    let end = if lifts { slab.guard(above).end() } else { stack.end() };
    // SAFETY: nothing lives in the stack or in that guard.
    let opened = unsafe { Pages::of(stack.guard().end()..end).set_accessible(true) };
    if lifts {
        if opened.is_ok() {
            let mut protected = PROTECTED.lock();
            let is_its = |(entry, index): &(Weak<Slab>, usize)| {
                *index == above && entry.as_ptr() == Arc::as_ptr(slab)
            };
            let mut recent = (0..protected.len()).rev().take(RECENT);
            if let Some(at) = recent.find(|&at| is_its(&protected[at])) {
                protected.remove(at);
            }
        }
        slab.guard_state(above).store(if opened.is_ok() { BARE } else { ARMED }, Ordering::Release);
    }
    opened
}

/// Fails with the stack's state, unless that is `ARMED`.
fn start_lifting(slab: &Slab, index: usize) -> Result<u8, u8> {
    slab.guard_state(index).compare_exchange(ARMED, LIFTING, Ordering::Acquire, Ordering::Relaxed)
}

/// Removes the oldest guard whose fibre is not running, unless at most `keep` are left. False if it
/// has removed none.
fn evict(keep: usize) -> bool {
    let mut looks = None;
    loop {
        let mut protected = PROTECTED.lock();
        let looks = looks.get_or_insert(protected.len());
        if protected.len() <= keep || *looks == 0 {
            return false;
        }
        *looks -= 1;
        let Some((entry, index)) = protected.pop_front() else { return false };
        drop(protected);
        let Some(slab) = entry.upgrade() else { continue };
        match start_lifting(&slab, index) {
            Ok(_) => {
                // SAFETY: nothing lives in a guard. If this fails, the stack merely stays guarded.
                let _ = unsafe { slab.guard(index).set_accessible(true) };
                slab.guard_state(index).store(BARE, Ordering::Release);
                return true;
            }
            // A `LIFTING` guard belongs to an `unseal`. If that fails the guard stays, so its entry
            // must stay too.
            Err(HELD | LIFTING) => PROTECTED.lock().push_back((entry, index)),
            Err(_) => {}
        }
    }
}
