//! An echo of a cancellation fails nothing and hides nothing.

use crate::support::*;
use fibreloom::flow::{self, Flow};
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::error::Error;
use std::io::{self, Read, Write};

fn in_virtual_time(body: fn(&TestDispatcher)) {
    test_both(|| TestDispatcher::new().run(body));
}

#[derive(Debug, PartialEq)]
enum Own {
    Cancelled,
    Real,
}

impl From<Cancelled> for Own {
    fn from(_: Cancelled) -> Self {
        Self::Cancelled
    }
}

fn won_race<E: From<Cancelled> + Send>() -> Option<u64> {
    try_scope(|s| -> Result<_, E> {
        let after = |millis| s.spawn(move || Ok(delay(ms(millis)).map(|()| millis)?));
        Ok(race([after(500), after(10)]).unwrap())
    })
    .ok()
}

#[test]
fn a_child_that_is_cancelled_alone_fails_nothing() {
    in_virtual_time(|_| {
        let races = [
            won_race::<Cancelled>,
            won_race::<io::Error>,
            won_race::<Box<dyn Error + Send + Sync>>,
            won_race::<Own>,
        ];
        assert_eq!(races.map(|race| race()), [Some(10); 4]);
        let cancel_child = |child: fn() -> io::Result<()>| {
            try_scope(|s| {
                let child = s.spawn(child);
                Ok((linger(1), child.cancel(), child.join().unwrap_err().is_cancelled()).2)
            })
        };
        assert!(
            cancel_child(|| Ok(channel::rendezvous::<()>().1.recv().or(delay(FOREVER))?)).unwrap()
        );
        assert_eq!(
            cancel_child(|| delay(FOREVER).or(Err(io::Error::other("real"))))
                .unwrap_err()
                .to_string(),
            "real"
        );
    });
}

#[test]
fn a_real_error_replaces_an_earlier_echo() {
    in_virtual_time(|_| {
        let outcome: io::Result<()> = try_with_timeout(ms(10), || {
            try_scope(|s| {
                s.spawn(|| Ok(delay(FOREVER)?));
                s.spawn(|| {
                    (delay(FOREVER), linger(5), Err::<(), _>(io::Error::other("disk full"))).2
                });
                Ok(delay(FOREVER)?)
            })
        });
        assert_eq!(outcome.unwrap_err().to_string(), "disk full");
    });
}

#[test]
fn take_reports_a_failure_to_stop_but_not_one_that_lay_ahead() {
    in_virtual_time(|_| {
        let fails_after = |count| -> Flow<u32, Own> {
            flow::flow(move |out| (_ = (0..count).try_for_each(|n| out.emit(n)), Err(Own::Real)).1)
        };
        assert_eq!(fails_after(999).take(2).to_vec(), Err(Own::Real));
        assert_eq!(fails_after(999).buffer(4).take(2).to_vec(), Err(Own::Real));
        assert_eq!(fails_after(3).buffer(4).take(2).to_vec(), Ok(vec![0, 1]));
        assert_eq!(
            fails_after(3).buffer(4).on_each(|_| linger(1)).buffer(0).take(1).to_vec(),
            Ok(vec![0])
        );
        let slowly = || fails_after(3).buffer(4).collect(|_| Ok(delay(FOREVER)?)).unwrap_err();
        _ = with_timeout(ms(10), || assert_eq!(slowly(), Own::Cancelled));
    });
}

#[test]
fn a_concurrent_map_fails_as_soon_as_one_item_does() {
    in_virtual_time(|test| {
        let pages = flow::from_iter(0..100).concurrent_map(4, |n| match n {
            0 => Ok(n),
            2 => (linger(5), Err(Own::Real)).1,
            _ => Ok(delay(FOREVER).map(|()| n)?),
        });
        assert_eq!((pages.to_vec(), test.now()), (Err(Own::Real), ms(5)));
        assert_eq!(pages.catch(|_, out| Ok(out.emit(-1)?)).to_vec(), Ok(vec![0, -1]));
    });
}

#[test]
fn a_test_fails_for_each_panic_that_nobody_has_joined() {
    test_both(|| {
        let message = panic_of(|| {
            TestDispatcher::new().run(|test| {
                test.dispatcher().spawn(|| panic!("detached"));
                test.background().spawn(|| panic!("background"));
                assert!(test.dispatcher().spawn(|| panic!("expected")).join().is_err());
                let unjoined = test.dispatcher().limited_parallelism(1).spawn(|| panic!("dropped"));
                unjoined.wait().unwrap();
            })
        });
        assert_eq!(
            ["detached", "background", "dropped", "expected"].map(|it| message.contains(it)),
            [true, true, true, false]
        );
        let test = TestDispatcher::new();
        test.dispatcher().spawn(|| panic!("stepped"));
        assert!(panic_of(|| test.advance_until_idle()).contains("stepped"));
    });
}

#[test]
#[cfg(fibres)]
fn virtual_time_does_not_overtake_real_work() {
    test_both(|| {
        TestDispatcher::new().deadlock_grace(FOREVER).run(|test| {
            let (io, (mut near, mut far)) =
                (Dispatchers::io(), std::os::unix::net::UnixStream::pair().unwrap());
            with_timeout(FOREVER, || {
                with_context(&io, || nap(20));
                io.scope(|s| _ = s.spawn(|| delay(ms(20))));
                std::thread::spawn(move || (nap(20), far.write(b"x")));
                near.read_exact(&mut [0]).unwrap();
            })
            .unwrap();
            assert_eq!(test.now(), ms(0));
            assert_eq!(
                with_timeout(ms(30), || with_context(&io, || delay(FOREVER))),
                Err(TimedOut)
            );
        });
        // Here the real work waits for virtual time.
        TestDispatcher::new().deadlock_grace(ms(50)).run(|test| {
            let (sender, receiver) = std::sync::mpsc::channel();
            test.dispatcher().spawn(move || (delay(FOREVER), sender.send(())));
            with_context(&Dispatchers::io(), move || receiver.recv()).unwrap();
        });
    });
}
