//! Ten times the tasks cost at most fifteen times as much.
//!
//! The cost is CPU time, to which a busy machine adds little. Optimised code is so quick that its time shows which cache
//! the tasks fit in, so these run in a debug build.

#![cfg(all(debug_assertions, not(emulated)))]

use crate::support::*;
use fibreloom::channel::{self, Select};
use fibreloom::testing::TestDispatcher;
use fibreloom::{Dispatcher, Dispatchers, Scope, delay, run_blocking, scope, yield_now};

const FEW: usize = 400;

/// Takes each size's best of a few runs, by turns, since the machine's speed drifts.
fn assert_linear(work: impl Fn(usize)) {
    isolated(ONE_CARRIER, || {
        let cost = |count, times| {
            let before = cpu_time();
            (0..times).for_each(|_| work(count));
            (cpu_time() - before) / times
        };
        cost(10 * FEW, 1);
        let (few, many): (Vec<_>, Vec<_>) =
            (0..3).map(|_| (cost(FEW, 5), cost(10 * FEW, 1))).unzip();
        let (few, many) = (few.into_iter().min().unwrap(), many.into_iter().min().unwrap());
        println!("{few:?} for {FEW}, and {:.1} times that", many.div_duration_f64(few));
        assert!(many <= 15 * few);
    });
}

/// Starts `count` tasks in `wait`, and then calls `release`. All take turns on this thread.
fn crowd(count: usize, wait: impl Fn() + Sync, release: impl FnOnce(&Scope<'_, '_>)) {
    run_blocking(|| {
        scope(|s| {
            (0..count).for_each(|_| _ = s.spawn(&wait));
            yield_now().unwrap();
            release(s);
        });
    });
}

#[test]
fn selects_that_are_decided_on_another_channel() {
    assert_linear(|count| {
        let [(first, firsts), (second, seconds)] = [(); 2].map(|()| channel::rendezvous());
        let offer = || {
            let (one, other) = (&mut Some(()), &mut Some(()));
            Select::new().send(&first, one, drop).send(&second, other, drop).wait().unwrap();
        };
        crowd(count, offer, |_| {
            (0..count).for_each(|n| [&firsts, &seconds][n % 2].recv().unwrap())
        });
    });
    assert_linear(|count| {
        let ((stop, stopped), (work, queue)) =
            (channel::rendezvous::<()>(), channel::rendezvous::<()>());
        let serve = || Select::new().recv(&stopped, drop).recv(&queue, drop).wait().unwrap();
        crowd(count, serve, |_| {
            drop(stop);
            (0..count).for_each(|_| assert!(work.try_send(()).is_err()));
        });
    });
}

#[test]
fn cancelling_a_wide_scope_or_a_deep_one() {
    fn nest(depth: usize, outermost: &Scope<'_, '_>) {
        match depth {
            0 => outermost.cancel(),
            _ => _ = scope(|s| s.spawn(|| nest(depth - 1, outermost)).join()),
        }
    }
    assert_linear(|count| crowd(count, || _ = delay(FOREVER), |s| s.cancel()));
    assert_linear(|count| on_fibre(|| scope(|s| nest(count, s))));
}

#[test]
fn a_long_queue_for_one_limit_or_many_limits() {
    let view = || Dispatchers::virtual_threads().limited_parallelism(1);
    assert_linear(|count| _ = on_fibre(|| many_on(&view(), count, |_| yield_now())));
    assert_linear(|count| {
        let views = Vec::from_iter((0..count).map(|_| view()));
        let spawn = |view: &Dispatcher| view.spawn(|| ());
        on_fibre(|| fibreloom::join_all(views.iter().map(spawn)).unwrap());
    });
}

#[test]
fn steps_of_a_test_beside_its_background_tasks() {
    assert_linear(|count| {
        let test = TestDispatcher::new();
        (0..count).for_each(|_| _ = test.background().spawn(|| delay(FOREVER)));
        let steps = move || (0..count).try_for_each(|_| delay(ms(1)));
        test.dispatcher().spawn(steps);
        test.advance_until_idle();
        test.run(move |test| _ = test.dispatcher().spawn(steps));
    });
}
