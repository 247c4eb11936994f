//! What a `moka` call costs among 20,000 live tasks: `cargo bench -p fibreloom-library-tests --bench moka`.

use fibreloom::{Dispatchers, with_carrier_locals};
use std::sync::{Barrier, RwLock};
use std::time::Instant;

const TASKS: usize = 20_000;
const CALLS: u32 = 200_000;

fn main() {
    let cache = moka::sync::Cache::new(10_000);
    let call = |key: u32| _ = (cache.insert(key % 5000, key), cache.get(&(key % 4999)));
    let time = |call: &dyn Fn(u32)| {
        let start = Instant::now();
        (0..CALLS).for_each(call);
        start.elapsed() / CALLS
    };
    let (fibres, all, end) =
        (Dispatchers::virtual_threads(), Barrier::new(TASKS + 1), RwLock::new(()));
    fibres.scope(|s| {
        let _not_yet = end.write();
        for _ in 0..TASKS {
            s.spawn(|| _ = (with_carrier_locals(|| call(0)), all.wait(), end.read()));
        }
        all.wait();
        for _ in 0..5 {
            let task = s.spawn(|| time(&|key| with_carrier_locals(|| call(key)))).join().unwrap();
            let thread = time(&call);
            println!(
                "an insert and a get: {task:?} in a task, {:.2} times a thread's",
                task.div_duration_f64(thread)
            );
        }
    });
}
