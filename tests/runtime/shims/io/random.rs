//! Seeded sequences of calls on sockets, pipes and files give the same results both ways.
//!
//! A sequence needs no second thread to end its calls, so it is repeatable: a socket has a short time limit, and
//! a call on a pipe is made only if it will end.

use super::partial::batch_entry;
use super::sockets::tcp_pair;
use crate::shims::*;
use libc::{MSG_DONTWAIT, MSG_NOSIGNAL, MSG_PEEK, MSG_TRUNC, MSG_WAITALL, POLLIN, POLLOUT};
use rand::prelude::*;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ptr::null_mut;
use std::time::Instant;

const STEPS: u8 = 60;
const AT_ONCE: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sort {
    Unix(i32),
    Tcp,
    Pipe,
    File,
}

struct Game {
    random: StdRng,
    sort: Sort,
    /// `None` once it is closed.
    ends: [Option<OwnedFd>; 2],
    /// Where transfers come from and go to.
    spare: std::fs::File,
}

fn scratch_file(path: &Scratch, appends: bool) -> std::fs::File {
    let mut options = std::fs::File::options();
    options.read(true).write(true).append(appends).create(true).open(&path.0).unwrap()
}

impl Game {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let (sort, ends) = Self::open_ends(&mut random);
        let spare = scratch_file(&Scratch::new(), false);
        spare.set_len(3000).unwrap();
        Self { random, sort, ends: ends.map(Some), spare }
    }

    fn open_ends(random: &mut StdRng) -> (Sort, [OwnedFd; 2]) {
        use Sort::*;
        use libc::{SOCK_DGRAM, SOCK_SEQPACKET, SOCK_STREAM};
        // The old kernel of the emulated machine may deliver loopback's packets after the call that
        // sent them has returned. Even an OS thread's sequence is then not repeatable.
        let stream = if is_emulated() { Unix(SOCK_STREAM) } else { Tcp };
        let sorts = [Unix(SOCK_STREAM), Unix(SOCK_DGRAM), Unix(SOCK_SEQPACKET), stream, Pipe, File];
        let (sort, mut fds, path) = (*sorts.choose(random).unwrap(), [0; 2], Scratch::new());
        // SAFETY: the array has room for both.
        let ends: [OwnedFd; 2] = unsafe {
            match sort {
                Unix(style) => {
                    (libc::socketpair(libc::AF_UNIX, style, 0, fds.as_mut_ptr()), fds.map(own)).1
                }
                Pipe => (libc::pipe(fds.as_mut_ptr()), fds.map(own)).1,
                Tcp => <[_; 2]>::from(tcp_pair()).map(|end| (end.set_nodelay(true), end.into()).1),
                File => [false, true].map(|appends| scratch_file(&path, appends).into()),
            }
        };
        for end in ends.iter().filter(|_| matches!(sort, Unix(_) | Tcp)) {
            let limit = libc::timeval { tv_sec: 0, tv_usec: 2000 };
            set_option(end, libc::SO_RCVTIMEO, limit);
            set_option(end, libc::SO_SNDTIMEO, limit);
        }
        (sort, ends)
    }

    /// Gives the numbers to files of any sort where no shim sees it, so that what the runtime
    /// remembers of them is wrong.
    fn replace_unseen(&mut self) {
        let (sort, new_ends) = Self::open_ends(&mut self.random);
        self.sort = sort;
        for (end, new) in self.ends.iter_mut().zip(new_ends) {
            match end {
                Some(end) => {
                    // SAFETY: that is the function's type, and both descriptors are the game's own.
                    unsafe {
                        symbol::<extern "C" fn(i32, i32, i32) -> i32>("libc.so.6", c"dup3")(
                            new.as_raw_fd(),
                            end.as_raw_fd(),
                            0,
                        )
                    };
                }
                None => *end = Some(new),
            }
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    /// Whether a blocking pipe would wait for ever.
    fn would_hang(&self, fd: i32, events: i16, length: usize) -> bool {
        let mut entry = libc::pollfd { fd, events, revents: 0 };
        // SAFETY: the entry is valid.
        self.sort == Sort::Pipe
            && unsafe {
                libc::fcntl(fd, libc::F_GETFL) & libc::O_NONBLOCK == 0
                    && (libc::poll(&mut entry, 1, 0) == 0
                        || events == POLLOUT && length > libc::PIPE_BUF)
            }
    }

    fn step(&mut self, step: u8) -> String {
        let side = self.pick(&[0, 1]);
        // How much TCP buffers depends on timing, so its buffers are never filled. Nor is it asked for no
        // bytes, which is a known limit.
        let lengths: &[usize] = if self.sort == Sort::Tcp {
            &[3, 4, 100, 700]
        } else {
            &[0, 1, 100, 4096, 5_000, 150_000]
        };
        let mut buffer = vec![step; self.pick(lengths)];
        let (fd, spare) =
            (self.ends[side].as_ref().map_or(-1, AsRawFd::as_raw_fd), self.spare.as_raw_fd());
        let (data, length, at) =
            (buffer.as_mut_ptr().cast::<libc::c_void>(), buffer.len(), self.pick(&[0, 7, 9000]));
        let mut list =
            [(0, length / 3), (length / 3, length - length / 3)].map(|(start, iov_len)| {
                libc::iovec { iov_base: data.wrapping_byte_add(start), iov_len }
            });
        let mut batch = list.each_mut().map(batch_entry);
        let flags = self.pick(&[
            0,
            0,
            MSG_DONTWAIT,
            MSG_WAITALL,
            MSG_TRUNC,
            MSG_PEEK,
            MSG_WAITALL | MSG_PEEK,
        ]);
        let (send_flags, events) =
            (flags & MSG_DONTWAIT | MSG_NOSIGNAL, self.pick(&[POLLIN, POLLOUT, 0]));
        let (call, mut entry) =
            (self.random.random_range(0..100), libc::pollfd { fd, events, revents: 0 });
        // SAFETY: the buffers have those lengths, and the descriptors are the game's own.
        let (name, result) = unsafe {
            match call {
                0..24 if self.would_hang(fd, POLLOUT, length) => ("nothing", 0),
                24..44 if self.would_hang(fd, POLLIN, length) => ("nothing", 0),
                // The old kernel's `sendfile` adds to a Unix socket that is full, where ours waits.
                21..24 if is_emulated() && matches!(self.sort, Sort::Unix(_)) => ("nothing", 0),
                0..14 => ("write", libc::write(fd, data, length)),
                14..21 => ("writev", libc::writev(fd, list.as_ptr(), 2)),
                21..24 => ("sendfile", libc::sendfile(fd, spare, &mut { at }, length)),
                24..36 => ("read", libc::read(fd, data, length)),
                36..44 => ("readv", libc::readv(fd, list.as_ptr(), 2)),
                44..47 => ("pwrite", libc::pwrite(fd, data, length, at)),
                47..50 => ("pread", libc::pread(fd, data, length, at)),
                50..57 => ("send", libc::send(fd, data, length, send_flags)),
                57..61 => {
                    ("sendmmsg", libc::sendmmsg(fd, batch.as_mut_ptr(), 2, send_flags) as isize)
                }
                61..74 => ("recv", libc::recv(fd, data, length, flags)),
                74..78 => (
                    "recvmmsg",
                    libc::recvmmsg(fd, batch.as_mut_ptr(), 2, flags, null_mut()) as isize,
                ),
                78..85 => ("poll", libc::poll(&mut entry, 1, 2) as isize),
                85..88 => ("lseek", libc::lseek(fd, at, libc::SEEK_SET) as isize),
                88..92 => ("mode", libc::ioctl(fd, libc::FIONBIO, &self.pick(&[0, 0, 1])) as isize),
                92..94 => ("replace", (self.replace_unseen(), 0).1),
                94..96 if fd >= 0 => ("dup", (self.ends[side] = Some(own(libc::dup(fd))), 0).1),
                96..99 => (
                    "shutdown",
                    libc::shutdown(fd, self.pick(&[libc::SHUT_RD, libc::SHUT_WR])) as isize,
                ),
                _ if step > STEPS / 2 => ("close", (self.ends[side] = None, 0).1),
                _ => ("nothing", 0),
            }
        };
        let (result, mut hasher) = (checked(result), DefaultHasher::new());
        buffer.hash(&mut hasher);
        let seen = (hasher.finish(), entry.revents, batch.map(|entry| entry.msg_len));
        format!(
            "step {step}, end {side}: {name} of {length} with {flags:#x} gave {result:?} {seen:x?}"
        )
    }

    /// Has a pipe's calls wait after all: one end is read to its end, while the other is written and closed.
    fn finish(mut self) -> String {
        let ([Some(reader), Some(writer)], true) =
            (std::mem::take(&mut self.ends), self.sort == Sort::Pipe)
        else {
            return String::new();
        };
        for end in [&reader, &writer] {
            // SAFETY: the mode is valid for the read.
            unsafe { libc::ioctl(end.as_raw_fd(), libc::FIONBIO, &0) };
        }
        let data = vec![1; self.pick(&[1, 4096, 70_000, 300_000])];
        let write = move || kind(std::io::Write::write(&mut std::fs::File::from(writer), &data));
        format!("{:?}", both(write, || super::pipes::count_to_end(std::fs::File::from(reader))))
    }
}

fn play(seed: u64) -> Vec<String> {
    let mut game = Game::new(seed);
    let mut steps = vec![format!("seed {seed}: {:?}", game.sort)];
    steps.extend((0..STEPS).map(|step| game.step(step)));
    steps.push(game.finish());
    steps
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn random_calls_match_an_os_thread() {
    for carriers in [ONE_CARRIER, FOUR_CARRIERS] {
        isolated(carriers, || {
            let ((seed, time), start, mut played) = (seed_and_time(), Instant::now(), 0);
            while start.elapsed() < time {
                let game = |index| play((seed << 32) + played + index as u64);
                let games =
                    several(AT_ONCE as usize, game).into_iter().zip(many(AT_ONCE as usize, game));
                for (expected, actual) in games {
                    let Some(step) = expected.iter().zip(&actual).position(|(a, b)| a != b) else {
                        continue;
                    };
                    panic!("{}\nand a task had {}", expected[..=step].join("\n"), actual[step]);
                }
                played += AT_ONCE;
            }
            println!("{played} sequences");
            assert_few_threads(40);
        });
    }
}
