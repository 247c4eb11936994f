//! Tests a retry loop that sleeps for hours, in no time.

use fibreloom::testing::TestDispatcher;
use fibreloom::{Dispatcher, JoinHandle};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

/// The code under test takes its dispatcher as an argument.
fn retry_on(dispatcher: &Dispatcher, attempts: u32) -> JoinHandle<()> {
    dispatcher.spawn(move || {
        for attempt in 0..attempts {
            fibreloom::delay(HOUR * 2u32.pow(attempt)).expect("nobody cancels it");
        }
    })
}

fn main() {
    TestDispatcher::new().run(|test| {
        let task = retry_on(&test.dispatcher(), 3);
        test.advance_time_by(6 * HOUR);
        assert!(!task.is_finished());
        task.join().unwrap();
        assert_eq!(test.now(), 7 * HOUR);
        println!("gave up after {:?} of virtual time", test.now());
    });
}
