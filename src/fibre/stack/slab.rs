//! Slabs: one mapping carved into many stacks.
//!
//! ```text
//!  low  | guard | stack, growing down    <- | TLS block | guard | stack ...  high
//!       '-------------------- one stack -----------------'
//! ```
//!
//! The TLS block shares its pages with the top of the stack, so a shallow task touches only two.

use super::directory::{Listing, Place};
use crate::arch;
use crate::fibre::owner::{Locals, OwnerPointer, StackOwner};
use crate::fibre::tls::block;
use crate::start_error::StartError;
use crate::sys::memory::{self, Mapping, Pages};
use crate::sys::{Errno, Lock, glibc, moment::Moment};
use corosensei::stack::StackPointer;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU8;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// A guard is large, because a C function with a big frame has no stack probes and could jump over
/// a small one.
pub(crate) const GUARD_SIZE: usize = 64 << 10;
/// A slab has few stacks, because the kernel holds up every `mmap` and `brk` in the process while
/// it prepares one.
pub(crate) const MAX_STACKS: usize = block::ThreadIds::COUNT as usize;
/// The stack that even the shallowest task touches.
const SHALLOW_STACK: usize = 1 << 10;

/// A stack in steady use never grows old in the pool, and we cannot tell how deep its tasks have
/// gone. So it is cleaned after this many uses, but no more often than this.
const USES_PER_CLEANING: u8 = 4;
const TIME_PER_CLEANING: Duration = Duration::from_millis(100);
/// What a cleaning leaves. No stack is smaller.
const KEPT_STACK: usize = 32 << 10;

static SLABS: Lock<Vec<Weak<Slab>>> = Lock::new(Vec::new());

pub(crate) struct Slab {
    pub(super) listing: Listing,
    // Declared before the mapping, so that the TLS blocks are unlinked before their memory goes.
    infos: Box<[StackInfo]>,
    mapping: Mapping,
    stack_size: usize,
    stride: usize,
    /// From the end of a stack down to the top of its stack.
    top_offset: usize,
    thread_ids: block::ThreadIds,
}

/// What is known about a stack. It is kept outside the stack, so that the stack's pages can be
/// discarded. It has a cache line to itself, because its neighbours may be in use on other
/// carriers.
#[derive(Default)]
#[repr(align(64))]
struct StackInfo {
    guard_state: AtomicU8,
    contents: Lock<Contents>,
}

#[derive(Default)]
struct Contents {
    tls: Option<block::Block>,
    owner: Option<OwnerPointer>,
    uses: u8,
    last_cleaned: Moment,
}

fn whole_pages(bytes: usize) -> usize {
    bytes.next_multiple_of(memory::page_size())
}

/// The address space of one stack.
pub(crate) fn stride(stack_size: usize) -> usize {
    GUARD_SIZE + whole_pages(stack_size + block::size())
}

impl Slab {
    /// Divides a fresh mapping into guarded stacks, with their top pages already faulted in.
    pub(crate) fn carve(
        stack_size: usize,
        mapping: Mapping,
        install_guards: fn(&[Stack]) -> Result<(), Errno>,
    ) -> Result<Vec<Stack>, Errno> {
        let stride = stride(stack_size);
        let count = mapping.len() / stride;
        let infos: Box<[StackInfo]> = (0..count).map(|_| StackInfo::default()).collect();
        let place = Place {
            first_stack: mapping.start(),
            stack_stride: stride,
            first_owner: infos[0].contents.data_ptr().addr()
                + std::mem::offset_of!(Contents, owner),
            owner_stride: size_of::<StackInfo>(),
        };
        let slab = Arc::new(Self {
            listing: Listing::new(count, &place),
            top_offset: block::most_below_page_end(),
            mapping,
            infos,
            stack_size,
            stride,
            thread_ids: block::ThreadIds::reserve(),
        });
        let stacks: Vec<Stack> =
            (0..count).map(|index| Stack { slab: slab.clone(), index }).collect();
        let length = whole_pages(block::size() + SHALLOW_STACK);
        let tops: Vec<Pages> =
            stacks.iter().map(|stack| Pages { start: stack.end() - length, length }).collect();
        install_guards(&stacks)?;
        // SAFETY: the pages are ours, and hold zeroes.
        unsafe {
            // Before Linux 5.14 this advice fails, and the pages fault in one by one. We then touch
            // one page before `mprotect` guards split the mapping. Otherwise the kernel gives each
            // part its own `anon_vma`, and can never merge the parts again.
            if memory::advise(&tops, libc::MADV_POPULATE_WRITE).is_err() {
                (tops[0].start as *mut u8).write_volatile(0);
            }
        }
        block::make_room_in_heap(count);
        let mut slabs = SLABS.lock();
        if slabs.len() == slabs.capacity() {
            slabs.retain(|slab| slab.strong_count() > 0);
        }
        slabs.push(Arc::downgrade(&slab));
        Ok(stacks)
    }

    pub(crate) fn guard(&self, index: usize) -> Pages {
        Pages { start: self.mapping.start() + index * self.stride, length: GUARD_SIZE }
    }

    pub(crate) fn pages(&self) -> Pages {
        Pages { start: self.mapping.start(), length: self.mapping.len() }
    }

    pub(crate) fn guard_state(&self, index: usize) -> &AtomicU8 {
        &self.infos[index].guard_state
    }

    pub(crate) fn len(&self) -> usize {
        self.infos.len()
    }
}

fn live_slabs() -> Vec<Arc<Slab>> {
    SLABS.lock().iter().filter_map(Weak::upgrade).collect()
}

/// How many stacks are mapped, and the bytes of address space that they take.
pub(crate) fn mapped() -> (usize, usize) {
    let add = |(stacks, bytes), slab: &Arc<Slab>| (stacks + slab.len(), bytes + slab.mapping.len());
    live_slabs().iter().fold((0, 0), add)
}

/// Shows the owner of each stack in use. It cannot leave meanwhile, so `visit` must be brief.
pub(crate) fn for_each_stack_owner(mut visit: impl FnMut(&dyn StackOwner)) {
    for slab in live_slabs() {
        for info in &slab.infos {
            if let Some(owner) = &info.contents.lock().owner {
                // SAFETY: an owner outlives its fibre, which takes this lock when it is dropped.
                visit(unsafe { owner.0.as_ref() });
            }
        }
    }
}

/// The sole right to one stack of a slab. The slab is unmapped with its last stack.
pub(crate) struct Stack {
    pub(crate) slab: Arc<Slab>,
    pub(crate) index: usize,
}

impl Stack {
    pub(crate) fn stack_size(&self) -> usize {
        self.slab.stack_size
    }

    pub(crate) fn guard(&self) -> Pages {
        self.slab.guard(self.index)
    }

    fn info(&self) -> &StackInfo {
        &self.slab.infos[self.index]
    }

    pub(crate) fn end(&self) -> usize {
        self.guard().start + self.slab.stride
    }

    pub(crate) fn bounds(&self) -> Bounds {
        Bounds { guard: self.guard().start, top: self.end() - self.slab.top_offset }
    }

    /// Starts to fetch into the cache what a shallow task touches whenever it runs.
    pub(crate) fn prefetch(&self) {
        let top = self.bounds().top;
        memory::prefetch(top - 2 * SHALLOW_STACK..top);
        self.prefetch_in_block(glibc::get().static_tls_in_use());
        self.prefetch_in_block(0..1);
        arch::prefetch(ptr::from_ref(self.info()).addr());
    }

    fn prefetch_in_block(&self, part: Range<isize>) {
        let at = |offset| block::thread_pointer_below(self.end()).wrapping_add_signed(offset);
        memory::prefetch(at(part.start)..at(part.end));
    }

    /// Gives the stack an owner. If the owner wants thread-locals of its own, this resets the
    /// stack's TLS block, or makes one, and returns its thread pointer. No fibre may be living in
    /// the stack.
    pub(crate) fn occupy(
        &self,
        owner: NonNull<dyn StackOwner>,
        locals: Locals,
    ) -> Result<Option<NonNull<u8>>, StartError> {
        let mut contents = self.info().contents.lock();
        let block = match (locals, &mut contents.tls) {
            (Locals::Host, _) => None,
            (Locals::Own, Some(block)) => {
                // SAFETY: no fibre lives in the stack.
                unsafe { block.reset() };
                Some(block.thread_pointer())
            }
            (Locals::Own, vacant) => Some(vacant.insert(self.new_block()?).thread_pointer()),
        };
        contents.owner = Some(OwnerPointer(owner));
        Ok(block)
    }

    /// Takes the stack from its owner, and says whether it is time to [`clean`](Self::clean) it.
    pub(crate) fn vacate(&self) -> bool {
        let mut contents = self.info().contents.lock();
        contents.owner = None;
        contents.uses = (contents.uses + 1) % USES_PER_CLEANING;
        if contents.uses > 0 {
            return false;
        }
        let now = Moment::now();
        let is_due = now.since(contents.last_cleaned) >= TIME_PER_CLEANING;
        if is_due {
            contents.last_cleaned = now;
        }
        is_due
    }

    /// Returns the pages that only a deep task touches to the kernel. No fibre may be living in the
    /// stack.
    pub(crate) fn clean(&self) {
        let deep_end = (self.bounds().top - KEPT_STACK) & !(memory::page_size() - 1);
        // SAFETY: nothing lives in the stack.
        let _ = unsafe { Pages::of(self.guard().end()..deep_end).discard() };
    }

    /// Makes the stack's TLS block. The stack must not have one yet.
    #[cold]
    fn new_block(&self) -> Result<block::Block, StartError> {
        let thread_id = self.slab.thread_ids.get(self.index);
        // SAFETY: with no block in it, the top of the stack is zeroed. The slab owns both.
        unsafe { block::Block::new(block::thread_pointer_below(self.end()), thread_id) }
            .inspect_err(|_| self.discard_pages(true))
    }

    /// Returns the stack's memory to the kernel. No fibre may be living in it.
    pub(crate) fn discard(&self) {
        let had_block = self.info().contents.lock().tls.take().is_some();
        self.discard_pages(had_block);
    }

    fn discard_pages(&self, had_block: bool) {
        // SAFETY: nothing lives in the stack. Before Linux 5.18 locked memory refuses, and then the
        // part that must read as zero is cleared by hand. A stack that has had a block is
        // accessible.
        unsafe {
            if Pages::of(self.guard().end()..self.end()).discard().is_err() && had_block {
                ((self.end() - block::size()) as *mut u8).write_bytes(0, block::size());
            }
        }
    }
}

/// The addresses of a stack: where its guard starts, and where its first frame goes.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) guard: usize,
    pub(crate) top: usize,
}

// SAFETY: the range is a stack's, its top is aligned, and `Fibre::resume` sees to the guard.
unsafe impl corosensei::stack::Stack for Bounds {
    fn base(&self) -> StackPointer {
        StackPointer::new(self.top).expect("mapped memory")
    }

    fn limit(&self) -> StackPointer {
        StackPointer::new(self.guard).expect("mapped memory")
    }
}
