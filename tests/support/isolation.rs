//! Runs each test in a process of its own, under a watchdog.
//!
//! That gives it its own settings, thread count and memory, and turns a hang into a failure with a
//! task dump. CONTRIBUTING.md lists the variables that steer it.

use super::platform::{cpu_time, fail_at_once, raise_descriptor_limit};
use std::cell::Cell;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

const CASE: &str = "FIBRELOOM_TEST_CASE";
const BACKEND: &str = "FIBRELOOM_BACKEND";
const HAS_FIBRES: bool = cfg!(all(target_os = "linux", target_env = "gnu"));
const PATIENCE: &str = "FIBRELOOM_TEST_SECONDS";
const RETURNED: &str = "the test body has returned";
/// A child that keeps computing gets this many times the patience that an idle one does.
const BUSY_PERIODS: u32 = 8;
/// How long a child has to print its dump, before it is killed.
const TIME_TO_DUMP: Duration = Duration::from_secs(10);

pub type Env<'a> = &'a [(&'a str, &'a str)];
pub const ONE_CARRIER: Env = &[("FIBRELOOM_CARRIERS", "1")];
pub const TWO_CARRIERS: Env = &[("FIBRELOOM_CARRIERS", "2")];
pub const FOUR_CARRIERS: Env = &[("FIBRELOOM_CARRIERS", "4")];

/// Keeps tasks that compute on the ordinary carriers, for a test of how those cope with them.
pub const NO_PREEMPTION: (&str, &str) = ("FIBRELOOM_PREEMPTION", "off");

thread_local!(static IS_UNSTRESSED: Cell<bool> = const { Cell::new(false) });

/// Keeps the stress mode from this test's children. That mode moves even the lightest task to the
/// compute processors, which spoils an exact count of threads, or an order of turns.
pub fn without_stress() {
    IS_UNSTRESSED.set(true);
}

/// How a child process ended, and all that it printed.
pub struct Ending {
    pub status: ExitStatus,
    pub output: String,
}

pub fn in_child() -> bool {
    env::var_os(CASE).is_some()
}

/// Runs `body` in a child, on fibres where the target has them. A test may call this several times. In a child the other calls give `None`.
pub fn child(variables: Env, body: impl FnOnce()) -> Option<Ending> {
    run_child(variables, Box::new(body))
}

fn run_child(variables: Env, body: Box<dyn FnOnce() + '_>) -> Option<Ending> {
    thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });
    let case = CALLS.replace(CALLS.get() + 1).to_string();
    if let Ok(wanted) = env::var(CASE) {
        if wanted == case {
            raise_descriptor_limit();
            start_watchdog();
            body();
            println!("{RETURNED}");
            std::process::exit(0);
        }
        return None;
    }
    let test = thread::current().name().expect("a test's thread has its name").to_owned();
    let (pipe, writer) = std::io::pipe().unwrap();
    let mut process = runner(&env::current_exe().unwrap())
        .args(["--exact", &test, "--nocapture"])
        .env(CASE, case)
        .env(BACKEND, if HAS_FIBRES { "fibres" } else { "auto" })
        .envs(IS_UNSTRESSED.get().then_some(("FIBRELOOM_PREEMPTION", "on")))
        .envs(variables.iter().copied())
        .stdin(Stdio::null())
        .stdout(writer.try_clone().unwrap())
        .stderr(writer)
        .spawn()
        .unwrap();
    // The harness shows what is printed here if the test fails, and at once under `--nocapture`.
    let (is_reading, has_read) = std::sync::mpsc::channel::<()>();
    let reader = thread::spawn(move || {
        let _until_the_end = is_reading;
        let lines = BufReader::new(pipe).split(b'\n');
        let lines = lines.map(|line| String::from_utf8_lossy(&line.unwrap()).into_owned() + "\n");
        lines.inspect(|line| print!("{line}")).collect::<String>()
    });
    let start = Instant::now();
    while process.try_wait().unwrap().is_none() {
        if start.elapsed() > BUSY_PERIODS * patience() + TIME_TO_DUMP {
            process.kill().and_then(|()| process.wait()).unwrap();
            eprintln!("the watchdog has ended the test");
        }
        // The output usually ends when the child does.
        let _ = has_read.recv_timeout(Duration::from_millis(200));
        thread::sleep(Duration::from_millis(1));
    }
    Some(Ending { status: process.wait().unwrap(), output: reader.join().unwrap() })
}

/// A command that runs one of our own programs.
pub fn runner(program: &Path) -> Command {
    let prefix = env::var("FIBRELOOM_TEST_RUNNER").unwrap_or_default();
    let mut words = prefix.split_whitespace().map(Path::new).chain([program]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// Runs `body` in a child, where it must return. Gives what it printed.
#[track_caller]
pub fn isolated(variables: Env, body: impl FnOnce()) -> Option<String> {
    run_isolated(variables, Box::new(body))
}

#[track_caller]
fn run_isolated(variables: Env, body: Box<dyn FnOnce() + '_>) -> Option<String> {
    let Ending { status, output } = run_child(variables, body)?;
    assert!(status.success() && output.contains(RETURNED), "with {variables:?}: {status}");
    Some(output)
}

/// [`isolated`], with two carriers.
#[track_caller]
pub fn test(body: impl FnOnce()) {
    isolated(TWO_CARRIERS, body);
}

/// [`isolated`], on each back end that the target has.
#[track_caller]
pub fn isolated_both(variables: Env, body: impl FnOnce()) {
    run_both(variables, Box::new(body));
}

#[track_caller]
fn run_both(variables: Env, body: Box<dyn FnOnce() + '_>) {
    let (mut body, only) = (Some(body), env::var("FIBRELOOM_TEST_BACKEND").ok());
    for backend in ["fibres", "threads"].into_iter().skip(usize::from(!HAS_FIBRES)) {
        if only.as_ref().is_none_or(|only| only == backend) {
            isolated(&[variables, &[(BACKEND, backend)]].concat(), || body.take().unwrap()());
        }
    }
}

/// [`test`], on each back end that the target has.
#[track_caller]
pub fn test_both(body: impl FnOnce()) {
    isolated_both(TWO_CARRIERS, body);
}

/// How long a child may do next to nothing.
fn patience() -> Duration {
    Duration::from_secs(env::var(PATIENCE).map_or(20, |text| text.parse().unwrap()))
}

/// In a child: fails with a dump once its time is up.
fn start_watchdog() {
    let (patience, (started, has_started)) = (patience(), std::sync::mpsc::channel());
    let watch = move || {
        started.send(()).unwrap();
        for _ in 0..BUSY_PERIODS {
            let before = cpu_time();
            thread::sleep(patience);
            if cpu_time() - before < patience / 20 {
                break;
            }
        }
        let (metrics, dump) = (fibreloom::diagnostics::metrics(), fibreloom::diagnostics::dump());
        fail_at_once(&format!("the test has hung\n{metrics:?}\n{dump}"))
    };
    thread::Builder::new().name("watchdog".into()).spawn(watch).unwrap();
    has_started.recv().unwrap();
}
