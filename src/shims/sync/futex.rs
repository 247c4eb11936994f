//! `syscall(SYS_futex, ...)`, through which `std`, `parking_lot` and libstdc++ wait.
//!
//! Virtual threads wait in the wait table and OS threads in the kernel, so a wake goes to both.

use super::futex::wait_table::{ANY, Target, WaitResult};
use crate::scheduler::wait_table::{self};
use crate::scheduler::{Deadline, Reason};
use crate::shims::result::{SysResult, capture, conclude};
use crate::shims::{interrupt, polling::Backoff};
use crate::sys::{Errno, clock, gate, host::host_local, real};
use libc::{c_int, timespec};
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::time::Duration;

/// A wake normally goes to fibres first. One wake in this many goes to the kernel first, so that
/// fibres cannot starve OS threads.
const KERNEL_FIRST_EVERY: u8 = 64;

/// The runtime's own code waits at most this long before it looks at the word again.
const LONGEST_RUNTIME_WAIT: Duration = Duration::from_millis(1);

thread_local! {
    /// The low half of the address that the caller last waited on, and how many times in a row it
    /// has. A caller that gets the lock will wake the next waiter when it unlocks, and that resets
    /// the count.
    static WAITS_IN_A_ROW: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

/// The arguments of a futex call.
#[derive(Clone, Copy)]
struct FutexCall {
    word: usize,
    operation: c_int,
    value: u32,
    timeout: usize,
    second_word: usize,
    mask: u32,
    /// A wait for one of our own locks is not ended by a signal.
    reason: Reason,
}

impl FutexCall {
    /// # Safety
    /// The call must be valid for the kernel.
    unsafe fn in_kernel(&self) -> SysResult {
        let Self { word, operation, value, timeout, second_word, mask, .. } = *self;
        // SAFETY: the call is valid for the kernel.
        capture(|| unsafe {
            real::syscall(
                libc::SYS_futex,
                [word, operation as _, value as _, timeout, second_word, mask as _],
            )
        })
    }

    /// # Safety
    /// The call must be valid for the kernel, and the word mapped.
    // This and `wait` are inlined into the shim, because their frames stay on the stack of every
    // task that waits for a lock.
    #[inline(always)]
    unsafe fn make(&self) -> SysResult {
        let command = self.operation & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
        let can_park = || gate::parks() && self.word != 0 && self.word.is_multiple_of(4);
        // SAFETY: the call is valid for the kernel, and `can_park` checks that the word is aligned.
        unsafe {
            match command {
                libc::FUTEX_WAIT if can_park() => self.wait(ANY, true),
                libc::FUTEX_WAIT_BITSET if can_park() && self.mask != 0 => {
                    self.wait(self.mask, false)
                }
                libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET
                    if self.timeout == 0 && gate::is_closed() =>
                {
                    self.wait_briefly()
                }
                libc::FUTEX_WAKE => self.wake(ANY),
                libc::FUTEX_WAKE_BITSET => self.wake(self.mask),
                libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE | libc::FUTEX_WAKE_OP => {
                    // We do not move fibres to the second word. We wake them all, which is correct
                    // because a futex waiter must expect spurious wakes.
                    let in_kernel = self.in_kernel()?;
                    fence(Ordering::SeqCst);
                    let woken = |word| wait_table::wake(word, ANY, usize::MAX);
                    let second =
                        if command == libc::FUTEX_WAKE_OP { woken(self.second_word) } else { 0 };
                    Ok(in_kernel + woken(self.word) + second)
                }
                _ => self.in_kernel(),
            }
        }
    }

    /// A wait by the runtime's own code, for a lock in the global allocator. That lock's one wake
    /// may go to a fibre instead, and that fibre may be queued for this very carrier. So this wait
    /// ends by itself after a moment, which to the caller is a spurious wake.
    ///
    /// # Safety
    /// The call must be valid for the kernel.
    #[cold]
    unsafe fn wait_briefly(&self) -> SysResult {
        let time = clock::timespec(LONGEST_RUNTIME_WAIT);
        let operation = libc::FUTEX_WAIT | self.operation & libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: only the timeout differs from the caller's valid call, and it outlives the call.
        match unsafe {
            Self { operation, timeout: (&raw const time) as usize, ..*self }.in_kernel()
        } {
            Err(Errno::TIMEDOUT) => Ok(0),
            result => result,
        }
    }

    /// # Safety
    /// The word must be aligned and mapped, and the timeout null or readable.
    #[inline(always)]
    unsafe fn wait(&self, mask: u32, relative: bool) -> SysResult {
        let (address, waits) = WAITS_IN_A_ROW.get();
        let waits = if address == self.word as u32 { waits.wrapping_add(1) } else { 0 };
        WAITS_IN_A_ROW.set((self.word as u32, waits));
        let target = Target { address: self.word, mask, earlier_waits: waits };
        if self.timeout != 0 || self.operation & libc::FUTEX_PRIVATE_FLAG == 0 {
            // SAFETY: the word is aligned and mapped, and the timeout is null or readable.
            return unsafe { self.wait_in_steps(target, relative) };
        }
        // SAFETY: the word is aligned and mapped.
        let unchanged = || unsafe { self.is_unchanged() };
        match interrupt::wait_on_address(target, self.reason, Deadline::NEVER, None, unchanged)? {
            WaitResult::NotNeeded => Err(Errno::AGAIN),
            _ => Ok(0),
        }
    }

    /// # Safety
    /// The word must be aligned and mapped.
    unsafe fn is_unchanged(&self) -> bool {
        // SAFETY: the word is aligned and mapped.
        unsafe { AtomicU32::from_ptr(self.word as _) }.load(Ordering::SeqCst) == self.value
    }

    /// A wait that has a time limit, or that another process may end.
    ///
    /// # Safety
    /// As for [`wait`](Self::wait).
    #[inline(always)]
    unsafe fn wait_in_steps(&self, target: Target, relative: bool) -> SysResult {
        // SAFETY: the timeout is null or readable.
        let time = unsafe { (self.timeout as *const timespec).as_ref() };
        let realtime = self.operation & libc::FUTEX_CLOCK_REALTIME != 0;
        let deadline = match time.map(clock::duration) {
            None => Deadline::NEVER,
            Some(None) => return Err(Errno::INVAL),
            Some(Some(time)) if relative => Deadline::after(time),
            Some(Some(time)) if realtime => Deadline::OnClock(libc::CLOCK_REALTIME, time),
            Some(Some(time)) => Deadline::OnClock(libc::CLOCK_MONOTONIC, time),
        };
        // Another process's wake does not reach the table, so a shared word is also polled.
        let mut polling = (self.operation & libc::FUTEX_PRIVATE_FLAG == 0).then(Backoff::default);
        let mut changed = Err(Errno::AGAIN);
        loop {
            let pause = polling.as_mut().map(Backoff::next_pause);
            // SAFETY: the word is aligned and mapped.
            let unchanged = || unsafe { self.is_unchanged() };
            match interrupt::wait_on_address(target, self.reason, deadline, pause, unchanged)? {
                WaitResult::Woken => return Ok(0),
                WaitResult::NotNeeded => return changed,
                WaitResult::NotWoken if deadline.has_passed() => {
                    return Err(Errno::TIMEDOUT);
                }
                WaitResult::NotWoken => changed = Ok(0),
            }
        }
    }

    /// # Safety
    /// The call must be valid for the kernel.
    unsafe fn wake(&self, mask: u32) -> SysResult {
        host_local! {
            static WAKES: u8 = 0;
        }
        WAITS_IN_A_ROW.set((0, 0));
        let most = (self.value as c_int).max(1) as usize;
        // SAFETY: only the count differs from the caller's valid call.
        let in_kernel = |most: usize| unsafe { Self { value: most as u32, ..*self }.in_kernel() };
        fence(Ordering::SeqCst);
        if WAKES.replace(WAKES.get().wrapping_add(1)).is_multiple_of(KERNEL_FIRST_EVERY) {
            let threads = in_kernel(most)?;
            return Ok(threads + wait_table::wake(self.word, mask, most.saturating_sub(threads)));
        }
        match wait_table::wake(self.word, mask, most) {
            fibres if fibres == most => Ok(fibres),
            fibres => Ok(fibres + in_kernel(most - fibres)?),
        }
    }
}

fn on_word(word: *const AtomicU32, command: c_int, value: u32) -> FutexCall {
    let operation = command | libc::FUTEX_PRIVATE_FLAG;
    FutexCall {
        word: word as usize,
        operation,
        value,
        timeout: 0,
        second_word: 0,
        mask: 0,
        reason: Reason::Lock,
    }
}

/// Parks or blocks while `word` holds `expected`. May return early.
pub(super) fn wait(word: &AtomicU32, expected: u32) {
    // SAFETY: the word is borrowed.
    if let Err(errno) = unsafe { on_word(word, libc::FUTEX_WAIT, expected).make() } {
        conclude(errno);
    }
}

/// Wakes every fibre and thread that waits on `word`, which may have been freed since.
pub(super) fn wake_all(word: *const AtomicU32) {
    // SAFETY: a wake uses the address only as a key.
    let _ = unsafe { on_word(word, libc::FUTEX_WAKE, c_int::MAX as u32).make() };
}

/// `syscall(SYS_futex, ..)`.
///
/// # Safety
/// The arguments must be valid for the kernel.
#[inline(always)]
pub(crate) unsafe fn futex(
    [word, operation, value, timeout, second_word, mask]: [usize; 6],
) -> SysResult {
    let call = FutexCall {
        word,
        operation: operation as c_int,
        value: value as u32,
        timeout,
        second_word,
        mask: mask as u32,
        reason: Reason::Futex,
    };
    // SAFETY: the call is valid for the kernel.
    unsafe { call.make() }
}
