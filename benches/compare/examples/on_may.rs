//! The work on may, with its own sleep, channel and socket types.

use fibreloom_compare::*;
use may::coroutine::{self, JoinHandle};

fn spawn(work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    // SAFETY: none of the work here uses thread-locals or much stack.
    unsafe { coroutine::spawn(work) }
}

fn all(count: usize, work: impl Fn() + Send + Copy + 'static) {
    let tasks: Vec<_> = (0..count).map(|_| spawn(work)).collect();
    tasks.into_iter().for_each(|task| task.join().unwrap());
}

fn main() {
    let (work, count) = arguments();
    may::config().set_pool_capacity(BATCH);
    match work.as_str() {
        "sleep" => seconds("cold", || all(count, || coroutine::sleep(SLEEP))),
        "spawn" => {
            all(1, move || nanos_each(count, || (0..count / BATCH).for_each(|_| all(BATCH, || ()))))
        }
        "yield" => nanos_each(count, || {
            all(YIELDERS, move || (0..count / YIELDERS).for_each(|_| coroutine::yield_now()))
        }),
        "channel" => all(1, move || {
            let ((ping, pinged), (pong, ponged)) =
                (may::sync::spsc::channel(), may::sync::spsc::channel());
            spawn(move || pinged.iter().for_each(|n| pong.send(n).unwrap()));
            nanos_each(count, || {
                (0..count)
                    .for_each(|n| assert_eq!(ping.send(n).ok().and(ponged.recv().ok()), Some(n)))
            });
        }),
        "http" => all(1, move || {
            let listener = may::net::TcpListener::bind(format!("127.0.0.1:{count}")).unwrap();
            listener
                .incoming()
                .flatten()
                .for_each(|connection| drop(spawn(|| drop(serve(connection)))));
        }),
        _ => panic!("no such work"),
    }
}
