//! `tracing`, `env_logger` and `println!`.

use crate::*;
use fibreloom::tracing::CarrierSubscriber;
use std::io::Write;
use std::sync::{Arc, Barrier, Mutex};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::{LookupSpan, Registry};
use tracing_subscriber::{EnvFilter, fmt};

#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Output {
    fn maker(&self) -> impl Fn() -> Self + use<> {
        let this = self.clone();
        move || this.clone()
    }

    fn sorted_lines(&self) -> Vec<String> {
        sorted(String::from_utf8_lossy(&self.0.lock().unwrap()).lines().map(str::to_owned))
    }
}

fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines = Vec::from_iter(lines);
    lines.sort();
    lines
}

#[test]
fn a_hundred_thousand_tasks_inside_spans_log_the_right_lines() {
    const TASKS: usize = if cfg!(debug_assertions) { 10_000 } else { 100_000 };
    test(|| {
        let (text, json, all) = (Output::default(), Output::default(), Barrier::new(TASKS));
        let layers = Registry::default()
            .with(EnvFilter::new("info,[request{id=7}]=debug"))
            .with(
                fmt::layer()
                    .without_time()
                    .with_ansi(false)
                    .with_target(false)
                    .with_writer(text.maker()),
            )
            .with(fmt::layer().json().with_span_list(false).with_writer(json.maker()));
        tracing::subscriber::set_global_default(CarrierSubscriber::new(layers)).unwrap();
        many(TASKS, |id| {
            let _request = tracing::info_span!("request", id).entered();
            all.wait();
            tracing::debug!("detail");
            tracing::info!(id, "done");
        });
        let done = (0..TASKS).map(|id| format!(" INFO request{{id={id}}}: done id={id}"));
        let expected = sorted(done.chain(["DEBUG request{id=7}: detail".into()]));
        text.sorted_lines()
            .iter()
            .zip(&expected)
            .for_each(|(line, expected)| assert_eq!(line, expected));
        assert_eq!(text.sorted_lines().len(), TASKS + 1);
        let objects = Vec::from_iter(
            json.sorted_lines().iter().map(|line| line.parse::<serde_json::Value>().unwrap()),
        );
        assert_eq!(
            objects.iter().filter(|it| it["span"]["id"] == it["fields"]["id"]).count(),
            TASKS
        );
        assert_eq!(objects.len(), TASKS + 1);
    });
}

#[test]
fn the_wrapper_changes_no_line() {
    let lines = |is_wrapped: bool| {
        let output = Output::default();
        let layer = |filter| {
            let layer = fmt::layer().without_time().with_span_events(fmt::format::FmtSpan::NEW);
            layer.with_writer(output.maker()).with_filter(EnvFilter::new(filter))
        };
        let layers = Registry::default().with(vec![layer("info"), layer("debug")]);
        let subscriber = if is_wrapped {
            CarrierSubscriber::new(layers).into()
        } else {
            tracing::Dispatch::new(layers)
        };
        on_fibre(|| {
            let _default = tracing::dispatcher::set_default(&subscriber);
            let (shared, error) = (std::rc::Rc::new(1), std::io::Error::other("failed"));
            let error = &error as &dyn std::error::Error;
            let outer = tracing::info_span!(
                "outer",
                ?shared,
                text = "a",
                error,
                later = tracing::field::Empty
            )
            .entered();
            outer.record("later", 1.5);
            let inner = tracing::debug_span!("inner", flag = true);
            drop(outer);
            inner.in_scope(|| (nap(1), tracing::info!("both"), tracing::debug!("one")));
            drop(inner);
            tracing::info!("outside");
        });
        output.sorted_lines()
    };
    test(|| {
        assert_eq!(lines(true), lines(false));
        assert_eq!(lines(true).len(), 8);
    });
}

#[test]
fn env_logger_keeps_the_lines_of_twenty_thousand_tasks_whole() {
    test(|| {
        let (output, all) = (Output::default(), Barrier::new(20_000));
        let target = env_logger::Target::Pipe(Box::new(output.clone()));
        env_logger::Builder::new().parse_filters("info").format_target(false).target(target).init();
        many(20_000, |index| (log::info!("before {index}"), all.wait(), log::debug!("hidden")));
        assert!(
            output.sorted_lines()
                == sorted((0..20_000).map(|index| format!("[INFO ] before {index}")))
        );
        assert_few_threads(8);
    });
}

/// The names of the current span and its parents.
fn spans() -> Vec<&'static str> {
    let current = tracing::Span::current().id();
    tracing::dispatcher::get_default(|subscriber| {
        let span = current.as_ref().and_then(|id| subscriber.downcast_ref::<Registry>()?.span(id));
        span.iter().flat_map(|span| span.scope()).map(|span| span.name()).collect()
    })
}

#[test]
fn spans_stay_with_their_task_and_reach_its_children() {
    test(|| {
        tracing::subscriber::set_global_default(Registry::default()).unwrap();
        let single = fibreloom::Dispatcher::single_thread("single").unwrap();
        let _request = tracing::info_span!("request").entered();
        many(1000, |index| {
            let (span, name) = if index % 2 == 0 {
                (tracing::info_span!("even"), "even")
            } else {
                (tracing::info_span!("odd"), "odd")
            };
            let _entered = span.enter();
            for _ in 0..3 {
                assert_eq!((nap(10), spans()).1, [name, "request"]);
                assert_eq!(
                    fibreloom::with_context(&single, || (fibreloom::delay(ms(1)), spans()).1),
                    [name, "request"]
                );
            }
        });
        assert_few_threads(8);
    });
}

#[test]
fn lines_stay_whole_when_printing_parks() {
    struct Slow(usize);
    impl std::fmt::Display for Slow {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            (nap(1), write!(f, "{}", self.0.to_string().repeat(300))).1
        }
    }
    let output = isolated(TWO_CARRIERS, || {
        std::io::stdout().write_all(b"\n").unwrap();
        many(300, |index| println!("line {index} {} end", Slow(index)));
        assert_few_threads(8);
    });
    let whole = |output: &String| {
        (0..300).all(|index| {
            output.contains(&format!("\nline {index} {} end\n", index.to_string().repeat(300)))
        })
    };
    assert!(output.as_ref().is_none_or(whole));
}

#[test]
fn a_job_that_starts_its_own_next_round_keeps_few_spans() {
    use tracing_subscriber::registry::LookupSpan;
    fn round(left: u32, deepest: usize, done: std::sync::mpsc::Sender<usize>) {
        let span = tracing::info_span!("round").entered();
        let ancestors = span.with_subscriber(|(id, subscriber)| {
            subscriber.downcast_ref::<Registry>().unwrap().span(id).unwrap().scope().count()
        });
        let deepest = deepest.max(ancestors.unwrap());
        if left > 0 {
            fibreloom::spawn(move || round(left - 1, deepest, done));
        } else {
            done.send(deepest).unwrap();
        }
    }
    test(|| {
        tracing::subscriber::set_global_default(CarrierSubscriber::new(Registry::default()))
            .unwrap();
        let (done, deepest) = std::sync::mpsc::channel();
        round(5000, 0, done);
        assert!((2..=40).contains(&deepest.recv().unwrap()));
    });
}

#[test]
fn tasks_that_close_spans_park_while_the_log_is_stalled() {
    test(|| {
        let (output, closing) = (Output::default(), Counter::default());
        let subscriber =
            fmt().with_span_events(fmt::format::FmtSpan::CLOSE).with_writer(output.maker());
        tracing::subscriber::set_global_default(CarrierSubscriber::new(subscriber.finish()))
            .unwrap();
        let stall = output.0.lock().unwrap();
        let tasks = Vec::from_iter(std::iter::repeat_n(closing.clone(), 300).map(|closing| {
            spawn(move || (closing.add(), drop(tracing::info_span!("request").entered())).1)
        }));
        until(|| closing.get() == 300);
        let threads = fibreloom::diagnostics::metrics().peak_threads;
        drop(stall);
        fibreloom::join_all(tasks).unwrap();
        assert!(threads < 40 && output.sorted_lines().len() == 300, "{threads} threads");
    });
}
