//! Channels, select, and the suspending locks.

use crate::support::*;
use crate::task::scope::everywhere;
use fibreloom::channel::{
    self, Mutex, Overflow, RecvError, Select, Semaphore, SendError, TryRecvError, TrySendError,
};
use fibreloom::{Cancelled, delay, run_blocking, scope, yield_now};
use std::time::Duration;

#[test]
fn each_kind_of_buffer() {
    let kept = |(sender, receiver): (channel::Sender<_>, channel::Receiver<_>)| {
        let accepted = (1..=4).take_while(|&n| sender.try_send(n).is_ok()).count();
        (drop(sender), accepted, Vec::from_iter(receiver.iter()))
    };
    assert_eq!(kept(channel::rendezvous()), ((), 0, vec![]));
    assert_eq!(kept(channel::bounded(2)), ((), 2, vec![1, 2]));
    assert_eq!(kept(channel::unbounded()), ((), 4, vec![1, 2, 3, 4]));
    assert_eq!(kept(channel::conflated()), ((), 4, vec![4]));
    assert_eq!(kept(channel::with_overflow(2, Overflow::DropOldest)), ((), 4, vec![3, 4]));
    assert_eq!(kept(channel::with_overflow(0, Overflow::DropLatest)), ((), 4, vec![1]));
}

#[test]
fn many_senders_and_receivers_move_each_item_once() {
    everywhere(|| {
        for capacity in [0, 3] {
            let (sender, receiver) = channel::bounded(capacity);
            let mut received = scope(|s| {
                for (start, sender) in
                    [0, 200, 400].into_iter().zip([sender.clone(), sender.clone(), sender])
                {
                    s.spawn(move || (start..start + 200).try_for_each(|n| sender.send(n)));
                }
                fibreloom::join_all([(); 3].map(|()| s.spawn(|| Vec::from_iter(receiver.iter()))))
                    .unwrap()
                    .concat()
            });
            received.sort();
            assert_eq!(received, Vec::from_iter(0..600));
        }
    });
}

#[test]
fn waiters_are_served_in_order_also_after_close() {
    test_both(|| {
        run_blocking(|| {
            let (sender, receiver) = &channel::bounded(1);
            scope(|s| {
                let waiting = [(); 2].map(|()| s.spawn(|| receiver.recv().unwrap()));
                (1..=5).for_each(|n| _ = s.spawn(move || sender.send(n).unwrap()));
                assert_eq!(fibreloom::join_all(waiting).unwrap(), [1, 2]);
                sender.close();
                assert_eq!(
                    (sender.send(6), sender.try_send(6)),
                    (Err(SendError::Closed(6)), Err(TrySendError::Closed(6)))
                );
                assert_eq!(
                    (Vec::from_iter(receiver.iter()), receiver.try_recv()),
                    (vec![3, 4, 5], Err(TryRecvError::Closed))
                );
            });
        })
    });
}

#[test]
fn cancelling_a_channel_discards_its_buffer_and_hands_back_the_rest() {
    test_both(|| {
        run_blocking(|| {
            let ((sender, receiver), dropped) = (channel::bounded(1), Counter::default());
            scope(|s| {
                let senders = [(); 2].map(|()| s.spawn(|| sender.send(dropped.on_drop())));
                yield_now().unwrap();
                drop(receiver);
                assert_eq!(dropped.get(), 1);
                assert!(matches!(
                    fibreloom::join_all(senders).unwrap()[..],
                    [Ok(()), Err(SendError::Closed(_))]
                ));
            });
        })
    });
}

#[test]
fn cancellation_shows_only_where_a_call_would_wait() {
    everywhere(|| {
        let (sender, receiver) = channel::bounded(1);
        scope(|s| {
            s.cancel();
            assert_eq!([sender.send(1), sender.send(2)], [Ok(()), Err(SendError::Cancelled(2))]);
            assert_eq!([receiver.recv(), receiver.recv()], [Ok(1), Err(RecvError::Cancelled)]);
            assert_eq!(Select::new().recv(&receiver, drop).wait(), Err(Cancelled));
        });
    });
}

#[test]
fn select_carries_out_one_clause() {
    everywhere(|| {
        let ((out, drain), (feed, inbox), mut item) =
            (channel::rendezvous(), channel::rendezvous(), Some(1));
        let select = |item: &mut Option<i32>, limit| {
            let select = Select::new()
                .send(&out, item, |sent| format!("{sent:?}"))
                .recv(&inbox, |got| format!("{got:?}"));
            select.timeout(limit, || "nothing".into()).wait().unwrap()
        };
        assert_eq!([Duration::ZERO, ms(5)].map(|limit| select(&mut item, limit)), ["nothing"; 2]);
        assert_eq!(
            (scope(|s| (s.spawn(|| feed.send('x')), select(&mut item, FOREVER)).1), item),
            ("Some('x')".into(), Some(1))
        );
        let other = || Select::new().recv(&drain, |got| assert_eq!(got, Some(1))).wait();
        assert_eq!(
            (scope(|s| (s.spawn(other), select(&mut item, FOREVER)).1), item),
            ("Ok(())".into(), None)
        );
        feed.close();
        assert_eq!(select(&mut item, FOREVER), "None");
    });
}

#[test]
fn the_mutex_and_the_semaphore_are_held_across_suspensions() {
    everywhere(|| {
        let (mutex, semaphore, gauge) = (Mutex::new(0), Semaphore::new(3), Gauge::default());
        scope(|s| {
            for _ in 0..10 {
                s.spawn(|| mutex.lock().map(|mut count| *count = (*count, delay(ms(1))).0 + 1));
                s.spawn(|| {
                    semaphore.acquire().map(|_permit| {
                        gauge.during(|| {
                            while gauge.peak() < 3 {
                                _ = delay(ms(1))
                            }
                        })
                    })
                });
            }
        });
        let held = mutex.try_lock().unwrap();
        assert!(fibreloom::with_timeout(ms(2), || mutex.lock().is_err()).is_err());
        drop(held);
        assert_eq!((mutex.into_inner(), gauge.peak(), semaphore.available_permits()), (10, 3, 3));
    });
}

#[test]
fn a_receive_that_times_out_as_the_channel_closes_leaves_no_item_behind() {
    test_both(|| {
        for round in 0..2000 {
            let (sender, receiver) = channel::unbounded();
            let limit = Duration::from_micros(1 + round % 200);
            let sending = fibreloom::spawn(move || {
                delay(limit).unwrap();
                sender.send(round).unwrap();
            });
            let received = loop {
                match receiver.recv_timeout(limit) {
                    Err(channel::RecvTimeoutError::TimedOut) => {}
                    received => break received,
                }
            };
            assert_eq!(received, Ok(round));
            sending.join().unwrap();
        }
    });
}
