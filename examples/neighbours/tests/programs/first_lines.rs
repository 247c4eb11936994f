//! Single lines that a newcomer expects to work, written as the reference says to write them.

use fibreloom::testing::TestDispatcher;
use fibreloom::{Cancelled, Dispatchers, Settings, channel, delay, diagnostics, flow};
use std::io::{self, BufRead};
use std::sync::Barrier;
use std::time::Duration;

#[test]
fn twenty_blocking_calls_run_at_once_from_a_plain_thread() -> anyhow::Result<()> {
    let all_in_flight = Barrier::new(20);
    let fetch = |n: u32| {
        all_in_flight.wait();
        anyhow::Ok(n)
    };
    let (numbers, threads) = (flow::from_iter(0..20), Dispatchers::virtual_threads());
    assert_eq!(numbers.clone().concurrent_map_on(&threads, 20, fetch).to_vec()?.len(), 20);
    assert_eq!(numbers.concurrent_map(20, fetch).flow_on(&threads).to_vec()?.len(), 20);
    Ok(())
}

#[test]
fn try_join_all_does_not_wait_past_an_error() {
    let slow = fibreloom::spawn(|| Ok(delay(Duration::MAX)?));
    let failing = fibreloom::spawn(|| anyhow::bail!("boom"));
    assert_eq!(fibreloom::try_join_all([slow, failing]).unwrap_err().to_string(), "boom");
}

#[test]
fn channels_work_with_for_and_question_marks() -> anyhow::Result<()> {
    let (sender, receiver) = channel::unbounded();
    let send = |n| -> io::Result<()> { Ok(sender.send(n)?) };
    send(1)?;
    sender.send(2)?;
    sender.close();
    assert_eq!(send(3).unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    let mut sum = 0;
    for item in receiver {
        sum += item;
    }
    assert_eq!(sum, 3);
    Ok(())
}

#[test]
fn flows_and_scopes_work_under_anyhow() -> anyhow::Result<()> {
    assert_eq!(flow::from_iter::<_, Cancelled>([1, 2]).map(|n| 2 * n).to_vec()?, [2, 4]);
    let lines = flow::from_iter_once("a\nb".as_bytes().lines()).try_map(|line| line);
    assert_eq!(lines.to_vec()?, ["a", "b"]);
    let answer = fibreloom::try_scope(|s| -> anyhow::Result<_> { Ok(s.spawn(|| Ok(42)).join()?) })?;
    assert_eq!(answer, 42);
    Ok(())
}

#[test]
fn a_test_lends_its_data_to_a_scope() {
    TestDispatcher::new().run(|_| {
        let mut log = Vec::new();
        fibreloom::scope(|s| drop(s.spawn(|| log.push("lent"))));
        assert_eq!(log, ["lent"]);
    });
}

#[test]
fn late_settings_say_what_came_first() -> anyhow::Result<()> {
    fibreloom::start()?;
    let error = Settings::new().carriers(1).apply().unwrap_err().to_string();
    assert!(error.contains("first use, which was at "), "{error}");
    assert!(diagnostics::settings().is_some());
    Ok(())
}
