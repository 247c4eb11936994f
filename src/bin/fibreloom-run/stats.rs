//! `--stats`, in the program and in each process that it forks.
//!
//! A worker that has started threads prints its own line as it exits. Workers are often killed,
//! though, so each also adds its counts to shared memory as they change. The first process prints
//! those totals.

use super::next::Next;
use std::ffi::c_int;
use std::fmt::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::{mem, process, ptr};

/// In the order of `fibreloom::__counts`.
type Counts = [AtomicU64; 5];
/// So many of them count threads, which a forked process starts with as its parent left them.
const THREAD_COUNTS: usize = 2;

struct Totals {
    counts: Counts,
    /// How many forked processes have started threads.
    workers: AtomicU64,
}

struct Stats {
    totals: &'static Totals,
    first_process: u32,
    /// A copy of standard error, which programs may close before they exit, and its file.
    output: (c_int, Option<(u64, u64)>),
}

static STATS: OnceLock<Stats> = OnceLock::new();
/// The process that the statics below are about. The child of a `vfork` shares them.
static PROCESS: AtomicU32 = AtomicU32::new(0);
/// The counts as they were last added to the totals.
static ADDED: Counts = [const { AtomicU64::new(0) }; _];
/// The part of those that is the parent's.
static INHERITED: Counts = [const { AtomicU64::new(0) }; _];
static HAS_THREADS: AtomicBool = AtomicBool::new(false);
static HAS_PRINTED: AtomicBool = AtomicBool::new(false);
static EXIT: Next = Next::new(c"_exit");

pub(super) fn on_load(is_wanted: bool) {
    EXIT.address();
    if !is_wanted {
        return;
    }
    // SAFETY: the mapping is new and is never unmapped, and zeroes are valid totals. The handlers
    // take no arguments, and do not unwind.
    unsafe {
        let (access, sharing) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        let totals = libc::mmap(ptr::null_mut(), size_of::<Totals>(), access, sharing, -1, 0);
        if totals == libc::MAP_FAILED {
            return;
        }
        let copy = libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, 200);
        let (totals, output) = (&*totals.cast(), (copy, file_of(copy)));
        STATS.get_or_init(|| Stats { totals, first_process: process::id(), output });
        libc::pthread_atfork(None, None, Some(in_child));
        libc::atexit(at_exit);
    }
    PROCESS.store(process::id(), Relaxed);
    fibreloom::__observe_counts(add_to_totals);
}

/// The device and inode of an open descriptor.
fn file_of(descriptor: c_int) -> Option<(u64, u64)> {
    // SAFETY: a zeroed `stat` is valid, and the call only writes it.
    unsafe {
        let mut status: libc::stat = mem::zeroed();
        (libc::fstat(descriptor, &mut status) == 0).then_some((status.st_dev, status.st_ino))
    }
}

extern "C" fn in_child() {
    PROCESS.store(process::id(), Relaxed);
    HAS_THREADS.store(false, Relaxed);
    HAS_PRINTED.store(false, Relaxed);
    for (index, (added, inherited)) in ADDED.iter().zip(&INHERITED).enumerate() {
        let count = if index < THREAD_COUNTS { added.load(Relaxed) } else { 0 };
        added.store(count, Relaxed);
        inherited.store(count, Relaxed);
    }
}

fn add_to_totals() {
    let Some(stats) = STATS.get() else { return };
    for (index, count) in fibreloom::__counts().into_iter().enumerate() {
        let more = count.saturating_sub(ADDED[index].fetch_max(count, Relaxed));
        if more == 0 {
            continue;
        }
        stats.totals.counts[index].fetch_add(more, Relaxed);
        if !HAS_THREADS.swap(true, Relaxed) && PROCESS.load(Relaxed) != stats.first_process {
            stats.totals.workers.fetch_add(1, Relaxed);
        }
    }
}

/// A line that needs no allocation, since `_exit` may be called from a signal handler.
struct Line([u8; 2048], usize);

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.0.get_mut(self.1..self.1 + text.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.1 += text.len();
        Ok(())
    }
}

fn print(pins: &[(&str, u64)]) -> fmt::Result {
    let (Some(stats), process) = (STATS.get(), process::id()) else { return Ok(()) };
    let is_first = process == stats.first_process;
    let has_news = is_first || HAS_THREADS.load(Relaxed);
    if PROCESS.load(Relaxed) != process || !has_news || HAS_PRINTED.swap(true, Relaxed) {
        return Ok(());
    }
    let [made_virtual, left_real, peak, handoffs, steals] = std::array::from_fn(|index| {
        let own = ADDED[index].load(Relaxed) - INHERITED[index].load(Relaxed);
        if is_first { stats.totals.counts[index].load(Relaxed) } else { own }
    });
    let mut line = Line([0; _], 0);
    write!(
        line,
        "fibreloom-run: {made_virtual} threads ran as virtual threads on at most {peak} OS threads, and {left_real} as OS threads; {handoffs} hand-offs, {steals} steals"
    )?;
    for (call, count) in pins {
        write!(line, "; {count} pinned by {call}")?;
    }
    match stats.totals.workers.load(Relaxed) {
        _ if !is_first => writeln!(line, "; in forked process {process}")?,
        0 => writeln!(line)?,
        workers => writeln!(line, "; in all, with {workers} forked processes")?,
    }
    // The program may have closed the copy, and its number may now be another file's.
    let (copy, file) = stats.output;
    let output = if file.is_some() && file_of(copy) == file { copy } else { libc::STDERR_FILENO };
    if output == copy || file_of(output) == file {
        // SAFETY: the line has that many bytes.
        unsafe { libc::write(output, line.0.as_ptr().cast(), line.1) };
    }
    Ok(())
}

extern "C" fn at_exit() {
    add_to_totals();
    // A process that was forked from one with a runtime has no tasks, and must not take its locks.
    let [_, _, peak, ..] = fibreloom::__counts();
    let pins = if peak == 0 { Vec::new() } else { fibreloom::diagnostics::metrics().pins_by_call };
    let _ = print(&pins);
}

/// Workers often end here, which runs no `atexit` handler.
#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    let _ = print(&[]);
    // SAFETY: that is the function's signature.
    unsafe {
        mem::transmute::<*mut libc::c_void, extern "C" fn(c_int) -> !>(EXIT.address())(status)
    }
}

#[unsafe(no_mangle)]
extern "C" fn _Exit(status: c_int) -> ! {
    _exit(status)
}
