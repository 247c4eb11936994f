//! A service that hangs, is slow or crashes on request, for the manual's page on debugging.
//!
//! ```text
//! cargo run --example troubles -- hang|slow|crash
//! ```

use fibreloom::diagnostics::{self, Format};
use fibreloom::{Builder, Dispatcher, Dispatchers, JoinHandle, sync};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};
use std::{env, io, process, thread};

const SIGQUIT: i32 = 3;

static ACCOUNTS: LazyLock<[sync::Mutex<u32>; 2]> =
    LazyLock::new(|| [100, 50].map(sync::Mutex::new));
static AUDIT_LOG: Mutex<Vec<u32>> = Mutex::new(Vec::new());

fn transfer(from: usize, amount: u32) {
    let Ok(mut source) = ACCOUNTS[from].lock() else { return };
    thread::sleep(Duration::from_millis(50));
    let Ok(mut target) = ACCOUNTS[1 - from].lock() else { return };
    *source -= amount;
    *target += amount;
}

fn withdraw(account: usize, amount: u32) {
    query();
    if ACCOUNTS[account].lock().is_ok_and(|balance| *balance < amount) {
        process::abort();
    }
}

fn query() {
    thread::sleep(Duration::from_millis(20));
}

fn audit(request: u32) {
    let mut log = AUDIT_LOG.lock().unwrap();
    log.push(request);
    thread::sleep(Duration::from_millis(25));
}

fn render() {
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(8) {}
}

fn serve(request: u32, database: &Dispatcher) {
    fibreloom::with_context(database, query);
    audit(request);
    render();
}

#[track_caller]
fn start(name: &str, f: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    Builder::new().name(name).spawn(&Dispatchers::virtual_threads(), f)
}

fn main() -> io::Result<()> {
    diagnostics::dump_on_signal(SIGQUIT, Format::Text)?;
    let database = Dispatchers::virtual_threads().limited_parallelism_named(2, "database");
    let tasks = match env::args().nth(1).as_deref() {
        Some("hang") => vec![start("rent", || transfer(0, 30)), start("refund", || transfer(1, 5))],
        Some("crash") => vec![start("rent", || transfer(0, 30)), start("cash", || withdraw(1, 80))],
        _ => Vec::from_iter((1..=6).map(|request| {
            let database = database.clone();
            start("request", move || serve(request, &database))
        })),
    };
    fibreloom::join_all(tasks)?;
    Ok(())
}
