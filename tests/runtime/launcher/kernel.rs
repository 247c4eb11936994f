//! C programs that expect the kernel to know their threads: `fixtures/kernel.c`.

use super::{LAUNCHER, compile, launch};
use std::process::Command;

const SOURCE: &str = include_str!("../../fixtures/kernel.c");

/// Runs one check on OS threads and under the launcher, and returns what the launcher has printed.
#[track_caller]
fn check(name: &str, flags: &[&str]) -> String {
    let plugin = compile(SOURCE, &["-DPLUGIN", "-shared", "-fPIC"]);
    let search_path = format!("-Wl,-rpath,{}", plugin.0.parent().unwrap().display());
    let program = compile(SOURCE, &[&["-lm", &search_path], flags].concat());
    let (program, plugin) = (program.0.to_str().unwrap(), format!("PLUGIN={}", plugin.0.display()));
    assert!(
        Command::new("timeout")
            .args(["60", "env", &plugin, program, name])
            .status()
            .unwrap()
            .success()
    );
    let (output, text) =
        launch(LAUNCHER, &["--stats", "env", &plugin, "FIBRELOOM_CARRIERS=1", program, name]);
    assert!(output.status.success(), "{}: {text}", output.status);
    text
}

#[track_caller]
fn assert_reports(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
fn a_child_of_vfork_may_wait_and_fail_to_run_its_program() {
    let text = check("vforks", &[]);
    assert!(text.contains("8 threads ran as virtual") && !text.contains("pinned"), "{text}");
}

#[test]
fn a_child_of_clone_may_wait() {
    assert_reports(&check("clones", &[]), &["8 pinned by clone"]);
}

#[test]
fn a_threads_id_works_in_calls_and_paths() {
    assert_reports(
        &check("thread_ids", &[]),
        &["9 threads ran as virtual", "8 pinned by a path in /proc"],
    );
}

#[test]
fn a_new_thread_inherits_name_rounding_niceness_and_affinity() {
    assert_reports(&check("inheritance", &[]), &["2 threads ran as virtual"]);
}

#[test]
fn a_priority_mutex_is_shared_with_an_os_thread() {
    assert_reports(&check("priority_mutexes", &[]), &["2 pinned by a priority mutex"]);
}

#[test]
fn a_pinned_thread_can_be_cancelled() {
    assert_reports(&check("pinned_cancellation", &[]), &["3 pinned by prctl"]);
}

#[test]
fn functions_from_libcs_own_handle_work() {
    assert_reports(&check("functions_by_handle", &[]), &["1 threads ran as virtual"]);
}

#[test]
fn a_deeply_bound_library_wakes_tasks_and_gets_os_threads() {
    assert_reports(
        &check("deep_binding", &[]),
        &["RTLD_DEEPBIND", "1 threads ran as virtual", "1 as OS threads"],
    );
}

#[test]
fn dlopen_keeps_its_callers_search_path() {
    check("search_path", &[]);
}

#[test]
fn the_runtime_leaves_the_numbers_of_closed_streams_free() {
    assert_reports(&check("closed_streams", &[]), &["1 threads ran as virtual"]);
}

#[test]
fn stacks_are_executable_if_the_program_asks() {
    assert_reports(
        &check("executable_stack", &["-DEXECUTABLE_STACK", "-Wl,-z,execstack"]),
        &["8 threads ran as virtual"],
    );
}

#[test]
#[cfg(target_arch = "x86_64")]
fn old_symbol_versions_keep_their_meaning() {
    assert_reports(&check("old_versions", &["-DOLD_VERSIONS"]), &["1 threads ran as virtual"]);
}

#[test]
fn a_program_with_address_sanitizer_runs_on_os_threads() {
    assert_reports(
        &check("inheritance", &["-fsanitize=address"]),
        &["AddressSanitizer", "0 threads ran as virtual"],
    );
}
