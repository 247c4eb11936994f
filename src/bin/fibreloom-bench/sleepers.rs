//! The headline: many tasks in a plain `std::thread::sleep`.

use crate::report::{Table, backend, count, figure, label};
use crate::{Result, process};
use fibreloom::{Backend, Dispatcher, Dispatchers};
use std::num::NonZero;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Options {
    /// How many tasks to run. By default 100,000 on fibres, and 1,000 on threads.
    #[arg(long, short = 'n')]
    tasks: Option<NonZero<usize>>,
    /// How long each one sleeps, such as 250ms or 2s.
    #[arg(long, default_value = "1s", value_parser = crate::duration)]
    sleep: Duration,
    /// Where they run: virtual, io or default. Add :N for limited_parallelism(N), as in io:1000.
    #[arg(long, default_value = "virtual", value_parser = choice)]
    dispatcher: Choice,
}

#[derive(Clone, Copy)]
struct Choice {
    root: fn() -> Dispatcher,
    limit: Option<NonZero<usize>>,
}

fn choice(text: &str) -> std::result::Result<Choice, String> {
    let (name, limit) =
        text.split_once(':').map_or((text, None), |(name, limit)| (name, Some(limit)));
    let root: fn() -> Dispatcher = match name {
        "virtual" | "virtual-threads" => Dispatchers::virtual_threads,
        "io" => Dispatchers::io,
        "default" => Dispatchers::default,
        _ => return Err("expected virtual, io or default, with an optional :N".into()),
    };
    let limit = limit
        .map(str::parse)
        .transpose()
        .map_err(|_| "the limit must be a whole number of at least 1")?;
    Ok(Choice { root, limit })
}

pub fn run(
    &Options { tasks, sleep, dispatcher: Choice { root, limit } }: &Options,
) -> Result<Table> {
    let resident_before = process::status("VmRSS");
    let (mut name, mut count_run) = (String::new(), 0);
    let usage = process::measure(|| {
        fibreloom::start()?;
        let usual = if fibreloom::backend() == Backend::Fibres { 100_000 } else { 1000 };
        count_run = tasks.map_or(usual, NonZero::get);
        let dispatcher = limit.map_or_else(root, |limit| root().limited_parallelism(limit.get()));
        name = dispatcher.to_string();
        let sleeper = move || {
            let start = Instant::now();
            std::thread::sleep(sleep);
            start.elapsed() >= sleep
        };
        let on_time = fibreloom::join_all((0..count_run).map(|_| dispatcher.spawn(sleeper)))?;
        if on_time.contains(&false) { Err("a task woke early".into()) } else { Ok(()) }
    })?;
    let peak = process::status("VmHWM");
    let growth = peak.zip(resident_before).map(|(peak, before)| peak.saturating_sub(before));
    let per_task = |kib: usize| kib as f64 / count_run as f64;
    let peak_threads =
        usage.peak_threads.unwrap_or_else(|| fibreloom::diagnostics::metrics().peak_threads + 1);
    Ok(Table::Record(vec![
        backend(),
        label("dispatcher", name),
        count("tasks", count_run),
        figure("sleep_seconds", sleep.as_secs_f64(), 3),
        figure("wall_time_seconds", usage.wall_seconds, 3),
        figure("cpu_time_seconds", usage.cpu_seconds, 3),
        figure("peak_memory_mib", peak.map(|kib| kib as f64 / 1024.0), 1),
        figure("memory_per_task_kib", growth.map(per_task), 2),
        figure("page_tables_per_task_kib", usage.peak_page_tables_kib.map(per_task), 2),
        count("peak_os_threads", peak_threads),
    ]))
}
