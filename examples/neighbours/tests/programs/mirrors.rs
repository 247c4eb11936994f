//! Asks several mirrors at once, and takes the first good answer within a deadline.

use anyhow::{anyhow, bail};
use fibreloom::{Dispatchers, TimedOut, delay, race_ok, try_with_timeout};
use std::time::Duration;

struct Mirror {
    name: &'static str,
    latency: Duration,
    up: bool,
}

fn ask(mirror: &Mirror) -> anyhow::Result<&'static str> {
    delay(mirror.latency)?;
    if !mirror.up {
        bail!("{} is down", mirror.name);
    }
    Ok(mirror.name)
}

fn fastest(mirrors: &[Mirror], deadline: Duration) -> anyhow::Result<&'static str> {
    try_with_timeout(deadline, || {
        Dispatchers::virtual_threads().scope(|s| {
            let tasks = mirrors.iter().map(|mirror| s.spawn(move || ask(mirror)));
            race_ok(tasks).map_err(|errors| {
                let reasons: Vec<_> = errors.iter().map(ToString::to_string).collect();
                anyhow!("no mirror answered: {}", reasons.join(", "))
            })
        })
    })
}

const HOUR: Duration = Duration::from_secs(3600);
const BROKEN: Mirror = Mirror { name: "broken", latency: Duration::ZERO, up: false };
const SLOW: Mirror = Mirror { name: "slow", latency: HOUR, up: true };
const GOOD: Mirror = Mirror { name: "good", latency: Duration::from_millis(5), up: true };

#[test]
fn the_first_good_answer_wins() {
    assert_eq!(fastest(&[BROKEN, SLOW, GOOD], HOUR).unwrap(), "good");
}

#[test]
fn the_deadline_ends_the_wait() {
    let error = fastest(&[BROKEN, SLOW], Duration::from_millis(20)).unwrap_err();
    assert!(error.is::<TimedOut>(), "{error}");
}

#[test]
fn the_error_says_why_none_answered() {
    let error = fastest(&[BROKEN], HOUR).unwrap_err();
    assert_eq!(error.to_string(), "no mirror answered: broken is down");
}
