//! `fibreloom-bench`, at a small scale.

use crate::support::*;
use serde_json::Value;

fn run(arguments: &str) -> std::process::Output {
    runner(env!("CARGO_BIN_EXE_fibreloom-bench").as_ref())
        .args(arguments.split(' '))
        .envs(TWO_CARRIERS.iter().copied())
        .output()
        .unwrap()
}

fn json(arguments: &str) -> Value {
    let output = run(&format!("{arguments} --json"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn it_names_the_back_end_and_picks_a_count_that_threads_can_hold() {
    isolated(&[("FIBRELOOM_BACKEND", "threads")], || {
        let report = json("--sleep 10ms");
        assert_eq!((&report["backend"], &report["tasks"]), (&"threads".into(), &1000.into()));
    });
}

#[test]
#[cfg(fibres)]
fn each_command_runs_and_reports() {
    test(|| {
        let threads = |arguments| json(arguments)["peak_os_threads"].as_u64().unwrap();
        assert!(
            threads("--tasks 2000 --sleep 300ms") <= 7
                && threads("-n 50 --sleep 0.3 --dispatcher io:50") > 40
        );
        assert_eq!(json("dispatchers --tasks 2").as_array().unwrap().len(), 5);
        assert_eq!(
            json("legacy --clients 20 --latency 5ms")[1]["clients_run_on"],
            "a thread per task"
        );
        assert!(json("spawn --tasks 100")[1]["from_a_task_nanos"].as_u64().unwrap() > 0);
        assert!(json("soak --duration 1s")["messages_checked"].as_u64().unwrap() >= 2000);
    });
}

#[test]
fn bad_arguments_are_refused() {
    test(|| {
        for arguments in
            ["--tasks 0", "--sleep soon", "--sleep 1e99", "--dispatcher io:0", "--dispatcher fast"]
        {
            let output = run(arguments);
            assert!(
                !output.status.success() && output.stderr.starts_with(b"error: invalid value"),
                "{arguments}"
            );
        }
    });
}
