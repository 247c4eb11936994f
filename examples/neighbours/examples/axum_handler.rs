//! An axum handler that awaits a blocking client on a virtual thread, in place of `spawn_blocking`.
//!
//! It serves 200 requests to itself on loopback, and exits.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Router, routing};
use fibreloom::{Dispatcher, Dispatchers};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

/// Stands for a database driver that blocks.
fn load_user(id: u32) -> String {
    std::thread::sleep(Duration::from_millis(200));
    format!("user {id}")
}

async fn user(
    State(database): State<Dispatcher>,
    Path(id): Path<u32>,
) -> Result<String, StatusCode> {
    database.spawn(move || load_user(id)).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

fn get(server: SocketAddr, id: u32) -> io::Result<String> {
    let (mut connection, mut response) = (TcpStream::connect(server)?, String::new());
    connection.write_all(format!("GET /users/{id} HTTP/1.0\r\n\r\n").as_bytes())?;
    connection.read_to_string(&mut response)?;
    Ok(response)
}

fn main() -> io::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let database = Dispatchers::virtual_threads().limited_parallelism_named(500, "database");
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let (server, start) = (listener.local_addr()?, Instant::now());
        let routes = Router::new().route("/users/{id}", routing::get(user)).with_state(database);
        tokio::spawn(axum::serve(listener, routes).into_future());

        let requests: Vec<_> = (0..200)
            .map(|id| Dispatchers::virtual_threads().spawn(move || get(server, id)))
            .collect();
        for (id, request) in requests.into_iter().enumerate() {
            assert!(request.await??.ends_with(&format!("user {id}")));
        }
        println!("200 requests of 200 ms each took {:.0?}", start.elapsed());
        Ok(())
    })
}
