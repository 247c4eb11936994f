//! The work on fibreloom.

use fibreloom::{Dispatcher, Dispatchers, channel, with_context};
use fibreloom_compare::*;

fn all(dispatcher: &Dispatcher, count: usize, work: impl Fn() + Send + Copy + 'static) {
    fibreloom::join_all((0..count).map(|_| dispatcher.spawn(work))).unwrap();
}

fn one_by_one(dispatcher: &Dispatcher, count: usize) {
    let tasks: Vec<_> = (0..count).map(|_| dispatcher.spawn(|| ())).collect();
    tasks.into_iter().for_each(|task| task.join().unwrap());
}

fn status(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok())
        .unwrap()
}

fn main() {
    let (work, count) = arguments();
    let fibres = Dispatchers::virtual_threads;
    let sleepers = || all(&fibres(), count, || std::thread::sleep(SLEEP));
    let batches =
        |batch: &(dyn Fn() + Sync)| nanos_each(count, || (0..count / BATCH).for_each(|_| batch()));
    let (joined, looped) = (|| all(&fibres(), BATCH, || ()), || one_by_one(&fibres(), BATCH));
    match work.as_str() {
        "sleep" => seconds("cold", sleepers),
        "sleep-twice" => ["cold", "warm"].into_iter().for_each(|run| seconds(run, sleepers)),
        "park" => {
            let (before, barrier) =
                (status("VmRSS:"), &*Box::leak(Box::new(std::sync::Barrier::new(count))));
            all(&fibres(), count, move || {
                if barrier.wait().is_leader() {
                    report_memory(before, count);
                }
            });
            std::thread::sleep(if count < 100_000 { SLEEP / 10 } else { SLEEP * 10 });
            println!("mib_after {}", status("VmRSS:") as f64 / 1024.0);
        }
        "ten" => {
            seconds("cold", || all(&fibres(), count, || ()));
            println!("mib_after {}", status("VmRSS:") as f64 / 1024.0);
        }
        "spawn" => with_context(&fibres(), || batches(&joined)),
        "spawn-loop" => with_context(&fibres(), || batches(&looped)),
        "spawn-thread" => batches(&joined),
        "spawn-thread-loop" => batches(&looped),
        "spawn-limited" => {
            let view = fibres().limited_parallelism(100);
            with_context(&fibres(), || batches(&|| all(&view, BATCH, || ())));
        }
        "yield" => nanos_each(count, || {
            all(&fibres(), YIELDERS, move || {
                (0..count / YIELDERS).for_each(|_| std::thread::yield_now())
            })
        }),
        "channel" => with_context(&fibres(), || {
            let ((ping, pinged), (pong, ponged)) = (channel::rendezvous(), channel::rendezvous());
            fibres().spawn(move || pinged.iter().for_each(|n| pong.send(n).unwrap()));
            nanos_each(count, || {
                (0..count)
                    .for_each(|n| assert_eq!(ping.send(n).ok().and(ponged.recv().ok()), Some(n)))
            });
        }),
        "mpsc" => {
            with_context(&fibres(), || mpsc_round_trips(count, |echo| drop(fibres().spawn(echo))))
        }
        "hop" => with_context(&Dispatchers::default(), || {
            nanos_each(count, || (0..count).for_each(|_| with_context(&Dispatchers::io(), || ())));
        }),
        "late" => lateness(count, |work| drop(fibres().spawn(work))),
        "compute" => all(&fibres(), count, pure_computation),
        "redis" => all(&fibres(), count, redis_client),
        "http" => with_context(&fibres(), || {
            listen(count)
                .incoming()
                .flatten()
                .for_each(|connection| drop(fibres().spawn(|| serve(connection))));
        }),
        other => {
            all(&fibres(), 1, || ());
            assert!(plain_calls(other, count), "no such work");
        }
    }
}

#[inline(never)]
fn report_memory(before: usize, count: usize) {
    println!("kib_each {}", (status("VmRSS:") - before) as f64 / count as f64);
    println!("page_tables_kib_each {}", status("VmPTE:") as f64 / count as f64);
}
