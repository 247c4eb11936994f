//! Regular files, which epoll cannot watch. A call that the page cache can serve is made on the
//! task's own carrier thread. Any other is made on a *helper*, a thread of the blocking pool, while
//! the task parks. While a file system's [calls are quick](RecentSpeed), no call asks which of the two it is.

use super::buffers::single;
use super::call::{count_call, off_carrier, on_file};
use super::recent_speed::RecentSpeed;
use super::transfer::{AT_POSITION, Transfer, is_nowait_refusal};
use crate::scheduler::reactor::Direction;
use crate::shims::fd::known_kind::{Guess, KnownKind};
use crate::shims::fd::query::{Kind, file_system, position, status_flags};
use crate::shims::interrupt;
use crate::shims::{fd::HeldFile, result::SysResult};
use crate::sys::{gate, moment::Moment};
use libc::{c_int, c_uint, c_void, dev_t, off_t};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Copying more than this is worth a hand-off, cached or not.
const LARGE_TRANSFER: usize = 4 << 20;

/// A read that takes this long has not come from the cache.
const SLOW_READ: Duration = Duration::from_millis(2);
/// After such a read, the reads of the same file system go to a helper for this long.
const AVOIDANCE: Duration = Duration::from_millis(50);

/// What has been learnt of a file system. This is not in a descriptor's record, because it is
/// learnt from one file and holds for all the others.
struct FileSystem {
    speed: RecentSpeed,
    /// Its device number, if it refuses `RWF_NOWAIT` but mostly answers from memory, as overlayfs
    /// and tmpfs do. We cannot ask such a file system what is cached.
    opaque_device: AtomicU64,
    slow_until: AtomicU64,
}

/// The file systems, hashed by device number.
static FILE_SYSTEMS: [FileSystem; 61] = [const {
    FileSystem {
        speed: RecentSpeed::new(),
        opaque_device: AtomicU64::new(0),
        slow_until: AtomicU64::new(0),
    }
}; _];

fn index_of(device: dev_t) -> usize {
    device as usize % FILE_SYSTEMS.len()
}

/// Where a transfer is to be made.
enum Place {
    Carrier,
    /// On the carrier, unless that has lately been slow.
    CarrierUnlessSlow(&'static FileSystem),
    Helper,
}

/// Decides where to read, by asking whether the last byte that the read would cover is in memory.
/// Trying the read itself with `RWF_NOWAIT` could stop half-way. If another task shared the file's
/// position, the two halves might then not be adjacent.
fn place_of_read(fd: RawFd, (size, device): (off_t, dev_t), offset: off_t, length: usize) -> Place {
    let opaque = &FILE_SYSTEMS[index_of(device)];
    if opaque.opaque_device.load(Ordering::Relaxed) == device {
        return Place::CarrierUnlessSlow(opaque);
    }
    let start = if offset == AT_POSITION { position(fd) } else { offset };
    let last = start.saturating_add_unsigned(length as u64).min(size).max(1) - 1;
    let mut byte = 0u8;
    let probe = Transfer { direction: Direction::Read, offset: last, flags: libc::RWF_NOWAIT };
    let mostly_cached =
        [libc::OVERLAYFS_SUPER_MAGIC, libc::TMPFS_MAGIC, libc::PROC_SUPER_MAGIC, libc::SYSFS_MAGIC];
    // SAFETY: the buffer has that length.
    match unsafe { probe.once(fd, (&single((&raw mut byte).cast(), 1), 1), 0) } {
        Ok(_) => Place::Carrier,
        Err(errno)
            if is_nowait_refusal(errno)
                && file_system(fd).is_ok_and(|it| mostly_cached.contains(&it)) =>
        {
            opaque.opaque_device.store(device, Ordering::Relaxed);
            Place::CarrierUnlessSlow(opaque)
        }
        Err(_) => Place::Helper,
    }
}

/// Makes the caller's own call at once, if the descriptor is known as a file on a file system whose
/// calls are quick. The call is one system call, so it needs no hold on the file.
#[inline]
pub(super) fn transfer_if_quick(
    Transfer { direction, flags, .. }: Transfer,
    kind: &KnownKind,
    length: usize,
    original: impl FnOnce() -> SysResult,
) -> Option<SysResult> {
    let Guess::File { file_system, is_buffered } = kind.get()? else { return None };
    let speed = &FILE_SYSTEMS[usize::from(file_system)].speed;
    let is_plain =
        flags == 0 && length <= LARGE_TRANSFER && (is_buffered || direction == Direction::Read);
    if !is_plain || !speed.is_high() || gate::is_interruptible() {
        return None;
    }
    count_call();
    Some(speed.timing_or(length, || interrupt::blocking_in_libc(original), || kind.forget()))
}

/// Makes the caller's own call, `original`, which moves up to `length` bytes.
///
/// # Safety
/// `original` may run on another thread. So it must only call libc, and use no thread-local of the
/// task's.
pub(super) unsafe fn transfer(
    Transfer { direction, offset, flags }: Transfer,
    (file, known): (&HeldFile, Option<&KnownKind>),
    kind: Kind,
    length: usize,
    original: impl Fn(RawFd) -> SysResult,
) -> SysResult {
    let is_buffered = |fd| {
        flags & (libc::RWF_DSYNC | libc::RWF_SYNC) == 0
            && status_flags(fd).is_ok_and(|flags| flags & (libc::O_DSYNC | libc::O_DIRECT) == 0)
    };
    let place = file.with_fd(|fd| match kind {
        _ if !gate::parks() => Place::Carrier,
        _ if length > LARGE_TRANSFER => Place::Helper,
        Kind::File { size, device } if direction == Direction::Read => {
            if FILE_SYSTEMS[index_of(device)].speed.is_high() {
                Place::Carrier
            } else {
                place_of_read(fd, (size, device), offset, length)
            }
        }
        Kind::File { .. } if !is_buffered(fd) => Place::Helper,
        _ => Place::Carrier,
    });
    let Kind::File { device, .. } = kind else {
        // SAFETY: `original` only calls libc.
        return unsafe { make(place, || file.with_fd(&original)) };
    };
    let (index, is_on_helper) = (index_of(device), matches!(place, Place::Helper));
    if let Some(known) = known.filter(|_| gate::parks() && !is_on_helper) {
        let guess = |is_buffered| Guess::File { file_system: index as u8, is_buffered };
        let was_buffered = known.get() == Some(guess(true));
        known.set(guess(was_buffered || direction == Direction::Write));
    }
    let speed = &FILE_SYSTEMS[index].speed;
    // Our question may have had the kernel fetch the data, so that the read itself seems quick.
    if is_on_helper && direction == Direction::Read {
        speed.reset();
    }
    // SAFETY: `original` only calls libc.
    unsafe {
        if is_on_helper {
            make(place, || file.with_fd(&original))
        } else {
            make(place, || speed.timing(length, || file.with_fd(&original)))
        }
    }
}

/// # Safety
/// `call` must only call libc.
unsafe fn make(place: Place, call: impl FnOnce() -> SysResult) -> SysResult {
    match place {
        Place::Carrier => return call(),
        Place::CarrierUnlessSlow(opaque) => {
            let began = Moment::now();
            if began.0 >= opaque.slow_until.load(Ordering::Relaxed) {
                let (result, now) = (call(), Moment::now());
                if now.since(began) >= SLOW_READ {
                    opaque.slow_until.store(now.plus(AVOIDANCE).0, Ordering::Relaxed);
                }
                return result;
            }
        }
        Place::Helper => {}
    }
    // SAFETY: `call` only calls libc.
    unsafe { off_carrier(call) }
}

/// # Safety
/// `call` must only call libc.
unsafe fn on_helper(fd: RawFd, call: impl FnOnce(RawFd) -> c_int) -> c_int {
    // SAFETY: `call` only calls libc.
    on_file(fd, |file| unsafe { off_carrier(|| file.with_fd(call)) })
}

shims! {
    unsafe extern "C" fn fsync | fdatasync | syncfs(fd: c_int) -> c_int where (gate::parks()) {
        on_helper(fd, |fd| original(fd))
    }

    unsafe extern "C" fn sync_file_range(fd: c_int, offset: off_t, length: off_t, flags: c_uint) -> c_int where (gate::parks()) {
        on_helper(fd, |fd| original(fd, offset, length, flags))
    }

    unsafe extern "C" fn fallocate | fallocate64(fd: c_int, mode: c_int, offset: off_t, length: off_t) -> c_int where (gate::parks()) {
        on_helper(fd, |fd| original(fd, mode, offset, length))
    }

    unsafe extern "C" fn posix_fallocate | posix_fallocate64(fd: c_int, offset: off_t, length: off_t) -> c_int where (gate::parks()) {
        on_helper(fd, |fd| original(fd, offset, length))
    }

    unsafe extern "C" fn msync(start: *mut c_void, length: usize, flags: c_int) -> c_int
    where (gate::parks() && flags & libc::MS_SYNC != 0) {
        off_carrier(|| original(start, length, flags))
    }
}
