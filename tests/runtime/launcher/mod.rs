//! `fibreloom-run`, with programs that every system has. `tests/programs.sh` runs larger ones.

mod kernel;
pub(crate) mod service;
mod signals;
mod waits;
mod workers;

use crate::support::*;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};

pub(crate) const LAUNCHER: &str = env!("CARGO_BIN_EXE_fibreloom-run");

fn launch(launcher: &str, arguments: &[&str]) -> (Output, String) {
    let output = Command::new("timeout").args(["60", launcher]).args(arguments).output().unwrap();
    let text = String::from_utf8_lossy(&[&*output.stdout, &output.stderr].concat()).into_owned();
    (output, text)
}

fn compile(source: &str, flags: &[&str]) -> Scratch {
    let (text, program) = (Scratch::new(), Scratch::new());
    fs::write(&text.0, source).unwrap();
    assert!(
        Command::new("cc")
            .args(["-x", "c"])
            .arg(&text.0)
            .args(flags)
            .arg("-o")
            .arg(&program.0)
            .status()
            .unwrap()
            .success()
    );
    program
}

const SLEEPERS: &str = r#"
    #include <pthread.h>
    #include <signal.h>
    #include <unistd.h>
    static pthread_barrier_t all_have_started;
    static void *sleeper(void *seconds) {
        pthread_barrier_wait(&all_have_started);
        sleep((long)seconds);
        return 0;
    }
    int main(int count, char **arguments) {
        pthread_t threads[500];
        long seconds = count > 1 ? 60 : 1;
        pthread_barrier_init(&all_have_started, 0, 501);
        for (int i = 0; i < 500; i++) pthread_create(&threads[i], 0, sleeper, (void *)seconds);
        pthread_barrier_wait(&all_have_started);
        if (count > 1) raise(SIGUSR2);
        for (int i = 0; i < 500; i++) pthread_join(threads[i], 0);
        return 3;
    }"#;

/// Runs one check of a C program on OS threads and under the launcher, and returns the most OS threads that the
/// runtime has had.
#[track_caller]
fn check_both_ways(source: &str, name: &str) -> usize {
    let program = compile(source, &[]);
    let program = program.0.to_str().unwrap();
    let (output, text) = launch("env", &[program, name]);
    assert!(output.status.success(), "on OS threads, {}: {text}", output.status);
    let (output, text) =
        launch(LAUNCHER, &["--stats", "env", "FIBRELOOM_CARRIERS=2", program, name]);
    assert!(
        output.status.success() && text.contains("and 0 as OS threads"),
        "{}: {text}",
        output.status
    );
    text.split(' ').filter_map(|word| word.parse().ok()).nth(1).unwrap()
}

#[test]
fn arguments_streams_signals_and_the_status_pass_through() {
    let (output, text) =
        launch(LAUNCHER, &["sh", "-c", r#"echo "$0|$1"; echo err >&2; exit 42"#, "--stats", "a b"]);
    assert_eq!((output.status.code(), &*text), (Some(42), "--stats|a b\nerr\n"));
    assert_eq!(
        launch(LAUNCHER, &["--", "sh", "-c", "kill -PIPE $$"]).0.status.signal(),
        Some(libc::SIGPIPE)
    );
    assert!(launch(LAUNCHER, &["--help"]).1.contains("--stats"));
}

#[test]
fn threads_are_virtual_in_a_scripts_program_and_from_an_awkward_folder() {
    let (program, copy) =
        (compile(SLEEPERS, &[]), Scratch(Scratch::new().0.with_extension("a b:c")));
    // Not `fs::copy`, whose open file another test's child could inherit and keep busy.
    Command::new("cp").arg(LAUNCHER).arg(&copy.0).status().unwrap();
    for launcher in [LAUNCHER, copy.0.to_str().unwrap()] {
        let (output, text) =
            launch(launcher, &["--stats", "sh", "-c", "exec $0", program.0.to_str().unwrap()]);
        let numbers = Vec::from_iter(text.split(' ').filter_map(|word| word.parse::<usize>().ok()));
        assert_eq!(output.status.code(), Some(3), "{launcher}: {output:?}");
        assert!(numbers[0] == 500 && numbers[1] < 100, "{text}");
    }
    let mut command = Command::new(LAUNCHER);
    command.args(["--dump-on", "USR2"]).arg(&program.0).arg("dump");
    service::Service::start(command).read_through("500 tasks");
}

#[test]
fn a_program_that_cannot_be_served_runs_with_one_line_that_says_why() {
    let (fixed, set_uid) = (compile(SLEEPERS, &["-static"]), compile(SLEEPERS, &[]));
    fs::set_permissions(&set_uid.0, fs::Permissions::from_mode(0o4700)).unwrap();
    for (program, reason) in [(fixed, "statically linked"), (set_uid, "set-uid")] {
        let (output, text) = launch(LAUNCHER, &[program.0.to_str().unwrap()]);
        assert!(
            output.status.code() == Some(3) && text.contains(reason) && text.lines().count() == 1,
            "{text}"
        );
    }
}

#[test]
fn what_cannot_be_run_is_refused_with_the_reason() {
    for (arguments, status, reason) in [
        (&["./Cargo.toml"][..], 126, "Permission denied"),
        (&["no-such-program"], 127, "not found"),
        (&["--dump-on", "ls"], 125, "needs a signal"),
        (&["--wrong"], 125, "no option --wrong"),
        (&[], 125, "no program"),
    ] {
        let (output, text) = launch(LAUNCHER, arguments);
        assert!(output.status.code() == Some(status) && text.contains(reason), "{text}");
    }
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn a_low_threshold_for_mmap_maps_no_buffer_that_the_arenas_of_threads_would_hold() {
    const BUFFERS: &str = r#"
    #include <malloc.h>
    #include <pthread.h>
    static pthread_barrier_t all_have_one;
    static void *take_buffer(void *unused) {
        void *buffer = malloc(16 << 10);
        pthread_barrier_wait(&all_have_one);
        return buffer;
    }
    int main(void) {
        mallopt(M_MMAP_THRESHOLD, 4096);
        pthread_t threads[32];
        pthread_barrier_init(&all_have_one, 0, 32);
        for (int i = 0; i < 32; i++) pthread_create(&threads[i], 0, take_buffer, 0);
        for (int i = 0; i < 32; i++) pthread_join(threads[i], 0);
        return mallinfo2().hblks > 8;
    }"#;
    check_both_ways(BUFFERS, "");
}
