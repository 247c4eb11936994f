//! Name look-ups, through a slow mock resolver.

use super::*;
use std::net::{Ipv4Addr, ToSocketAddrs};

pub fn look_up(host: &str) -> Ipv4Addr {
    (host, 80)
        .to_socket_addrs()
        .unwrap()
        .find_map(|address| address.ip().to_string().parse().ok())
        .unwrap()
}

#[test]
fn real_look_ups() {
    unsafe extern "C" {
        fn gethostbyname(name: *const libc::c_char) -> *const libc::hostent;
    }
    compare(1, 8, || {
        // SAFETY: a plain libc call, whose result is only compared.
        (look_up("localhost"), unsafe { gethostbyname(c"localhost".as_ptr()) }.is_null())
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes LD_PRELOAD for itself")]
fn slow_look_ups_overlap_and_mix_nothing_up() {
    isolated(
        &[ONE_CARRIER[0], ("LD_PRELOAD", &fixture("mocks.c")), ("MOCK_LOOKUP_MS", "100")],
        || {
            let (answers, time) =
                timed(|| many(200, |index| look_up(&format!("host-{index}.test")).octets()[3]));
            assert_eq!(answers, Vec::from_iter(0..200));
            assert!(time < ms(200 * 100 / 4), "{time:?}");
            assert!(fibreloom::diagnostics::metrics().handoffs < 20);
        },
    );
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes LD_PRELOAD for itself")]
fn stuck_look_ups_hold_up_neither_localhost_nor_files_nor_timers_nor_exit() {
    isolated(
        &[ONE_CARRIER[0], ("LD_PRELOAD", &fixture("mocks.c")), ("MOCK_LOOKUP_MS", "900000")],
        || {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            spawn(move || listener.accept());
            spawn(|| std::thread::sleep(FOREVER));
            (0..100).for_each(|_| _ = spawn(|| look_up("host-1.test")));
            until(|| runtime_threads() >= 102);
            assert_eq!(on_fibre(|| look_up("localhost")), Ipv4Addr::LOCALHOST);
            let path = Scratch::new();
            on_fibre(|| (nap(5), std::fs::File::create(&path.0).unwrap().sync_all().unwrap()));
            assert_eq!(
                many_on(&fibreloom::Dispatchers::io().limited_parallelism(2), 4, |index| index),
                [0, 1, 2, 3]
            );
            assert_few_threads(100 + 8);
        },
    );
}

#[test]
fn each_has_a_resolver_state_of_its_own() {
    unsafe extern "C" {
        safe fn __res_state() -> *mut i32;
        safe fn __res_init() -> i32;
    }
    // SAFETY: the state's first field is its time limit, an `int`.
    compare(1, 8, || unsafe {
        several(4, |index| {
            (__res_init(), __res_state().write(index as i32 + 1), nap(20), __res_state().read()).3
        })
    });
}
