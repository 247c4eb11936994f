//! Settings, and refusing to start.

use crate::support::*;
use fibreloom::{Dispatchers, Settings};

fn limits() -> Vec<usize> {
    fibreloom::diagnostics::metrics()
        .dispatchers
        .iter()
        .map(|dispatcher| dispatcher.limit)
        .collect()
}

#[test]
fn a_bad_variable_is_an_error_that_names_it() {
    let cases = [
        ("CARRIERS", "0"),
        ("IO_PARALLELISM", "many"),
        ("MAX_THREADS", "-1"),
        ("STACK_SIZE", "2 miles"),
        ("GUARDS", "off"),
    ];
    for (name, value) in cases {
        let variable = format!("FIBRELOOM_{name}");
        isolated(&[(&variable, value)], || {
            let error = fibreloom::start().unwrap_err().to_string();
            assert!(error.starts_with(&variable) && error.contains(value), "{error}");
            assert!(panic_of(Dispatchers::io).contains(&error));
        });
    }
}

#[test]
fn code_wins_over_the_environment_but_only_before_first_use() {
    isolated(&[("FIBRELOOM_CARRIERS", "7"), ("FIBRELOOM_IO_PARALLELISM", " 9 ")], || {
        Settings::new().carriers(3).default_parallelism(1).apply().unwrap();
        assert_eq!(limits(), [3, 1, 9]);
        assert!(
            Settings::new()
                .apply()
                .unwrap_err()
                .to_string()
                .contains("before the runtime's first use")
        );
    });
}

#[test]
fn the_defaults_follow_the_affinity_mask() {
    isolated(&[], || {
        // SAFETY: plain libc calls on a local set.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
            assert_eq!(libc::sched_setaffinity(libc::getpid(), size_of_val(&set), &set), 0);
        }
        fibreloom::start().unwrap();
        assert_eq!(limits(), [1, 2, 64]);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes LD_PRELOAD for itself")]
fn an_old_glibc_is_refused_at_start() {
    isolated(&[("LD_PRELOAD", &fixture("mocks.c")), ("MOCK_GLIBC", "2.31")], || {
        assert_eq!(
            fibreloom::start().unwrap_err().to_string(),
            "glibc 2.34 or later is needed, and this is 2.31"
        );
    });
}
