//! Measures fibreloom on this machine.

mod dispatchers;
mod legacy;
mod process;
mod report;
mod sleepers;
#[cfg(fibres)]
mod soak;
mod spawn;

use clap::{Parser, Subcommand};
use std::process::ExitCode;
use std::time::Duration;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Measures fibreloom on this machine.
///
/// With no command it runs 100,000 tasks, or 1,000 on the thread back end, each in a plain
/// std::thread::sleep of 1 s, and fails if one does not finish or wakes early. The FIBRELOOM_*
/// environment variables apply.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    sleepers: sleepers::Options,
    /// Print the result as JSON.
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Four kinds of work on five dispatchers, as one table.
    Dispatchers(dispatchers::Options),
    /// One blocking client on virtual threads, on a thread per task, and on IO.
    Legacy(legacy::Options),
    /// Mixed sockets, locks, timers, cancellation and churn, checked for losses and leaks.
    #[cfg(fibres)]
    Soak(soak::Options),
    /// The cost of spawning and joining a task that does nothing.
    Spawn(spawn::Options),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let table = match &arguments.command {
        None => sleepers::run(&arguments.sleepers),
        Some(Command::Dispatchers(options)) => dispatchers::run(options),
        Some(Command::Legacy(options)) => legacy::run(options),
        #[cfg(fibres)]
        Some(Command::Soak(options)) => soak::run(options),
        Some(Command::Spawn(options)) => spawn::run(options),
    };
    report::progress(format_args!(""));
    match table.and_then(|table| Ok(table.print(arguments.json)?)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("fibreloom-bench: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Reads a time such as `250ms`, `1.5s` or `10m`. A bare number is seconds.
fn duration(text: &str) -> std::result::Result<Duration, String> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = [("", 1.0), ("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("m", 60.0)].into_iter();
    let seconds =
        unit.filter(|(name, _)| *name == &text[number.len()..]).find_map(|(_, seconds)| {
            Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
        });
    seconds.ok_or_else(|| "expected a time such as 250ms, 1.5s or 10m".into())
}
