//! Rounds of mixed work that must lose nothing and leak nothing.

use crate::report::{Table, backend, count, figure, progress};
use crate::{Result, process};
use fibreloom::{
    Dispatchers, TimedOut, channel, delay, interruptible, try_scope, with_context, with_timeout,
};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Options {
    /// How long to go on.
    #[arg(long, default_value = "10m", value_parser = crate::duration)]
    duration: Duration,
}

const PIPELINES: u64 = 100;
const MESSAGES: u64 = 20;
/// Pools and allocator arenas settle within this much of what the warm-up reached.
const MEMORY_SLACK_KIB: usize = 32 << 10;
/// The monitor adds a thread now and then on a busy machine.
const THREAD_SLACK: usize = 8;

fn checksum(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A length, a body that depends on `seed`, and the body's checksum.
fn frame(seed: u64) -> Vec<u8> {
    let length = checksum(seed) % if seed.is_multiple_of(97) { 400_000 } else { 2_000 };
    let body: Vec<u8> =
        (0..length).map(|index| (seed.wrapping_mul(index + 7) >> 3) as u8).collect();
    [&length.to_le_bytes()[..], &body, &checksum(&body).to_le_bytes()].concat()
}

fn read_frame(socket: &mut UnixStream) -> Result<u64> {
    let mut word = [0; 8];
    socket.read_exact(&mut word)?;
    let mut body = vec![0; usize::try_from(u64::from_le_bytes(word))?.min(1 << 20)];
    socket.read_exact(&mut body)?;
    socket.read_exact(&mut word)?;
    (checksum(&body) == u64::from_le_bytes(word))
        .then_some(body.len() as u64)
        .ok_or("a message is corrupt".into())
}

/// Sends messages through a socket, a channel and a lock, with timeouts racing each hand-over.
fn pipeline(seed: u64, delivered: &Mutex<u64>) -> Result {
    let (mut near, mut far) = UnixStream::pair()?;
    let (sender, receiver) = channel::bounded(seed as usize % 3);
    let brief = move |step: u64| Duration::from_micros(1 + checksum((seed, step)) % 300);
    try_scope(|s| {
        s.spawn(move || {
            for message in 0..MESSAGES {
                near.write_all(&frame(seed * MESSAGES + message))?;
                if message % 4 == 0 {
                    std::thread::sleep(brief(message))
                } else {
                    delay(brief(message) / 100)?
                }
            }
            // Nothing ever comes back, so only the timeout can end this read.
            match with_timeout(brief(0), || interruptible(|| near.read(&mut [0]))) {
                Err(TimedOut) | Ok(Ok(0)) => Ok(()),
                Ok(other) => Err(format!("an idle read gave {other:?}").into()),
            }
        });
        s.spawn(move || (0..MESSAGES).try_for_each(|_| Ok(sender.send(read_frame(&mut far)?)?)));
        for message in 0..MESSAGES {
            let mut received = None;
            while received.is_none() {
                fibreloom::ensure_active()?;
                let _ = with_timeout(brief(message), || received = receiver.recv().ok());
            }
            let expected = with_context(&Dispatchers::default(), || {
                frame(seed * MESSAGES + message).len() as u64 - 16
            });
            (received == Some(expected)).then_some(()).ok_or("a message is out of order")?;
            let mut delivered = delivered.lock().map_err(|_| "poisoned")?;
            std::thread::yield_now();
            *delivered += 1;
        }
        Ok(())
    })
}

fn round(number: u64, delivered: &Mutex<u64>) -> Result {
    let dispatcher = Dispatchers::virtual_threads();
    let doomed = fibreloom::OwnedScope::new(dispatcher.limited_parallelism(16));
    for _ in 0..PIPELINES {
        drop(doomed.spawn(|| delay(Duration::MAX)));
    }
    try_scope(|s| -> Result {
        for index in 0..PIPELINES {
            drop(s.spawn_on(&dispatcher, move || pipeline(number * PIPELINES + index, delivered)));
        }
        Ok(())
    })?;
    doomed.cancel();
    Ok(doomed.wait()?)
}

pub fn run(options: &Options) -> Result<Table> {
    fibreloom::start()?;
    let levels = || -> Result<[usize; 3]> {
        let status = |field| process::status(field).ok_or("/proc is not mounted");
        Ok([status("VmRSS")?, std::fs::read_dir("/proc/self/fd")?.count(), status("Threads")?])
    };
    let (start, delivered) = (Instant::now(), Mutex::new(0));
    let (mut rounds, mut warm, mut next_report) = (0, [0; 3], Duration::ZERO);
    while rounds == 0 || start.elapsed() < options.duration {
        round(rounds, &delivered)?;
        rounds += 1;
        if rounds == 1 || start.elapsed() < options.duration / 4 {
            warm = levels()?;
        }
        if start.elapsed() >= next_report {
            next_report += options.duration / 20;
            progress(format_args!(
                "{:.0?} of {:?}: {rounds} rounds",
                start.elapsed(),
                options.duration
            ));
        }
    }
    let (last, delivered) = (levels()?, delivered.into_inner().map_err(|_| "poisoned")?);
    let (sent, alive) =
        (rounds * PIPELINES * MESSAGES, fibreloom::diagnostics::metrics().tasks_alive);
    if delivered != sent || alive > 0 {
        return Err(
            format!("{delivered} of {sent} messages arrived, and {alive} tasks are left").into()
        );
    }
    for (index, (what, slack)) in
        [("KiB of memory", MEMORY_SLACK_KIB), ("descriptors", 0), ("threads", THREAD_SLACK)]
            .iter()
            .enumerate()
    {
        if last[index] > warm[index] + slack {
            return Err(format!("{what} grew from {} to {}", warm[index], last[index]).into());
        }
    }
    Ok(Table::Record(vec![
        backend(),
        figure("wall_time_seconds", start.elapsed().as_secs_f64(), 1),
        count("messages_checked", delivered as usize),
        count("tasks_run", fibreloom::diagnostics::metrics().tasks_spawned as usize),
        figure("memory_when_warm_mib", warm[0] as f64 / 1024.0, 1),
        figure("memory_at_end_mib", last[0] as f64 / 1024.0, 1),
        count("descriptors_when_warm", warm[1]),
        count("descriptors_at_end", last[1]),
        count("os_threads_when_warm", warm[2]),
        count("os_threads_at_end", last[2]),
    ]))
}
