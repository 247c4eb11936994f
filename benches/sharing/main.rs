//! The work whose shared cache lines and system calls `run.py` counts.
//!
//! Every turn gives up the CPU once, so on one CPU the carriers advance side by side.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, mpsc};
use std::thread::{self, Thread};

/// For each task or thread that drives the work.
const OPERATIONS: usize = 2000;
const CROWD: usize = 500;

/// What an OS thread is doing.
#[derive(Clone, Copy)]
enum Step {
    /// Parking, ending a task, and finding the next.
    Rest,
    /// Inside the call that spawns or wakes.
    Call,
}

// These four are shared with `hooks.c`.
#[unsafe(no_mangle)]
static STEP_OF_THREAD: [AtomicU8; 1 << 16] = [const { AtomicU8::new(Step::Rest as u8) }; _];
#[unsafe(no_mangle)]
static WRITES_IN_STEP: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];
#[unsafe(no_mangle)]
static MONITOR_THREAD: AtomicU32 = AtomicU32::new(0);
#[unsafe(no_mangle)]
static COUNTS_LINES: AtomicBool = AtomicBool::new(false);

/// A system call with no arguments, which no shim sees.
fn raw(call: libc::c_long) -> usize {
    let mut result = call as usize;
    // SAFETY: none of the calls made here touches memory.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("syscall", inout("rax") result, out("rcx") _, out("r11") _)
    };
    result
}

fn counted<R>(call: impl FnOnce() -> R) -> R {
    let step = &STEP_OF_THREAD[raw(libc::SYS_gettid) % STEP_OF_THREAD.len()];
    step.store(Step::Call as u8, SeqCst);
    let result = call();
    step.store(Step::Rest as u8, SeqCst);
    result
}

fn let_others_run() {
    raw(libc::SYS_sched_yield);
}

fn spawn_one() -> fibreloom::JoinHandle<()> {
    counted(|| fibreloom::spawn(let_others_run))
}

fn spawn_singly() {
    (0..OPERATIONS).for_each(|_| spawn_one().join().unwrap());
}

fn spawn_in_crowds() {
    for _ in 0..OPERATIONS / CROWD {
        let crowd = (0..CROWD).map(|_| spawn_one()).inspect(|_| let_others_run());
        fibreloom::join_all(crowd).unwrap();
    }
}

/// The caller and a new task wake each other.
fn take_turns() {
    #[repr(align(128))]
    struct Ball(AtomicBool);
    let play = move |ball: &Ball, side: bool, other: Thread| {
        for _ in 0..OPERATIONS / 2 {
            while ball.0.load(SeqCst) != side {
                thread::park();
            }
            let_others_run();
            ball.0.store(!side, SeqCst);
            counted(|| other.unpark());
        }
    };
    let (ball, (sender, receiver)) = (Arc::new(Ball(AtomicBool::new(true))), mpsc::channel());
    let (theirs, caller) = (ball.clone(), thread::current());
    let partner = fibreloom::spawn(move || {
        sender.send(thread::current()).unwrap();
        play(&theirs, false, caller);
    });
    play(&ball, true, receiver.recv().unwrap());
    partner.join().unwrap();
}

fn on_tasks(count: usize, work: impl Fn() + Copy + Send + 'static) {
    fibreloom::join_all((0..count).map(|_| fibreloom::spawn(work))).unwrap();
}

fn monitor_thread() -> u32 {
    let mut threads = std::fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap());
    let name = |task: &std::fs::DirEntry| std::fs::read_to_string(task.path().join("comm"));
    let monitor = threads.find(|task| name(task).is_ok_and(|name| name.contains("-mon")));
    monitor.unwrap().file_name().to_str().unwrap().parse().unwrap()
}

fn main() {
    let [_, work, what] = &Vec::from_iter(std::env::args())[..] else {
        panic!("run this through run.py")
    };
    let carriers: usize = std::env::var("FIBRELOOM_CARRIERS").unwrap().parse().unwrap();
    let drivers = if work.ends_with("-busy") { carriers } else { 1 };
    let run = || match work.as_str() {
        "spawn-busy" => on_tasks(drivers, spawn_singly),
        "spawn-crowd" => on_tasks(drivers, spawn_in_crowds),
        "spawn-thread" => spawn_singly(),
        "wake-busy" | "wake-idle" => on_tasks(drivers, take_turns),
        "wake-thread" => take_turns(),
        _ => panic!("no such work"),
    };
    // Every carrier gets its thread, and then the work its stacks.
    on_tasks(carriers, move || {
        while fibreloom::diagnostics::metrics().threads <= carriers {
            let_others_run();
        }
    });
    run();
    MONITOR_THREAD.store(monitor_thread(), SeqCst);
    COUNTS_LINES.store(what == "lines", SeqCst);
    // These two calls mark the span in the trace.
    raw(libc::SYS_getppid);
    run();
    raw(libc::SYS_getppid);
    let [call, rest] =
        [Step::Call, Step::Rest].map(|step| WRITES_IN_STEP[step as usize].load(SeqCst));
    println!("{} {call} {rest} {}", drivers * OPERATIONS, MONITOR_THREAD.load(SeqCst));
}
