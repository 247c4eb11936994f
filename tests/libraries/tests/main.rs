//! Unmodified libraries against real servers. `tests/run.sh` starts those, and passes their ports.

#[path = "../../support/mod.rs"]
mod support;

mod databases;
mod http;
mod in_process;
mod logging;
mod profiler;
mod virtual_clock;

use std::time::Duration;
use support::*;

fn port(variable: &str) -> u16 {
    let port = std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: run tests/run.sh"));
    port.parse().unwrap()
}

/// Runs `count` calls that each wait a second, and checks that they did so together, on few threads.
fn overlapping<T: Send>(count: usize, call: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (values, time) = timed(|| many(count, call));
    println!("{count} calls took {time:?} on {} threads", runtime_threads());
    // As many threads as are allowed below would need longer than this.
    assert!(
        time >= Duration::from_secs(1)
            && time < Duration::from_secs(count as u64 / 10).min(ms(60_000)),
        "{time:?}"
    );
    assert_few_threads(8);
    values
}

/// Puts a deadline on a call that would not return, and gives what the library made of that.
fn interrupted<T: Send>(on: &fibreloom::Dispatcher, call: impl FnOnce() -> T + Send) -> T {
    let mut outcome = None;
    let timeout = fibreloom::with_context(on, || {
        fibreloom::with_timeout(ms(200), || outcome = Some(fibreloom::interruptible(call)))
    });
    assert_eq!(timeout, Err(fibreloom::TimedOut));
    outcome.unwrap()
}

fn blocking_dispatchers() -> [fibreloom::Dispatcher; 2] {
    [fibreloom::Dispatchers::virtual_threads(), fibreloom::Dispatchers::io()]
}

/// Puts a deadline on a call that nothing can interrupt.
fn abandoned<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) {
    let wait = || fibreloom::abandonable(&fibreloom::Dispatchers::virtual_threads(), call);
    assert!(on_fibre(|| fibreloom::with_timeout(ms(200), wait)).is_err());
}
