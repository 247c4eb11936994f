//! Work on each kind of dispatcher, for Valgrind and the sanitizers to check. Its argument names a bug to plant.

use fibreloom::{
    Backend, Dispatchers, channel, delay, run_blocking, scope, with_context, with_timeout,
};
use std::hint::black_box;
use std::time::Duration;

const MOMENT: Duration = Duration::from_millis(1);

fn sound_work() {
    let (sender, receiver) = channel::bounded(1);
    scope(|s| {
        for number in 0..10 {
            let sender = sender.clone();
            s.spawn(move || with_context(&Dispatchers::io(), || sender.send(Box::new(number))));
        }
        assert_eq!((0..10).map(|_| *receiver.recv().unwrap()).sum::<u32>(), 45);
        assert!(with_timeout(MOMENT, || delay(Duration::MAX)).is_err());
    });
    let unwound =
        fibreloom::supervisor_scope(|s| s.spawn(|| std::panic::resume_unwind(Box::new(()))).join());
    assert!(unwound.unwrap_err().is_panic());
}

fn use_after_free() {
    let value = Box::into_raw(Box::new(7u64));
    // SAFETY: none. This is the bug.
    unsafe {
        drop(Box::from_raw(value));
        delay(MOMENT).unwrap();
        black_box(value.read_volatile());
    }
}

fn race() {
    static mut COUNT: u64 = 0;
    let both = std::sync::Barrier::new(2);
    let count = || {
        both.wait();
        // SAFETY: none. This is the bug.
        (0..100_000).for_each(|_| unsafe { COUNT = black_box(COUNT + 1) });
    };
    scope(|s| drop([s.spawn(count), s.spawn(count)]));
}

fn main() {
    assert_eq!(fibreloom::backend(), Backend::Threads);
    let task = match std::env::args().nth(1).as_deref() {
        Some("use-after-free") => use_after_free,
        Some("race") => race,
        _ => sound_work,
    };
    fibreloom::spawn(task).join().unwrap();
    (0..3).for_each(|_| run_blocking(sound_work));
}
