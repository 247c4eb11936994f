//! Timelines and wait profiles.

use crate::support::*;
use fibreloom::diagnostics::{Trace, dump, trace};
use fibreloom::{Builder, Dispatchers};
use serde_json::Value;
use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use std::sync::{Barrier, Mutex};
use std::time::Duration;

pub(crate) struct Slice {
    pub(crate) track: String,
    pub(crate) name: String,
    start: u64,
    pub(crate) nanos: u64,
    arguments: Value,
}

/// The slices of the tasks' tracks. It checks what the Trace Event Format asks of a file: each
/// event's fields, slices that do not overlap, and arrows with both ends inside a slice.
pub(crate) fn slices(json: &[u8]) -> Vec<Slice> {
    let json: Value = serde_json::from_slice(json).unwrap();
    let nanos = |micros: &Value| (micros.as_f64().unwrap() * 1000.0).round() as u64;
    let (mut names, mut tracks) = (HashMap::new(), BTreeMap::<_, Vec<Slice>>::new());
    let mut arrows = HashMap::<_, Vec<_>>::new();
    for event in json["traceEvents"].as_array().unwrap() {
        let (track, name) = (
            (event["pid"].as_u64().unwrap(), event["tid"].as_u64()),
            event["name"].as_str().unwrap(),
        );
        match event["ph"].as_str().unwrap() {
            "M" => _ = names.insert(track, event["args"]["name"].as_str().unwrap()),
            "X" => tracks.entry(track).or_default().push(Slice {
                track: names[&track].into(),
                name: name.into(),
                start: nanos(&event["ts"]),
                nanos: nanos(&event["dur"]),
                arguments: event["args"].clone(),
            }),
            "s" | "f" => arrows
                .entry(event["id"].as_u64().unwrap())
                .or_default()
                .push((track, nanos(&event["ts"]))),
            other => panic!("an event of the kind {other}"),
        }
    }
    for slices in tracks.values_mut() {
        slices.sort_by_key(|slice| slice.start);
        assert!(
            slices.array_windows().all(|[a, b]| a.start + a.nanos <= b.start),
            "{}",
            slices[0].track
        );
    }
    for ends in arrows.values() {
        assert!(ends.len() == 2 && ends[0].1 <= ends[1].1);
        for (track, time) in ends {
            let slice = &tracks[track][tracks[track].partition_point(|it| it.start <= *time) - 1];
            assert!(slice.name == "running" && *time < slice.start + slice.nanos);
        }
    }
    tracks.into_iter().filter(|((process, _), _)| *process == 1).flat_map(|it| it.1).collect()
}

fn write(trace: &Trace) -> (Vec<Slice>, String) {
    let (mut json, mut profile) = (Vec::new(), Vec::new());
    trace.write_json(&mut json).unwrap();
    trace.write_wait_profile(&mut profile).unwrap();
    (slices(&json), String::from_utf8(profile).unwrap())
}

/// Traces exactly as long as `work` takes.
fn trace_of(work: impl FnOnce()) -> Trace {
    let (sender, receiver) = std::sync::mpsc::channel();
    let tracer = spawn(move || sender.send(trace(FOREVER)).unwrap());
    until(|| {
        dump().tasks.iter().any(|it| it.waiting.as_ref().is_some_and(|it| it.reason == "delay"))
    });
    work();
    tracer.cancel();
    receiver.recv().unwrap()
}

fn total(slices: &[Slice], task: &str, name: &str) -> Duration {
    let own = slices.iter().filter(|slice| slice.track.contains(task) && slice.name == name);
    Duration::from_nanos(own.map(|slice| slice.nanos).sum())
}

fn profiled(profile: &str, words: &[&str]) -> Duration {
    let lines = profile.lines().filter(|line| words.iter().all(|word| line.contains(word)));
    Duration::from_micros(
        lines.map(|it| it.rsplit_once(' ').unwrap().1.parse::<u64>().unwrap()).sum(),
    )
}

#[inline(never)]
fn update_ledger(ledger: &Mutex<()>) {
    drop(black_box(ledger.lock()));
}

#[test]
fn time_goes_to_a_slow_lock_a_full_limit_and_a_task_that_computes() {
    test(|| {
        static LEDGER: Mutex<()> = Mutex::new(());
        static IS_LOCKED: Barrier = Barrier::new(2);
        let on = Dispatchers::virtual_threads();
        let db = on.limited_parallelism_named(1, "d;b\n");
        let named = |name: &str| Builder::new().name(name);
        let is_waiting = |name| {
            dump().tasks.iter().any(|it| it.waiting.is_some() && it.info.to_string().contains(name))
        };
        let (slices, profile) = write(&trace_of(|| {
            let holder = named("holder").spawn(&on, move || {
                let _held = LEDGER.lock();
                IS_LOCKED.wait();
                until(|| is_waiting("waiter"));
                nap(200);
            });
            IS_LOCKED.wait();
            let waiter = named("\"waiter\"\n</script>").spawn(&on, || update_ledger(&LEDGER));
            let (go, may_go) = std::sync::mpsc::channel::<()>();
            let query = named("query").spawn(&db, move || (may_go.recv(), nap(100)).1);
            let queued = named("queued").spawn(&db, || ());
            drop(go);
            let cruncher = named("cruncher").spawn(&on, || compute(ms(150)));
            fibreloom::join_all([holder, waiter, query, queued, cruncher]).unwrap();
        }));
        // Each task's time goes mostly to what was planted for it, and to nothing planted for another.
        let planted = [
            ("\"waiter\"\n</script>", "futex", 200),
            ("queued", "limit d;b\n", 100),
            ("cruncher", "running", 140),
        ];
        for (task, name, millis) in planted {
            assert!(
                total(&slices, task, name) >= ms(millis),
                "{task}: {:?}",
                total(&slices, task, name)
            );
        }
        assert!(
            total(&slices, "cruncher", "futex").is_zero()
                && total(&slices, "queued", "sleep").is_zero()
        );
        assert!(total(&slices, "waiter", "running") < total(&slices, "waiter", "futex") / 2);
        let find = |task, name| {
            slices.iter().rfind(|it| it.track.contains(task) && it.name == name).unwrap()
        };
        assert!(
            find("waiter", "futex").arguments["woken_by"].as_str().unwrap().ends_with("'holder'")
        );
        assert_eq!(find("'query'", "sleep").arguments["woken_by"], "a timer");
        assert!(find("queued", "ready").track.contains(file!()));
        let function = if cfg!(feature = "symbols") { "update_ledger" } else { "" };
        assert!(profiled(&profile, &[function, ";[futex] "]) >= ms(199), "{profile}");
        assert!(profiled(&profile, &[file!(), r";[limit d,b\n] "]) >= ms(99), "{profile}");
    });
}

#[test]
fn the_timeline_of_a_task_that_yields_has_no_gaps() {
    test_both(|| {
        let limited = Dispatchers::virtual_threads().limited_parallelism(2);
        let started = Counter::default();
        let count = started.clone();
        Builder::new().name("yielder").spawn(&limited, move || {
            count.add();
            while fibreloom::yield_now().is_ok() {
                for step in 0..100_000 {
                    black_box(step);
                }
            }
        });
        until(|| started.get() == 1);
        let (slices, _) = write(&trace(ms(30)));
        let own = Vec::from_iter(slices.iter().filter(|slice| slice.track.contains("yielder")));
        assert!(!own.is_empty());
        for [a, b] in own.array_windows() {
            assert_eq!(a.start + a.nanos, b.start, "after {}", a.name);
        }
    });
}

#[test]
fn what_lasts_through_the_whole_trace_is_in_it() {
    test_both(|| {
        let db = Dispatchers::virtual_threads().limited_parallelism_named(1, "db");
        let (named, started) = (|name| Builder::new().name(name), Counter::default());
        let count = started.clone();
        named("spinner").spawn(&db, move || (count.add(), spin_until(|| false)));
        named("queued").spawn(&db, || ());
        named("idler").spawn(&Dispatchers::io(), || fibreloom::delay(FOREVER));
        until(|| started.get() == 1 && dump().tasks.iter().any(|task| task.waiting.is_some()));
        let (slices, profile) = write(&trace(ms(50)));
        let [running, ready] = ["running", "ready"].map(|name| total(&slices, "spinner", name));
        assert!(running + ready >= ms(50), "{running:?} and {ready:?}");
        assert!(
            total(&slices, "queued", "limit db") >= ms(50)
                && total(&slices, "idler", "delay") >= ms(50)
        );
        assert!(
            profiled(&profile, &["[delay]"]).min(profiled(&profile, &["[limit db]"])) >= ms(50),
            "{profile}"
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_long_trace_keeps_the_latest_turns_in_bounded_memory() {
    isolated(ONE_CARRIER, || {
        let turns = |count| on_fibre(|| (0..count).for_each(|_| std::thread::yield_now()));
        let trace = trace_of(|| {
            turns(270_000);
            let full = status("VmRSS");
            turns(150_000);
            assert!(status("VmRSS") < full + 2000, "{full} KiB grew to {}", status("VmRSS"));
        });
        let text = format!("{trace:?}");
        let kept: usize =
            text.split_once("turns: ").unwrap().1.split(',').next().unwrap().parse().unwrap();
        assert!((262_000..262_150).contains(&kept), "{text}");
    });
}
