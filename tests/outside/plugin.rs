//! Built as a `cdylib`, where tasks are threads.

use fibreloom::{Backend, Dispatchers, channel, delay, join_all, run_blocking, with_context};
use std::time::Duration;

#[unsafe(no_mangle)]
extern "C" fn answer() -> u32 {
    if let Err(error) = fibreloom::start() {
        eprintln!("{error}");
        return 0;
    }
    assert_eq!(fibreloom::backend(), Backend::Threads);
    let (sender, receiver) = channel::rendezvous();
    let send_late = |sender: channel::Sender<u32>| {
        fibreloom::spawn(move || {
            std::thread::sleep(Duration::from_millis(10));
            delay(Duration::from_millis(10)).unwrap();
            with_context(&Dispatchers::io(), || sender.send(1).unwrap());
        })
    };
    let tasks = Vec::from_iter(std::iter::repeat_n(sender, 42).map(send_late));
    let sum = run_blocking(|| receiver.iter().sum());
    join_all(tasks).unwrap();
    sum
}
