//! What every task is doing.

use super::deadlock::{self, Deadlock};
use super::seen::SeenThread;
use super::symbols::{Frame, Symbols};
use super::threads;
use crate::TaskInfo;
use crate::scheduler::{self, Header, Origin, Party, Reason, Runnable, TaskRef, Wait, WaitKind};
use crate::sys::{callers, fork, gate, moment::Moment};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

/// A snapshot of the tasks. It displays as text, with identical stacks grouped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dump {
    /// The tasks that have started, by id.
    pub tasks: Vec<DumpedTask>,
    /// How many more wait for their first turn. They have no stack yet.
    pub not_started: u64,
    /// The program's own OS threads, such as `main`, unless they are running a task. The list is
    /// empty where there can be no fibres.
    pub threads: Vec<DumpedThread>,
    deadlocks: Vec<Deadlock>,
    pub(super) process: u32,
}

impl Dump {
    /// The cycles of tasks and threads that wait for each other through pthread mutexes,
    /// [`sync::Mutex`](crate::sync::Mutex), joins, scopes and limits.
    ///
    /// A lock that records no owner, such as `std`'s, is in no cycle. Its waiters have the same
    /// [`address`](Waiting::address).
    pub fn deadlocks(&self) -> Vec<Deadlock> {
        self.deadlocks.clone()
    }
}

/// One OS thread in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DumpedThread {
    /// The kernel's id of it. That of `main` is the process's.
    pub id: u32,
    /// The kernel's name of it.
    pub name: String,
    /// The system call that it is blocked in, if it is, in the words of [`Waiting::reason`].
    pub blocked_in: Option<String>,
    /// Its frames, innermost first.
    pub backtrace: Arc<[String]>,
}

/// One task in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DumpedTask {
    /// Its id, name and parent.
    pub info: TaskInfo,
    /// The name of its dispatcher.
    pub dispatcher: String,
    /// The function that has [pinned](crate::pin_to_os_thread) it, if one has.
    pub pinned_by: Option<&'static str>,
    /// Whether it only waits for a thread to run it. That is known of a fibre which is neither
    /// confined nor pinned.
    pub is_ready: bool,
    /// `None` if it is ready or running, which includes blocking an OS thread.
    pub waiting: Option<Waiting>,
    /// The system call in which it blocks an OS thread, if it does.
    pub blocked_in: Option<String>,
    /// The file and line that spawned it, or the start routine of a virtual pthread.
    pub spawned_at: Option<Arc<str>>,
    /// Its frames, innermost first, whether it waits or runs. A task that is ready has none.
    pub backtrace: Arc<[String]>,
}

/// The wait of a task in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Waiting {
    /// Whether it is parked in a blocking call and keeps its slots, as opposed to suspended.
    pub is_blocked: bool,
    /// What it waits for, such as `sleep` or `read of descriptor 7`.
    pub reason: String,
    /// How long it has waited.
    pub time: Duration,
    /// The address of the lock, semaphore, condition variable or futex.
    pub address: Option<usize>,
    /// The task or thread that holds the lock, or whose end is awaited, if that is known.
    pub waits_on: Option<String>,
    /// Its frames, innermost first. Without the `symbols` feature each is a module and an offset.
    pub backtrace: Arc<[String]>,
}

/// A parked task's wait, the address that it is for, and the task's return addresses.
pub(super) fn look_at_parked(task: &TaskRef) -> Option<(Wait, Option<usize>, Vec<usize>)> {
    let (_closed, mut addresses) = (gate::close(), Vec::new());
    // SAFETY: with the gate closed nothing in the closure can suspend, and it does not panic.
    let (wait, address) =
        unsafe { Runnable::inspect(task, &mut || addresses = callers::return_addresses()) }?;
    Some((wait, address, addresses))
}

/// The tasks that have a stack, by id. A forked child has none, and must not take the locks that
/// its parent's threads may have held.
pub(super) fn started_tasks() -> Vec<TaskRef> {
    let mut started = if fork::is_child() { Vec::new() } else { Header::all_started() };
    started.sort_by_key(|task| task.header.identity.id);
    started
}

/// Turns each distinct backtrace and origin into text once.
#[derive(Default)]
struct Texts {
    symbols: Option<Symbols>,
    by_addresses: HashMap<Vec<usize>, Arc<[String]>>,
    /// Stacks that differ only in the runtime's frames share one text, and so one group.
    distinct: HashSet<Arc<[String]>>,
    origins: HashMap<Origin, Option<Arc<str>>>,
}

impl Texts {
    fn backtrace(&mut self, addresses: &[usize]) -> Arc<[String]> {
        if let Some(known) = self.by_addresses.get(addresses) {
            return known.clone();
        }
        let frames = self.symbols.get_or_insert_with(Symbols::new).backtrace(addresses);
        let text: Arc<[String]> = frames.iter().map(Frame::text).collect();
        let text = self.distinct.get(&text).cloned().unwrap_or(text);
        self.distinct.insert(text.clone());
        self.by_addresses.insert(addresses.to_vec(), text.clone());
        text
    }

    fn origin(&mut self, origin: Origin) -> Option<Arc<str>> {
        let symbols = self.symbols.get_or_insert_with(Symbols::new);
        self.origins.entry(origin).or_insert_with(|| symbols.origin(origin).map(Arc::from)).clone()
    }
}

fn blocked_in(thread: &SeenThread, waits_on: &HashMap<Party, String>) -> Option<String> {
    let call = thread.call?;
    let reason = match thread.awaited {
        Some(scheduler::Awaited::PthreadMutex(_)) => Some(Reason::Lock),
        Some(_) => Some(Reason::Thread),
        None => call.reason,
    };
    let mut text = reason.map_or(format!("system call {}", call.number), |it| it.to_string());
    if let Some(address) = call.futex_address() {
        text += &format!(", at {address:#x}");
    }
    if let Some(other) = thread.party().and_then(|party| waits_on.get(&party)) {
        text += &format!(", waits on {other}");
    }
    Some(text)
}

/// Takes a dump. It needs no carrier, so it works while they are all stuck, and it stops nothing:
/// each task is seen at a slightly different moment.
///
/// An OS thread gives its stack from the handler of a signal that glibc reserves. A system call that
/// this interrupts is made again, with its whole timeout if that was a relative one.
///
/// ```
/// println!("{}", fibreloom::diagnostics::dump());
/// ```
pub fn dump() -> Dump {
    let (spawned, ended) = if fork::is_child() { (0, 0) } else { scheduler::task_counts() };
    let started = started_tasks();
    let not_started = spawned.saturating_sub(ended).saturating_sub(started.len() as u64);
    let seen = threads::look(&started.iter().filter_map(|task| task.header.running_on()).collect());
    describe(&started, not_started, &seen)
}

/// A dump of these tasks alone, which disturbs no OS thread.
pub(crate) fn dump_of(started: Vec<TaskRef>, not_started: u64) -> Dump {
    describe(&started, not_started, &[])
}

fn describe(started: &[TaskRef], not_started: u64, seen: &[SeenThread]) -> Dump {
    let deadlock::Findings { deadlocks, waits_on } = deadlock::search(started, seen);
    let on_threads = HashMap::<_, _>::from_iter(seen.iter().filter_map(|it| Some((it.task?, it))));
    // Symbols are slow to load, so every task is seen first.
    let looks = Vec::from_iter(started.iter().filter_map(|task| {
        let dispatcher = task.header.current_route()?.to_string();
        let is_between_turns = task.header.is_between_turns();
        Some((task, dispatcher, is_between_turns, look_at_parked(task), Moment::now()))
    }));
    let (mut texts, mut tasks) = (Texts::default(), Vec::new());
    for (task, dispatcher, is_between_turns, parked, seen_at) in looks {
        let identity = &task.header.identity;
        let thread = on_threads.get(&identity.id);
        // On the thread back end, even a task that is parked has its stack on an OS thread.
        let addresses = parked.as_ref().map(|it| &it.2).filter(|addresses| !addresses.is_empty());
        let backtrace =
            texts.backtrace(addresses.or(thread.map(|it| &it.addresses)).map_or(&[], |it| it));
        let waiting = parked.map(|(wait, address, _)| Waiting {
            is_blocked: wait.kind == WaitKind::Blocking,
            reason: wait.reason.to_string(),
            time: seen_at.since(wait.since),
            address,
            waits_on: waits_on.get(&Party::Task(identity.id)).cloned(),
            backtrace: backtrace.clone(),
        });
        tasks.push(DumpedTask {
            info: TaskInfo(identity.clone()),
            dispatcher,
            pinned_by: task.header.pinned_by(),
            // A task that a thread was caught running counts as running, though its turn may be over.
            is_ready: is_between_turns && waiting.is_none() && thread.is_none(),
            blocked_in: thread
                .filter(|_| waiting.is_none())
                .and_then(|it| blocked_in(it, &waits_on)),
            waiting,
            spawned_at: texts.origin(identity.origin),
            backtrace,
        });
    }
    let plain = seen.iter().filter(|thread| thread.task.is_none() || fork::is_child());
    let threads = plain.map(|thread| DumpedThread {
        id: thread.id,
        name: thread.name.clone(),
        blocked_in: blocked_in(thread, &waits_on),
        backtrace: texts.backtrace(&thread.addresses),
    });
    Dump { tasks, not_started, threads: threads.collect(), deadlocks, process: std::process::id() }
}
