//! The cycles that a dump names, and those that it must not.

use crate::support::*;
use fibreloom::diagnostics::{Deadlock, dump};
use fibreloom::{Builder, Dispatcher, Dispatchers, sync};
use std::cell::UnsafeCell;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

pub(super) struct CMutex(UnsafeCell<libc::pthread_mutex_t>);

// SAFETY: a mutex is made to be shared.
unsafe impl Sync for CMutex {}

impl CMutex {
    pub(super) const fn new() -> Self {
        Self(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER))
    }

    pub(super) fn lock(&self) {
        // SAFETY: the mutex is initialised.
        assert_eq!(unsafe { libc::pthread_mutex_lock(self.0.get()) }, 0);
    }

    pub(super) fn unlock(&self) {
        // SAFETY: the mutex is initialised, and the tests unlock only what they hold.
        assert_eq!(unsafe { libc::pthread_mutex_unlock(self.0.get()) }, 0);
    }
}

static LOCKS: [CMutex; 4] = [const { CMutex::new() }; _];

fn named(
    name: &str,
    on: &Dispatcher,
    f: impl FnOnce() + Send + 'static,
) -> fibreloom::JoinHandle<()> {
    Builder::new().name(name).spawn(on, f)
}

/// Waits for that many deadlocks, and gives the lines of each with every number left out.
fn deadlocks(count: usize) -> Vec<Vec<String>> {
    let lines = |deadlock: &Deadlock| {
        let line = |it: &_| ToString::to_string(it).replace(|c: char| c.is_ascii_digit(), "");
        Vec::from_iter(deadlock.members.iter().map(|it| line(it).replace("  ", " ").trim().into()))
    };
    let mut found = Vec::new();
    until(|| {
        found = dump().deadlocks();
        found.len() >= count
    });
    assert_eq!(found.len(), count, "{found:?}");
    found.iter().map(lines).collect()
}

/// Takes one of a ring of locks and then, once all are taken, the next.
fn take_in_ring(index: usize, size: usize, all_hold_one: &Arc<Barrier>) -> impl FnOnce() + use<> {
    let all_hold_one = all_hold_one.clone();
    move || {
        LOCKS[index].lock();
        all_hold_one.wait();
        LOCKS[(index + 1) % size].lock();
    }
}

#[test]
fn two_tasks_that_take_pthread_mutexes_in_opposite_orders_are_named_first() {
    test(|| {
        let (on, barrier) = (Dispatchers::virtual_threads(), Arc::new(Barrier::new(2)));
        named("a", &on, take_in_ring(0, 2, &barrier));
        named("b", &on, take_in_ring(1, 2, &barrier));
        deadlocks(1);
        // This one is stuck too, but is not in the cycle.
        named("bystander", &on, || LOCKS[0].lock());
        until(|| dump().tasks.iter().filter(|task| task.waiting.is_some()).count() == 3);
        let (dump, address) = (dump(), LOCKS[0].0.get().addr());
        let text = dump.to_string();
        let expected = "fibreloom: deadlock
  task 1 'a' waits for a pthread mutex that task 2 'b' holds
  task 2 'b' waits for a pthread mutex that task 1 'a' holds\n\n";
        assert!(text.starts_with(expected), "{text}");
        assert!(
            text.contains(&format!("2 wait for the lock at {address:#x}: tasks 2, 3")),
            "{text}"
        );
        assert_eq!(dump.tasks[2].waiting.as_ref().unwrap().waits_on.as_deref(), Some("task 1 'a'"));
        let json: serde_json::Value = serde_json::from_str(&dump.to_json()).unwrap();
        assert_eq!(json["deadlocks"][0][1]["task"], 2);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator hides threads' system calls")]
fn a_cycle_may_pass_through_os_threads_and_tasks_that_block_theirs() {
    test_both(|| {
        let barrier = Arc::new(Barrier::new(4));
        named("virtual", &Dispatchers::virtual_threads(), take_in_ring(0, 4, &barrier));
        named("io", &Dispatchers::io(), take_in_ring(1, 4, &barrier));
        let pinned = take_in_ring(2, 4, &barrier);
        named("pinned", &Dispatchers::virtual_threads(), || {
            fibreloom::pin_to_os_thread().unwrap();
            pinned();
        });
        thread::spawn(take_in_ring(3, 4, &barrier));
        assert_eq!(
            deadlocks(1)[0],
            [
                "task 'virtual' waits for a pthread mutex that task 'io' holds",
                "task 'io' waits for a pthread mutex that task 'pinned' holds",
                "task 'pinned' waits for a pthread mutex that thread holds",
                "thread waits for a pthread mutex that task 'virtual' holds",
            ]
        );
    });
}

#[test]
fn joins_scopes_and_our_own_mutex_are_followed() {
    test_both(|| {
        let lock: &sync::Mutex<()> = Box::leak(Box::default());
        thread::spawn(move || {
            let _held = lock.lock();
            let child = move || drop(lock.lock());
            let parent = move || fibreloom::scope(|s| _ = s.spawn(child));
            named("parent", &Dispatchers::virtual_threads(), parent).join()
        });
        assert_eq!(
            deadlocks(1)[0],
            [
                "task 'parent' waits for the end of its children",
                "task 'parent' waits for a mutex that thread holds",
                "thread waits for the end of task 'parent'",
            ]
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator hides threads' system calls")]
fn pthread_join_is_followed_between_threads_of_both_kinds() {
    test(|| {
        let (real, made_virtual) = (fibreloom::with_os_threads, fibreloom::with_virtual_threads);
        let last = || drop(thread::spawn(|| LOCKS[0].lock()).join());
        let third = move || drop(real(move || thread::spawn(last)).join());
        let second = move || drop(made_virtual(move || thread::spawn(third)).join());
        thread::spawn(move || (LOCKS[0].lock(), second()));
        assert_eq!(
            deadlocks(1)[0],
            [
                "task waits for the end of thread",
                "thread waits for the end of thread",
                "thread waits for a pthread mutex that thread holds",
                "thread waits for the end of task",
            ]
        );
    });
}

#[test]
fn joining_a_few_tasks_is_followed_to_the_one_that_is_left() {
    test(|| {
        let on = Dispatchers::virtual_threads();
        named("parent", &on.clone(), move || {
            LOCKS[0].lock();
            _ = fibreloom::join_all([spawn(|| ()), named("child", &on, || LOCKS[0].lock())]);
        });
        assert!(
            deadlocks(1)[0].contains(&"task 'parent' waits for the end of task 'child'".into())
        );
    });
}

#[test]
fn a_limit_is_in_a_cycle_only_once_all_its_holders_are_stuck() {
    test(|| {
        let on = Dispatchers::virtual_threads();
        let (view, (go, may_go)) = (on.limited_parallelism_named(2, "db"), mpsc::channel());
        let (is_held, queue) = (Arc::new(Barrier::new(3)), view.clone());
        let barriers = [is_held.clone(), is_held.clone()];
        let [first, second] = barriers.map(|it| move || _ = it.wait());
        named("first", &view, move || (first(), LOCKS[0].lock()).0);
        named("second", &view, move || (second(), may_go.recv().unwrap(), LOCKS[0].lock()).1);
        named("holder", &on, move || {
            LOCKS[0].lock();
            is_held.wait();
            named("queued", &queue, || ()).join().unwrap();
        });
        let reasons =
            || Vec::from_iter(dump().tasks.into_iter().flat_map(|it| Some(it.waiting?.reason)));
        until(|| reasons() == ["lock", "futex", "join"]);
        assert!(dump().deadlocks().is_empty());
        go.send(()).unwrap();
        let mut lines = deadlocks(1).remove(0);
        lines.sort();
        assert_eq!(
            lines,
            [
                "task 'first' waits for a pthread mutex that task 'holder' holds",
                "task 'holder' waits for the end of task 'queued'",
                "task 'queued' waits for a slot of db",
                "task 'second' waits for a pthread mutex that task 'holder' holds",
            ]
        );
    });
}

#[test]
fn waits_that_a_time_limit_or_another_task_can_end_are_no_deadlock() {
    test(|| {
        let [timed, sent]: [&sync::Mutex<u8>; 2] = [(); 2].map(|()| &*Box::leak(Box::default()));
        spawn(move || (timed.lock().unwrap(), timed.lock_timeout(FOREVER).is_ok()).1);
        spawn(move || {
            let mut guard = sent.lock().unwrap();
            spawn(move || (*guard += 1, thread::sleep(FOREVER)));
            drop(sent.lock());
        });
        spawn(|| {
            LOCKS[0].lock();
            let never = libc::timespec { tv_sec: 1 << 40, tv_nsec: 0 };
            // SAFETY: the mutex is initialised.
            unsafe { libc::pthread_mutex_timedlock(LOCKS[0].0.get(), &never) }
        });
        spawn(|| {
            LOCKS[1].lock();
            let scope = fibreloom::OwnedScope::new(Dispatchers::virtual_threads());
            scope.spawn(|| LOCKS[1].lock());
            scope.wait_timeout(FOREVER)
        });
        until(|| dump().tasks.iter().filter(|task| task.waiting.is_some()).count() == 6);
        let dump = dump();
        assert!(dump.deadlocks().is_empty(), "{dump}");
    });
}

/// All take the locks in one order, and in the next round in the opposite one. So waits seen at different moments form cycles all the time.
#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn locks_that_change_hands_all_the_time_never_look_deadlocked() {
    test(|| {
        let (rounds, own) = (Counter::default(), &*Box::leak(Box::new(sync::Mutex::new(()))));
        let step = &*Box::leak(Box::new(Barrier::new(6)));
        for index in 0..6 {
            let rounds = rounds.clone();
            let contend = move || {
                for order in [[0, 1], [1, 0]].into_iter().cycle() {
                    step.wait();
                    let guard = (order[0] == 0).then(|| own.lock());
                    order.iter().for_each(|&lock| (LOCKS[lock].lock(), thread::yield_now()).0);
                    drop(guard.unwrap_or_else(|| own.lock()));
                    spawn(|| ()).join().unwrap();
                    order.iter().for_each(|&lock| LOCKS[lock].unlock());
                    rounds.add();
                }
            };
            if index == 0 { drop(thread::spawn(contend)) } else { drop(spawn(contend)) }
        }
        let mut waits_seen = 0;
        while waits_seen < 100 || rounds.get() < 1000 {
            let dump = dump();
            assert!(dump.deadlocks().is_empty(), "{dump}");
            waits_seen +=
                dump.tasks.iter().flat_map(|it| it.waiting.as_ref()?.waits_on.as_ref()).count();
        }
    });
}
