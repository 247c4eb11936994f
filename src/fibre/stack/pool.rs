//! Keeps finished fibres' stacks for the next ones, and returns unused memory to the kernel.
//!
//! A free stack ages by one step at each [`trim_stacks`]:
//!
//! ```text
//!  a thread's cache -> warm -> stale -> cold (pages and page tables discarded) -> unmapped, with its whole slab
//! ```

use super::guard;
use super::slab::{self, MAX_STACKS, Slab, Stack};
use crate::fibre::address_space;
use crate::start_error::StartError;
use crate::sys::memory::{Mapping, Pages};
use crate::sys::sharded::{Sharded, sharded};
use crate::sys::{Errno, Lock};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// How many stacks move at a time between a cache and the shared pool, or are discarded.
const BATCH: usize = 64;
const CACHE_CAPACITY: usize = 2 * BATCH;
const MOST_SLABS_AT_ONCE: usize = 32;
const SIZE_STEP: usize = 16 << 10;

static CACHES: Sharded<Lock<Vec<Stack>>> = sharded!(Lock::new(Vec::new()));
static FREE_BY_SIZE: Lock<BTreeMap<usize, FreeStacks>> = Lock::new(BTreeMap::new());

/// The free stacks of one size.
#[derive(Default)]
struct FreeStacks {
    warm: Vec<Stack>,
    stale: Vec<Stack>,
    /// Waiting for `trim_stacks` to discard their pages.
    expired: Vec<Stack>,
    /// By the address of their slab.
    cold: BTreeMap<usize, Vec<Stack>>,
    /// The slabs whose cold stacks may still have page tables.
    with_page_tables: BTreeSet<usize>,
    /// How many stacks have been carved since the last trim.
    carved: usize,
    /// Address space for the next slabs, until the next trim.
    mapped_ahead: Vec<Mapping>,
}

impl FreeStacks {
    fn take_batch(&mut self) -> Vec<Stack> {
        match [&mut self.warm, &mut self.stale, &mut self.expired]
            .into_iter()
            .find(|age| !age.is_empty())
        {
            Some(age) => age.split_off(age.len().saturating_sub(BATCH)),
            None => self.cold.pop_first().map(|(_, stacks)| stacks).unwrap_or_default(),
        }
    }
}

/// Takes a stack of at least `size` bytes.
pub(crate) fn take(size: usize) -> Result<Stack, StartError> {
    let size = size.next_multiple_of(SIZE_STEP);
    let cached = {
        let mut cache = CACHES.own().lock();
        cache.iter().rposition(|stack| stack.stack_size() == size).map(|at| cache.swap_remove(at))
    };
    cached.map_or_else(|| refill(size), Ok)
}

#[cold]
fn refill(size: usize) -> Result<Stack, StartError> {
    let mut batch = FREE_BY_SIZE.lock().entry(size).or_default().take_batch();

    // If this fails, the stacks get `mprotect` guards before they run.
    let _ = guard::install(&batch);
    if batch.is_empty() {
        batch = carve(size)?;
    }
    let stack = batch.pop().expect("a batch is not empty");
    let mut cache = CACHES.own().lock();
    cache.append(&mut batch);
    spill(&mut cache);
    Ok(stack)
}

fn carve(size: usize) -> Result<Vec<Stack>, StartError> {
    if let Ok(mapping) = next_slab(size)
        && let Ok(stacks) = Slab::carve(size, mapping, guard::install)
    {
        // SAFETY: these are all the stacks of a new slab, in order.
        unsafe { guard::seal(&stacks) };
        return Ok(stacks);
    }
    // The process is near a limit. Use a stack that another thread has cached, if there is one.
    gather_caches();
    let batch = FREE_BY_SIZE.lock().entry(size).or_default().take_batch();
    if !batch.is_empty() {
        return Ok(batch);
    }
    // Otherwise unmap the free stacks of every other size, which takes two steps of ageing.
    for _ in 0..2 {
        trim_stacks(true);
        while trim_stacks(false) {}
    }
    let one_stack = map_leaving_room(slab::stride(size));
    one_stack
        .and_then(|mapping| Slab::carve(size, mapping, guard::install))
        .map_err(address_space::out_of_memory)
}

fn map_leaving_room(length: usize) -> Result<Mapping, Errno> {
    let _closed = crate::sys::gate::close();
    if address_space::has_room_for_stacks(length, || slab::mapped().1) {
        Mapping::new(length)
    } else {
        Err(Errno::NOMEM)
    }
}

/// Maps the address space for a slab. Slabs double in size, so that a small program maps little.
///
/// In a large burst this maps several slabs at once, since each `mmap` must wait until no other
/// carrier is preparing a slab.
fn next_slab(size: usize) -> Result<Mapping, Errno> {
    let mut by_size = FREE_BY_SIZE.lock();
    let free = by_size.entry(size).or_default();
    let count = free.carved.clamp(1, MAX_STACKS);
    free.carved += count;
    if let Some(mapping) = free.mapped_ahead.pop() {
        return Ok(mapping);
    }
    let slabs = (free.carved / (4 * MAX_STACKS)).min(MOST_SLABS_AT_ONCE);
    drop(by_size);
    let length = count * slab::stride(size);
    if slabs > 1
        && let Ok(mut mapping) = map_leaving_room(slabs * length)
    {
        let others = Vec::from_iter((1..slabs).map(|_| mapping.split_off_end(length)));
        FREE_BY_SIZE.lock().entry(size).or_default().mapped_ahead.extend(others);
        return Ok(mapping);
    }
    map_leaving_room(length)
}

pub(crate) fn give_back(stack: Stack) {
    let mut cache = CACHES.own().lock();
    cache.push(stack);
    spill(&mut cache);
}

fn spill(cache: &mut Vec<Stack>) {
    if cache.len() > CACHE_CAPACITY {
        share(cache.drain(..cache.len() - BATCH));
    }
}

#[cold]
fn share(stacks: impl Iterator<Item = Stack>) {
    let mut by_size = FREE_BY_SIZE.lock();
    for stack in stacks {
        by_size.entry(stack.stack_size()).or_default().warm.push(stack);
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
        for free in FREE_BY_SIZE.lock().values_mut() {
            let mut expired = std::mem::replace(&mut free.stale, std::mem::take(&mut free.warm));
            free.expired.append(&mut expired);
            free.carved = 0;
            free.mapped_ahead.clear();
        }
    }
    let batch =
        FREE_BY_SIZE.lock().values_mut().find(|free| !free.expired.is_empty()).map(|free| {
            let kept = free.expired.len().saturating_sub(BATCH);
            free.expired.split_off(kept)
        });
    let Some(batch) = batch else { return free_page_tables() };
    for stack in batch {
        make_cold(stack);
    }
    true
}

fn make_cold(stack: Stack) {
    stack.discard();
    let (key, slab_len) = (Arc::as_ptr(&stack.slab).addr(), stack.slab.len());
    let mut by_size = FREE_BY_SIZE.lock();
    let free = by_size.entry(stack.stack_size()).or_default();
    let cold = &mut free.cold;
    let siblings = cold.entry(key).or_default();
    siblings.push(stack);
    let whole_slab = (siblings.len() == slab_len).then(|| cold.remove(&key));
    free.with_page_tables.insert(key);
    drop(by_size);
    drop(whole_slab);
}

/// A slab stays mapped while any of its stacks is in use, and so do the page tables of its cold
/// stacks. This frees those of one slab, by mapping its cold stacks afresh. It returns true if
/// there may be more to do.
fn free_page_tables() -> bool {
    /// A page table serves about two stacks.
    const SHORTEST_RUN: usize = 4;
    let next = |(&size, free): (&usize, &mut FreeStacks)| {
        let key = free.with_page_tables.pop_first()?;
        Some((size, key, free.cold.remove(&key).unwrap_or_default()))
    };
    let Some((size, key, mut stacks)) = FREE_BY_SIZE.lock().iter_mut().find_map(next) else {
        return false;
    };
    stacks.sort_by_key(|stack| stack.index);
    let mut runs = stacks
        .chunk_by(|low, high| low.index + 1 == high.index)
        .filter(|run| run.len() >= SHORTEST_RUN);
    let renewed = runs.try_for_each(|run| {
        guard::forget(run);
        // SAFETY: the stacks are free and ours, and are leaked after an error.
        unsafe { Pages::of(run[0].guard().start..run[run.len() - 1].end()).renew() }
    });
    match renewed {
        Ok(()) if stacks.is_empty() => {}
        Ok(()) => FREE_BY_SIZE
            .lock()
            .entry(size)
            .or_default()
            .cold
            .entry(key)
            .or_default()
            .append(&mut stacks),
        Err(_) => std::mem::forget(stacks),
    }
    true
}

fn idle_stacks() -> usize {
    let cached: usize = CACHES.iter().map(|cache| cache.lock().len()).sum();
    let shared = |free: &FreeStacks| free.warm.len() + free.stale.len() + free.expired.len();
    cached + FREE_BY_SIZE.lock().values().map(shared).sum::<usize>()
}

/// Whether [`trim_stacks`] still has something to return.
pub(crate) fn has_idle_stacks() -> bool {
    idle_stacks() > 0
}

/// The stacks in use, the free ones that hold memory, and the bytes of address space of them all.
pub(crate) fn usage() -> (usize, usize, usize) {
    let (mapped, bytes) = slab::mapped();
    let (mut cold, mut bytes_ahead) = (0, 0);
    for free in FREE_BY_SIZE.lock().values() {
        cold += free.cold.values().map(Vec::len).sum::<usize>();
        bytes_ahead += free.mapped_ahead.iter().map(Mapping::len).sum::<usize>();
    }
    let idle = idle_stacks();
    (mapped.saturating_sub(idle + cold), idle, bytes + bytes_ahead)
}
