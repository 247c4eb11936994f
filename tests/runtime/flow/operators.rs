//! The operators for time, errors and several flows, in virtual time.

use crate::support::*;
use fibreloom::flow::{self, Flow, merge};
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::io;

type Operator = fn(Numbers) -> Numbers;
type Numbers = Flow<'static, u64, io::Error>;

fn in_virtual_time(body: fn(&TestDispatcher)) {
    test_both(|| TestDispatcher::new().run(body));
}

/// Emits each number at that many milliseconds.
fn at(times: &[u64]) -> Numbers {
    let times = times.to_vec();
    flow::flow(move |out| {
        for (&time, before) in times.iter().zip([0].iter().chain(&times)) {
            delay(ms(time - before))?;
            out.emit(time)?;
        }
        Ok(())
    })
}

fn then(first: Numbers, end: impl Fn() -> io::Result<()> + Send + Sync + 'static) -> Numbers {
    flow::flow(move |out| first.collect(|n| Ok(out.emit(n)?)).and_then(|()| end()))
}

fn failing(first: Numbers) -> Numbers {
    then(first, || Err(io::Error::other("boom")))
}

fn endless(first: Numbers) -> Numbers {
    then(first, || Ok(delay(FOREVER)?))
}

/// Each operator, set so that it passes on a value that comes every 10 ms.
const OPERATORS: &[(&str, Operator)] = &[
    ("merge", |it| merge([it, at(&[])])),
    ("zip, on the left", |it| it.zip(flow::from_iter(0..)).map(|(n, _)| n)),
    ("zip, on the right", |it| flow::from_iter(0..).zip(it).map(|(_, n): (u64, _)| n)),
    ("combine, on the left", |it| it.combine(at(&[0]), |a, b| a + b)),
    ("combine, on the right", |it| at(&[0]).combine(it, |a, b| a + b)),
    ("flat_map_latest, outside", |it| it.flat_map_latest(|n| flow::from_iter([n]))),
    ("flat_map_latest, inside", |it| at(&[0]).flat_map_latest(move |_| it.clone())),
    ("debounce", |it| it.debounce(ms(3))),
    ("sample", |it| it.sample(ms(3))),
    ("timeout", |it| it.timeout(ms(500))),
    ("distinct_until_changed", |it| it.distinct_until_changed()),
    ("try_map", |it| it.try_map(Ok)),
    ("retry", |it| it.retry(2)),
    ("retry_with_backoff", |it| it.retry_with_backoff(2, ms(7))),
    ("catch", |it| it.catch(|error, _| Err(error))),
    ("on_completion", |it| it.on_completion(|_| ())),
    ("buffer", |it| it.buffer(2)),
    ("conflate", |it| it.conflate()),
    ("flow_on", |it| it.flow_on(&Dispatcher::current().unwrap().limited_parallelism(1))),
    ("concurrent_map", |it| it.concurrent_map(2, Ok)),
    ("concurrent_map_on", |it| it.concurrent_map_on(&Dispatcher::current().unwrap(), 2, Ok)),
];

/// Calls `check` with each operator, which must collect in the caller, stop its source and leave no task.
fn with_each_operator(check: fn(&TestDispatcher, &dyn Fn(Numbers) -> Numbers)) {
    test_both(|| {
        TestDispatcher::new().run(move |test| {
            for (name, operator) in OPERATORS {
                println!("{name}");
                let (running, me) = (Gauge::default(), current_task().unwrap().id());
                check(test, &|source| {
                    let running = running.clone();
                    let watched = flow::flow(move |out| {
                        running.during(|| source.collect(|n| Ok(out.emit(n)?)))
                    });
                    operator(watched).on_each(move |_| assert_eq!(current_task().unwrap().id(), me))
                });
                assert_eq!(running.now(), 0);
                test.run_current();
                assert_eq!(diagnostics::metrics().tasks_alive, 1);
            }
        })
    });
}

#[test]
fn each_operator_passes_on_an_empty_flow() {
    with_each_operator(|_, operator| assert_eq!(operator(at(&[])).first().unwrap(), None));
}

#[test]
fn each_operator_passes_on_an_error() {
    with_each_operator(|_, operator| {
        assert_eq!(operator(failing(at(&[10]))).to_vec().unwrap_err().to_string(), "boom");
        assert_eq!(operator(failing(at(&[]))).first().unwrap_err().to_string(), "boom");
    });
}

#[test]
fn each_operator_stops_when_its_collector_fails_or_has_enough() {
    with_each_operator(|_, operator| {
        let numbers = operator(endless(at(&[10, 20, 30])));
        assert_eq!(numbers.clone().take(2).to_vec().unwrap(), [10, 20]);
        let error = numbers.collect(|_| Err(io::Error::other("own"))).unwrap_err();
        assert_eq!(error.to_string(), "own");
    });
}

#[test]
fn each_operator_ends_when_it_is_cancelled() {
    with_each_operator(|test, operator| {
        let (start, mut errors) = (test.now(), Vec::new());
        _ = with_timeout(ms(25), || errors.extend(operator(endless(at(&[10]))).to_vec().err()));
        _ = with_timeout(ms(25), || errors.extend(operator(endless(at(&[]))).first().err()));
        assert_eq!(Vec::from_iter(errors.iter().map(Cancelled::is)), [true, true]);
        assert_eq!(test.now() - start, ms(50));
    });
}

#[test]
fn each_operator_can_be_cancelled_while_its_tasks_start() {
    with_each_operator(|_, operator| {
        for turns in 0..8 {
            let outcome = scope(|s| {
                s.spawn(move || {
                    (0..turns).for_each(|_| yield_now().unwrap());
                    s.cancel();
                });
                operator(endless(at(&[]))).to_vec()
            });
            assert!(outcome.as_ref().is_err_and(Cancelled::is), "after {turns} turns: {outcome:?}");
        }
    });
}

#[test]
fn a_cancellation_ends_a_back_off_and_is_neither_retried_nor_caught() {
    in_virtual_time(|test| {
        for source in [failing(at(&[])), endless(at(&[]))] {
            let (start, runs) = (test.now(), Counter::default());
            let counter = runs.clone();
            let guarded = source
                .on_completion(move |_| _ = counter.add())
                .retry_with_backoff(9, ms(100))
                .catch(|error, _| panic!("caught {error}"));
            let error = try_with_timeout(ms(25), || guarded.to_vec()).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::TimedOut);
            assert_eq!((runs.get(), test.now() - start), (1, ms(25)));
        }
    });
}

#[test]
fn an_error_in_try_map_stops_the_source() {
    in_virtual_time(|test| {
        let checked = endless(at(&[10, 20, 30]))
            .try_map(|n| if n < 20 { Ok(n + 1) } else { Err(io::Error::other("too big")) });
        assert_eq!(checked.to_vec().unwrap_err().to_string(), "too big");
        assert_eq!(test.now(), ms(20));
        assert_eq!(checked.catch(|_, out| Ok(out.emit(0)?)).to_vec().unwrap(), [11, 0]);
    });
}

#[test]
fn several_flows() {
    in_virtual_time(|test| {
        let (a, b) = (at(&[10, 30, 50]), at(&[20, 40]));
        assert_eq!(merge([a.clone(), b.clone()]).to_vec().unwrap(), [10, 20, 30, 40, 50]);
        assert_eq!(
            a.clone().combine(b.clone(), |a, b| (*a, *b)).to_vec().unwrap(),
            [(10, 20), (30, 20), (30, 40), (50, 40)]
        );
        let start = test.now();
        assert_eq!(endless(a.clone()).zip(b).to_vec().unwrap(), [(10, 20), (30, 40)]);
        assert_eq!(test.now() - start, ms(40));
        assert!(
            merge([endless(at(&[])), failing(at(&[5]))]).to_vec().is_err()
                && test.now() - start == ms(45)
        );
        assert_eq!(
            a.flat_map_latest(|n| at(&[1, 15, 25]).map(move |time| n + time)).to_vec().unwrap(),
            [11, 25, 31, 45, 51, 65, 75]
        );
    });
}

#[test]
fn time() {
    in_virtual_time(|test| {
        let bursts = at(&[10, 12, 14, 40, 42, 70]);
        assert_eq!(bursts.clone().debounce(ms(5)).to_vec().unwrap(), [14, 42, 70]);
        assert_eq!(bursts.clone().sample(ms(13)).to_vec().unwrap(), [12, 14, 42]);
        let (start, mut seen) = (test.now(), Vec::new());
        let outcome = bursts.timeout(ms(20)).collect(|n| (seen.push(n), Ok(())).1);
        assert_eq!(
            (outcome.unwrap_err().kind(), seen, test.now() - start),
            (io::ErrorKind::TimedOut, vec![10, 12, 14], ms(34))
        );
        assert!(at(&[1, 2]).timeout(ms(5)).collect(|_| Ok(delay(ms(50))?)).is_ok());
    });
}

#[test]
fn retries_and_the_rest() {
    in_virtual_time(|test| {
        let recover = |_, out: &mut flow::Emitter<u64>| Ok(out.emit(9)?);
        assert_eq!(failing(at(&[0])).retry(2).catch(recover).to_vec().unwrap(), [0, 0, 0, 9]);
        assert!(
            failing(at(&[])).retry_with_backoff(3, ms(10)).to_vec().is_err()
                && test.now() == ms(70)
        );
        assert_eq!(at(&[1, 1, 2, 2, 3]).distinct_until_changed().to_vec().unwrap(), [1, 2, 3]);
        assert_eq!([endless(at(&[4])), at(&[])].map(|it| it.first().unwrap()), [Some(4), None]);
        let log = Log::default();
        for source in [at(&[]), failing(at(&[])), endless(at(&[1]))] {
            let log = log.clone();
            _ = source
                .on_completion(move |error| log.add(format!("{:?}", error.map(Cancelled::is))))
                .first();
        }
        assert_eq!(log.take(), "None Some(false) Some(true)");
        let lines = flow::from_iter_once::<_, Cancelled>(io::BufRead::lines(&b"a\nb\nc"[..]))
            .map(Result::unwrap);
        assert_eq!(
            (lines.first(), lines.to_vec()),
            (Ok(Some("a".into())), Ok(vec!["b".into(), "c".into()]))
        );
    });
}

#[test]
fn sample_gives_a_slow_collector_the_latest_value() {
    test_both(|| {
        fibreloom::testing::TestDispatcher::new().run(|test| {
            let times: Flow<_> = flow::flow(|emitter| {
                loop {
                    emitter.emit(test.now())?;
                    fibreloom::delay(ms(7))?;
                }
            });
            let mut ages = Vec::new();
            let show = |made| (ages.push(test.now() - made), fibreloom::delay(ms(1000))).1;
            times.sample(ms(100)).take(4).collect(show).unwrap();
            assert!(ages.len() == 4 && ages.iter().all(|&age| age <= ms(7)), "{ages:?}");
        });
    });
}
