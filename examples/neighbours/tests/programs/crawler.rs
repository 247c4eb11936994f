//! Fetches pages from a loopback server, four at a time, and tries again where the server is busy.

use fibreloom::{Cancelled, Dispatchers, flow, interruptible};
use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

fn serve(listener: TcpListener) -> io::Result<()> {
    let mut seen = HashSet::new();
    loop {
        let (stream, _) = listener.accept()?;
        let mut path = String::new();
        BufReader::new(&stream).read_line(&mut path)?;
        if seen.insert(path.clone()) {
            writeln!(&stream, "busy")?;
        } else {
            write!(&stream, "page {path}")?;
        }
    }
}

fn fetch(server: SocketAddr, path: &str) -> io::Result<String> {
    let stream = TcpStream::connect(server)?;
    writeln!(&stream, "{path}")?;
    match io::read_to_string(stream)?.trim() {
        "busy" => Err(io::ErrorKind::ResourceBusy.into()),
        page => Ok(page.to_owned()),
    }
}

fn crawl(server: SocketAddr, list: impl BufRead + Send) -> io::Result<Vec<String>> {
    flow::from_iter_once(list.lines())
        .concurrent_map_on(&Dispatchers::virtual_threads(), 4, |path| {
            let page = flow::from_iter([path?])
                .try_map(|path| fetch(server, &path))
                .retry_with_backoff(3, Duration::from_millis(1))
                .first()?;
            Ok(page.expect("a path gives a page or an error"))
        })
        .to_vec()
}

#[test]
fn every_page_arrives_in_order() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let server = fibreloom::spawn(|| interruptible(|| serve(listener)));
    let list: String = (0..20).map(|n| format!("/{n}\n")).collect();
    let pages = crawl(address, list.as_bytes())?;
    assert_eq!(pages, (0..20).map(|n| format!("page /{n}")).collect::<Vec<_>>());
    server.cancel();
    assert!(Cancelled::is(&server.join()?.unwrap_err()));
    Ok(())
}
