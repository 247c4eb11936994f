//! The cost of spawning and joining a task that does nothing, in the ways that programs do it.

use crate::Result;
use crate::report::{Table, backend, figure, label};
use fibreloom::{Backend, JoinError};
use std::num::NonZero;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Options {
    /// How many tasks to run for each cell. By default 1,000,000 on fibres, and 5,000 on threads.
    #[arg(long, short = 'n')]
    tasks: Option<NonZero<usize>>,
}

/// So many are spawned before any is joined.
const BATCH: usize = 1000;

type Join = fn(usize) -> std::result::Result<(), JoinError>;

fn with_join_all(count: usize) -> std::result::Result<(), JoinError> {
    fibreloom::join_all((0..count).map(|_| fibreloom::spawn(|| ()))).map(drop)
}

fn in_a_loop(count: usize) -> std::result::Result<(), JoinError> {
    let handles = Vec::from_iter((0..count).map(|_| fibreloom::spawn(|| ())));
    handles.into_iter().try_for_each(|handle| handle.join())
}

fn nanos_for_each(tasks: usize, join: Join) -> Result<f64> {
    let start = Instant::now();
    (0..tasks).step_by(BATCH).try_for_each(|done| join(BATCH.min(tasks - done)))?;
    Ok(start.elapsed().as_nanos() as f64 / tasks as f64)
}

pub fn run(options: &Options) -> Result<Table> {
    fibreloom::start()?;
    let usual = if fibreloom::backend() == Backend::Fibres { 1_000_000 } else { 5000 };
    let tasks = options.tasks.map_or(usual, NonZero::get);
    let row = |(name, join): (&str, Join)| {
        Ok(vec![
            label("joined_with", name),
            figure(
                "from_a_task_nanos",
                fibreloom::spawn(move || nanos_for_each(tasks, join)).join()??,
                0,
            ),
            figure("from_a_thread_nanos", nanos_for_each(tasks, join)?, 0),
            backend(),
        ])
    };
    let ways: [(&str, Join); 2] = [("join_all", with_join_all), ("a loop", in_a_loop)];
    ways.into_iter().map(row).collect::<Result<_>>().map(Table::Rows)
}
