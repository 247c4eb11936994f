//! A transfer that takes several attempts, over the caller's list of buffers.

use super::retry::Attempt;
use crate::shims::result::SysResult;
use libc::{c_void, iovec, msghdr};

pub(super) fn single(buffer: *const c_void, length: usize) -> iovec {
    iovec { iov_base: buffer.cast_mut(), iov_len: length }
}

pub(super) fn message((list, count): (*const iovec, usize)) -> msghdr {
    // SAFETY: zeroes are a message with no address and no control data.
    msghdr { msg_iov: list.cast_mut(), msg_iovlen: count, ..unsafe { std::mem::zeroed() } }
}

/// The buffers that are left.
pub(super) struct Buffers {
    next: *const iovec,
    count: usize,
    /// What is left of a buffer that was moved in part. It comes before `next`.
    partial: iovec,
    pub(super) moved: usize,
}

impl Buffers {
    /// # Safety
    /// The list must be valid for as long as this is used, once the kernel has accepted it or
    /// [`len`](Self::len) or [`clipped`](Self::clipped) is called.
    pub(super) unsafe fn new(list: *const iovec, count: usize) -> Self {
        Self { next: list, count, partial: single(std::ptr::null(), 0), moved: 0 }
    }

    /// The list for the next attempt. It may point into `self`.
    pub(super) fn list(&self) -> (*const iovec, usize) {
        if self.partial.iov_len > 0 { (&self.partial, 1) } else { (self.next, self.count) }
    }

    /// The buffers for the next attempt. The list must be valid.
    fn upcoming(&self) -> &[iovec] {
        let (list, count) = self.list();
        // SAFETY: `new` requires the list to be valid by now, and it has that many entries left.
        unsafe { std::slice::from_raw_parts(list, count) }
    }

    /// The bytes that the next attempt may move. The list must be valid.
    pub(super) fn len(&self) -> usize {
        self.upcoming().iter().fold(0, |total, buffer| total.saturating_add(buffer.iov_len))
    }

    /// The start of the first buffer that is not empty, if there are more than `most` bytes in all.
    pub(super) fn clipped(&self, most: usize) -> Option<iovec> {
        let first = self
            .upcoming()
            .iter()
            .find(|buffer| buffer.iov_len > 0)
            .filter(|_| self.len() > most)?;
        Some(single(first.iov_base, first.iov_len.min(most)))
    }

    /// Notes that an attempt has moved `bytes`, and says whether the call goes on.
    pub(super) fn advance(&mut self, bytes: usize) -> Attempt {
        self.moved += bytes;
        let mut left = bytes;
        loop {
            let step = left.min(self.partial.iov_len);
            self.partial =
                single(self.partial.iov_base.wrapping_byte_add(step), self.partial.iov_len - step);
            left -= step;
            // SAFETY: the kernel has accepted the list, and `count` entries are left.
            let upcoming = (self.count > 0).then(|| unsafe { self.next.read() });
            match upcoming {
                Some(buffer) if self.partial.iov_len == 0 && (left > 0 || buffer.iov_len == 0) => {
                    (self.partial, self.next, self.count) =
                        (buffer, self.next.wrapping_add(1), self.count - 1);
                }
                _ => break,
            }
        }
        let finished = bytes == 0 || self.partial.iov_len == 0 && self.count == 0;
        if finished { Attempt::Done(self.moved) } else { Attempt::Progress }
    }

    /// A call that has moved anything reports that, and not the error that stopped it.
    pub(super) fn conclude(&self, outcome: SysResult) -> SysResult {
        if self.moved > 0 { Ok(self.moved) } else { outcome }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resumes_in_the_middle_of_a_buffer_and_skips_empty_ones() {
        let list = [(100, 4), (200, 0), (300, 6), (400, 0)]
            .map(|(at, length)| single(at as *const c_void, length));
        // SAFETY: the list outlives the cursor, and its addresses are never followed.
        let mut buffers = unsafe { Buffers::new(list.as_ptr(), list.len()) };
        let mut step = |bytes| {
            let goes_on = matches!(buffers.advance(bytes), Attempt::Progress);
            let first = buffers.upcoming().first().copied();
            first.filter(|_| goes_on).map(|first| (first.iov_base.addr(), first.iov_len))
        };
        assert_eq!(
            [step(1), step(3), step(2), step(4)],
            [Some((101, 3)), Some((300, 6)), Some((302, 4)), None]
        );
        assert_eq!(buffers.moved, 10);
    }
}
