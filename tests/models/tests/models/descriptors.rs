//! A call's hold on its file, against events and against closes of the file's number.

use crate::check;
use crate::fd::calls::{Calls, Held, System};
use crate::scheduler::reactor::{Direction, EventKey, Interests, Registration};
use crate::sys::Errno;
use crate::sys::moment::Moment;
use crate::sys::sync::{Lock, ThreadParker};
use loom::thread;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

const NUMBER: RawFd = 0;
const SPARE: RawFd = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
enum File {
    Ours,
    Strangers,
}

struct Kernel {
    numbers: [Option<File>; 2],
    /// The bytes in our file, and its registrations under each number.
    bytes: usize,
    tokens: [Option<EventKey>; 2],
}

struct World {
    kernel: Lock<Kernel>,
    entries: [Calls<Mock>; 2],
}

loom::lazy_static! {
    static ref WORLD: World = World {
        kernel: Lock::new(Kernel { numbers: [Some(File::Ours), None], bytes: 0, tokens: [None; 2] }),
        entries: [Calls::new(), Calls::new()],
    };
}

struct Duplicate;

impl AsRawFd for Duplicate {
    fn as_raw_fd(&self) -> RawFd {
        SPARE
    }
}

impl Drop for Duplicate {
    fn drop(&mut self) {
        WORLD.kernel.lock().numbers[SPARE as usize] = None;
    }
}

struct Mock;

impl System for Mock {
    type Waker = Arc<ThreadParker>;
    type Duplicate = Arc<Duplicate>;

    fn calls(fd: RawFd) -> Result<&'static Calls<Self>, Errno> {
        WORLD.entries.get(fd as usize).ok_or(Errno::BADF)
    }

    fn register(key: EventKey, _: Interests) -> Result<Registration, Errno> {
        let (mut kernel, number) = (WORLD.kernel.lock(), key.fd as usize);
        assert_eq!(kernel.numbers[number], Some(File::Ours));
        let is_known = kernel.tokens[number].is_some();
        let key = if is_known { key } else { key.next() };
        kernel.tokens[number] = Some(key);
        if kernel.bytes > 0 {
            report(key);
        }
        Ok(if is_known { Registration::Renewed } else { Registration::Added })
    }

    fn wake(waker: Self::Waker) {
        waker.unpark();
    }

    fn disown(_: &Self::Duplicate) {}

    fn duplicate(fd: RawFd) -> Option<Self::Duplicate> {
        let mut kernel = WORLD.kernel.lock();
        kernel.numbers[SPARE as usize] = Some(kernel.numbers[fd as usize]?);
        Some(Arc::new(Duplicate))
    }

    fn describes_caller() -> bool {
        true
    }

    fn thread_id() -> u32 {
        0
    }

    fn pause(_: u32) {
        thread::yield_now();
    }

    fn is_blocked(_: u32, _: u32) -> bool {
        false
    }
}

loom::lazy_static! {
    static ref EVENTS: (Lock<Vec<Option<EventKey>>>, ThreadParker) = Default::default();
}

fn report(key: EventKey) {
    EVENTS.0.lock().push(Some(key));
    EVENTS.1.unpark();
}

fn stop_polling() {
    EVENTS.0.lock().push(None);
    EVENTS.1.unpark();
}

/// Writes to our file, and then delivers events until it is stopped `stops` times.
fn write_and_poll(bytes: usize, mut stops: usize) {
    let mut kernel = WORLD.kernel.lock();
    kernel.bytes += bytes;
    kernel.tokens.into_iter().flatten().for_each(report);
    drop(kernel);
    while stops > 0 {
        EVENTS.1.park(Moment::NEVER);
        let events = std::mem::take(&mut *EVENTS.0.lock());
        for event in events {
            let Some(key) = event else {
                stops -= 1;
                continue;
            };
            let wakers = WORLD.entries[key.fd as usize].deliver_event(key, [true, false, false]);
            wakers.into_iter().flatten().for_each(Mock::wake);
        }
    }
}

/// Reads one byte, as the shims do. `begun` is called once the call holds its file.
fn read(begun: impl FnOnce()) {
    let (held, parker) = (Held::<Mock>::new(NUMBER), Arc::new(ThreadParker::new()));
    // SAFETY: it stays here until it is dropped.
    unsafe { held.hold() };
    begun();
    let attempt = |fd: RawFd| {
        let mut kernel = WORLD.kernel.lock();
        assert_eq!(kernel.numbers[fd as usize], Some(File::Ours));
        kernel.bytes.checked_sub(1).map(|left| kernel.bytes = left).is_some()
    };
    while !held.with_fd(attempt) {
        held.arm_with(Direction::Read, parker.clone(), Mock::register).unwrap();
        while !held.has_event() && !held.is_evicted() {
            parker.park(Moment::NEVER);
        }
    }
    held.pass_event_on(|_, _| WORLD.kernel.lock().bytes > 0);
    stop_polling();
}

/// Gives the number to a stranger's file, as `dup2` does.
fn replace_number() {
    WORLD.entries[NUMBER as usize].begin_close(|| Mock::duplicate(NUMBER));
    WORLD.kernel.lock().numbers[NUMBER as usize] = Some(File::Strangers);
    WORLD.entries[NUMBER as usize].end_close();
}

#[test]
fn a_reader_gets_its_own_files_byte_whenever_the_number_is_replaced() {
    check(3, || {
        let _ = (&*WORLD, &*EVENTS);
        let (poller, mut closer) = (thread::spawn(|| write_and_poll(1, 1)), None);
        read(|| closer = Some(thread::spawn(replace_number)));
        closer.into_iter().chain([poller]).for_each(|thread| thread.join().unwrap());
        assert_eq!(WORLD.kernel.lock().numbers, [Some(File::Strangers), None]);
    });
}

#[test]
fn one_event_is_passed_on_until_each_reader_has_had_its_byte() {
    check(2, || {
        let _ = (&*WORLD, &*EVENTS);
        let readers = [(); 2].map(|()| thread::spawn(|| read(|| ())));
        write_and_poll(2, 2);
        readers.into_iter().for_each(|reader| reader.join().unwrap());
        assert!(!WORLD.entries[NUMBER as usize].has_calls());
    });
}

#[test]
fn a_reader_that_begins_during_a_close_keeps_its_file() {
    check(3, || {
        let _ = (&*WORLD, &*EVENTS);
        let (poller, calls) =
            (thread::spawn(|| write_and_poll(1, 1)), &WORLD.entries[NUMBER as usize]);
        calls.begin_close(|| unreachable!("there is no call yet"));
        let close = || {
            WORLD.kernel.lock().numbers[NUMBER as usize] = None;
            calls.end_close();
        };
        let mut closer = None;
        read(|| closer = Some(thread::spawn(close)));
        closer.into_iter().chain([poller]).for_each(|thread| thread.join().unwrap());
        assert_eq!(WORLD.kernel.lock().numbers, [None, None]);
    });
}
