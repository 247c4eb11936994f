//! Random work on every dispatcher at once, which must never stall.

use crate::support::*;
use fibreloom::diagnostics::{dump, metrics, on_carrier_held};
use fibreloom::{
    Dispatcher, Dispatchers, channel, delay, run_blocking, scope, with_context, with_timeout,
};
use rand::prelude::*;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const WORKERS: usize = 32;
const STALL: Duration = Duration::from_secs(15);

struct World {
    dispatchers: Vec<Dispatcher>,
    /// Tasks, wakers, an executor and the hook all take it, and some sleep meanwhile.
    lock: Arc<Mutex<()>>,
    pool: Arc<LockedPool>,
    semaphore: channel::Semaphore,
    wakes: Counter,
}

impl World {
    fn new() -> Self {
        let (lock, pool, posts) =
            (Arc::new(Mutex::new(())), LockedPool::start(2), Counter::default());
        let (hooks_lock, its_lock, its_pool) = (lock.clone(), lock.clone(), pool.clone());
        on_carrier_held(ms(1), move |_, _| drop(hooks_lock.lock()));
        let unreliable = Dispatcher::from_executor("unreliable", move |job: fibreloom::Job| {
            drop(its_lock.lock());
            if posts.add() % 20 != 0 {
                its_pool.push(|| job.run());
            }
        });
        let (fibres, io) = (Dispatchers::virtual_threads(), Dispatchers::io());
        let dispatchers = vec![
            fibres.limited_parallelism(4).limited_parallelism(2),
            fibres,
            Dispatchers::default(),
            io.limited_parallelism(2),
            io,
            Dispatchers::unconfined(),
            Dispatcher::single_thread("single").unwrap(),
            Dispatcher::fixed_pool(2, "fixed").unwrap(),
            pool.dispatcher().limited_parallelism(1),
            unreliable,
        ];
        let (semaphore, wakes) = (channel::Semaphore::new(4), Counter::default());
        Self { dispatchers, lock, pool, semaphore, wakes }
    }

    fn act(&self, seed: u64, depth: u32) {
        let random = &mut StdRng::seed_from_u64(seed);
        for _ in 0..random.random_range(1..4) {
            let (seed, brief) =
                (random.random(), Duration::from_micros(random.random_range(1..800)));
            let dispatcher = self.dispatchers.choose(random).unwrap();
            let deeper: &(dyn Fn() + Sync) = &|| self.act(seed, depth - 1);
            match random.random_range(0..if depth == 0 { 8 } else { 13 }) {
                0 => _ = delay(brief),
                1 => _ = fibreloom::yield_now(),
                2 => _ = (self.lock.lock(), std::thread::sleep(brief / 16)),
                3 => self.pool.push(|| ()),
                4 => _ = (self.semaphore.acquire(), delay(brief / 4)),
                5 => compute(if seed % 64 == 0 { ms(6) } else { brief / 16 }),
                6 => self.await_with_a_waker_that_blocks(dispatcher, brief),
                7 => exchange_a_byte(),
                8 => with_context(dispatcher, deeper),
                9 => _ = with_timeout(brief, deeper),
                10 => run_blocking(deeper),
                11 => {
                    _ = scope(|s| fibreloom::race([0; 2].map(|_| s.spawn_on(dispatcher, deeper))))
                }
                _ => scope(|s| _ = (s.spawn_on(dispatcher, deeper), delay(brief), s.cancel())),
            }
        }
    }

    fn await_with_a_waker_that_blocks(&self, dispatcher: &Dispatcher, brief: Duration) {
        let (lock, (wake, woken)) = (self.lock.clone(), channel::bounded(1));
        let mut task = dispatcher.spawn(move || delay(brief));

        let waker = move || {
            _ = (lock.lock(), std::thread::sleep(brief / 16));
            _ = wake.try_send(());
        };
        // A handle that is dropped takes its waker with it, so this one stays until the wake.
        if on_end(&mut task, waker) {
            fibreloom::non_cancellable(|| woken.recv()).unwrap();
            self.wakes.add();
        }
    }
}

fn exchange_a_byte() {
    let (mut near, mut far) = UnixStream::pair().unwrap();
    let reader = spawn(move || far.read_exact(&mut [0]));
    near.write_all(&[1]).unwrap();
    fibreloom::non_cancellable(|| reader.join()).unwrap().unwrap();
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn every_dispatcher_goes_on_beside_blocking_executors_wakers_and_cancellation() {
    for settings in [ONE_CARRIER, &[FOUR_CARRIERS[0], ("FIBRELOOM_MAX_THREADS", "8")]] {
        isolated(settings, || {
            let ((seed, time), start) = (seed_and_time(), Instant::now());
            let (world, last_steps) =
                (World::new(), [(); WORKERS].map(|()| Mutex::new(Some(start))));
            std::thread::scope(|threads| {
                let workers = threads.spawn(|| {
                    many(WORKERS, |index| {
                        let mut random = StdRng::seed_from_u64(seed << 8 | index as u64);
                        while start.elapsed() < time {
                            world.act(random.random(), 3);
                            *last_steps[index].lock().unwrap() = Some(Instant::now());
                        }
                        *last_steps[index].lock().unwrap() = None;
                    })
                });
                while !workers.is_finished() {
                    nap(50);
                    if last_steps
                        .iter()
                        .any(|last| last.lock().unwrap().is_some_and(|it| it.elapsed() > STALL))
                    {
                        println!("a worker has stalled\n{:?}\n{}", metrics(), dump());
                        std::process::abort();
                    }
                }
            });
            until(|| metrics().tasks_alive == 0);
            until(|| metrics().dispatchers.iter().all(|it| it.in_use + it.queued == 0));
            assert_eq!(world.semaphore.available_permits(), 4);
            println!("{} tasks, {} wakers", metrics().tasks_spawned, world.wakes.get());
        });
    }
}
