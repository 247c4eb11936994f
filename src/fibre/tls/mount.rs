//! Putting a TLS block into effect, and lending it the OS thread's caches meanwhile.
//!
//! glibc gives each thread a `malloc` cache, an arena and, from 2.41, a random-number state. Only a
//! thread's exit frees them, so a fibre that made its own would leak them. Instead the words that
//! point to them are copied into a fibre's block when it is mounted, and back when it leaves.

use super::block;
use crate::arch;
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::{Errno, glibc, host, safe_point};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering};

/// The offsets of the lent words from the thread pointer, and then zeroes. They are set before any
/// fibre runs.
static LENT_WORDS: [AtomicIsize; 8] = [const { AtomicIsize::new(0) }; _];

/// Runs `f` with another thread pointer.
///
/// # Safety
/// No other thread may be using the block. `f` must touch TLS only in functions that are not
/// inlined into it, and must not unwind.
#[inline(never)]
pub(crate) unsafe fn with_thread_pointer<R>(block: *mut u8, f: impl FnOnce() -> R) -> R {
    let before = arch::thread_pointer();
    // SAFETY: no other thread is using the block. This function is never inlined, and touches no
    // TLS itself.
    unsafe {
        arch::set_thread_pointer(block);
        let result = f();
        arch::set_thread_pointer(before);
        result
    }
}

/// Runs `f` with `block` in effect and this thread's caches lent to it.
///
/// # Safety
/// As for [`with_thread_pointer`].
#[inline(always)]
unsafe fn lending_to<R>(block: *mut u8, f: impl FnOnce() -> R) -> R {
    let lender = arch::thread_pointer();
    let copy = |from: *mut u8, to: *mut u8| {
        for word in
            LENT_WORDS.iter().map(|word| word.load(Ordering::Relaxed)).take_while(|&word| word != 0)
        {
            // SAFETY: the word is aligned and inside both blocks, which only this thread is using.
            unsafe {
                let value = from.offset(word).cast::<usize>().read();
                // A forked child frees what each descriptor has, so there a word is in one at a
                // time.
                if arch::is_in_descriptor(word) {
                    from.offset(word).cast::<usize>().write_volatile(0);
                }
                to.offset(word).cast::<usize>().write_volatile(value);
            }
        }
    };
    copy(lender, block);
    // SAFETY: no other thread is using the block, and `f` neither unwinds nor touches TLS inline.
    let result = unsafe { with_thread_pointer(block, f) };
    copy(block, lender);
    result
}

/// Runs `switch` with a fibre's block in effect on this OS thread.
///
/// # Safety
/// As for [`with_thread_pointer`].
#[inline(always)]
pub(crate) unsafe fn mounted<R>(block: *mut u8, switch: impl FnOnce() -> R) -> R {
    // SAFETY: this OS thread's own block is not in use elsewhere, and `f` neither unwinds nor
    // touches TLS inline.
    unsafe {
        host::adopt(block);
        lending_to(block, switch)
    }
}

/// Runs `f` with the OS thread's own TLS in effect, and carries `errno` out. A panic aborts.
///
/// # Safety
/// `f` must not suspend, and must keep no pointer to a thread-local.
#[inline]
pub(crate) unsafe fn on_home_tls<R, F: FnOnce() -> R>(f: F) -> R {
    #[inline(never)]
    extern "C" fn call<R, F: FnOnce() -> R>(
        f: &mut Option<F>,
        out: &mut Option<R>,
        errno: &mut Errno,
    ) {
        let _closed = crate::sys::gate::close();
        let hosts = Errno::last();
        errno.set();
        *out = f.take().map(|f| f());
        *errno = Errno::last();
        hosts.set();
    }
    let _stays_on_thread = safe_point::disable();
    let Some(home) = host::home() else { return f() };
    let (mut f, mut result, mut errno) = (Some(f), None, Errno::last());
    // SAFETY: the OS thread's block is idle while it hosts us, and `call` is never inlined.
    unsafe { lending_to(home, || call(&mut f, &mut result, &mut errno)) };
    errno.set();
    result.expect("`call` has run `f`")
}

pub(crate) fn lends_caches() -> bool {
    LENT_WORDS[0].load(Ordering::Relaxed) != 0
}

/// Finds the words to lend, by seeing which ones a fresh block gains when it allocates. On the way
/// it proves that a hand-made block works.
pub(crate) fn find_lent_words() -> Result<(), StartError> {
    thread_local!(static CANARY: Cell<u32> = const { Cell::new(7) });

    #[inline(never)]
    fn allocate() -> bool {
        let glibc = glibc::get();
        // SAFETY: the allocation is freed once, and the buffer has the length given.
        unsafe {
            (glibc.free)((glibc.malloc)(1));
            libc::getrandom([0u8; 1].as_mut_ptr().cast(), 1, libc::GRND_NONBLOCK);
        }
        Errno(0).set();
        CANARY.get() == 7
    }

    let block = block::Block::permanent()?.as_ptr();
    let extent = block::extent();
    let offsets = || ((extent.start + 7) & !7..extent.end - 7).step_by(size_of::<usize>());
    // SAFETY: each word is aligned and inside the block.
    let word = |offset: isize| unsafe { block.offset(offset).cast::<usize>().read_volatile() };
    let before: Vec<usize> = offsets().map(word).collect();
    CANARY.set(8);
    // SAFETY: the block is ours, and `allocate` is never inlined.
    let was_fresh = unsafe { with_thread_pointer(block, allocate) };
    let changed = offsets().zip(before).filter(|&(offset, before)| word(offset) != before);
    let lent: Box<[isize]> = changed.map(|(offset, _)| offset).collect();
    if !was_fresh || lent.len() > LENT_WORDS.len() || lent.contains(&0) {
        return Err(StartErrorKind::Unsupported
            .error("thread-local storage made for a task fails its self-check"));
    }
    for (word, offset) in LENT_WORDS.iter().zip(lent) {
        word.store(offset, Ordering::Relaxed);
    }
    Ok(())
}
