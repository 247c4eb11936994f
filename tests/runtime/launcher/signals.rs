//! C programs that live on signals: `fixtures/signals.c` and `fixtures/random_signals.c`.

use super::{LAUNCHER, check_both_ways, compile, launch};
use crate::support::seed_and_time;
use std::os::unix::process::ExitStatusExt;
use std::time::Instant;

const SOURCE: &str = include_str!("../../fixtures/signals.c");

#[track_caller]
fn check(name: &str) -> usize {
    check_both_ways(SOURCE, name)
}

#[test]
fn a_collector_stops_a_hundred_threads_that_park_in_their_handlers() {
    assert!(check("stop_the_world") < 30);
}

#[test]
fn real_time_signals_keep_their_order_and_their_values() {
    check("real_time_order");
}

#[test]
fn a_failed_writes_signal_stays_with_the_writer() {
    check("failed_writes");
}

#[test]
fn a_signal_that_every_thread_blocks_stays_pending() {
    check("blocked_by_all");
}

#[test]
fn a_jump_out_of_a_wait_leaves_nothing_behind() {
    check("jump_out_of_accept");
}

#[test]
fn cancellation_reaches_calls_that_never_wait_or_have_no_shim() {
    check("cancellation_points");
}

#[test]
fn a_program_handles_its_own_stack_overflow() {
    assert!(check("own_overflow_handler") < 20);
}

#[test]
fn an_overflow_that_would_kill_is_reported_with_advice_for_a_pthread() {
    let program = compile(SOURCE, &[]);
    let (output, text) = launch(LAUNCHER, &[program.0.to_str().unwrap(), "fatal_overflow"]);
    assert!(
        output.status.signal() == Some(libc::SIGABRT) && text.contains("pthread_attr_setstacksize"),
        "{text}"
    );
}

#[test]
fn a_faults_handler_has_its_flags_its_mask_and_its_stack() {
    check("fault_handler");
}

#[test]
fn preemption_spares_what_lies_below_a_coroutines_stack() {
    check("inner_stacks");
}

#[test]
fn a_handler_may_unwind_out_of_a_wait() {
    let source = r#"
        #include <pthread.h>
        #include <signal.h>
        #include <unistd.h>
        #include <unwind.h>
        static _Unwind_Reason_Code go_on(void) { return _URC_NO_REASON; }
        static void throw(int signal) { static struct _Unwind_Exception it; _Unwind_ForcedUnwind(&it, (_Unwind_Stop_Fn)go_on, 0); }
        static void caught(int *status) { usleep(1000); _exit(*status); }
        static void *waiter(void *unused) { __attribute__((cleanup(caught))) int status = 7; pause(); _exit(1); }
        int main(void) {
            pthread_t thread;
            signal(SIGUSR1, throw);
            pthread_create(&thread, 0, waiter, 0);
            usleep(200000);
            pthread_kill(thread, SIGUSR1);
            pthread_join(thread, 0);
        }"#;
    let program = compile(source, &["-fexceptions", "-w"]);
    let (output, text) = launch(LAUNCHER, &[program.0.to_str().unwrap()]);
    assert_eq!(output.status.code(), Some(7), "{text}");
}

#[test]
fn random_programs_do_the_same_on_fibres() {
    let program = compile(include_str!("../../fixtures/random_signals.c"), &["-O1", "-w"]);
    let ((first_seed, time), start) = (seed_and_time(), Instant::now());
    for seed in (first_seed..).take_while(|_| start.elapsed() < time) {
        let (carriers, seed_text) =
            (format!("FIBRELOOM_CARRIERS={}", 1 + seed % 3), seed.to_string());
        let command = ["env", &carriers, program.0.to_str().unwrap(), &seed_text, "200"];
        let ((native, expected), (_, actual)) =
            (launch("env", &command), launch(LAUNCHER, &command));
        assert!(native.status.success(), "seed {seed} fails on OS threads: {expected}");
        for (expected, actual) in expected.lines().zip(actual.lines().chain(["nothing"])) {
            assert_eq!(actual, expected, "with seed {seed}");
        }
    }
}
