//! The work on tokio, as async code.

use fibreloom_compare::*;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

async fn all<F: Future<Output = ()> + Send + 'static>(count: usize, work: impl Fn() -> F) {
    let tasks: Vec<_> = (0..count).map(|_| tokio::spawn(work())).collect();
    for task in tasks {
        task.await.unwrap();
    }
}

async fn serve(connection: TcpStream) -> std::io::Result<()> {
    let (mut connection, mut line) = (BufReader::with_capacity(1024, connection), Vec::new());
    while connection.read_until(b'\n', &mut line).await? > 0 {
        if line.len() <= 2 {
            connection.write_all(RESPONSE).await?;
        }
        line.clear();
    }
    Ok(())
}

async fn run(work: String, count: usize) {
    match work.as_str() {
        "sleep" => all(count, || tokio::time::sleep(SLEEP)).await,
        "spawn" => {
            for _ in 0..count / BATCH {
                all(BATCH, || async {}).await;
            }
        }
        "yield" => {
            let yielder = || async move {
                for _ in 0..count / YIELDERS {
                    tokio::task::yield_now().await;
                }
            };
            all(YIELDERS, yielder).await;
        }
        "channel" => {
            let ((ping, mut pinged), (pong, mut ponged)) = (mpsc::channel(1), mpsc::channel(1));
            tokio::spawn(async move {
                while let Some(n) = pinged.recv().await {
                    pong.send(n).await.unwrap();
                }
            });
            for n in 0..count {
                assert_eq!(ping.send(n).await.ok().and(ponged.recv().await), Some(n));
            }
        }
        "hop" => {
            for _ in 0..count {
                tokio::task::spawn_blocking(|| ()).await.unwrap();
            }
        }
        "redis" => {
            for client in
                Vec::from_iter((0..count).map(|_| tokio::task::spawn_blocking(redis_client)))
            {
                client.await.unwrap();
            }
        }
        "http" => {
            let listener = listen(count);
            let listener = listener
                .set_nonblocking(true)
                .and_then(|()| TcpListener::from_std(listener))
                .unwrap();
            while let Ok((connection, _)) = listener.accept().await {
                tokio::spawn(serve(connection));
            }
        }
        _ => panic!("no such work"),
    }
}

fn main() {
    let (work, count) = arguments();
    let is_sleep = work == "sleep";
    let whole = || {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
        runtime.block_on(runtime.spawn(run(work, count))).unwrap();
        runtime.shutdown_background();
    };
    if is_sleep { seconds("cold", whole) } else { nanos_each(count, whole) }
}
