//! Four kinds of work on five dispatchers.

use crate::Result;
use crate::report::{Table, backend, figure, label, progress};
use fibreloom::{Dispatcher, Dispatchers};
use std::hint::black_box;
use std::num::NonZero;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Options {
    /// How many tasks to run for each cell.
    #[arg(long, short = 'n', default_value = "100")]
    tasks: NonZero<usize>,
    /// How much work each task does. At 1 a wait is 20 ms; 50 makes it a second.
    #[arg(long, default_value = "1")]
    scale: NonZero<u32>,
}

const WAIT: Duration = Duration::from_millis(20);

/// Takes the scale.
type Work = fn(u32);

const WORK: [(&str, Work); 4] = [
    ("suspending_seconds", |scale| fibreloom::delay(WAIT * scale).expect("nobody cancels")),
    ("blocking_seconds", |scale| std::thread::sleep(WAIT * scale)),
    ("cpu_bound_seconds", |scale| {
        black_box(
            (0..2_000_000 * u64::from(scale))
                .fold(1u64, |hash, n| black_box(hash.rotate_left(5) ^ n)),
        );
    }),
    ("memory_bound_seconds", |scale| {
        for round in 0..scale {
            black_box(black_box(vec![u64::from(round) + 1; 1 << 19]).iter().sum::<u64>());
        }
    }),
];

pub fn run(options: &Options) -> Result<Table> {
    let dispatchers = [
        Dispatcher::single_thread("a single thread")?,
        Dispatchers::default(),
        Dispatchers::io(),
        Dispatchers::io().limited_parallelism(100),
        Dispatchers::virtual_threads(),
    ];
    let (scale, mut rows) = (options.scale.get(), Vec::new());
    for dispatcher in &dispatchers {
        let mut row = vec![label("dispatcher", dispatcher)];
        for (key, work) in WORK {
            let (step, steps) =
                (rows.len() * WORK.len() + row.len(), dispatchers.len() * WORK.len());
            progress(format_args!(
                "[{step}/{steps}] {} on {dispatcher}",
                key.trim_end_matches("_seconds")
            ));
            let start = Instant::now();
            fibreloom::join_all(
                (0..options.tasks.get()).map(|_| dispatcher.spawn(move || work(scale))),
            )?;
            row.push(figure(key, start.elapsed().as_secs_f64(), 3));
        }
        row.push(backend());
        rows.push(row);
    }
    Ok(Table::Rows(rows))
}
