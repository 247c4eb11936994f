//! TLS blocks made by hand, so that to Rust and to libc a fibre is a thread.
//!
//! Each block is linked into glibc's list of threads with user-supplied stacks. That is how a later
//! `dlopen` comes to initialise its library's static TLS in blocks that already exist. One block,
//! the template, never runs: it keeps the pristine image that the others are reset from.

use crate::arch;
use crate::fibre::address_space;
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::glibc::{self, Glibc, KEYS_PER_BLOCK, KeyValue, Links};
use crate::sys::memory::{self, Mapping};
use crate::sys::{Lock, host, kernel, syscall};
use std::ffi::c_void;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering, fence};

/// Above every kernel thread id, and below the flag bits of a mutex's owner word.
const THREAD_IDS: Range<u32> = (1 << 22) + 1..1 << 30;
const RSEQ_REGISTRATION_FAILED: i32 = -2;
const DESTRUCTOR_ROUNDS: usize = 4;

static TEMPLATE: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

/// The offsets that a block covers, relative to its thread pointer.
pub(crate) fn extent() -> Range<isize> {
    let Glibc { descriptor, static_tls, .. } = glibc::get();
    descriptor.start.min(static_tls.start)..descriptor.end.max(static_tls.end)
}

/// The most bytes that a block takes, with its alignment.
pub(crate) fn size() -> usize {
    extent().len() + glibc::get().alignment
}

/// The thread pointer of a block that ends as close below `top` as it can.
pub(crate) fn thread_pointer_below(top: usize) -> usize {
    (top - extent().end as usize) & !(glibc::get().alignment - 1)
}

/// How far below the end of a page such a block can start, rounded up for a stack.
pub(crate) fn most_below_page_end() -> usize {
    let alignment = glibc::get().alignment;
    let above = if alignment <= memory::page_size() {
        (extent().end as usize).next_multiple_of(alignment)
    } else {
        extent().end as usize + alignment
    };
    (above + extent().start.unsigned_abs()).next_multiple_of(16)
}

/// A run of thread ids, which glibc's locks record as their owner. No other live block has them.
pub(crate) struct ThreadIds(u32);

/// How many runs have ever been made, and the first id of each that is free again.
static RUNS: Lock<(u32, Vec<u32>)> = Lock::new((0, Vec::new()));

impl ThreadIds {
    pub(crate) const COUNT: u32 = 64;

    pub(crate) fn reserve() -> Self {
        // No address space has room for the stacks of this many runs, so they never wrap around.
        let most_runs = THREAD_IDS.len() as u32 / Self::COUNT;
        // Each process starts elsewhere, as two of them may share a lock.
        let origin = kernel::process_id().wrapping_mul(0x9E37_79B9) % most_runs;
        let (made, free) = &mut *RUNS.lock();
        if let Some(first) = free.pop() {
            return Self(first);
        }
        *made += 1;
        Self(THREAD_IDS.start + (origin + *made) % most_runs * Self::COUNT)
    }

    pub(crate) fn get(&self, index: usize) -> u32 {
        assert!(index < Self::COUNT as usize);
        self.0 + index as u32
    }
}

impl Drop for ThreadIds {
    fn drop(&mut self) {
        RUNS.lock().1.push(self.0);
    }
}

/// Whether the id is of the kind that a fibre has, and the kernel does not know.
pub(crate) fn is_made_up_id(id: u32) -> bool {
    THREAD_IDS.contains(&id)
}

/// Grows this thread's `malloc` arena in large steps for the vectors of `blocks` new blocks. Left
/// to itself it grows by a page at a time, and each step stalls the threads that are preparing
/// stacks.
pub(crate) fn make_room_in_heap(blocks: usize) {
    const VECTOR_SIZE: usize = 400;
    /// Just below what `malloc` would map by itself, after `keep_heap_between_bursts`.
    const STEP: usize = 1000 << 10;
    host::host_local! {
        static ROOM: usize = 0;
    }
    let room = ROOM.get().checked_sub(blocks * VECTOR_SIZE).unwrap_or_else(|| {
        let glibc = glibc::get();
        // SAFETY: the allocation is freed once.
        unsafe { (glibc.free)((glibc.malloc)(STEP)) };
        STEP.saturating_sub(blocks * VECTOR_SIZE)
    });
    ROOM.replace(room);
}

/// A TLS block that glibc knows of, in memory that belongs to someone else.
pub(crate) struct Block {
    thread_pointer: NonNull<u8>,
    thread_id: u32,
}

// SAFETY: a block that is not in effect is plain memory.
unsafe impl Send for Block {}

impl Block {
    /// # Safety
    /// The [`extent`] around `thread_pointer` must be zeroed, and the block's until it is dropped.
    pub(crate) unsafe fn new(thread_pointer: usize, thread_id: u32) -> Result<Self, StartError> {
        let thread_pointer = NonNull::new(thread_pointer as *mut u8).expect("mapped memory");
        let block = Self { thread_pointer, thread_id };
        let glibc = glibc::get();
        // SAFETY: the memory is ours. The block is linked first, so that a library loaded from now
        // on is initialised either by its loader or by `allocate_tls`.
        unsafe {
            block.init_descriptor();
            let (head, node) = (glibc.user_threads, block.at::<Links>(glibc.list_node));
            {
                let _locked = glibc.thread_list_lock.lock();
                node.write(Links { next: head, previous: (*head).previous });
                (*(*head).previous).next = node;
                (*head).previous = node;
            }
            if (glibc.allocate_tls)(thread_pointer.as_ptr()).is_null() {
                return Err(StartErrorKind::OutOfMemory
                    .error("no memory is left for a task's thread-local storage"));
            }
        }
        Ok(block)
    }

    /// A block in a mapping of its own, which lasts as long as the process.
    pub(crate) fn permanent() -> Result<NonNull<u8>, StartError> {
        let memory = Mapping::new(size()).map_err(address_space::out_of_memory)?;
        let thread_pointer = thread_pointer_below(memory.leak() as usize + size());
        // SAFETY: the mapping is fresh and is never unmapped.
        let block = unsafe {
            Self::new(thread_pointer, std::mem::ManuallyDrop::new(ThreadIds::reserve()).get(0))
        }?;
        Ok(std::mem::ManuallyDrop::new(block).thread_pointer)
    }

    pub(crate) fn thread_pointer(&self) -> NonNull<u8> {
        self.thread_pointer
    }

    fn at<T>(&self, offset: isize) -> *mut T {
        self.thread_pointer.as_ptr().wrapping_offset(offset).cast()
    }

    /// # Safety
    /// The descriptor must be zeroed but for its links, and the block not in use.
    unsafe fn init_descriptor(&self) {
        let glibc = glibc::get();
        // SAFETY: every offset lies inside the block.
        unsafe {
            arch::init_descriptor_header(self.thread_pointer.as_ptr());
            self.at::<u32>(glibc.tid).write(self.thread_id);
            self.at::<*mut u8>(glibc.key_blocks).write(self.at(glibc.first_key_block()));
            if let Some(head) = glibc.robust_head {
                self.at::<*mut u8>(head).write(self.at(head));
            }
            if let Some(cpu_id) = glibc.rseq_cpu_id {
                self.at::<i32>(cpu_id).write(RSEQ_REGISTRATION_FAILED);
            }
        }
    }

    /// Returns every thread-local to its initial value.
    ///
    /// # Safety
    /// The block must not be in use.
    pub(crate) unsafe fn reset(&mut self) {
        let Glibc { descriptor, list_node, .. } = glibc::get();
        // SAFETY: the ranges lie inside the block. They spare the links, which are glibc's.
        unsafe {
            let vector = self.at::<*mut VectorEntry>(arch::DTV).read();
            free_dynamic_tls(vector);
            self.restore_static_tls();
            let after_links = list_node + size_of::<Links>() as isize;
            let clear = |part: Range<isize>| self.at::<u8>(part.start).write_bytes(0, part.len());
            clear(descriptor.start..*list_node);
            clear(after_links..descriptor.end);
            self.at::<*mut VectorEntry>(arch::DTV).write(vector);
            self.init_descriptor();
        }
    }

    /// # Safety
    /// The block must not be in use.
    unsafe fn restore_static_tls(&mut self) {
        let area = glibc::get().static_tls_in_use();
        let image = template().wrapping_offset(area.start).cast::<c_void>();
        let ours = self.at::<c_void>(area.start);
        // SAFETY: both areas have this length. A `dlopen` may be writing to them, to the template
        // first since it is earlier in the list. So if the copy has undone such a write, the
        // comparison sees it.
        unsafe {
            libc::memcpy(ours, image, area.len());
            fence(Ordering::SeqCst);
            if libc::memcmp(ours, image, area.len()) != 0 {
                let _locked = glibc::get().thread_list_lock.lock();
                libc::memcpy(ours, image, area.len());
            }
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let glibc = glibc::get();
        // SAFETY: the block is linked, and nobody is using it.
        unsafe {
            {
                let _locked = glibc.thread_list_lock.lock();
                let Links { next, previous } = self.at::<Links>(glibc.list_node).read();
                (*next).previous = previous;
                (*previous).next = next;
            }
            if !self.at::<*mut VectorEntry>(arch::DTV).read().is_null() {
                (glibc.deallocate_tls)(self.thread_pointer.as_ptr(), false);
            }
        }
    }
}

/// An entry of the dynamic thread vector. Entry -1 holds the length, and modules start at 1.
#[repr(C)]
struct VectorEntry {
    address: usize,
    allocation: *mut c_void,
}

/// Frees the TLS that loaded libraries allocated on demand, so that they allocate it afresh.
///
/// # Safety
/// `vector` must belong to a block that is not in use.
unsafe fn free_dynamic_tls(vector: *mut VectorEntry) {
    const UNALLOCATED: VectorEntry =
        VectorEntry { address: usize::MAX, allocation: ptr::null_mut() };
    // SAFETY: the vector has the length that it records, and the loader allocates with `malloc`.
    unsafe {
        let entries = std::slice::from_raw_parts_mut(vector.add(1), (*vector.sub(1)).address);
        for entry in entries.iter_mut().filter(|entry| !entry.allocation.is_null()) {
            libc::free(std::mem::replace(entry, UNALLOCATED).allocation);
        }
    }
}

pub(crate) fn make_template() -> Result<(), StartError> {
    TEMPLATE.store(Block::permanent()?.as_ptr(), Ordering::Relaxed);
    Ok(())
}

/// The thread pointer of the block that never runs.
pub(crate) fn template() -> *mut u8 {
    TEMPLATE.load(Ordering::Relaxed)
}

/// What a new thread does before its start routine.
pub(crate) fn on_start() {
    // SAFETY: it only points this block's character tables at the current locale.
    unsafe { (glibc::get().init_ctype)() };
}

/// What a thread does after its start routine.
///
/// # Safety
/// The block in effect must be a fibre's, with no thread-local borrowed.
pub(crate) unsafe fn run_destructors() {
    let glibc = glibc::get();
    let blocks = arch::thread_pointer().wrapping_offset(glibc.key_blocks).cast::<*mut KeyValue>();
    // SAFETY: this is the order of a thread's exit. Blocks after the first come from `calloc`.
    unsafe {
        (glibc.call_tls_destructors)();
        if glibc.has_key_values() {
            for _ in 0..DESTRUCTOR_ROUNDS {
                if !destroy_key_values(blocks) {
                    break;
                }
            }
            for index in 1..KEYS_PER_BLOCK {
                libc::free(blocks.add(index).replace(ptr::null_mut()).cast());
            }
        }
        abandon_robust_mutexes();
        // The call after the one that reports an error frees its message.
        if !libc::dlerror().is_null() {
            libc::dlerror();
        }
    }
}

/// Marks the robust mutexes that the caller still holds, as the kernel does at a thread's exit.
///
/// # Safety
/// The caller must not use them again.
unsafe fn abandon_robust_mutexes() {
    /// From a mutex's link back to its lock word.
    const LINK_OFFSET: usize = 32;
    const MOST_LINKS: usize = 2048;
    const WAITERS: u32 = 1 << 31;
    const OWNER_DIED: u32 = 1 << 30;
    let Some(head) = glibc::get().robust_head else { return };
    let head = arch::thread_pointer().wrapping_offset(head).cast::<usize>();
    // SAFETY: the list leads through the mutexes and back to its head. The low bit of a link is a
    // flag.
    unsafe {
        let mut link = head.replace(head.addr()) & !1;
        // A mutex may have been freed while it was held.
        for _ in 0..MOST_LINKS {
            let mutex = link.saturating_sub(LINK_OFFSET)..link.saturating_add(size_of::<usize>());
            if link == head.addr()
                || !link.is_multiple_of(8)
                || !crate::sys::memory::is_readable(mutex)
            {
                break;
            }
            // A priority mutex records the kernel's id.
            let own_ids = [glibc::get().own_thread_id(), kernel::thread_id()];
            let word = AtomicU32::from_ptr((link - LINK_OFFSET) as *mut u32);
            link = (link as *const usize).read() & !1;
            let _ = word.fetch_update(Ordering::Release, Ordering::Relaxed, |held| {
                own_ids
                    .contains(&(held & !(WAITERS | OWNER_DIED)))
                    .then_some(held & WAITERS | OWNER_DIED)
            });
            let _ = syscall!(SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, 1);
        }
    }
}

/// Runs one round of `pthread_key` destructors, and says whether there were any.
///
/// # Safety
/// `blocks` must be the calling fibre's table of key values.
unsafe fn destroy_key_values(blocks: *mut *mut KeyValue) -> bool {
    let mut ran = false;
    for block_index in 0..KEYS_PER_BLOCK {
        // SAFETY: the table and each block have `KEYS_PER_BLOCK` entries, and there is a key for
        // each. Destructors may set values, so nothing is borrowed while they run.
        unsafe {
            let block = blocks.add(block_index).read();
            if block.is_null() {
                continue;
            }
            for index in 0..KEYS_PER_BLOCK {
                let KeyValue { sequence, value } = block.add(index).read();
                if value.is_null() {
                    continue;
                }
                (*block.add(index)).value = ptr::null_mut();
                let key =
                    glibc::get().keys.add(block_index * KEYS_PER_BLOCK + index).read_volatile();
                if let Some(destructor) = key.destructor.filter(|_| key.sequence == sequence) {
                    destructor(value);
                    ran = true;
                }
            }
        }
    }
    ran
}
