//! Living beside async code.

use crate::support::*;
use fibreloom::{Cancelled, TimedOut, block_on, with_timeout};

#[test]
fn a_handle_is_a_future_on_any_executor() {
    test_both(|| {
        let await_many = || async {
            let (tasks, mut sum) =
                (Vec::from_iter((0..500).map(|n| spawn(move || (nap(50), n).1))), 0);
            for task in tasks {
                sum += task.await.unwrap();
            }
            (sum, spawn(|| panic!("inside")).await.unwrap_err().is_panic())
        };
        let tokio = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        assert_eq!(tokio.block_on(tokio.spawn(await_many())).unwrap(), (124_750, true));
        assert_eq!(futures_executor::block_on(await_many()), (124_750, true));
        let mut slow = spawn(|| fibreloom::delay(ms(300)));
        assert!(tokio.block_on(async { tokio::time::timeout(ms(1), &mut slow).await }).is_err());
        assert_eq!(futures_executor::block_on(slow).unwrap(), Ok(()));
        assert_few_threads(4);
    });
}

#[test]
fn block_on_suspends_and_can_be_cancelled() {
    test_both(|| {
        let tokio = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let (handle, gauge) = (tokio.handle().clone(), Gauge::default());
        std::thread::spawn(move || tokio.block_on(std::future::pending::<()>()));
        let view = fibreloom::Dispatchers::default().limited_parallelism(1);
        many_on(&view, 20, |_| {
            gauge.during(|| {
                while gauge.peak() < 20 {
                    block_on(handle.spawn(async { tokio::time::sleep(ms(5)).await }))
                        .unwrap()
                        .unwrap();
                }
            })
        });
        let (dropped, mut outcome) = (Counter::default(), None);
        let guard = dropped.on_drop();
        let never = async move { (guard, std::future::pending::<()>().await).1 };
        assert_eq!(
            on_fibre(|| with_timeout(ms(5), || outcome = Some(block_on(never)))),
            Err(TimedOut)
        );
        assert_eq!((outcome, dropped.get()), (Some(Err(Cancelled)), 1));
    });
}
