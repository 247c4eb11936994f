//! Threads that other code starts.

use crate::shims::*;
use fibreloom::diagnostics::metrics;
use fibreloom::{current_task, with_os_threads, with_virtual_threads};
use std::ffi::CStr;
use std::sync::Barrier;
use std::thread;

/// Calls a function of the fixture with OS threads, with virtual ones, and from a virtual one.
fn same_in_c(name: &CStr) {
    let library = fixture("threads.c");
    for carriers in [ONE_CARRIER, FOUR_CARRIERS] {
        isolated(carriers, || {
            // SAFETY: that is the function's type.
            let function = unsafe { symbol::<extern "C" fn() -> i64>(&library, name) };
            assert_eq!(function(), 0);
            with_virtual_threads(|| {
                assert_eq!(function(), 0);
                assert!(metrics().threads_made_virtual > 0 && metrics().threads_left_real == 0);
                assert_eq!(thread::spawn(move || function()).join().unwrap(), 0);
            });
        });
    }
}

#[test]
fn handles_names_attributes_and_timed_joins() {
    same_in_c(c"handles");
}

#[test]
fn an_exit_runs_clean_up_handlers_and_destructors() {
    same_in_c(c"exits");
}

#[test]
fn each_kind_of_wait_can_be_cancelled() {
    same_in_c(c"cancellation");
}

#[test]
fn a_signal_reaches_its_thread_running_parked_or_blocking_it() {
    same_in_c(c"signals");
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator cannot start a thread after a fork")]
fn a_fork_from_inside_one() {
    same_in_c(c"forks");
}

#[test]
fn a_signal_reaches_a_wait_that_lets_it_in_and_its_handler_may_jump_away() {
    same_in_c(c"masked_waits");
}

#[test]
fn c11_threads() {
    same_in_c(c"c11");
}

#[test]
fn a_thread_with_its_own_stack_is_real_and_counted() {
    let library = fixture("threads.c");
    test(|| {
        // SAFETY: that is the function's type.
        let function = unsafe { symbol::<extern "C" fn() -> i64>(&library, c"own_stack") };
        assert_eq!(with_virtual_threads(|| function()), 0);
        assert_eq!((metrics().threads_made_virtual, metrics().threads_left_real), (0, 1));
    });
}

#[test]
fn thousands_of_stds_threads_keep_their_handles_on_few_os_threads() {
    test(|| {
        let (all, before) = (Barrier::new(2000), status("Threads"));
        let body = |index: usize| {
            let threads = all.wait().is_leader().then(|| status("Threads"));
            assert_eq!(thread::current().name(), Some(&*index.to_string()));
            thread::park();
            threads
        };
        let threads: usize = with_virtual_threads(|| {
            thread::scope(|s| {
                let start = |index: usize| {
                    thread::Builder::new()
                        .name(index.to_string())
                        .spawn_scoped(s, move || body(index))
                };
                let handles = Vec::from_iter((0..2000).map(start).map(Result::unwrap));
                handles.iter().for_each(|handle| handle.thread().unpark());
                handles.into_iter().filter_map(|handle| handle.join().unwrap()).sum()
            })
        });
        assert!(cfg!(emulated) || threads <= before + carriers() + 8, "{threads}");
        assert!(with_virtual_threads(|| thread::spawn(|| panic!()).join()).is_err());
    });
}

#[test]
fn the_choice_passes_to_a_threads_threads_and_is_os_by_default() {
    fn grandchild_is_virtual() -> bool {
        thread::spawn(|| thread::spawn(|| current_task().is_some()).join().unwrap()).join().unwrap()
    }
    for (setting, by_default) in [("", false), ("os", false), ("virtual", true)] {
        isolated(&[("FIBRELOOM_THREADS", setting)], || {
            assert_eq!(grandchild_is_virtual(), by_default);
            assert!(
                with_virtual_threads(grandchild_is_virtual)
                    && !with_virtual_threads(|| with_os_threads(grandchild_is_virtual))
            );
            let confined =
                with_virtual_threads(|| fibreloom::Dispatcher::single_thread("own")).unwrap();
            let before = metrics().threads_made_virtual;
            assert!(fibreloom::with_context(&confined, || os_thread_id() < 1 << 22
                && metrics().threads_made_virtual == before));
        });
    }
    isolated(&[("FIBRELOOM_THREADS", "green")], || {
        assert!(
            !grandchild_is_virtual()
                && fibreloom::start().unwrap_err().to_string().contains("FIBRELOOM_THREADS")
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn short_threads_leak_nothing() {
    test(|| {
        let churn = |count| {
            for index in 0..count {
                let thread = thread::spawn(|| ());
                if index % 2 == 0 { thread.join().unwrap() } else { drop(thread) }
            }
            until(|| metrics().tasks_alive == 1);
            // SAFETY: it has no preconditions.
            unsafe { libc::mallinfo2() }.uordblks
        };
        let count = setting("FIBRELOOM_TEST_THREADS", 20_000);
        let (before, after) = on_fibre(|| with_virtual_threads(|| (churn(2000), churn(count))));
        assert!(after < before + 300_000, "{before} bytes, and then {after}");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn a_thread_that_can_get_no_stack_is_refused_at_once() {
    test(|| {
        on_fibre(|| ());
        let _limited = limit(libc::RLIMIT_AS, (status("VmSize") << 10) + (1 << 30));
        let error =
            with_virtual_threads(|| thread::Builder::new().stack_size(2 << 30).spawn(|| ()))
                .unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EAGAIN));
    });
}

#[test]
fn no_two_have_the_same_id_whatever_their_stacks() {
    // Where the ids start depends on the process.
    for _ in 0..4 {
        test(|| {
            let (all, sizes) =
                (Barrier::new(600), (0..600).map(|index: usize| (1 + index / 200) << 20));
            let mut ids = with_virtual_threads(|| {
                thread::scope(|s| {
                    let start = |size| {
                        thread::Builder::new()
                            .stack_size(size)
                            .spawn_scoped(s, || (all.wait(), os_thread_id()).1)
                    };
                    let threads = Vec::from_iter(sizes.map(start).map(Result::unwrap));
                    Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
                })
            });
            ids.sort_unstable();
            ids.dedup();
            assert_eq!(ids.len(), 600);
        });
    }
}
