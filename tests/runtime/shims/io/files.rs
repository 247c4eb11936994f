//! Regular files and their locks.

use crate::shims::*;
use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};

#[test]
fn reading_and_writing_cached_or_not() {
    let data: Vec<u8> = (0..251).cycle().take(300_000).collect();
    compare(4, 8, || {
        let path = Scratch::new();
        let missing = kind(File::open(&path.0).map(drop));
        let mut file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o640)
            .custom_flags(libc::O_DSYNC)
            .open(&path.0)
            .unwrap();
        let written = (
            kind(file.write(&data)),
            kind(file.write_at(&data[..9], 0)),
            kind(file.sync_all()),
            kind(file.sync_data()),
        );
        // SAFETY: the call takes no pointers. It leaves only the file's start in the cache.
        unsafe { libc::posix_fadvise(file.as_raw_fd(), 65536, 0, libc::POSIX_FADV_DONTNEED) };
        let mut buffer = vec![0; 400_000];
        let read = (
            file.rewind().is_ok(),
            kind(file.read(&mut buffer)),
            buffer[..data.len()] == data,
            kind(file.read(&mut buffer)),
        );
        let wrong = (
            kind(File::create_new(&path.0).map(drop)),
            kind(File::open("/").unwrap().read(&mut buffer)),
            kind(File::open(&path.0).unwrap().write(b"x")),
        );
        let copy = Scratch::new();
        let copied = (
            kind(fs::copy(&path.0, &copy.0)),
            fs::read(&copy.0).unwrap() == data,
            kind(file.read_at(&mut buffer, 299_990)),
        );
        (missing, written, read, wrong, copied, file.metadata().unwrap().permissions().mode())
    });
}

#[test]
fn a_cached_file_is_opened_and_read_in_place() {
    without_stress();
    isolated(ONE_CARRIER, || {
        let path = Scratch::new();
        fs::write(&path.0, "cached").unwrap();
        let file = File::open(&path.0).unwrap();
        let list = libc::iovec { iov_base: [0u8; 0].as_mut_ptr().cast(), iov_len: 1 };
        // SAFETY: the offset is past the end, so nothing is written.
        let can_tell =
            unsafe { libc::preadv2(file.as_raw_fd(), &list, 1, 99, libc::RWF_NOWAIT) } == 0;
        assert_eq!(on_fibre(|| fs::read_to_string(&path.0).unwrap()), "cached");
        assert!(runtime_threads() == 2 || !can_tell);
    });
}

#[test]
fn more_tasks_than_threads_take_turns_at_a_file_lock() {
    let lock_whole = |file: &File| {
        // SAFETY: zeroes describe the whole file.
        unsafe {
            libc::fcntl(
                file.as_raw_fd(),
                libc::F_OFD_SETLKW,
                &libc::flock { l_type: libc::F_WRLCK as _, ..std::mem::zeroed() },
            )
        };
    };
    let locks: [fn(&File); 2] = [|file| file.lock().unwrap(), lock_whole];
    for lock in locks {
        compare(1, 8, || {
            let (path, inside) = (Scratch::new(), Gauge::default());
            fs::write(&path.0, "").unwrap();
            several(100, |_| {
                let mut file = File::options().append(true).open(&path.0).unwrap();
                lock(&file);
                inside.during(|| (nap(2), file.write_all(b"x").unwrap()));
            });
            (inside.peak(), fs::read(&path.0).unwrap().len())
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_file_system_that_will_not_say_what_is_cached_is_read_in_place() {
    isolated(ONE_CARRIER, || {
        // tmpfs refuses `RWF_NOWAIT`, as overlayfs does.
        let path = Scratch(format!("/dev/shm/fibreloom-{}", std::process::id()).into());
        fs::write(&path.0, "cached").unwrap();
        let file = File::open(&path.0).unwrap();
        let is_in_place = |_: &u32| {
            let before = sleeps();
            (0..100).for_each(|_| file.read_exact_at(&mut [0; 6], 0).unwrap());
            sleeps() - before < 20
        };
        // A read that the kernel has preempted counts as slow, and sends the next ones to a helper for a while.
        assert!(on_fibre(|| (0..50).inspect(|_| nap(5)).filter(is_in_place).count()) > 10);
    });
}
