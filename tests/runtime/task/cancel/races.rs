//! Timeouts and cancellation, raced against every operation of the channels, locks and flows.

use crate::support::*;
use fibreloom::channel::{self, Mutex, Overflow, Receiver, Select, Semaphore, Sender};
use fibreloom::flow::{Flow, SharedFlow, StateFlow};
use fibreloom::*;
use rand::prelude::*;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

const ITEMS: usize = 200;
const PAIRS: usize = 3;

fn brief(random: &mut StdRng) -> Duration {
    Duration::from_micros(random.random_range(1..1500))
}

/// Runs `attempt` under a timeout or beside a cancellation. `None` if it has not run, or was told
/// to stop.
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

/// A flow with buffers drops what they hold when it is cancelled: each value once, and those
/// delivered in order.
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

const VALUES: u64 = 8;

/// An error that the runtime cannot look into, as it cannot into `anyhow`'s.
struct Opaque(io::Error);

impl<E: Into<io::Error>> From<E> for Opaque {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

trait Fault: From<Cancelled> + From<TimedOut> + From<io::Error> + Send + 'static {
    fn open(self) -> io::Error;
}

impl Fault for io::Error {
    fn open(self) -> io::Error {
        self
    }
}

impl Fault for Opaque {
    fn open(self) -> io::Error {
        self.0
    }
}

/// What an operator promises of the numbers below [`VALUES`]. None may give one twice.
#[derive(Clone, Copy, Debug)]
enum Promise {
    /// Each of them, in order.
    All,
    /// Each of them, with the even ones in order and the odd ones too.
    Interleaved,
    /// Some of them in order, with the last.
    Latest,
    /// Some of them in order.
    Any,
}

impl Promise {
    fn holds(self, seen: &[u64], is_whole: bool) -> bool {
        let has_all = !is_whole || seen.len() as u64 == VALUES;
        let rises = seen.is_sorted_by(|a, b| a < b);
        let has_no_gap = |first: u64, step: u64| {
            let part = seen.iter().filter(|&n| n % step == first);
            part.zip(0..).all(|(&n, place)| n == first + place * step)
        };
        match self {
            Self::All => has_all && has_no_gap(0, 1),
            Self::Interleaved => has_all && has_no_gap(0, 2) && has_no_gap(1, 2),
            Self::Latest => rises && (!is_whole || seen.ends_with(&[VALUES - 1])),
            Self::Any => rises,
        }
    }
}

/// How one collection goes.
#[derive(Clone)]
struct Plan {
    /// Decides where the stages yield, and where they wait.
    seed: u64,
    pause: Duration,
    fails_at: Option<u64>,
    take: Option<usize>,
    /// The collection's own deadline, which it must report as such.
    limit: Option<Duration>,
    /// How many sources and mapping closures are under way.
    running: Gauge,
}

impl Plan {
    fn new(random: &mut StdRng) -> Self {
        Self {
            seed: if random.random_bool(0.3) { 0 } else { random.random() },
            pause: brief(random) / 8,
            fails_at: random.random_bool(0.25).then(|| random.random_range(0..VALUES)),
            take: random.random_bool(0.25).then(|| random.random_range(1..VALUES as usize)),
            limit: random.random_bool(0.3).then(|| brief(random)),
            running: Gauge::default(),
        }
    }

    fn dawdle(&self, place: u64) -> Result<(), Cancelled> {
        match self.seed >> (2 * place) & 3 {
            0 | 1 => Ok(()),
            2 => yield_now(),
            _ => delay(self.pause),
        }
    }

    /// One step of a stage that can fail.
    fn work<E: Fault>(&self, n: u64) -> Result<u64, E> {
        self.running.during(|| self.dawdle(n))?;
        if self.fails_at == Some(n) { Err(io::Error::other("planned").into()) } else { Ok(n) }
    }

    fn numbers<E: Fault>(&self) -> Numbers<'_, E> {
        flow::flow(|out| {
            self.running.during(|| (0..VALUES).try_for_each(|n| Ok(out.emit(self.work::<E>(n)?)?)))
        })
    }

    /// Goes on where it has failed, which it does before each odd number.
    fn flaky<E: Fault>(&self) -> Numbers<'_, E> {
        let (next, failures) = (Counter::default(), Counter::default());
        flow::flow(move |out| {
            for n in next.get() as u64..VALUES {
                if n % 2 == 1 && failures.get() as u64 == n / 2 {
                    failures.add();
                    return Err(io::Error::other("passing").into());
                }
                out.emit(self.work::<E>(n)?)?;
                next.add();
            }
            Ok(())
        })
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "failing at {:?} and taking {:?}", self.fails_at, self.take)
    }
}

type Numbers<'a, E> = Flow<'a, u64, E>;
type Case<E> = (&'static str, Promise, for<'a> fn(&'a Plan) -> Numbers<'a, E>);

fn steady<'a, E: Fault>() -> Numbers<'a, E> {
    flow::from_iter(0..VALUES)
}

fn cases<E: Fault>() -> Vec<Case<E>> {
    use Promise::*;
    vec![
        ("merge", Interleaved, |plan| {
            flow::merge([0, 1].map(|side| plan.numbers().filter(move |n| n % 2 == side)))
        }),
        ("zip", All, |plan| {
            let pairs = plan.numbers().zip(flow::from_iter(0..));
            pairs.on_each(|(a, b): &(u64, u64)| assert_eq!(a, b)).map(|(n, _)| n)
        }),
        ("combine", Latest, |plan| plan.numbers().combine(flow::from_iter([0u64]), |a, b| a + b)),
        ("flat_map_latest, outside", Latest, |plan| {
            plan.numbers().flat_map_latest(|n| flow::from_iter([n]).buffer(1))
        }),
        ("flat_map_latest, inside", All, |plan| {
            flow::from_iter([0u64]).flat_map_latest(|_| plan.numbers())
        }),
        ("debounce", Latest, |plan| plan.numbers().debounce(plan.pause)),
        ("sample", Any, |plan| plan.numbers().sample(plan.pause + Duration::from_micros(20))),
        ("timeout", All, |plan| plan.numbers().timeout(plan.pause * 2)),
        ("retry", All, |plan| plan.flaky().retry(9)),
        ("retry_with_backoff", All, |plan| plan.flaky().retry_with_backoff(5, plan.pause / 8)),
        ("retry of a buffer", All, |plan| plan.flaky().buffer(1).retry(5)),
        ("catch", All, |plan| {
            let failing = flow::flow(|_| Err(io::Error::other("passing").into()));
            failing.buffer(0).catch(|_, out| plan.numbers().collect(|n| Ok(out.emit(n)?)))
        }),
        ("those in step", All, |plan| {
            let twice = steady().try_map(|n| plan.work(n)).transform(|n, out| {
                out.emit(n)?;
                Ok(out.emit(n)?)
            });
            twice.distinct_until_changed().cancellable().on_completion(|_| ())
        }),
        ("from_iter_once", All, |plan| flow::from_iter_once(0..VALUES).try_map(|n| plan.work(n))),
        ("buffer", All, |plan| plan.numbers().buffer(plan.seed as usize % 3)),
        ("buffer_with", Any, |plan| plan.numbers().buffer_with(1, Overflow::DropLatest)),
        ("conflate", Latest, |plan| plan.numbers().conflate()),
        ("flow_on", All, |plan| plan.numbers().flow_on(&Dispatchers::io())),
        ("concurrent_map", All, |plan| plan.numbers().concurrent_map(3, Ok)),
        ("concurrent_map_on", All, |plan| {
            steady().concurrent_map_on(&Dispatchers::default(), 3, |n| plan.work(n))
        }),
        ("a chain", Latest, |plan| {
            let merged = flow::merge([plan.numbers().buffer(1), flow::from_iter(0..0)]);
            let paired = merged.concurrent_map(2, Ok).zip(flow::from_iter(0..u64::MAX));
            paired.map(|(n, _)| n).debounce(plan.pause).flat_map_latest(|n| flow::from_iter([n]))
        }),
    ]
}

/// Collects once, and may be cancelled at any point of it.
fn collect<E: Fault>(random: &mut StdRng, (name, promise, build): Case<E>) {
    let plan = &Plan::new(random);
    let attempt = || {
        let (whole, mut seen) = (build(plan), Vec::new());
        let numbers = plan.take.map_or(whole.clone(), |count| whole.take(count));
        let outcome = try_with_timeout(plan.limit.unwrap_or(FOREVER), || {
            numbers.collect(|n| {
                seen.push(n);
                Ok(plan.dawdle(VALUES + n)?)
            })
        });
        let outcome = outcome.map_err(E::open);
        let story = format!("{name}, {plan:?}, gave {seen:?} and {outcome:?}");
        assert_eq!(plan.running.now(), 0, "the source runs on: {story}");
        let is_whole = outcome.is_ok() && plan.take != Some(seen.len());
        assert!(promise.holds(&seen, is_whole), "not {promise:?}: {story}");
        let is_true = match outcome {
            Ok(()) => !is_whole || plan.fails_at.is_none(),
            Err(error) if Cancelled::is(&error) => is_cancelled(),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                name == "timeout" || plan.limit.is_some()
            }
            Err(error) if error.to_string() == "passing" => is_cancelled() || plan.limit.is_some(),
            Err(_) => plan.fails_at.is_some(),
        };
        assert!(is_true, "the wrong outcome: {story}");
        Some(())
    };
    race_or_not(random, Box::new(attempt));
}

fn race_or_not(random: &mut StdRng, attempt: Boxed<'_, Option<()>>) {
    _ = if random.random_bool(0.2) { attempt() } else { raced(random, attempt) };
}

/// Runs rounds until the time is up. Each gets a way to make generators, and must leave no task.
fn in_rounds(round: fn(u64, &(dyn Fn(usize) -> StdRng + Sync))) {
    isolated_both(FOUR_CARRIERS, || {
        let ((seed, time), start) = (seed_and_time(), Instant::now());
        for number in (0..).take_while(|_| start.elapsed() < time) {
            round(number, &|index| {
                StdRng::seed_from_u64((seed << 32) + (number << 8) + index as u64)
            });
            until(|| diagnostics::metrics().tasks_alive == 0);
        }
    });
}

#[test]
fn each_flow_operator_keeps_its_promise_and_stops_its_source() {
    in_rounds(|_, generator| {
        let (plain, opaque) = (cases::<io::Error>(), cases::<Opaque>());
        many(plain.len(), |index| {
            let random = &mut generator(index);
            for _ in 0..5 {
                collect(random, plain[index]);
                collect(random, opaque[index]);
            }
        });
    });
}

/// Collects again and again, each time until it is cancelled, and gives the values of each time.
fn visit(random: &mut StdRng, values: &Flow<'_, usize>, is_over: &Counter) -> Vec<Vec<usize>> {
    let mut visits = Vec::new();
    while is_over.get() == 0 {
        let (mut seen, pause) = (Vec::new(), brief(random) / 8);
        let attempt = || {
            let outcome = values.collect(|n| {
                seen.push(n);
                if n % 4 == 0 { delay(pause) } else { Ok(()) }
            });
            outcome.ok()
        };
        assert_eq!(raced(random, Box::new(attempt) as Boxed<_>), None);
        visits.push(seen);
    }
    visits
}

#[test]
fn a_shared_flow_gives_each_value_once_to_whoever_stays() {
    in_rounds(|round, generator| {
        let (replay, extra) = (round as usize % 2, round as usize / 2 % 3);
        let shared = SharedFlow::with_buffer(replay, extra, Overflow::Suspend);
        let (has_stayer, is_over) = (Counter::default(), Counter::default());
        let seen = many(1 + 2 * PAIRS, |index| {
            let random = &mut generator(index);
            if index == 0 {
                let all = shared.flow::<Cancelled>().take(ITEMS).to_vec().unwrap();
                is_over.add();
                return vec![all];
            }
            until(|| has_stayer.get() > 0 || shared.collector_count() > 0);
            has_stayer.add();
            if index > PAIRS {
                return visit(random, &shared.flow(), &is_over);
            }
            for n in (index - 1..ITEMS).step_by(PAIRS) {
                let mut is_out = random.random_bool(0.3) && shared.try_emit(n).is_ok();
                while !is_out {
                    let attempt = || shared.emit(n).ok().inspect(|()| is_out = true);
                    race_or_not(random, Box::new(attempt));
                }
            }
            Vec::new()
        });
        let all = &seen[0][0];
        for emitter in 0..PAIRS {
            let own = all.iter().copied().filter(|n| n % PAIRS == emitter);
            assert!(own.eq((emitter..ITEMS).step_by(PAIRS)), "{all:?}");
        }
        for visit in seen[1..].iter().flatten().filter(|visit| !visit.is_empty()) {
            assert!(all.windows(visit.len()).any(|part| part == visit), "{visit:?} of {all:?}");
        }
        assert_eq!(shared.collector_count(), 0);
    });
}

#[test]
fn flows_that_skip_never_go_back_and_end_on_the_latest() {
    in_rounds(|_, generator| {
        let (state, shared) =
            (StateFlow::new(0), SharedFlow::with_buffer(1, 1, Overflow::DropOldest));
        let (scope, is_over) =
            (OwnedScope::new(Dispatchers::virtual_threads()), Counter::default());
        let source = state.flow::<Cancelled>().share_in(&scope, &shared);
        let seen = many(7, |index| {
            let random = &mut generator(index);
            match index {
                0 => {
                    assert_eq!(
                        shared.flow().filter(|&n| n == ITEMS).first(),
                        Ok::<_, Cancelled>(Some(ITEMS))
                    );
                    is_over.add();
                }
                1 | 2 => return visit(random, &state.flow(), &is_over),
                3 | 4 => return visit(random, &shared.flow(), &is_over),
                _ => {
                    for _ in 0..ITEMS / 2 {
                        state.update(|n| n + 1);
                        random.random_bool(0.3).then(|| delay(brief(random) / 4));
                    }
                }
            }
            Vec::new()
        });
        assert!(seen.iter().flatten().all(|visit| visit.is_sorted_by(|a, b| a < b)), "{seen:?}");
        drop(scope);
        assert_eq!((source.join().unwrap(), shared.collector_count()), (Err(Cancelled), 0));
    });
}
