//! A task that waits is woken by the event, and costs nothing until then.

#[path = "../../../benches/waits/kinds.rs"]
mod kinds;

use super::*;
use fibreloom::diagnostics::metrics;

/// Gives how often the process woke in half a second, while `count` tasks of that kind waited.
fn wakes_while_idle(count: usize, kind: kinds::Kind) -> i64 {
    let (waiters, releases): (Vec<_>, Vec<_>) =
        (0..count).map(|_| kind()).map(|(wait, release)| (spawn(wait), release)).unzip();
    until(|| metrics().dispatchers[0].queued == 0);
    nap(700);
    let before = sleeps();
    nap(500);
    let wakes = sleeps() - before;
    assert!(waiters.iter().all(|waiter| !waiter.is_finished()));
    releases.into_iter().for_each(|release| release());
    fibreloom::join_all(waiters).unwrap();
    wakes
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn idle_waiters_of_each_kind_do_not_poll() {
    for (name, kind) in kinds::KINDS {
        test(|| {
            // One alone would wake ten times if it polled.
            let wakes = wakes_while_idle(20, kind);
            assert!(wakes < 10, "{name}: {wakes}");
            assert_few_threads(if name == "a file lock" { 24 } else { 4 });
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn more_epolls_share_a_member_than_the_kernel_lets_one_nest() {
    test(|| {
        assert!(wakes_while_idle(700, kinds::KINDS[3].1) < 10);
        // Each waiter has three descriptors, and each helper watches a range of 64 numbers.
        assert_few_threads(700 * 3 / 64);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn waits_for_children_leave_the_program_its_descriptors() {
    test(|| {
        let (waits, releases): (Vec<_>, Vec<_>) = (0..60).map(|_| kinds::KINDS[0].1()).unzip();
        let _limited = limit(libc::RLIMIT_NOFILE, 128);
        let waiters = Vec::from_iter(waits.into_iter().map(spawn));
        nap(300);
        let opened = Vec::from_iter(std::iter::from_fn(|| std::fs::File::open("/").ok())).len();
        assert!(opened >= 128 - 60 - 128 / 8 - 10, "{opened}");
        for (waiter, release) in waiters.into_iter().zip(releases).rev() {
            release();
            waiter.join().unwrap();
        }
        assert_few_threads(6);
    });
}

#[test]
fn tasks_get_a_file_lock_in_the_order_that_they_asked() {
    isolated(ONE_CARRIER, || {
        let (path, log) = (Scratch::new(), Log::default());
        let holder = std::fs::File::create(&path.0).unwrap();
        let files = [(); 6].map(|()| std::fs::File::open(&path.0).unwrap());
        holder.lock().unwrap();
        let take_turn = |index: usize| {
            nap(30 * index as u64);
            (files[index].lock().unwrap(), log.add(index), nap(5), files[index].unlock().unwrap())
        };
        both(|| many(6, take_turn), || (nap(500), drop(holder)));
        assert_eq!(log.take(), "0 1 2 3 4 5");
        assert_few_threads(4);
    });
}

#[test]
fn an_upgrade_does_not_queue_behind_those_that_wait_for_its_own_lock() {
    let lock = |file: &std::fs::File, kind: i32| {
        // SAFETY: zeroes describe the whole file.
        checked(unsafe {
            libc::fcntl(
                file.as_raw_fd(),
                libc::F_OFD_SETLKW,
                &libc::flock { l_type: kind as _, ..std::mem::zeroed() },
            )
        })
    };
    compare(1, 6, || {
        let path = Scratch::new();
        let open =
            || std::fs::File::options().read(true).append(true).create(true).open(&path.0).unwrap();
        let [upgrader, writer, reader] = [(); 3].map(|()| open());
        _ = (lock(&upgrader, libc::F_RDLCK), lock(&reader, libc::F_RDLCK));
        let upgrade =
            move || (nap(100), released_by(|| lock(&upgrader, libc::F_WRLCK), || drop(reader)));
        both(|| lock(&writer, libc::F_WRLCK), upgrade)
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn hundreds_of_tasks_share_an_epoll_that_is_not_nested() {
    // SAFETY: plain libc calls on local values.
    test(|| unsafe {
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
        let wait = move |epoll: &OwnedFd, millis| {
            checked(libc::epoll_wait(epoll.as_raw_fd(), &mut { event }, 1, millis))
        };
        let epolls = [(); 201].map(|()| own(libc::epoll_create1(0)));
        many(200, |index| wait(&epolls[index], 1));
        let (reader, mut writer) = std::io::pipe().unwrap();
        libc::epoll_ctl(
            epolls[200].as_raw_fd(),
            libc::EPOLL_CTL_ADD,
            reader.as_raw_fd(),
            &mut event,
        );
        let release = || (nap(300), std::io::Write::write(&mut writer, b"x"));
        assert_eq!(both(|| many(300, |_| wait(&epolls[200], -1)), release).0, [Ok(1); 300]);
    });
}
