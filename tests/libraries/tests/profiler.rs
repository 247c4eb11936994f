//! A sampling profiler, which unwinds from a signal at any instruction.

use crate::support::*;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

#[inline(never)]
fn echo(mut stream: TcpStream) {
    let mut buffer = [0; 64];
    while let count @ 1.. = stream.read(&mut buffer).unwrap() {
        stream.write_all(&buffer[..count]).unwrap();
    }
}

#[inline(never)]
fn chatter(mut stream: TcpStream, end: Instant) {
    while Instant::now() < end {
        stream.write_all(b"ping").and(stream.read_exact(&mut [0; 4])).unwrap();
        (0..4).for_each(|_| std::thread::yield_now());
    }
}

#[test]
fn pprof_samples_a_busy_echo_server_and_names_its_tasks() {
    test(|| {
        let profiler = pprof::ProfilerGuard::new(1000).unwrap();
        let (listener, end) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Instant::now() + seed_and_time().1);
        many(100, |index| match index % 2 {
            0 => echo(listener.accept().unwrap().0),
            _ => chatter(TcpStream::connect(listener.local_addr().unwrap()).unwrap(), end),
        });
        let report = profiler.report().build().unwrap();
        let samples_in = |function: &str| -> isize {
            let has_it = |stack: &pprof::Frames| {
                stack.frames.iter().flatten().any(|it| it.name().ends_with(function))
            };
            report.data.iter().filter(|(stack, _)| has_it(stack)).map(|(_, count)| count).sum()
        };
        let [all, echo, chatter] = ["", "echo", "chatter"].map(samples_in);
        println!("{all} samples: {echo} in the server's tasks, {chatter} in the clients'");
        assert!(echo.min(chatter) > all / 100);
    });
}
