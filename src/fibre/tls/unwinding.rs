//! Keeps one fibre's panic from showing in the others that share its thread-locals.
//!
//! `std` counts a thread's panics in a thread-local, which `thread::panicking` reads and by which
//! locks are poisoned. A fibre that switches out while it unwinds takes that count with it. The
//! word is found when first needed, by watching a fresh TLS block unwind.

use super::{block, mount};
use crate::arch;
use crate::sys::{gate, glibc};
use scopeguard::defer;
use std::sync::OnceLock;
use std::{panic, thread};

/// A count of panics, which is put back when this is dropped.
pub(crate) struct Hidden {
    word: *mut usize,
    count: usize,
}

/// Makes the caller seem not to be panicking, for as long as the result lives.
#[inline]
pub(crate) fn hide() -> Option<Hidden> {
    if thread::panicking() { hide_count() } else { None }
}

#[cold]
fn hide_count() -> Option<Hidden> {
    static OFFSET: OnceLock<Option<isize>> = OnceLock::new();
    let _closed = gate::close();
    if block::template().is_null() {
        return None;
    }
    let word =
        arch::thread_pointer().wrapping_offset((*OFFSET.get_or_init(find_count))?).cast::<usize>();
    // SAFETY: the word is `std`'s count in the block in effect, which nobody has borrowed.
    Some(Hidden { word, count: unsafe { word.replace(0) } })
}

impl Drop for Hidden {
    fn drop(&mut self) {
        // SAFETY: as above. Whoever ran meanwhile has hidden its own count in turn.
        unsafe { self.word.write(self.count) };
    }
}

fn find_count() -> Option<isize> {
    /// The word that is one during a panic, and without which `std` knows of no panic.
    #[inline(never)]
    fn watch_a_panic() -> Option<isize> {
        let (_closed, area, mut found) = (gate::close(), glibc::get().static_tls_in_use(), None);
        let mut offsets = ((area.start + 7) & !7..area.end - 7).step_by(size_of::<usize>());
        // SAFETY: each word is aligned and inside this block, which is never used again.
        let is_count = |&offset: &isize| unsafe {
            let word = arch::thread_pointer().offset(offset).cast::<usize>();
            word.read_volatile() == 1 && {
                word.write_volatile(0);
                let is_calm = !std::hint::black_box(thread::panicking as fn() -> bool)();
                word.write_volatile(1);
                is_calm
            }
        };
        let _ = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            defer!(found = offsets.find(is_count));
            panic::resume_unwind(Box::new(()));
        }));
        found
    }
    // Where panics abort, only a panic hook can be suspended, and nothing is ever poisoned.
    let block = cfg!(panic = "unwind").then(block::Block::permanent)?.ok()?;
    // SAFETY: the block is ours, and the function is never inlined and catches its own panic.
    unsafe { mount::mounted(block.as_ptr(), watch_a_panic) }
}
