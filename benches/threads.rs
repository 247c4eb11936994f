//! What `std::thread::spawn` costs when its threads are virtual: `cargo bench --bench threads`.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

fn nap() {
    thread::sleep(Duration::from_secs(1));
}

/// Prints the seconds that it took, and the most OS threads.
fn measure(kind: &str, count: usize) {
    let start = Instant::now();
    match kind {
        "tasks" => drop(fibreloom::join_all((0..count).map(|_| fibreloom::spawn(nap)))),
        _ => fibreloom::with_virtual_threads(|| {
            let threads = Vec::from_iter((0..count).map(|_| thread::spawn(nap)));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        }),
    }
    let (time, threads) = (start.elapsed(), fibreloom::diagnostics::metrics().peak_threads + 1);
    println!("{count} {kind} sleep a second: {time:.2?} on {threads} OS threads");
}

fn main() {
    if let [_, kind, count] = &Vec::from_iter(env::args())[..] {
        return measure(kind, count.parse().unwrap());
    }
    for arguments in [["tasks", "100000"], ["threads", "100000"], ["threads", "10000"]].repeat(3) {
        Command::new(env::current_exe().unwrap()).args(arguments).status().unwrap();
    }
}
