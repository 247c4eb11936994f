//! SQLite, `rayon`, `moka` and C++.

use crate::*;
use rayon::prelude::*;

#[test]
fn sqlite_writers_wait_out_their_busy_timeout() {
    test(|| {
        let (path, waiting) = (Scratch::new(), Gauge::default());
        let open = || {
            rusqlite::Connection::open(&path.0)
                .inspect(|database| database.busy_timeout(ms(100_000)).unwrap())
                .unwrap()
        };
        open().execute_batch("CREATE TABLE counter (n); INSERT INTO counter VALUES (0)").unwrap();
        let count = |database: &rusqlite::Connection| {
            database.query_row("SELECT n FROM counter", [], |row| row.get::<_, i64>(0)).unwrap()
        };
        many(100, |_| {
            let database = open();
            waiting.during(|| database.execute_batch("BEGIN IMMEDIATE").unwrap());
            let before = (count(&database), nap(5)).0;
            database
                .execute_batch(&format!("UPDATE counter SET n = {}; COMMIT", before + 1))
                .unwrap();
        });
        assert!(count(&open()) == 100 && waiting.peak() > 50);
        assert_few_threads(8);
    });
}

#[test]
fn a_thousand_tasks_enter_a_cpp_initialiser() {
    let library = fixture("local_static.cpp");
    test(|| {
        // SAFETY: those are the functions' types.
        let functions = [c"slow_static", c"once_after_a_throw"]
            .map(|name| unsafe { symbol::<extern "C" fn() -> i32>(&library, name) });
        assert_eq!(many(1000, |_| functions.map(|function| function())), [[1, 2]; 1000]);
        assert_few_threads(8);
    });
}

#[test]
fn a_thousand_cpp_threads_become_virtual_and_keep_their_handles() {
    let library = fixture("std_thread.cpp");
    test(|| {
        // SAFETY: that is the function's type.
        let meet = unsafe { symbol::<extern "C" fn(i32) -> i32>(&library, c"meet") };
        assert_eq!(fibreloom::with_virtual_threads(|| meet(1000)), 1000);
        let metrics = fibreloom::diagnostics::metrics();
        assert_eq!((metrics.threads_made_virtual, metrics.threads_left_real), (1000, 0));
        assert_few_threads(8);
    });
}

#[test]
fn a_deadline_on_sqlites_busy_wait() {
    test(|| {
        let path = Scratch::new();
        let [holder, waiter] = [(); 2].map(|()| rusqlite::Connection::open(&path.0).unwrap());
        waiter.busy_timeout(ms(1_000_000)).and(holder.execute_batch("BEGIN IMMEDIATE")).unwrap();
        abandoned(move || waiter.execute_batch("BEGIN IMMEDIATE"));
    });
}

#[test]
fn tasks_park_while_rayon_works_for_them() {
    test(|| {
        let (pool, inside) =
            (rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap(), Gauge::default());
        let sum =
            |index: usize| (nap(2), (0..1000).into_par_iter().map(|n| n * index).sum::<usize>()).1;
        let sums = many(500, |index| inside.during(|| pool.install(|| sum(index))));
        assert!(sums.into_iter().eq((0..500).map(|index| index * 499_500)) && inside.peak() > 50);
        assert_few_threads(8);
    });
}

#[test]
fn twenty_thousand_tasks_share_a_moka_cache() {
    test(|| {
        let (cache, all, loads) =
            (moka::sync::Cache::new(30_000), std::sync::Barrier::new(20_000), Counter::default());
        many(20_000, |index| {
            fibreloom::with_carrier_locals(|| cache.insert(index, index));
            all.wait();
            assert_eq!(
                fibreloom::with_carrier_locals(|| cache.get(&(19_999 - index))),
                Some(19_999 - index)
            );
        });
        assert_eq!(
            many(200, |_| cache.get_with(usize::MAX, || (nap(200), loads.add()).1)),
            [0; 200]
        );
        assert_few_threads(8);
    });
}
