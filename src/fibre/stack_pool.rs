//! Keeps finished fibres' stacks for the next ones, and returns unused memory to the kernel.
//!
//! A free stack ages by one step at each [`trim_stacks`]:
//!
//! ```text
//!  a thread's cache -> warm -> stale -> cold (pages and page tables discarded) -> unmapped, with its whole slab
//! ```

use super::guard;
use super::slab::{self, MAX_SLOTS, Slab, Slot};
use crate::settings::StartError;
use crate::sys::memory::{self, Mapping, Pages};
use crate::sys::sharded::{Sharded, sharded};
use crate::sys::{Errno, Lock};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const MOST_SLABS_AT_ONCE: usize = 64;
/// How many stacks move at a time between a cache and the shared pool, or are discarded.
const BATCH: usize = 64;
const CACHE_SLOTS: usize = 2 * BATCH;
const SIZE_STEP: usize = 16 << 10;

static CACHES: Sharded<Lock<Vec<Slot>>> = sharded!(Lock::new(Vec::new()));
static CLASSES: Lock<BTreeMap<usize, Class>> = Lock::new(BTreeMap::new());

/// The free stacks of one size.
#[derive(Default)]
struct Class {
    warm: Vec<Slot>,
    stale: Vec<Slot>,
    /// Waiting for `trim_stacks` to discard their pages.
    expired: Vec<Slot>,
    /// By the address of their slab.
    cold: BTreeMap<usize, Vec<Slot>>,
    /// The slabs whose cold slots may still have page tables.
    with_page_tables: BTreeSet<usize>,
    /// Address space for the next slabs.
    spare: Option<Mapping>,
    /// How many slots have been carved since the last trim.
    carved: usize,
}

impl Class {
    fn take_batch(&mut self) -> Vec<Slot> {
        match [&mut self.warm, &mut self.stale, &mut self.expired]
            .into_iter()
            .find(|age| !age.is_empty())
        {
            Some(age) => age.split_off(age.len().saturating_sub(BATCH)),
            None => self.cold.pop_first().map(|(_, slots)| slots).unwrap_or_default(),
        }
    }
}

/// Takes a stack of at least `size` bytes.
#[inline]
pub(super) fn take(size: usize) -> Result<Slot, StartError> {
    let size = size.next_multiple_of(SIZE_STEP);
    let cached = {
        let mut cache = CACHES.own().lock();
        cache.iter().rposition(|slot| slot.stack_size() == size).map(|at| cache.swap_remove(at))
    };
    cached.map_or_else(|| refill(size), Ok)
}

#[cold]
fn refill(size: usize) -> Result<Slot, StartError> {
    let mut batch = CLASSES.lock().entry(size).or_default().take_batch();
    batch.iter().for_each(Slot::prefetch_for_reuse);
    // One that gets no marker gets another kind of guard before it runs.
    let _ = guard::install(&batch);
    if batch.is_empty() {
        batch = carve(size)?;
    }
    let slot = batch.pop().expect("a batch is not empty");
    let mut cache = CACHES.own().lock();
    cache.append(&mut batch);
    spill(&mut cache);
    Ok(slot)
}

fn carve(size: usize) -> Result<Vec<Slot>, StartError> {
    let slots = next_slab(size).and_then(|mapping| Slab::carve(size, mapping, guard::install));
    // SAFETY: they are fresh from `carve`.
    slots.inspect(|slots| unsafe { guard::seal(slots) }).or_else(|_| {
        // Near a limit: use what other threads have cached, or give up all that is free.
        gather_caches();
        let batch = CLASSES.lock().entry(size).or_default().take_batch();
        if !batch.is_empty() {
            return Ok(batch);
        }
        for _ in 0..2 {
            let mut first = true;
            while trim_stacks(std::mem::take(&mut first)) {}
        }
        let one_slot = map_leaving_room(slab::stride(size));
        one_slot
            .and_then(|mapping| Slab::carve(size, mapping, guard::install))
            .map_err(memory::out_of_memory)
    })
}

fn map_leaving_room(length: usize) -> Result<Mapping, Errno> {
    let _closed = crate::sys::gate::close();
    if memory::has_room_for_stacks(length, || slab::mapped().1) {
        Mapping::new(length)
    } else {
        Err(Errno::NOMEM)
    }
}

/// Address space for a slab. Slabs double in size, so that a small program maps little. A burst
/// maps many at once, since each `mmap` stalls the other threads that are faulting in stacks.
fn next_slab(size: usize) -> Result<Mapping, Errno> {
    let mut classes = CLASSES.lock();
    let class = classes.entry(size).or_default();
    let count = class.carved.clamp(1, MAX_SLOTS);
    let length = count * slab::stride(size);
    class.carved += count;
    if let Some(mapping) = class.spare.as_mut().and_then(|spare| spare.split_off(length)) {
        return Ok(mapping);
    }
    let slabs = (class.carved / count / 4).clamp(1, MOST_SLABS_AT_ONCE);
    drop(classes);
    let slabs = if slabs > 1 && memory::address_space_limit().is_some() { 1 } else { slabs };
    let mut spare = map_leaving_room(slabs * length)?;
    let mapping = spare.split_off(length).expect("it has room for a slab");
    let _unused = CLASSES.lock().entry(size).or_default().spare.replace(spare);
    Ok(mapping)
}

#[inline]
pub(super) fn give_back(slot: Slot) {
    let mut cache = CACHES.own().lock();
    cache.push(slot);
    spill(&mut cache);
}

#[inline]
fn spill(cache: &mut Vec<Slot>) {
    if cache.len() > CACHE_SLOTS {
        share(cache.drain(..cache.len() - BATCH));
    }
}

#[cold]
fn share(slots: impl Iterator<Item = Slot>) {
    let mut classes = CLASSES.lock();
    for slot in slots {
        classes.entry(slot.stack_size()).or_default().warm.push(slot);
    }
}

fn gather_caches() {
    for cache in CACHES.iter() {
        share(cache.lock().drain(..));
    }
}

/// Ages every free stack if `age` is set, then discards a few expired ones. True if more await.
pub(crate) fn trim_stacks(age: bool) -> bool {
    if age {
        gather_caches();
        for class in CLASSES.lock().values_mut() {
            let mut expired = std::mem::replace(&mut class.stale, std::mem::take(&mut class.warm));
            class.expired.append(&mut expired);
            (class.spare, class.carved) = (None, 0);
        }
    }
    let batch = CLASSES.lock().values_mut().find(|class| !class.expired.is_empty()).map(|class| {
        let kept = class.expired.len().saturating_sub(BATCH);
        class.expired.split_off(kept)
    });
    let Some(batch) = batch else { return free_page_tables() };
    batch.into_iter().for_each(make_cold);
    true
}

fn make_cold(slot: Slot) {
    slot.discard();
    let (key, slab_slots) = (Arc::as_ptr(&slot.slab).addr(), slot.slab.len());
    let mut classes = CLASSES.lock();
    let class = classes.entry(slot.stack_size()).or_default();
    let cold = &mut class.cold;
    let siblings = cold.entry(key).or_default();
    siblings.push(slot);
    let whole_slab = (siblings.len() == slab_slots).then(|| cold.remove(&key));
    class.with_page_tables.insert(key);
    drop(classes);
    drop(whole_slab);
}

/// Maps the cold slots of one slab afresh, which a few stacks in use keep mapped. True if there may be more.
fn free_page_tables() -> bool {
    /// A page table serves about two stacks.
    const SHORTEST_RUN: usize = 4;
    let next = |(&size, class): (&usize, &mut Class)| {
        let key = class.with_page_tables.pop_first()?;
        Some((size, key, class.cold.remove(&key).unwrap_or_default()))
    };
    let Some((size, key, mut slots)) = CLASSES.lock().iter_mut().find_map(next) else {
        return false;
    };
    slots.sort_by_key(|slot| slot.index);
    let mut runs = slots
        .chunk_by(|low, high| low.index + 1 == high.index)
        .filter(|run| run.len() >= SHORTEST_RUN);
    let renewed = runs.try_for_each(|run| {
        guard::forget(run);
        // SAFETY: the slots are free and ours, and are leaked after an error.
        unsafe { Pages::of(run[0].guard().start..run[run.len() - 1].end()).renew() }
    });
    match renewed {
        Ok(()) if slots.is_empty() => {}
        Ok(()) => {
            CLASSES.lock().entry(size).or_default().cold.entry(key).or_default().append(&mut slots)
        }
        Err(_) => std::mem::forget(slots),
    }
    true
}

fn idle_stacks() -> usize {
    let cached: usize = CACHES.iter().map(|cache| cache.lock().len()).sum();
    let shared = |class: &Class| class.warm.len() + class.stale.len() + class.expired.len();
    cached + CLASSES.lock().values().map(shared).sum::<usize>()
}

fn spare_bytes() -> usize {
    CLASSES.lock().values().flat_map(|class| &class.spare).map(Mapping::len).sum()
}

/// Whether [`trim_stacks`] still has something to return.
pub(crate) fn has_idle_stacks() -> bool {
    idle_stacks() > 0 || spare_bytes() > 0
}

/// The stacks in use, the free ones that hold memory, and the bytes of address space of them all.
pub(crate) fn usage() -> (usize, usize, usize) {
    let (mapped, bytes) = slab::mapped();
    let cold: usize =
        CLASSES.lock().values().flat_map(|class| class.cold.values()).map(Vec::len).sum();
    let idle = idle_stacks();
    (mapped.saturating_sub(idle + cold), idle, bytes + spare_bytes())
}
