//! The rarer forms of each call, reached by name as a loaded library would reach them.

use super::*;
use libc::{AT_FDCWD, CLOCK_MONOTONIC, CLOCK_REALTIME, O_RDONLY};
use std::ffi::{CString, c_void};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::ptr::{from_mut, from_ref, null_mut};
use std::sync::atomic::Ordering::SeqCst;

/// Calls a libc function whose arguments are all integers or pointers, and gives its `int`.
macro_rules! call {
    ($name:expr $(, $argument:expr)*) => {
        // SAFETY: each use passes what the function takes. One expression keeps its temporaries alive.
        unsafe { call_by_name($name, &[$($argument as usize),*]) }
    };
}

/// # Safety
/// The function must take these arguments.
unsafe fn call_by_name(name: &str, given: &[usize]) -> i32 {
    type Function = extern "C" fn(usize, usize, usize, usize, usize, usize, usize, usize) -> i32;
    let name = CString::new(name).unwrap();
    let [a, b, c, d, e, f, g, h] = std::array::from_fn(|at| given.get(at).copied().unwrap_or(0));
    // SAFETY: the caller's promise, and both ABIs ignore further arguments. No name means the program.
    let function: Function = unsafe { symbol("", &name) };
    function(a, b, c, d, e, f, g, h)
}

fn one_buffer(bytes: &mut [u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() }
}

fn one_message(list: &mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: zeroes are a message with no address and no control data.
    let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
    (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (list, 1);
    message
}

#[test]
fn reads_wait_for_data() {
    let names = [
        "__read_chk",
        "__recv_chk",
        "__recvfrom_chk",
        "recvfrom",
        "readv",
        "preadv2",
        "preadv64v2",
        "eventfd_read",
    ];
    same(|| {
        names.map(|name| {
            let (near, mut far) = UnixStream::pair().unwrap();
            let read = || {
                let (fd, mut bytes) = (near.as_raw_fd(), [0u8; 8]);
                let result = match name {
                    "recvfrom" => call!(name, fd, bytes.as_mut_ptr(), 8),
                    "readv" | "preadv2" | "preadv64v2" => {
                        call!(name, fd, from_ref(&one_buffer(&mut bytes)), 1, -1i64)
                    }
                    _ => call!(name, fd, bytes.as_mut_ptr(), 8, 8),
                };
                (checked(result), bytes)
            };
            released_by(read, || far.write_all(b"12345678"))
        })
    });
}

#[test]
fn writes_wait_for_room() {
    let names =
        ["sendto", "sendmsg", "sendmmsg", "writev", "pwritev2", "pwritev64v2", "eventfd_write"];
    same(|| {
        names.map(|name| {
            let (near, far) = UnixDatagram::pair().unwrap();
            near.set_nonblocking(true).unwrap();
            let queued = std::iter::from_fn(|| near.send(b"x").ok()).count();
            near.set_nonblocking(false).unwrap();
            let write = || {
                let (fd, mut bytes) = (near.as_raw_fd(), *b"abc");
                let mut list = one_buffer(&mut bytes);
                checked(match name {
                    "sendto" => call!(name, fd, list.iov_base, list.iov_len),
                    "sendmsg" => call!(name, fd, from_mut(&mut one_message(&mut list))),
                    "sendmmsg" => call!(name, fd, from_mut(&mut one_message(&mut list)), 1),
                    _ => call!(name, fd, from_ref(&list), 1, -1i64),
                })
            };
            released_by(write, || (0..queued).for_each(|_| _ = far.recv(&mut [0]).unwrap()))
        })
    });
}

#[test]
fn accept_tee_and_epoll_pwait2_wait_for_their_peer() {
    same(|| {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let connect = || std::net::TcpStream::connect(listener.local_addr().unwrap());
        for name in ["accept", "accept4"] {
            released_by(|| own(call!(name, listener.as_raw_fd())), connect);
        }
        let ((from, mut writer), (mut copy, to)) =
            (std::io::pipe().unwrap(), std::io::pipe().unwrap());
        let tee = || checked(call!("tee", from.as_raw_fd(), to.as_raw_fd(), 9));
        let copied = released_by(tee, || writer.write_all(b"abc"));
        let (epoll, mut event) =
            (own(call!("epoll_create1")), libc::epoll_event { events: 0, u64: 0 });
        let limit = timespec(ms(40));
        let wait =
            || call!("epoll_pwait2", epoll.as_raw_fd(), from_mut(&mut event), 1, from_ref(&limit));
        // Older kernels and emulators lack it.
        let has_pwait2 =
            call!("syscall", libc::SYS_epoll_pwait2, -1i32) == -1 && errno() != libc::ENOSYS;
        (copied, kind(copy.read(&mut [0; 9])), has_pwait2.then(|| times_out(wait)))
    });
}

#[test]
fn opens_wait_for_the_other_end_of_a_fifo() {
    let readers = [
        "open",
        "open64",
        "__open_2",
        "__open64_2",
        "openat",
        "openat64",
        "__openat_2",
        "__openat64_2",
    ];
    for name in readers.into_iter().chain(["creat", "creat64"]) {
        isolated(ONE_CARRIER, || {
            let meet = |_| {
                let fifo = Scratch::new();
                let path = fifo.c_path();
                assert_eq!(call!("mkfifo", path.as_ptr(), 0o600), 0);
                let open = || match name {
                    "creat" | "creat64" => own(call!(name, path.as_ptr(), 0o600)),
                    _ if name.contains("at") => own(call!(name, AT_FDCWD, path.as_ptr(), O_RDONLY)),
                    _ => own(call!(name, path.as_ptr(), O_RDONLY)),
                };
                times_out(|| {
                    released_by(open, || File::options().read(true).write(true).open(&fifo.0))
                });
            };
            meet(0);
            many(COPIES, meet);
            assert_few_threads(8);
        });
    }
}

const POSITIONED_WRITES: [&str; 5] = ["pwrite", "pwrite64", "pwritev", "pwritev64", "pwritev2"];
const POSITIONED_READS: [&str; 6] =
    ["pread", "pread64", "preadv", "preadv64", "__pread_chk", "__pread64_chk"];

fn transfer_at(name: &str, file: &File, bytes: &mut [u8], offset: usize) -> Result<usize, i32> {
    let (fd, length) = (file.as_raw_fd(), bytes.len());
    checked(match name.contains('v') {
        true => call!(name, fd, from_ref(&one_buffer(bytes)), 1, offset),
        false => call!(name, fd, bytes.as_mut_ptr(), length, offset, length),
    })
}

#[test]
fn positioned_transfers_leave_the_position_alone() {
    compare(4, 8, || {
        let path = Scratch::new();
        let mut file =
            File::options().read(true).write(true).create_new(true).open(&path.0).unwrap();
        let transfer = |(offset, name): (usize, &str)| {
            let mut bytes = [offset as u8 + 1; 2];
            (transfer_at(name, &file, &mut bytes, offset), bytes)
        };
        let moved = [&POSITIONED_WRITES[..], &POSITIONED_READS]
            .map(|names| Vec::from_iter(names.iter().copied().enumerate().map(transfer)));
        (moved, kind(std::io::Seek::stream_position(&mut file)))
    });
}

/// Checks that `call` gives on a virtual thread what it does here, and is made by a pool thread.
fn uses_a_thread<T: PartialEq + Debug + Send>(name: &str, call: impl Fn() -> T + Sync) {
    let expected = call();
    let before = (on_fibre(|| ()), runtime_threads()).1;
    assert_eq!(on_fibre(&call), expected, "{name}");
    assert!(runtime_threads() > before, "{name} ran on its carrier");
}

#[test]
fn large_positioned_transfers_use_a_thread() {
    const LARGE: usize = 5 << 20;
    for name in POSITIONED_WRITES.into_iter().chain(POSITIONED_READS) {
        isolated(ONE_CARRIER, || {
            let path = Scratch::new();
            fs::write(&path.0, "some bytes").unwrap();
            let file = File::options().read(true).write(true).open(&path.0).unwrap();
            uses_a_thread(name, || transfer_at(name, &file, &mut vec![0; LARGE], 1));
        });
    }
}

#[test]
fn slow_file_calls_use_a_thread() {
    let syncs = ["fsync", "fdatasync", "syncfs", "sync_file_range", "msync"];
    let others = [
        "fallocate",
        "fallocate64",
        "posix_fallocate",
        "posix_fallocate64",
        "copy_file_range",
        "sendfile64",
    ];
    for name in syncs.into_iter().chain(others) {
        isolated(ONE_CARRIER, || {
            let paths = [Scratch::new(), Scratch::new()];
            fs::write(&paths[0].0, "some bytes").unwrap();
            let files = (File::open(&paths[0].0).unwrap(), File::create(&paths[1].0).unwrap());
            let (from, to) = (files.0.as_raw_fd(), files.1.as_raw_fd());
            uses_a_thread(name, || {
                checked(match name {
                    // Syncing a whole disk could take long, so this one is made to fail.
                    "syncfs" => call!(name, -1i32),
                    "msync" => call!(name, 4096, 4096, libc::MS_SYNC),
                    "fallocate" | "fallocate64" => call!(name, to, 0, 0, 99),
                    "posix_fallocate" | "posix_fallocate64" => call!(name, to, 0, 99),
                    "copy_file_range" => call!(name, from, from_mut(&mut 1i64), to, 0, 4),
                    "sendfile64" => call!(name, to, from, from_mut(&mut 1i64), 4),
                    _ => call!(name, to),
                })
            });
        });
    }
}

#[test]
fn every_kind_of_look_up_uses_a_thread() {
    let hosts = ["getnameinfo", "gethostbyname_r", "gethostbyname2_r", "gethostbyaddr_r"];
    let accounts = ["getpwnam_r", "getpwuid_r", "getgrnam_r", "getgrgid_r"];
    let others = ["gethostbyname", "gethostbyname2", "gethostbyaddr", "res_query", "res_search"];
    let with_own_state = ["res_nquery", "res_nsearch"];
    for name in hosts.into_iter().chain(accounts).chain(others).chain(with_own_state) {
        isolated(ONE_CARRIER, || {
            uses_a_thread(name, || {
                let (mut entry, mut text, mut found, mut error) =
                    ([0usize; 8], [0u8; 4096], null_mut::<u8>(), 0);
                let (entry, text_at, out, error_at) = (
                    entry.as_mut_ptr(),
                    text.as_mut_ptr(),
                    from_mut(&mut found),
                    from_mut(&mut error),
                );
                let (host, inet) = (c"localhost".as_ptr(), libc::AF_INET);
                let socket_address = [inet as u32, u32::from_ne_bytes([127, 0, 0, 1]), 0, 0];
                let address = from_ref(&socket_address[1]);
                // An empty label fails before any query is sent.
                let malformed = c"no..name.".as_ptr();
                let result = match name {
                    "getnameinfo" => call!(name, socket_address.as_ptr(), 16, text_at, 4096),
                    "gethostbyname_r" => call!(name, host, entry, text_at, 4096, out, error_at),
                    "gethostbyname2_r" => {
                        call!(name, host, inet, entry, text_at, 4096, out, error_at)
                    }
                    "gethostbyaddr_r" => {
                        call!(name, address, 4, inet, entry, text_at, 4096, out, error_at)
                    }
                    "getpwnam_r" | "getgrnam_r" => {
                        call!(name, c"root".as_ptr(), entry, text_at, 4096, out)
                    }
                    "getpwuid_r" | "getgrgid_r" => call!(name, 0, entry, text_at, 4096, out),
                    "gethostbyaddr" => i32::from(call!(name, address, 4, inet) == 0),
                    "gethostbyname" | "gethostbyname2" => i32::from(call!(name, host, inet) == 0),
                    "res_nquery" | "res_nsearch" => {
                        let mut state = [0usize; 128];
                        assert_eq!(call!("__res_ninit", state.as_mut_ptr()), 0);
                        call!(name, state.as_mut_ptr(), malformed, 1, 1, text_at, 4096)
                    }
                    _ => call!(name, malformed, 1, 1, text_at, 4096),
                };
                let has = |word: &[u8]| text.windows(word.len()).any(|window| window == word);
                (result, found.is_null(), has(b"localhost"), has(b"root"))
            });
        });
    }
}

#[test]
fn record_locks_wait_for_their_holder() {
    compare(COPIES, 8, || {
        ["lockf", "lockf64", "fcntl64"].map(|name| {
            let path = Scratch::new();
            let [holder, waiter] =
                [(); 2].map(|()| File::options().append(true).create(true).open(&path.0).unwrap());
            // SAFETY: zeroes describe the whole file.
            let whole = libc::flock { l_type: libc::F_WRLCK as _, ..unsafe { std::mem::zeroed() } };
            assert_eq!(call!("fcntl", holder.as_raw_fd(), libc::F_OFD_SETLK, from_ref(&whole)), 0);
            let lock = || match name {
                "fcntl64" => call!(name, waiter.as_raw_fd(), libc::F_SETLKW, from_ref(&whole)),
                _ => call!(name, waiter.as_raw_fd(), libc::F_LOCK),
            };
            times_out(|| released_by(lock, || drop(holder)))
        })
    });
}

#[test]
fn a_second_caller_of_once_waits_for_the_routine() {
    extern "C" fn routine() {
        nap(100);
    }
    same(|| {
        for name in ["pthread_once", "call_once"] {
            let control = std::sync::atomic::AtomicI32::new(0);
            let enter =
                || (call!(name, control.as_ptr(), routine as *const ()), control.load(SeqCst)).1;
            assert_eq!(both(enter, enter), (2, 2));
        }
    });
}

#[test]
fn c11_and_timed_waits() {
    extern "C" fn brief_thread(_: *mut c_void) -> *mut c_void {
        (nap(200), std::ptr::without_provenance_mut(7)).1
    }
    same(|| {
        let objects = [(); 3].map(|()| [const { std::sync::atomic::AtomicU64::new(0) }; 8]);
        let [mutex, cond, rwlock] = objects.each_ref().map(|object| object.as_ptr() as usize);
        let held = (call!("mtx_lock", mutex), call!("pthread_rwlock_wrlock", rwlock));
        let refused = || {
            [
                times_out(|| call!("mtx_timedlock", mutex, from_ref(&in_ms(CLOCK_REALTIME, 40)))),
                times_out(|| {
                    call!(
                        "pthread_rwlock_timedwrlock",
                        rwlock,
                        from_ref(&in_ms(CLOCK_REALTIME, 40))
                    )
                }),
                times_out(|| {
                    call!(
                        "pthread_rwlock_clockrdlock",
                        rwlock,
                        CLOCK_MONOTONIC,
                        from_ref(&in_ms(CLOCK_MONOTONIC, 40))
                    )
                }),
                times_out(|| call!("thrd_sleep", from_ref(&timespec(ms(40))))),
            ]
        };
        let refused = both(refused, || ()).0;
        let woken = ["cnd_signal", "cnd_broadcast"].map(|name| {
            let wake = || {
                (call!("mtx_lock", mutex), nap(60), call!(name, cond), call!("mtx_unlock", mutex))
            };
            both(wake, || call!("cnd_wait", cond, mutex))
        });
        let (mut thread, mut value) = (0usize, 0);
        call!("pthread_create", from_mut(&mut thread), 0, brief_thread as *const ());
        let early = call!(
            "pthread_clockjoin_np",
            thread,
            0,
            CLOCK_MONOTONIC,
            from_ref(&in_ms(CLOCK_MONOTONIC, 40))
        );
        let joined = early == 0
            || early == libc::ETIMEDOUT
                && call!("thrd_join", thread, from_mut(&mut value)) == 0
                && value == 7;
        (held, refused, woken, joined)
    });
}

#[test]
fn thrd_yield_lets_another_task_run() {
    isolated(ONE_CARRIER, || {
        on_fibre(|| {
            let other = spawn(|| ());
            call!("thrd_yield");
            // On a busy machine the monitor may take the carrier from the other task.
            let metrics = fibreloom::diagnostics::metrics();
            assert!(other.is_finished() || metrics.handoffs + metrics.preemptions > 0);
        });
    });
}

#[test]
fn a_task_can_ask_about_its_own_scheduling_and_clock() {
    same(|| {
        // SAFETY: it has no preconditions.
        let this = unsafe { libc::pthread_self() };
        let (mut policy, mut priority, mut clock) = (-1, -1, 0);
        let asked = (
            call!("pthread_getschedparam", this, from_mut(&mut policy), from_mut(&mut priority)),
            call!("pthread_getcpuclockid", this, from_mut(&mut clock)),
        );
        (asked, policy, priority, call!("clock_gettime", clock, from_mut(&mut timespec(ms(0)))))
    });
}
