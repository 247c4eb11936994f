//! A library's constructor may wait, though it holds the dynamic loader's lock.

use crate::support::*;
use fibreloom::Dispatchers;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

/// Loads the plug-in on a virtual thread, and calls `meanwhile` before its constructor gets an answer.
fn load(plugin: &str, meanwhile: impl FnOnce(&mut UnixStream)) {
    let (log, (mut ours, theirs)) = (Scratch::new(), UnixStream::pair().unwrap());
    // SAFETY: no other thread uses the environment yet.
    unsafe {
        std::env::set_var("PLUGIN_LOG", &log.0);
        std::env::set_var("PLUGIN_PEER", theirs.as_raw_fd().to_string());
    }
    let plugin = plugin.to_owned();
    // SAFETY: that is the variable's type.
    let loading = spawn(move || unsafe { *symbol::<&i32>(&plugin, c"answer") });
    ours.read_exact(&mut [0]).unwrap();
    meanwhile(&mut ours);
    assert_eq!((loading.join().unwrap(), std::fs::read(&log.0).unwrap()), (42, b"up".into()));
}

#[test]
fn a_constructor_may_wait_for_tasks_that_need_new_threads() {
    let plugin = fixture("constructor.c");
    isolated(ONE_CARRIER, || {
        load(&plugin, |peer| {
            let answer = || (Dispatchers::io().spawn(|| nap(1)).join(), nap(1), peer.write(&[42]));
            assert_eq!(on_fibre(answer).2.unwrap(), 1);
        });
    });
}

#[test]
fn a_constructor_goes_on_while_every_carrier_waits_for_its_lock() {
    thread_local!(static FIRST_USE_LOCKS: String = const { String::new() });
    let plugin = fixture("constructor.c");
    isolated(&[ONE_CARRIER[0], ("FIBRELOOM_MAX_THREADS", "2")], || {
        let mut tasks = Vec::new();
        load(&plugin, |peer| {
            tasks.extend((0..20).map(|_| spawn(|| FIRST_USE_LOCKS.with(String::len))));
            nap(200);
            peer.write_all(&[42]).unwrap();
        });
        assert_eq!(fibreloom::join_all(tasks).unwrap(), [0; 20]);
    });
}
