//! What the kernel tells of this process's threads, through `/proc`.

use crate::diagnostics::seen::Call;
use crate::scheduler::Reason;
use crate::sys::{Errno, gate, kernel};
use std::fs;
use std::io::{self, Read};
use std::os::fd::AsRawFd;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Running,
    Blocked(Call),
    /// It has ended, or waits for a page, or the kernel will not say.
    Unknown,
}

fn read(thread: u32, file: &str) -> Option<String> {
    let _closed = gate::close();
    let bytes = fs::read(format!("/proc/self/task/{thread}/{file}")).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// Each thread's id and name, in the order of their ids.
pub(super) fn threads() -> Vec<(u32, String)> {
    let _closed = gate::close();
    let entries = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let mut threads =
        Vec::from_iter(ids.filter_map(|id| Some((id, read(id, "comm")?.trim_end().to_owned()))));
    threads.sort();
    threads
}

/// Whether `/proc` shows this process's own system calls. It does not under an emulator, in
/// another namespace's `/proc`, or after the process has changed its user.
pub(super) fn shows_calls() -> bool {
    let _stays_on_thread = gate::close();
    matches!(state(kernel::thread_id()), State::Blocked(call) if call.number == libc::SYS_read)
}

pub(super) fn state(thread: u32) -> State {
    match read(thread, "syscall") {
        Some(text) if text.starts_with("running") => State::Running,
        Some(text) => parse(&text).map_or(State::Unknown, State::Blocked),
        None => State::Unknown,
    }
}

fn parse(text: &str) -> Option<Call> {
    let mut words = text.split_whitespace();
    let number = words.next()?.parse().ok()?;
    let words = words.map(|word| usize::from_str_radix(word.strip_prefix("0x")?, 16).ok());
    let words: [usize; 8] = words.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    let [arguments @ .., stack_pointer, instruction] = words;
    Some(Call { number, arguments, stack_pointer, instruction, reason: reason(number, arguments) })
}

/// `None` for a call that a signal could cut short with its work half done, such as a `write`.
fn reason(number: i64, [first, _, _, fourth, ..]: [usize; 6]) -> Option<Reason> {
    Some(match number {
        libc::SYS_futex => Reason::Futex,
        libc::SYS_nanosleep | libc::SYS_clock_nanosleep => Reason::Sleep,
        libc::SYS_rt_sigsuspend | libc::SYS_rt_sigtimedwait => Reason::Sleep,
        libc::SYS_ppoll | libc::SYS_pselect6 | libc::SYS_epoll_pwait => Reason::Poll,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_poll | libc::SYS_select | libc::SYS_epoll_wait => Reason::Poll,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_pause => Reason::Sleep,
        libc::SYS_wait4 | libc::SYS_waitid => Reason::Process,
        libc::SYS_flock => Reason::FileLock,
        libc::SYS_read | libc::SYS_accept | libc::SYS_accept4 => Reason::Read(first as i32),
        libc::SYS_recvfrom if fourth as i32 & libc::MSG_WAITALL == 0 => Reason::Read(first as i32),
        _ => return None,
    })
}

/// How often the thread has blocked, if it is now blocked in `call`. If this gives the same count
/// twice, the thread has not run in between.
pub(super) fn times_blocked(thread: u32, call: Call) -> Option<u64> {
    let count = || {
        let status = read(thread, "status")?;
        let line = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        line?.trim().parse::<u64>().ok()
    };
    let before = count()?;
    (state(thread) == State::Blocked(call) && count()? == before).then_some(before)
}

/// Reads this process's memory where it may no longer be mapped.
pub(super) fn peek(address: usize) -> Option<u32> {
    // The process's own id would not do, since it has no memory once `main` has left its thread.
    let (_stays_on_thread, thread) = (gate::close(), kernel::thread_id());
    let mut word = 0u32;
    let span = |iov_base| libc::iovec { iov_base, iov_len: size_of::<u32>() };
    let (ours, theirs) = (span((&raw mut word).cast()), span(address as _));
    // SAFETY: the kernel writes only to `word`, and checks the other address.
    let length = unsafe {
        crate::sys::syscall!(
            SYS_process_vm_readv,
            thread,
            &raw const ours,
            1,
            &raw const theirs,
            1,
            0
        )
    };
    match length {
        Ok(length) => (length == size_of::<u32>()).then_some(word),
        Err(Errno(libc::EFAULT)) => None,
        // An emulator or a sandbox has refused the call.
        Err(_) => peek_through_pipe(address),
    }
}

fn peek_through_pipe(address: usize) -> Option<u32> {
    let (mut reader, writer) = io::pipe().ok()?;
    let mut bytes = [0; size_of::<u32>()];
    // SAFETY: the kernel checks the address, and only reads from it.
    unsafe { crate::sys::syscall!(SYS_write, writer.as_raw_fd(), address, bytes.len()) }
        .ok()
        .filter(|&length| length == bytes.len())?;
    reader.read_exact(&mut bytes).ok()?;
    Some(u32::from_ne_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peek_reads_a_word_and_survives_an_address_that_is_not_mapped() {
        let word = 0x1234_5678_u32;
        for read in [peek, peek_through_pipe] {
            assert_eq!(read((&raw const word).expose_provenance()), Some(word));
            assert_eq!(read(8), None);
        }
    }
}
