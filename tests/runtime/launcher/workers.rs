//! `--stats`, `--dump-on` and `FIBRELOOM_TRACE`, also for a server that forks workers.

use super::LAUNCHER;
use super::service::{Service, bank, send_signal};
use crate::support::*;
use std::process::Command;

fn launch(program: &Scratch, mode: &str, trace: &str) -> Service {
    let mut command = Command::new(LAUNCHER);
    command.args(["--stats", "--dump-on", "USR2"]).arg(&program.0).arg(mode);
    command.env("FIBRELOOM_TRACE", trace);
    Service::start(command)
}

fn await_ready(service: &mut Service) -> (i32, String) {
    let text = service.read_through("ready ");
    (text.trim_end().rsplit(' ').next().unwrap().parse().unwrap(), text)
}

/// Asks for dumps until one has `text`. Each ends with the frames of `main`, the last of them this.
fn dump_with(service: &mut Service, process: i32, text: &str, last_frame: &str) -> String {
    loop {
        send_signal(process, libc::SIGUSR2);
        let dump = service.read_through("(main)") + &service.read_through(last_frame);
        if dump.contains(text) {
            return dump;
        }
    }
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn each_worker_has_its_own_dump_and_stats_and_the_first_process_has_the_totals() {
    test(|| {
        let program = bank(&["-g"]);
        let (mut service, mut text) = (launch(&program, "workers", ""), String::new());
        for _ in 0..3 {
            let (worker, before) = await_ready(&mut service);
            let dump = dump_with(&mut service, worker, "10 blocked", "main at");
            assert!(dump.contains(&format!("in process {worker}")), "{dump}");
            assert!(dump.contains("spawned at pthread_create of idle at"), "{dump}");
            text += &before;
            service.send_line();
        }
        text += &service.finish().1;
        let lines = Vec::from_iter(text.lines().filter(|line| line.starts_with("fibreloom-run: ")));
        let is_workers =
            |line: &&str| line.contains(": 10 threads ran") && line.contains("in forked process");
        assert!(lines.len() == 3 && lines[..2].iter().all(is_workers), "{text}");
        assert!(
            lines[2].contains(": 30 threads ran") && lines[2].ends_with("with 3 forked processes"),
            "{text}"
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn a_worker_that_is_forked_too_late_says_that_it_has_os_threads() {
    test(|| {
        let program = bank(&["-g"]);
        let mut service = launch(&program, "preload", "");
        let (worker, text) = await_ready(&mut service);
        assert_eq!(
            text.matches(&format!("new threads in process {worker} are OS threads")).count(),
            1
        );
        send_signal(worker, libc::SIGUSR2);
        service.read_through(&format!("0 tasks started, 0 more queued, in process {worker}"));
        service.read_through("idle at");
        let text = service.finish().1;
        let total = text.lines().last().unwrap();
        assert!(
            total.contains(": 1 threads ran") && total.contains("and 30 as OS threads"),
            "{text}"
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn a_stripped_programs_deadlock_has_offsets_that_addr2line_takes_and_a_trace() {
    test(|| {
        let (full, stripped, trace) = (bank(&["-g"]), Scratch::new(), Scratch::new());
        assert!(
            Command::new("strip")
                .arg(&full.0)
                .arg("-o")
                .arg(&stripped.0)
                .status()
                .unwrap()
                .success()
        );
        let name = format!("{}+", stripped.0.file_name().unwrap().display());
        let mut service = launch(&stripped, "deadlock", &format!("{}.%p", trace.0.display()));
        let (process, _) = await_ready(&mut service);
        let dump = dump_with(&mut service, process, "fibreloom: deadlock", &name);
        // The last frames of an earlier dump may come first.
        let (_, dump) = dump.split_once("fibreloom: deadlock").unwrap();
        let offset = dump.lines().find_map(|line| line.trim().strip_prefix(&name)).unwrap();
        let place = Command::new("addr2line").arg("-e").arg(&full.0).arg(offset).output().unwrap();
        let place = String::from_utf8(place.stdout).unwrap();
        assert!(
            place.contains(&super::service::line_in_bank("deadlocks here")),
            "{place} in {dump}"
        );
        assert!(service.finish().0.success());
        let timeline = Scratch(format!("{}.{process}", trace.0.display()).into());
        let profile = Scratch(format!("{}.folded", timeline.0.display()).into());
        let slices = crate::diagnostics::traces::slices(&std::fs::read(&timeline.0).unwrap());
        let locked = slices.iter().filter(|slice| slice.name == "lock" && slice.nanos > 0);
        assert_eq!(std::collections::HashSet::<_>::from_iter(locked.map(|it| &it.track)).len(), 2);
        let profile = std::fs::read_to_string(&profile.0).unwrap();
        assert!(
            profile.lines().any(|it| it.contains(offset) && it.contains(";[lock] ")),
            "{profile}"
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn a_request_for_a_dump_during_exit_leaves_the_trace_whole() {
    // `exit` flushes streams last of all, after the trace has been written.
    const LATE_REQUEST: &str = r#"
    #include <pthread.h>
    #include <signal.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include <sys/stat.h>
    #include <time.h>
    #include <unistd.h>
    static void *nothing(void *unused) { return unused; }
    static ssize_t ask_and_await_rewrite(void *path, const char *bytes, size_t count) {
        raise(SIGUSR2);
        struct stat file;
        for (time_t end = time(0) + 2; time(0) < end;)
            if (!stat(path, &file) && file.st_size == 0) break;
        _exit(0);
    }
    int main(void) {
        pthread_t thread;
        pthread_create(&thread, 0, nothing, 0);
        pthread_join(thread, 0);
        cookie_io_functions_t functions = {.write = ask_and_await_rewrite};
        fputc('x', fopencookie(getenv("FIBRELOOM_TRACE"), "w", functions));
    }"#;
    test(|| {
        let (program, timeline) =
            (super::compile(LATE_REQUEST, &["-D_GNU_SOURCE"]), Scratch::new());
        let _profile = Scratch(format!("{}.folded", timeline.0.display()).into());
        assert!(launch(&program, "", timeline.0.to_str().unwrap()).finish().0.success());
        let slices = crate::diagnostics::traces::slices(&std::fs::read(&timeline.0).unwrap());
        assert!(slices.iter().any(|slice| slice.name == "running"));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn a_deadlock_is_named_after_main_has_exited_its_thread() {
    test(|| {
        let program = bank(&["-g"]);
        let mut service = launch(&program, "deadlock-without-main", "");
        let (process, _) = await_ready(&mut service);
        dump_with(&mut service, process, "fibreloom: deadlock", "main at");
        service.send_line();
        let status = format!("/proc/{process}/status");
        until(|| std::fs::read_to_string(&status).unwrap().contains("(zombie)"));
        send_signal(process, libc::SIGUSR2);
        service.read_through("fibreloom: deadlock");
        service.read_through("transfer at");
    });
}
