//! What a dump says of each task and thread.

use crate::support::*;
use fibreloom::diagnostics::{DumpedTask, dump};
use fibreloom::{Builder, Dispatchers, sync};
use std::hint::black_box;
use std::sync::Mutex;
use std::thread;

fn task_where(is_wanted: impl Fn(&DumpedTask) -> bool) -> DumpedTask {
    let mut found = None;
    until(|| {
        found = dump().tasks.into_iter().find(&is_wanted);
        found.is_some()
    });
    found.unwrap()
}

#[inline(never)]
fn compute_for_ever() {
    let mut count = 0u64;
    loop {
        count = black_box(count.wrapping_add(1));
    }
}

#[inline(never)]
fn take(lock: &Mutex<()>) {
    drop(black_box(lock.lock()));
}

#[test]
fn a_task_has_the_users_frames_its_origin_and_the_address_that_it_waits_for() {
    test(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        static PERMITS: sync::Semaphore = sync::Semaphore::new(0);
        let (_held, on) = (LOCK.lock(), Dispatchers::virtual_threads());
        let line = line!() + 1;
        let spawn_one = |name: &str| Builder::new().name(name).spawn(&on, || take(&LOCK));
        let _tasks = ["one\nfibreloom: \x1b[2J", "two"].map(spawn_one);
        thread::spawn(|| fibreloom::scope(|s| _ = s.spawn(|| drop(PERMITS.acquire()))));
        until(|| dump().tasks.iter().filter(|task| task.waiting.is_some()).count() == 3);
        let dump = dump();
        let (text, first, scoped) = (dump.to_string(), &dump.tasks[0], &dump.tasks[2]);
        assert_eq!(first.spawned_at.as_deref(), Some(&*format!("{}:{line}", file!())));
        assert_eq!(scoped.spawned_at.as_deref(), Some(&*format!("{}:{}", file!(), line + 2)));
        let [call, own @ ..] = &*first.backtrace else { panic!("{text}") };
        assert!(call.contains("lock") && own[0].contains("take"), "{text}");
        // An optimised build of the tests has no debug information.
        let own_code = if cfg!(debug_assertions) { file!() } else { module_path!() };
        assert!(own.iter().all(|frame| frame.contains(own_code)), "{text}");
        assert!(!scoped.backtrace.is_empty(), "{text}");
        let address = first.waiting.as_ref().unwrap().address.unwrap();
        assert!(address.abs_diff((&raw const LOCK).addr()) < size_of_val(&LOCK));
        assert_eq!(scoped.waiting.as_ref().unwrap().address, Some((&raw const PERMITS).addr()));
        assert!(
            text.contains(&format!("2 wait for the futex at {address:#x}: tasks 1, 2")),
            "{text}"
        );
        assert!(text.contains(r"task 1 'one\nfibreloom: \u{1b}[2J'"), "{text}");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator hides threads' system calls")]
fn a_running_task_and_one_that_blocks_its_thread_have_backtraces() {
    test_both(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        let _held = LOCK.lock();
        spawn(compute_for_ever);
        Dispatchers::io().spawn(|| take(&LOCK));
        let is_in = |task: &DumpedTask, name| task.backtrace.iter().any(|it| it.contains(name));
        let computing = task_where(|task| is_in(task, "compute_for_ever"));
        assert!(
            !computing.is_ready && computing.waiting.is_none() && computing.blocked_in.is_none()
        );
        let blocked = task_where(|task| is_in(task, "take") && task.blocked_in.is_some());
        assert!(blocked.blocked_in.unwrap().starts_with("futex, at 0x"));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator hides threads' system calls")]
fn dumps_see_threads_in_their_calls_and_neither_end_nor_starve_those() {
    test(|| {
        let ended = Counter::default();
        // SAFETY: plain libc calls, on no descriptors but their own.
        let calls: [fn() -> i32; 3] = unsafe {
            [
                || libc::usleep(700_000),
                || libc::poll(std::ptr::null_mut(), 0, 700),
                || libc::epoll_wait(libc::epoll_create1(0), &mut std::mem::zeroed(), 1, 700),
            ]
        };
        // The first dump is slow, since it loads the symbols.
        dump();
        let threads = calls.map(|call| {
            let ended = ended.clone();
            let body = move || (timed(call), ended.add()).0;
            thread::Builder::new().name("caller".into()).spawn(body).unwrap()
        });
        let mut seen = std::collections::BTreeSet::new();
        while ended.get() < 3 {
            let dump = dump();
            assert!(dump.threads.iter().any(|thread| thread.id == std::process::id()));
            let callers = dump
                .threads
                .into_iter()
                .filter(|it| it.name == "caller" && !it.backtrace.is_empty());
            seen.extend(callers.filter_map(|thread| thread.blocked_in));
        }
        assert!(seen.contains("poll") && seen.contains("sleep"), "{seen:?}");
        for thread in threads {
            let (result, time) = thread.join().unwrap();
            assert!(result == 0 && time >= ms(700), "{result} after {time:?}");
        }
    });
}
