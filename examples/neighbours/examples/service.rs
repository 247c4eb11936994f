//! A whole small service: bounded database access, a deadline on each request, logs, and a graceful stop.
//!
//! Each connection sends one line, and gets it back in capitals, or `busy`. On `SIGTERM` the service accepts no more
//! connections, answers those that it has, and exits.

use fibreloom::tracing::CarrierSubscriber;
use fibreloom::{
    Cancelled, Dispatcher, Dispatchers, interruptible, try_with_context, try_with_timeout,
};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

const DEADLINE: Duration = Duration::from_millis(500);
const QUERIES_AT_ONCE: usize = 4;

/// Stands for a blocking database driver.
fn query(line: &str) -> String {
    std::thread::sleep(Duration::from_millis(100));
    line.trim().to_uppercase()
}

fn serve(stream: TcpStream, database: &Dispatcher) -> io::Result<()> {
    let _span = tracing::info_span!("request", peer = %stream.peer_addr()?).entered();
    tracing::info!("accepted");
    let answer: io::Result<String> = try_with_timeout(DEADLINE, || {
        let mut line = String::new();
        interruptible(|| BufReader::new(&stream).read_line(&mut line))?;
        Ok(try_with_context(database, || query(&line))?)
    });
    tracing::info!(is_served = answer.is_ok(), "answered");
    writeln!(&stream, "{}", answer.as_deref().unwrap_or("busy"))
}

/// Blocks `SIGTERM`, and gives a wait for it.
fn await_termination() -> impl FnOnce() {
    // SAFETY: plain libc calls on a local set.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigaddset(&mut set, libc::SIGTERM);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
        move || _ = libc::sigwait(&set, &mut 0)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let termination = await_termination();
    tracing::subscriber::set_global_default(CarrierSubscriber::new(
        tracing_subscriber::fmt().finish(),
    ))?;
    let listener =
        TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:7000"))?;
    println!("listening on {}", listener.local_addr()?);
    let database = &Dispatchers::virtual_threads().limited_parallelism(QUERIES_AT_ONCE);
    Dispatchers::virtual_threads().scope(|s| {
        // The requests are the acceptor's siblings, so they go on when it is cancelled, and the scope waits for them.
        let acceptor = s.spawn(move || -> io::Result<()> {
            loop {
                let (stream, _) = interruptible(|| listener.accept())?;
                s.spawn(move || {
                    serve(stream, database).inspect_err(|error| tracing::warn!(%error))
                });
            }
        });
        termination();
        acceptor.cancel();
        match acceptor.join() {
            Ok(Err(error)) if !Cancelled::is(&error) => Err(error),
            _ => Ok(()),
        }
    })?;
    tracing::info!("stopped");
    Ok(())
}
