//! Stack guards. No fibre ever runs without one.
//!
//! A guard marker costs no mapping, so each slot gets one for good. An `mprotect` guard costs two
//! of the 65,530 that a process has by default. But only a running fibre can overflow, so a bounded
//! number of those move to whichever fibres run:
//!
//! ```text
//!  BARE --pin, under the lock--> PINNED <--pin / unpin--> ARMED --evict, under the lock--> BARE
//! ```

use super::slab::{Slab, Slot};
use crate::settings::{Config, Guards, StartError, config};
use crate::sys::memory::{self, MADV_GUARD_INSTALL, Mapping, Pages};
use crate::sys::{Errno, Lock, futex};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

const BARE: u8 = 0;
const ARMED: u8 = 1;
const PINNED: u8 = 2;
/// The slot has a guard marker, and never leaves this state.
const MARKED: u8 = 3;

/// How many `mprotect` guards stay in place: a quarter of the default `vm.max_map_count`.
const BUDGET: usize = 8192;

static USES_MARKERS: AtomicBool = AtomicBool::new(false);
/// The slots that have an `mprotect` guard, oldest first.
static PROTECTED: Lock<VecDeque<(Weak<Slab>, usize)>> = Lock::new(VecDeque::new());

/// Mappings that are held only to be given up at `vm.max_map_count`, so that fibres which have
/// started can always get their guard back. While it is spent, no new one starts.
static RESERVE: Lock<Option<Mapping>> = Lock::new(None);

pub(super) fn uses_markers() -> bool {
    USES_MARKERS.load(Ordering::Relaxed)
}

/// Checks that one more fibre may start.
#[inline]
pub(super) fn admit() -> Result<(), StartError> {
    if USES_MARKERS.load(Ordering::Relaxed) {
        return Ok(());
    }
    let make_room = |_| {
        // The reserve may have gone to fibres that have parked since.
        let mut protected = PROTECTED.lock();
        (0..reserved_guards()).all(|_| evict(&mut protected));
        drop(protected);
        fill_reserve()
    };
    fill_reserve().or_else(make_room).map_err(memory::out_of_memory)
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
    }
    Ok(())
}

/// Like [`pin`], for a fibre that has started. If even the reserve is not enough, it has to wait.
#[inline]
pub(super) fn secure(slot: &Slot) {
    while pin(slot).is_err() && !pin_from_reserve(slot) {
        futex::nap(Duration::from_millis(1));
    }
}

#[cold]
fn pin_from_reserve(slot: &Slot) -> bool {
    // Held throughout, or a new fibre could take the mappings back first.
    let mut reserve = RESERVE.lock();
    *reserve = None;
    pin(slot).is_ok()
}

/// Picks the kind of guard, by trying whether it really faults: an emulator may ignore the advice.
pub(super) fn choose_kind() -> Result<(), StartError> {
    let works = |install: &dyn Fn(Pages) -> Result<(), Errno>| {
        let scratch = Mapping::new(memory::page_size()).map_err(memory::out_of_memory)?;
        let page = Pages { start: scratch.start(), length: scratch.len() };
        Ok::<_, StartError>(install(page).is_ok() && page.faults())
    };
    // SAFETY: the page is scratch.
    let mark = |page: Pages| unsafe { memory::advise(&[page], MADV_GUARD_INSTALL) };
    // SAFETY: the page is scratch.
    let protect = |page: Pages| unsafe { page.set_accessible(false) };
    if config().guards == Guards::Auto && works(&mark)? {
        USES_MARKERS.store(true, Ordering::Relaxed);
    } else if !works(&protect)? {
        return Err(StartError::new("this system has no stack guard that works"));
    }
    Ok(())
}

/// Notes that the guards of these free slots are about to go.
pub(super) fn forget(slots: &[Slot]) {
    let _no_eviction = PROTECTED.lock();
    slots.iter().for_each(|slot| state(slot).store(BARE, Ordering::Relaxed));
}

/// Gives markers to the free slots that have no guard, if those are in use.
pub(super) fn install(slots: &[Slot]) -> Result<(), Errno> {
    // They are picked once, since an eviction may make another bare meanwhile.
    let is_bare = |slot: &&Slot| uses_markers() && state(slot).load(Ordering::Relaxed) == BARE;
    let bare = Vec::from_iter(slots.iter().filter(is_bare));
    if !bare.is_empty() {
        let guards: Vec<Pages> = bare.iter().map(|slot| slot.guard()).collect();
        // SAFETY: nothing lives in a guard.
        match unsafe { memory::advise(&guards, MADV_GUARD_INSTALL) } {
            Ok(()) => bare.iter().for_each(|slot| state(slot).store(MARKED, Ordering::Relaxed)),
            Err(Errno::NOMEM) => return Err(Errno::NOMEM),
            // Locked memory takes no markers, so these slots fall back to `mprotect`.
            Err(_) => {}
        }
    }
    Ok(())
}

#[inline]
fn state(slot: &Slot) -> &std::sync::atomic::AtomicU8 {
    slot.slab.guard_state(slot.index)
}

/// Makes sure that the slot is guarded until [`unpin`].
#[inline]
pub(super) fn pin(slot: &Slot) -> Result<(), StartError> {
    let state = state(slot);
    let guarded = matches!(state.load(Ordering::Relaxed), MARKED | PINNED)
        || state.compare_exchange(ARMED, PINNED, Ordering::Acquire, Ordering::Relaxed).is_ok();
    if guarded { Ok(()) } else { arm(slot) }
}

#[inline]
pub(super) fn unpin(slot: &Slot) {
    if state(slot).load(Ordering::Relaxed) == PINNED {
        state(slot).store(ARMED, Ordering::Release);
    }
}

#[cold]
fn arm(slot: &Slot) -> Result<(), StartError> {
    let mut protected = PROTECTED.lock();
    while protected.len() >= BUDGET && evict(&mut protected) {}
    // SAFETY: nothing lives in a guard.
    while let Err(errno) = unsafe { slot.guard().set_accessible(false) } {
        if !evict(&mut protected) {
            return Err(memory::out_of_memory(errno));
        }
    }
    state(slot).store(PINNED, Ordering::Relaxed);
    protected.push_back((Arc::downgrade(&slot.slab), slot.index));
    Ok(())
}

/// Removes the oldest guard whose fibre is not running. False if there is none.
fn evict(protected: &mut VecDeque<(Weak<Slab>, usize)>) -> bool {
    for _ in 0..protected.len() {
        let Some((entry, index)) = protected.pop_front() else { break };
        let Some(slab) = entry.upgrade() else { return true };
        let state = slab.guard_state(index);
        if state.compare_exchange(ARMED, BARE, Ordering::Acquire, Ordering::Relaxed).is_ok() {
            // SAFETY: nothing lives in a guard. If this fails the slot merely stays guarded.
            let _ = unsafe { slab.guard(index).set_accessible(true) };
            return true;
        }
        if matches!(state.load(Ordering::Relaxed), BARE | MARKED) {
            // Its pages have been mapped afresh.
            return true;
        }
        protected.push_back((entry, index));
    }
    false
}
