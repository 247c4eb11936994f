//! Tests a reconnecting feed's back-off in virtual time.

use fibreloom::flow::{self, Flow};
use fibreloom::testing::TestDispatcher;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

fn prices<'a>(
    connect: impl Fn() -> io::Result<Vec<u32>> + Send + Sync + 'a,
) -> Flow<'a, u32, io::Error> {
    flow::flow(move |emitter| {
        for price in connect()? {
            emitter.emit(price)?;
        }
        Ok(())
    })
    .retry_with_backoff(4, Duration::from_secs(1))
}

#[test]
fn the_waits_double() {
    TestDispatcher::new().run(|test| {
        let attempts = Mutex::new(Vec::new());
        let feed = prices(|| {
            let mut attempts = attempts.lock().unwrap();
            attempts.push(test.now().as_secs());
            if attempts.len() < 4 {
                Err(io::ErrorKind::ConnectionRefused.into())
            } else {
                Ok(vec![7, 8])
            }
        });
        assert_eq!(feed.to_vec().unwrap(), [7, 8]);
        assert_eq!(*attempts.lock().unwrap(), [0, 1, 3, 7]);
    });
}
