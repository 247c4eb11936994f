//! Timeouts and cancellation, raced against every operation of the channels, locks and flows.

use crate::support::*;
use fibreloom::channel::{self, Mutex, Receiver, Select, Semaphore, Sender};
use fibreloom::*;
use rand::prelude::*;
use std::sync::Arc;
use std::time::{Duration, Instant};

const ITEMS: usize = 200;
const PAIRS: usize = 3;

fn brief(random: &mut StdRng) -> Duration {
    Duration::from_micros(random.random_range(1..1500))
}

/// Runs `attempt` under a timeout or beside a cancellation. `None` if it has not run, or was told to stop.
fn raced<T: Send>(random: &mut StdRng, attempt: impl FnOnce() -> Option<T> + Send) -> Option<T> {
    let limit = brief(random);
    match random.random_range(0..4) {
        0 => with_timeout(limit, attempt).ok().flatten(),
        1 => try_with_timeout(limit, || attempt().ok_or(TimedOut)).ok(),
        2 => {
            with_timeout(limit, || try_with_context(&Dispatchers::default(), attempt)).ok()?.ok()?
        }
        _ => scope(|s| {
            let task = s.spawn(attempt);
            std::thread::sleep(limit);
            task.cancel();
            task.join().ok().flatten()
        }),
    }
}

/// Sends each number until it is told that it has been sent.
fn produce(random: &mut StdRng, sender: &Sender<usize>, numbers: impl Iterator<Item = usize>) {
    for n in numbers {
        let (way, limit) = (random.random_range(0..4), brief(random));
        let send = || match way {
            0 => sender.send(n).ok(),
            1 => sender.send_timeout(n, limit).ok(),
            2 => sender.try_send(n).ok().or_else(|| sender.send(n).ok()),
            _ => Select::new().send(sender, &mut Some(n), Result::ok).wait().ok()?,
        };
        while raced(random, send).is_none() {}
        random.random_bool(0.3).then(|| std::thread::sleep(limit));
    }
}

fn consume(random: &mut StdRng, receiver: &Receiver<usize>, total: &Counter) -> Vec<usize> {
    let mut items = Vec::new();
    while total.get() < ITEMS {
        let (way, limit, before) = (random.random_range(0..6), brief(random), items.len());
        let mut collected = Vec::new();
        let receive = || match way {
            0 => receiver.recv().ok(),
            1 => receiver.recv_timeout(limit).ok(),
            2 => receiver.iter().next(),
            3 => Select::new().recv(receiver, |item| item).timeout(limit, || None).wait().ok()?,
            4 => receiver.try_recv().ok().or_else(|| receiver.recv().ok()),
            _ => {
                let numbers = flow::from_channel::<_, Cancelled>(receiver.clone());
                _ = numbers
                    .filter(|_| true)
                    .map(|n| n)
                    .take(3)
                    .collect(|n| (collected.push(n), Ok(())).1);
                None
            }
        };
        items.extend(raced(random, receive));
        items.append(&mut collected);
        (before..items.len()).for_each(|_| _ = total.add());
        random.random_bool(0.3).then(|| std::thread::sleep(limit));
    }
    items
}

fn contend(random: &mut StdRng, permits: &Arc<Semaphore>, mutex: &Mutex<()>, inside: &[Gauge; 2]) {
    for _ in 0..ITEMS / 4 {
        let (way, limit) = (random.random_range(0..5), brief(random));
        let hold = |gauge: &Gauge| gauge.during(|| delay(limit).ok());
        raced(random, || match way {
            0 => permits.acquire().ok().and_then(|_held| hold(&inside[0])),
            1 => permits.acquire_timeout(limit).ok().and_then(|_held| hold(&inside[0])),
            2 => permits.acquire_owned().ok().and_then(|_held| hold(&inside[0])),
            3 => mutex.lock().ok().and_then(|_held| hold(&inside[1])),
            _ => mutex.lock_timeout(limit).ok().and_then(|_held| hold(&inside[1])),
        });
    }
}

/// A flow with buffers drops what they hold when it is cancelled: each value once, and those delivered in order.
fn buffer(random: &mut StdRng) {
    for _ in 0..ITEMS / 10 {
        let (made, dropped, limit) = (Counter::default(), Counter::default(), brief(random));
        let source =
            flow::from_iter::<_, Cancelled>(0..20).map(|n| (made.add(), n, dropped.on_drop()));
        let stages = source
            .buffer(2)
            .concurrent_map(3, |item| delay(limit / 9).map(|()| item))
            .flow_on(&Dispatchers::io());
        let mut seen = Vec::new();
        let is_whole =
            raced(random, || stages.collect(|item| (seen.push(item.1), Ok(())).1).ok()).is_some();
        assert!(
            seen.iter().copied().eq(0..if is_whole { 20 } else { seen.len() })
                && made.get() == dropped.get()
        );
    }
}

#[test]
fn each_item_is_delivered_once_and_no_permit_leaks() {
    isolated_both(FOUR_CARRIERS, || {
        let ((seed, time), start) = (seed_and_time(), Instant::now());
        for round in (0..).take_while(|_| start.elapsed() < time) {
            let ((sender, receiver), total) =
                (channel::bounded(round as usize % 3), Counter::default());
            let (permits, mutex, inside) =
                (Arc::new(Semaphore::new(2)), Mutex::new(()), Default::default());
            let received = many(4 * PAIRS, |index| {
                let random = &mut StdRng::seed_from_u64((seed << 32) + (round << 8) + index as u64);
                match index / PAIRS {
                    0 => produce(random, &sender, (index..ITEMS).step_by(PAIRS)),
                    1 => return consume(random, &receiver, &total),
                    2 => contend(random, &permits, &mutex, &inside),
                    _ => buffer(random),
                }
                Vec::new()
            });
            let mut received = received.concat();
            received.sort();
            assert!(received.into_iter().eq(0..ITEMS) && receiver.is_empty());
            assert!(permits.available_permits() == 2 && mutex.try_lock().is_some());
            assert!(inside[0].peak() <= 2 && inside[1].peak() <= 1);
        }
    });
}
