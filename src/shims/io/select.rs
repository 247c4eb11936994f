//! `select` and `pselect`.

use super::poll::{NO_TIME, multiplex};
use crate::scheduler::{Deadline, reactor::Direction};
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::{
    deadline::after,
    fd::query::status_flags,
    signal::mask::{in_kernel, with_mask},
};
use crate::sys::{Errno, gate, syscall};
use libc::{c_int, fd_set, sigset_t, timespec, timeval};
use std::os::fd::RawFd;
use std::time::Duration;

/// A copy of one of the caller's sets.
#[derive(Clone)]
struct Set(Vec<u64>);

impl Set {
    fn members(&self) -> impl Iterator<Item = RawFd> {
        let bits = (0..self.0.len() * 64).filter(|bit| self.0[bit / 64] >> (bit % 64) & 1 == 1);
        bits.map(|bit| bit as RawFd)
    }

    fn flip(&mut self, fd: RawFd) {
        self.0[fd as usize / 64] ^= 1 << (fd % 64);
    }

    /// # Safety
    /// `set` must be null, or have that many words.
    unsafe fn read(set: *mut fd_set, words: usize) -> Self {
        // SAFETY: a set that is not null has that many words.
        Self(
            (0..if set.is_null() { 0 } else { words })
                .map(|word| unsafe { set.cast::<u64>().add(word).read() })
                .collect(),
        )
    }

    /// # Safety
    /// `set` must be the one that this was read from.
    unsafe fn write(&self, set: *mut fd_set) {
        for (word, &bits) in self.0.iter().enumerate() {
            // SAFETY: the set has as many words as this copy of it.
            unsafe { set.cast::<u64>().add(word).write(bits) };
        }
    }
}

/// How many bits of each set the kernel would look at.
///
/// Callers often pass a `limit` far above the size of their sets, which is safe because the kernel
/// stops at the end of its table of descriptors. We must stop there too. The table's size is a
/// power of two, and `select` fails on a closed descriptor only if it lies within the table, which
/// is how we find the end.
fn bits_in_use(limit: usize) -> usize {
    let is_in_table = |fd: usize| {
        let (mut only, mut no_time) = (Set(vec![0; fd / 64 + 1]), NO_TIME);
        only.flip(fd as RawFd);
        // SAFETY: the set has that many bits, and both are valid for the kernel to write.
        let refused =
            unsafe { syscall!(SYS_pselect6, fd + 1, only.0.as_mut_ptr(), 0, 0, &raw mut no_time) };
        refused == Err(Errno::BADF) || status_flags(fd as RawFd).is_ok()
    };
    let mut sizes = std::iter::successors(Some(libc::FD_SETSIZE), |size| Some(2 * size));
    sizes.find(|&size| size >= limit || !is_in_table(size)).map_or(limit, |size| size.min(limit))
}

/// # Safety
/// As for `pselect`, with a `limit` that is not negative. `look` is that call with no time to wait.
unsafe fn select_until(
    limit: c_int,
    sets: [*mut fd_set; 3],
    deadline: Deadline,
    polls: bool,
    look: impl Fn(c_int) -> c_int,
) -> SysResult {
    let bits = bits_in_use(limit as usize);
    // SAFETY: the kernel would read that many words of each set.
    let read = || sets.map(|set| unsafe { Set::read(set, bits.div_ceil(64)) });
    let write = |copies: &[Set; 3]| {
        for (copy, set) in copies.iter().zip(sets) {
            // SAFETY: as above.
            unsafe { copy.write(set) };
        }
    };
    let (asked, mut has_begun) = (read(), false);
    let members = |index: usize| asked[index].members().take_while(|&fd| (fd as usize) < bits);
    let interests = || {
        let directions =
            [Direction::Read, Direction::Write, Direction::Priority].into_iter().enumerate();
        directions
            .flat_map(|(index, direction)| members(index).map(move |fd| (fd, direction)))
            .collect()
    };
    let probe = |wanted: &[Set; 3]| {
        write(wanted);
        capture(|| look(bits as c_int))
    };
    // A closed number is an error when `select` begins. But if it is closed during the wait, the
    // kernel reports it as ready. So we probe without those numbers, and add them afterwards.
    let probe_with_closed = || {
        let is_closed = |&(_, fd): &(usize, RawFd)| status_flags(fd).is_err();
        let closed = Vec::from_iter(
            (0..3).flat_map(|index| members(index).map(move |fd| (index, fd))).filter(is_closed),
        );
        let flipped = |mut copies: [Set; 3]| {
            for &(index, fd) in &closed {
                copies[index].flip(fd);
            }
            copies
        };
        let ready = probe(&flipped(asked.clone()))?;
        write(&flipped(read()));
        Ok(ready + closed.len())
    };
    let result = multiplex(deadline, polls, interests, || {
        match (probe(&asked), std::mem::replace(&mut has_begun, true)) {
            (Err(Errno::BADF), true) => probe_with_closed(),
            (result, _) => result,
        }
    });
    result.inspect_err(|_| write(&asked))
}

shims! {
    unsafe extern "C" fn select(limit: c_int, read: *mut fd_set, write: *mut fd_set, other: *mut fd_set, time: *mut timeval) -> c_int
    where (gate::diverts_io() && limit >= 0 && time.as_ref().is_none_or(|time| time.tv_sec >= 0 && time.tv_usec >= 0)) {
        let deadline = time.as_ref().map_or(Deadline::NEVER, |time| {
            Deadline::after(Duration::from_secs(time.tv_sec as u64).saturating_add(Duration::from_micros(time.tv_usec as u64)))
        });
        let look = |bits| real::select(bits, read, write, other, &mut timeval { tv_sec: 0, tv_usec: 0 });
        let outcome = select_until(limit, [read, write, other], deadline, false, look);
        if let Some(left) = deadline.remaining() {
            time.write(timeval { tv_sec: left.as_secs() as _, tv_usec: left.subsec_micros().into() });
        }
        report_int(outcome)
    }

    unsafe extern "C" fn pselect(
        limit: c_int,
        read: *mut fd_set,
        write: *mut fd_set,
        other: *mut fd_set,
        time: *const timespec,
        mask: *const sigset_t,
    ) -> c_int where (gate::diverts_io() && limit >= 0 || !mask.is_null()) {
        if !gate::diverts_io() || limit < 0 {
            return in_kernel(mask, || original(limit, read, write, other, time, mask));
        }
        report_int(after(time).and_then(|deadline| {
            with_mask(mask, |mask| {
                let look = |bits| real::pselect(bits, read, write, other, &NO_TIME, mask);
                select_until(limit, [read, write, other], deadline, !mask.is_null(), look)
            })
        }))
    }
}
