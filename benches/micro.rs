//! What single operations cost inside a virtual thread: `cargo bench [-- NAME]`.
//!
//! Those that other runtimes have too are in `compare/`.

use fibreloom::flow::Flow;
use fibreloom::{Dispatchers, channel, scope, with_context, with_timeout};
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

const RUNS: usize = 5;

/// Does its operation as many times as it is told.
type Case = fn(usize);

const CASES: [(&str, Case); 6] = [
    ("timeout that does not fire", timeout),
    ("scope with one child", child),
    ("suspending mutex, uncontended", mutex),
    ("item through a channel of 64", buffered),
    ("item through a buffered flow", flow),
    ("round trip over loopback TCP", socket),
];

fn timeout(count: usize) {
    (0..count).for_each(|_| with_timeout(Duration::from_secs(60), || ()).unwrap());
}

fn child(count: usize) {
    (0..count).for_each(|_| scope(|s| drop(s.spawn(|| ()))));
}

fn mutex(count: usize) {
    let mutex = channel::Mutex::new(0);
    (0..count).for_each(|_| *black_box(&mutex).lock().unwrap() += 1);
}

fn buffered(count: usize) {
    let (sender, receiver) = channel::bounded(64);
    scope(|s| {
        s.spawn(move || (0..count).try_for_each(|item| sender.send(item)));
        assert_eq!(receiver.iter().count(), count);
    });
}

fn flow(count: usize) {
    let items: Flow<'_, usize> = fibreloom::flow::from_iter(0..count).buffer(64);
    assert_eq!(items.fold(0, |seen, _| seen + 1), Ok(count));
}

fn socket(count: usize) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (near, (far, _)) =
        (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap());
    let bounce = |mut end: TcpStream| {
        end.set_nodelay(true).unwrap();
        (0..count)
            .for_each(|_| end.write_all(b"x").and_then(|()| end.read_exact(&mut [0])).unwrap());
    };
    scope(|s| _ = (s.spawn(|| bounce(far)), bounce(near)));
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let count = if arguments.iter().any(|it| it == "--bench") { 200_000 } else { 100 };
    let wanted = arguments.iter().find(|it| !it.starts_with('-') && it.parse::<u32>().is_err());
    for (name, case) in CASES {
        if wanted.is_none_or(|wanted| name.contains(wanted)) {
            let mut times = [(); RUNS].map(|()| {
                let start = Instant::now();
                with_context(&Dispatchers::virtual_threads(), || case(count));
                start.elapsed()
            });
            times.sort();
            println!("{name:32} {:6} ns", times[RUNS / 2].as_nanos() / count as u128);
        }
    }
}
