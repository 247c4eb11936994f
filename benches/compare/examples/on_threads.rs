//! The work on OS threads, without fibreloom.

use fibreloom_compare::*;
use std::thread;

fn all(count: usize, work: impl Fn() + Send + Copy + 'static) {
    let threads: Vec<_> = (0..count).map(|_| thread::spawn(work)).collect();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

fn main() {
    let (work, count) = arguments();
    match work.as_str() {
        "spawn" => nanos_each(count, || (0..count / BATCH).for_each(|_| all(BATCH, || ()))),
        "yield" => nanos_each(count, || {
            all(YIELDERS, move || (0..count / YIELDERS).for_each(|_| thread::yield_now()))
        }),
        "mpsc" => mpsc_round_trips(count, |echo| drop(thread::spawn(echo))),
        "late" => lateness(count, |work| drop(thread::spawn(work))),
        "compute" => all(count, pure_computation),
        "redis" => all(count, redis_client),
        "http" => listen(count)
            .incoming()
            .flatten()
            .for_each(|connection| drop(thread::spawn(|| serve(connection)))),
        other => {
            // glibc's locks and the kernel's descriptor look-up are cheaper without a second thread.
            thread::spawn(thread::park);
            assert!(plain_calls(other, count), "no such work");
        }
    }
}
