//! One blocking client, written for `std::net` alone, run in three ways.

use crate::report::{Table, backend, count, figure, label, progress};
use crate::{Result, process};
use fibreloom::{Backend, Dispatcher, Dispatchers};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::num::NonZero;
use std::thread;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Options {
    /// How many clients to run. By default 2,000 on fibres, and 100 on threads.
    #[arg(long, short = 'n')]
    clients: Option<NonZero<usize>>,
    /// How many requests each one makes.
    #[arg(long, default_value = "2")]
    requests: NonZero<usize>,
    /// How long the server, on loopback in this process, takes to answer.
    #[arg(long, default_value = "100ms", value_parser = crate::duration)]
    latency: Duration,
}

fn client(server: SocketAddr, id: usize, requests: usize) -> io::Result<()> {
    let mut connection = BufReader::new(TcpStream::connect(server)?);
    for request in 0..requests {
        let (question, mut answer) = (format!("{id} {request}\n"), String::new());
        connection.get_mut().write_all(question.as_bytes())?;
        connection.read_line(&mut answer)?;
        if answer != question {
            return Err(io::Error::other(format!("asked {question:?}, and was told {answer:?}")));
        }
    }
    Ok(())
}

fn start_server(latency: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    #[cfg(unix)]
    // SAFETY: the call takes no pointers. It lengthens the backlog, for the burst of connections.
    unsafe {
        libc::listen(std::os::fd::AsRawFd::as_raw_fd(&listener), i32::MAX)
    };
    let address = listener.local_addr()?;
    Dispatchers::virtual_threads().spawn(move || {
        for connection in listener.incoming().flatten() {
            Dispatchers::virtual_threads().spawn(move || {
                BufReader::new(&connection).lines().try_for_each(|line| {
                    thread::sleep(latency);
                    (&connection).write_all((line? + "\n").as_bytes())
                })
            });
        }
    });
    Ok(address)
}

pub fn run(options: &Options) -> Result<Table> {
    fibreloom::start()?;
    let usual = if fibreloom::backend() == Backend::Fibres { 2000 } else { 100 };
    let (clients, requests) = (options.clients.map_or(usual, NonZero::get), options.requests.get());
    let limit = process::raise_descriptor_limit();
    if clients.saturating_mul(2).saturating_add(32) > limit {
        return Err(format!(
            "{clients} clients need two descriptors each, and `ulimit -Hn` is {limit}"
        )
        .into());
    }
    let server = start_server(options.latency)?;
    let on = |dispatcher: Dispatcher| -> Result {
        let tasks = (0..clients).map(|id| dispatcher.spawn(move || client(server, id, requests)));
        Ok(fibreloom::join_all(tasks)?.into_iter().collect::<io::Result<()>>()?)
    };
    let on_threads = || -> Result {
        let spawn = |id| thread::Builder::new().spawn(move || client(server, id, requests));
        let threads = (0..clients).map(spawn).collect::<io::Result<Vec<_>>>()?;
        threads
            .into_iter()
            .try_for_each(|thread| Ok(thread.join().map_err(|_| "a client has panicked")??))
    };
    let ways: [(&str, &dyn Fn() -> Result); 3] = [
        ("virtual threads", &|| on(Dispatchers::virtual_threads())),
        ("a thread per task", &on_threads),
        ("Dispatchers.IO", &|| on(Dispatchers::io())),
    ];
    let rows = ways.into_iter().enumerate().map(|(index, (name, way))| {
        progress(format_args!("[{}/3] {clients} clients on {name}", index + 1));
        let usage = process::measure(way)?;
        Ok(vec![
            label("clients_run_on", name),
            figure("wall_time_seconds", usage.wall_seconds, 3),
            figure("cpu_time_seconds", usage.cpu_seconds, 3),
            count("peak_os_threads", usage.peak_threads),
            backend(),
        ])
    });
    rows.collect::<Result<_>>().map(Table::Rows)
}
