//! How late a task wakes beside other work, and a request is answered under overload: `cargo bench --bench latency`.

use fibreloom::{Dispatchers, scope};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const BEAT: Duration = Duration::from_millis(10);
const WORK: Duration = Duration::from_millis(15);
const LIMIT: Duration = Duration::from_millis(100);

fn compute() {
    let used = || {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `time` is valid for the write.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    };
    let end = used() + WORK;
    while used() < end {
        (0..3000).for_each(|step| _ = black_box(step));
    }
}

/// How late each of a task's sleeps ends, while a backlog that `submit` spawns is worked off.
fn lateness(submit: impl FnOnce()) -> Vec<Duration> {
    let done = AtomicBool::new(false);
    let beat = || {
        let start = Instant::now();
        std::thread::sleep(BEAT);
        (!done.load(Ordering::Relaxed)).then(|| start.elapsed() - BEAT)
    };
    scope(|s| {
        let beats =
            s.spawn_on(&Dispatchers::virtual_threads(), || std::iter::from_fn(beat).collect());
        submit();
        done.store(true, Ordering::Relaxed);
        beats.join().unwrap()
    })
}

/// 20,000 requests with a deadline, on a limit that can serve a few dozen.
fn overload() {
    let (fibres, deadline) = (Dispatchers::virtual_threads(), Duration::from_millis(300));
    let database = fibres.limited_parallelism(8);
    let request = || {
        let mut is_late = false;
        let _ = fibreloom::with_timeout(deadline, || {
            let begun = Instant::now();
            fibreloom::try_with_context(&database, || {
                is_late = begun.elapsed() > deadline;
                std::thread::sleep(Duration::from_millis(100));
            })
        });
        is_late
    };
    let start = Instant::now();
    let late =
        fibres.scope(|s| fibreloom::join_all((0..20_000).map(|_| s.spawn(request)))).unwrap();
    let (late, time) = (late.into_iter().filter(|&it| it).count(), start.elapsed());
    println!(
        "20,000 requests on a limit of 8: all answered after {time:.0?}, and {late} queries began late"
    );
    assert!(time < Duration::from_secs(1) && late == 0);
}

fn main() {
    overload();
    let fibres = Dispatchers::virtual_threads();
    let backlog = || drop(fibreloom::join_all((0..400).map(|_| fibres.spawn(compute))));
    let from_task = || fibreloom::with_context(&fibres, backlog);
    for (source, mut late) in [("a thread", lateness(backlog)), ("a task", lateness(from_task))] {
        late.sort();
        let (median, worst) = (late[late.len() / 2], late[late.len() - 1]);
        println!(
            "400 tasks of {WORK:?} from {source}: {median:.1?} late at the median, {worst:.1?} at worst"
        );
        assert!(worst <= LIMIT, "a sleep of {BEAT:?} must never be more than {LIMIT:?} late");
    }
}
