//! The operators for time, errors and several flows, in virtual time.

use crate::support::*;
use fibreloom::flow::{self, Flow, merge};
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::io;

type Operator = fn(Numbers) -> Numbers;
type Numbers = Flow<'static, u64, io::Error>;

fn in_virtual_time(body: fn(&TestDispatcher)) {
    test(|| TestDispatcher::new().run(body));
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
const OPERATORS: [(&str, Operator); 11] = [
    ("merge", |it| merge([it, at(&[])])),
    ("zip", |it| it.zip(flow::from_iter(0..)).map(|(n, _)| n)),
    ("combine", |it| it.combine(at(&[0]), |a, b| a + b)),
    ("flat_map_latest", |it| it.flat_map_latest(|n| flow::from_iter([n]))),
    ("debounce", |it| it.debounce(ms(3))),
    ("sample", |it| it.sample(ms(3))),
    ("timeout", |it| it.timeout(ms(500))),
    ("distinct_until_changed", |it| it.distinct_until_changed()),
    ("retry", |it| it.retry(0)),
    ("on_completion", |it| it.on_completion(|_| ())),
    ("concurrent_map_on", |it| it.concurrent_map_on(&Dispatcher::current().unwrap(), 2, Ok)),
];

#[test]
fn each_operator_passes_on_an_end_an_error_and_a_stop_and_leaves_no_task() {
    in_virtual_time(|test| {
        for (name, operator) in OPERATORS {
            let (ended, me) = (Counter::default(), current_task().unwrap().id());
            let run = |source: Numbers| {
                let ended = ended.clone();
                operator(source.on_completion(move |_| _ = ended.add()))
                    .on_each(move |_| assert_eq!(current_task().unwrap().id(), me))
            };
            assert!(run(at(&[])).to_vec().unwrap().is_empty(), "{name}");
            assert_eq!(run(failing(at(&[10]))).to_vec().unwrap_err().to_string(), "boom", "{name}");
            assert_eq!(
                run(endless(at(&[10, 20, 30]))).take(2).to_vec().unwrap(),
                [10, 20],
                "{name}"
            );
            assert_eq!(
                run(endless(at(&[10])))
                    .collect(|_| Err(io::Error::other("own")))
                    .unwrap_err()
                    .to_string(),
                "own"
            );
            let start = test.now();
            _ = with_timeout(ms(25), || {
                assert!(Cancelled::is(&run(endless(at(&[10]))).to_vec().unwrap_err()), "{name}")
            });
            assert_eq!(
                (test.now() - start, ended.get(), diagnostics::metrics().tasks_alive),
                (ms(25), 5, 1),
                "{name}"
            );
        }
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
