//! A slow mail server that delivers nothing.

use fibreloom::Dispatchers;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

/// Starts it, and raises the process's limit to at least `descriptors`.
pub fn start(descriptors: usize) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for both calls. The longer backlog is for the first burst.
    unsafe {
        libc::listen(listener.as_raw_fd(), i32::MAX);
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        limit.rlim_cur = limit.rlim_cur.max(descriptors as _);
        if libc::setrlimit(libc::RLIMIT_NOFILE, &limit) != 0 {
            return Err(io::Error::other(format!(
                "this needs {descriptors} descriptors: raise `ulimit -Hn`"
            )));
        }
    }
    let address = listener.local_addr()?;
    Dispatchers::virtual_threads().spawn(move || {
        for connection in listener.incoming().flatten() {
            Dispatchers::virtual_threads().spawn(move || converse(&connection));
        }
    });
    Ok(address)
}

fn converse(mut connection: &TcpStream) -> io::Result<()> {
    let mut lines = BufReader::new(connection).lines();
    connection.write_all(b"220 ready\r\n")?;
    while let Some(command) = lines.next().transpose()? {
        if command == "DATA" {
            connection.write_all(b"354 go on\r\n")?;
            acknowledge_at_once(connection);
            lines.by_ref().map_while(Result::ok).find(|line| line == ".");
            std::thread::sleep(Duration::from_millis(100));
        }
        connection.write_all(b"250 ok\r\n")?;
    }
    Ok(())
}

/// The client writes a mail and its last line apart, and TCP's delayed acknowledgement would hold
/// the second back for 40 ms.
fn acknowledge_at_once(connection: &TcpStream) {
    let _ = std::os::linux::net::TcpStreamExt::set_quickack(connection, true);
}
