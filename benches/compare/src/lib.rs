//! What the Rust programs of the comparison share.
//!
//! Each takes the name of a piece of work and a count, and prints its figures as `name value` lines.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::time::{Duration, Instant};

/// How long a sleeper sleeps.
pub const SLEEP: Duration = Duration::from_secs(1);
/// How many tasks are spawned before they are joined.
pub const BATCH: usize = 1000;
/// How many tasks take turns at yielding.
pub const YIELDERS: usize = 100;
/// What the HTTP servers answer.
pub const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 14\r\n\r\nHello, world!\n";

/// The work's name and its count, which for a server is its port.
pub fn arguments() -> (String, usize) {
    let mut arguments = std::env::args().skip(1);
    let mut next = || arguments.next().expect("usage: WORK COUNT");
    (next(), next().parse().expect("a count"))
}

/// Prints how many seconds `work` takes.
pub fn seconds(name: &str, work: impl FnOnce()) {
    let start = Instant::now();
    work();
    println!("{name} {}", start.elapsed().as_secs_f64());
}

/// Prints how many nanoseconds `work` takes for each of `count` operations.
pub fn nanos_each(count: usize, work: impl FnOnce()) {
    let start = Instant::now();
    work();
    println!("ns {}", start.elapsed().as_nanos() as f64 / count as f64);
}

/// Answers each request on a connection.
pub fn serve(connection: impl Read + Write) -> io::Result<()> {
    let (mut connection, mut line) = (BufReader::with_capacity(1024, connection), Vec::new());
    while connection.read_until(b'\n', &mut line)? > 0 {
        if line.len() <= 2 {
            connection.get_mut().write_all(RESPONSE)?;
        }
        line.clear();
    }
    Ok(())
}

/// Listens with the long backlog that Go uses too.
pub fn listen(port: usize) -> std::net::TcpListener {
    let listener = std::net::TcpListener::bind(format!("127.0.0.1:{port}")).unwrap();
    // SAFETY: the call takes no pointers.
    unsafe { libc::listen(std::os::fd::AsRawFd::as_raw_fd(&listener), i32::MAX) };
    listener
}

/// Waits ten times for 100 ms in the server at `$REDIS_PORT`.
pub fn redis_client() {
    let client =
        redis::Client::open(format!("redis://127.0.0.1:{}", std::env::var("REDIS_PORT").unwrap()));
    let mut connection = client.unwrap().get_connection().unwrap();
    (0..10).for_each(|_| redis::cmd("BLPOP").arg("empty").arg(0.1).exec(&mut connection).unwrap());
}

/// Bounces `count` numbers over `std`'s channels, off a function that `spawn` starts.
pub fn mpsc_round_trips(count: usize, spawn: impl FnOnce(Box<dyn FnOnce() + Send>)) {
    let ((ping, pinged), (pong, ponged)) = (std::sync::mpsc::channel(), std::sync::mpsc::channel());
    spawn(Box::new(move || pinged.iter().for_each(|n| pong.send(n).unwrap())));
    nanos_each(count, || {
        (0..count).for_each(|n| assert_eq!(ping.send(n).ok().and(ponged.recv().ok()), Some(n)))
    });
}

/// Times the libc calls that fibreloom shims, on a plain thread. False if `work` is not one of them.
pub fn plain_calls(work: &str, count: usize) -> bool {
    let (mut null, mut mutex) =
        (std::fs::File::create("/dev/null").unwrap(), libc::PTHREAD_MUTEX_INITIALIZER);
    let mutex = std::hint::black_box(&raw mut mutex);
    match work {
        "write" => nanos_each(count, || (0..count).for_each(|_| null.write_all(b"x").unwrap())),
        // SAFETY: the mutex is initialised, and stays in place.
        "mutex" => nanos_each(count, || unsafe {
            (0..count).for_each(|_| {
                _ = (libc::pthread_mutex_lock(mutex), libc::pthread_mutex_unlock(mutex))
            });
        }),
        _ => return false,
    }
    true
}

/// How long the light task sleeps beside the handlers.
const BEAT: Duration = Duration::from_millis(5);
/// How much CPU time a handler takes between two waits.
const HANDLER: Duration = Duration::from_millis(50);

fn compute(steps: u64) {
    let mut state = 1u64;
    for _ in 0..steps {
        state = std::hint::black_box(state.wrapping_mul(6364136223846793005).wrapping_add(1));
    }
}

/// Prints how late a light task wakes, at the median, beside `count` handlers that compute. `spawn`
/// starts each of them.
pub fn lateness(count: usize, spawn: impl Fn(Box<dyn FnOnce() + Send>)) {
    const TRIAL: u64 = 20_000_000;
    let start = Instant::now();
    compute(TRIAL);
    let steps = (TRIAL as f64 * HANDLER.div_duration_f64(start.elapsed())) as u64;
    for _ in 0..count {
        spawn(Box::new(move || {
            loop {
                compute(steps);
                std::thread::sleep(Duration::from_millis(1));
            }
        }));
    }
    std::thread::sleep(SLEEP);
    let (report, reported) = std::sync::mpsc::channel();
    spawn(Box::new(move || {
        let (first, mut delays) = (Instant::now(), Vec::new());
        while first.elapsed() < 2 * SLEEP {
            let start = Instant::now();
            std::thread::sleep(BEAT);
            delays.push(start.elapsed() - BEAT);
        }
        delays.sort();
        report.send(delays[delays.len() / 2]).unwrap();
    }));
    println!("late_ms {}", reported.recv().unwrap().as_secs_f64() * 1e3);
    println!("threads {}", std::fs::read_dir("/proc/self/task").unwrap().count());
}

/// A fixed amount of pure computation.
pub fn pure_computation() {
    compute(50_000_000);
}
