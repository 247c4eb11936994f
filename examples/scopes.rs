//! Two requests at once, a failure that cancels its sibling, and a deadline on a blocking call.

use fibreloom::{Dispatchers, delay, interruptible, try_scope, with_context, with_timeout};
use std::io;
use std::net::UdpSocket;
use std::time::Duration;

fn fetch(what: &str, millis: u64) -> io::Result<String> {
    delay(Duration::from_millis(millis)).inspect_err(|_| println!("{what}: cancelled"))?;
    if what == "missing" { Err(io::ErrorKind::NotFound.into()) } else { Ok(what.to_uppercase()) }
}

fn page(user: &str, orders_millis: u64) -> io::Result<String> {
    try_scope(|s| {
        let user = s.spawn(|| fetch(user, 20));
        let orders = s.spawn(|| fetch("orders", orders_millis));
        Ok(format!("{} has {}", user.join()?, orders.join()?))
    })
}

fn main() -> io::Result<()> {
    with_context(&Dispatchers::virtual_threads(), || {
        println!("{:?}", page("user", 30));
        println!("{:?}", page("missing", 60_000));

        let socket = UdpSocket::bind("127.0.0.1:0")?;
        // On a platform where nothing can interrupt the call, this ends it.
        socket.set_read_timeout(Some(Duration::from_secs(1)))?;
        let read =
            with_timeout(Duration::from_millis(50), || interruptible(|| socket.recv(&mut [0])));
        println!("{read:?}");
        Ok(())
    })
}
