//! Crates that keep time, each for an hour on a virtual clock.

use crate::*;
use backon::{BlockingRetryable, ExponentialBuilder};
use crossbeam_channel::{after, select, tick};
use fibreloom::testing::TestDispatcher;
use std::time::Instant;
use std::{io, thread};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Checks that `body` takes an hour of virtual time or more, and under a second of the CPU's.
fn for_an_hour(body: fn()) {
    test(|| {
        let (test, cpu) = (TestDispatcher::new().virtual_clock(), cpu_time());
        let ((), time) = timed(|| test.run(move |_| body()));
        println!("{:?} took {time:?}", test.now());
        assert!(test.now() >= HOUR && cpu_time() - cpu < SECOND);
    });
}

#[test]
fn a_moka_entry_lives_for_its_time_to_live() {
    for_an_hour(|| {
        let cache = moka::sync::Cache::builder().time_to_live(HOUR).build();
        cache.insert("key", 1);
        thread::sleep(HOUR - ms(1));
        assert_eq!(cache.get("key"), Some(1));
        thread::sleep(ms(1));
        assert_eq!(cache.get("key"), None);
    });
}

#[test]
fn backon_doubles_its_pauses_until_a_deadline() {
    for_an_hour(|| {
        let (start, mut attempts) = (Instant::now(), Vec::new());
        let policy = ExponentialBuilder::new().without_max_delay().without_max_times();
        let attempt = || {
            attempts.push(start.elapsed().as_secs());
            Err::<(), _>("refused")
        };
        assert!(attempt.retry(policy).when(|_| start.elapsed() < HOUR).call().is_err());
        assert_eq!(attempts, Vec::from_iter((0..=12).map(|doublings| (1 << doublings) - 1)));
    });
}

/// Makes connections that are numbered in order.
struct Numbered(Counter);

impl r2d2::ManageConnection for Numbered {
    type Connection = usize;
    type Error = io::Error;

    fn connect(&self) -> io::Result<usize> {
        Ok(self.0.add())
    }

    fn is_valid(&self, _: &mut usize) -> io::Result<()> {
        Ok(())
    }

    fn has_broken(&self, _: &mut usize) -> bool {
        false
    }
}

#[test]
fn r2d2_times_out_and_its_own_threads_replace_an_old_connection() {
    for_an_hour(|| {
        let pool = r2d2::Pool::builder().max_size(1).connection_timeout(HOUR);
        let pool = pool
            .max_lifetime(Some(2 * HOUR))
            .idle_timeout(None)
            .build(Numbered(Counter::default()))
            .unwrap();
        let only = pool.get().unwrap();
        let (second, time) = timed(|| pool.get());
        assert_eq!((second.is_err(), time), (true, HOUR));
        drop(only);
        assert_eq!(*pool.get().unwrap(), 0);
        thread::sleep(HOUR + 60 * SECOND);
        assert_eq!(*pool.get().unwrap(), 1);
    });
}

#[test]
fn crossbeam_selects_among_ticks_a_thread_and_a_timeout() {
    for_an_hour(|| {
        let (ticker, end) = (tick(5 * SECOND), after(HOUR + ms(500)));
        let (sender, messages) = crossbeam_channel::bounded(0);
        let keeps_it_open = sender.clone();
        thread::spawn(move || (0..6).try_for_each(|n| (thread::sleep(HOUR / 7), sender.send(n)).1));
        let (mut ticks, mut received) = (0, Vec::new());
        loop {
            select! {
                recv(ticker) -> _ => ticks += 1,
                recv(messages) -> message => received.push(message.unwrap()),
                recv(end) -> _ => break,
                default(6 * SECOND) => panic!("a tick is missing"),
            }
        }
        drop(keeps_it_open);
        assert_eq!((ticks, received), (720, vec![0, 1, 2, 3, 4, 5]));
    });
}
