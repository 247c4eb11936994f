//! Finds the tasks and threads that wait for each other. Read this file, and then [`cycles`].
//!
//! Nothing is stopped meanwhile, so waits that were seen one after another could form a cycle that
//! never was. The search therefore has four steps:
//!
//! 1. It notes which wait each party is in.
//! 2. It lists the queue of each limit whose slots are all held by those parties.
//! 3. It reads who holds each lock that is waited for.
//! 4. It drops each party that is no longer in the same wait.
//!
//! Those that are left have released nothing from step 1 to step 4, so all that steps 2 and 3 read
//! of them was true at once.

mod cycles;

use super::{seen::SeenThread, threads};
use crate::dispatcher::{limited, limited::Limited, standing_limits};
use crate::scheduler::awaiting::{ThreadWait, for_each_thread_wait};
use crate::scheduler::{self, Awaited, Dispatch, Party, Reason, Runnable, TaskRef, WaitKind};
use crate::sys::fork;
use crate::{TaskInfo, task};
use cycles::{Graph, Needs};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::num::NonZero;
use std::sync::atomic::{AtomicU64, Ordering};

/// Tasks and threads that wait for each other, so that none can go on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deadlock {
    /// Those in the cycle. If each waits for just one other, that is the next.
    pub members: Vec<Deadlocked>,
}

/// A task or an OS thread in a [`Deadlock`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deadlocked {
    /// The task, if it is one.
    pub task: Option<TaskInfo>,
    /// Otherwise the kernel's id of the thread.
    pub thread: Option<u32>,
    /// What it waits for, such as `a pthread mutex that task 7 holds`.
    pub waits_for: String,
}

impl fmt::Display for Deadlocked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.task, self.thread) {
            (Some(task), _) => write!(f, "{task} waits for {}", self.waits_for),
            (None, id) => {
                write!(f, "thread {} waits for {}", id.unwrap_or_default(), self.waits_for)
            }
        }
    }
}

/// What the search has found.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) deadlocks: Vec<Deadlock>,
    /// For each party that waits for a lock or for one other's end, the name of that other.
    pub(super) waits_on: HashMap<Party, String>,
}

/// How to tell that a party is still in the wait that step 1 saw.
enum Proof<'a> {
    Task(&'a TaskRef, u32),
    Thread(ThreadWait),
    /// It is blocked in glibc, and its thread has blocked so many times.
    Kernel(&'a SeenThread, u64),
}

/// The waiters for a limit all need the same holders, so the limit is a node between them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Party(Party),
    Limit(usize),
}

struct Search<'a> {
    tasks: HashMap<NonZero<u64>, TaskRef>,
    /// Who has each id that glibc's locks record, and each OS thread's id.
    by_lock_id: HashMap<u32, Party>,
    waits: BTreeMap<Party, (Awaited, Proof<'a>)>,
    /// Those that were seen to block an OS thread.
    blocking_threads: HashSet<Party>,
}

fn party_of(task: &TaskRef) -> Party {
    Party::Task(task.header.identity.id)
}

fn is_queued(graph: &Graph<Node>, party: Party) -> bool {
    graph.get(&Node::Party(party)).is_some_and(|needs| matches!(needs.nodes[..], [Node::Limit(_)]))
}

/// The waits of threads. A forked child has none of its parent's threads, and lists no new ones.
fn thread_waits(visit: impl FnMut(&ThreadWait)) {
    if !fork::is_child() {
        for_each_thread_wait(visit);
    }
}

/// # Safety
/// Someone must be waiting for the `sync::Mutex` whose `Awaited` has this address.
unsafe fn holder_at(address: usize) -> Option<Party> {
    // SAFETY: the waiter borrows the mutex, which has an `AtomicU64` there.
    let holder = unsafe { &*std::ptr::with_exposed_provenance::<AtomicU64>(address) };
    Party::decode(holder.load(Ordering::Acquire))
}

pub(super) fn search(started: &[TaskRef], seen: &[SeenThread]) -> Findings {
    let mut search = Search::begin(started, seen);
    let views =
        if scheduler::is_started() && !fork::is_child() { Some(limited::views()) } else { None };
    let limits =
        Vec::from_iter(views.iter().flat_map(|views| {
            standing_limits().into_iter().chain(views.iter().map(|view| &**view))
        }));
    let mut graph = search.through_limits(&limits);
    let mut children = HashMap::<usize, Vec<Node>>::new();
    for task in search.tasks.values() {
        if let Some(group) = task::group_of(task) {
            children.entry(group).or_default().push(Node::Party(party_of(task)));
        }
    }
    for (&party, (awaited, proof)) in &search.waits {
        let nodes = match *awaited {
            Awaited::Children(group) => children.get(&group).cloned().unwrap_or_default(),
            _ => Vec::from_iter(search.other_party(*awaited, proof).map(Node::Party)),
        };
        if !nodes.is_empty() {
            // A task that has been woken may now be queued for a limit, which is then its wait.
            graph.entry(Node::Party(party)).or_insert(Needs { nodes, any_will_do: false });
        }
    }
    let mut listed = HashMap::new();
    thread_waits(|wait| _ = listed.insert(wait.thread, *wait));
    for (party, (awaited, proof)) in &search.waits {
        let is_unchanged = match proof {
            Proof::Task(task, changes) => {
                // One that is awake may have been cancelled, and be on its way out of the wait.
                let is_held_up = Runnable::wait_of(task).is_some()
                    || search.blocking_threads.contains(party)
                    || is_queued(&graph, *party);
                is_held_up && task.header.awaited.get() == Some((*awaited, *changes))
            }
            Proof::Thread(wait) => listed.get(party) == Some(wait),
            Proof::Kernel(thread, times) => threads::times_blocked(thread) == Some(*times),
        };
        if !is_unchanged {
            graph.remove(&Node::Party(*party));
        }
    }
    search.conclude(graph, &limits)
}

impl<'a> Search<'a> {
    fn begin(started: &'a [TaskRef], seen: &'a [SeenThread]) -> Self {
        let (mut by_lock_id, mut waits) = (HashMap::new(), BTreeMap::new());
        for thread in seen {
            by_lock_id.extend(Party::thread(thread.id).map(|party| (thread.id, party)));
            if let (Some(party), Some(awaited)) = (thread.party(), thread.awaited)
                && let Some(times) = threads::times_blocked(thread)
            {
                waits.insert(party, (awaited, Proof::Kernel(thread, times)));
            }
        }
        thread_waits(|wait| _ = waits.insert(wait.thread, (wait.awaited, Proof::Thread(*wait))));
        for task in started {
            by_lock_id.insert(task.header.awaited.lock_id.load(Ordering::Relaxed), party_of(task));
            if let Some((awaited, changes)) = task.header.awaited.get() {
                waits.insert(party_of(task), (awaited, Proof::Task(task, changes)));
            }
        }
        by_lock_id.remove(&0);
        let tasks = started.iter().map(|task| (task.header.identity.id, task.clone())).collect();
        let blocking_threads =
            seen.iter().filter(|it| it.call.is_some()).filter_map(SeenThread::party).collect();
        Self { tasks, by_lock_id, waits, blocking_threads }
    }

    /// The holder of the lock that a party waits for, or the one whose end it waits for.
    fn other_party(&self, awaited: Awaited, proof: &Proof<'_>) -> Option<Party> {
        let by_id = |id: Option<u32>| self.by_lock_id.get(&id?).copied();
        match (awaited, proof) {
            (Awaited::Task(id), _) => NonZero::new(id).map(Party::Task),
            (Awaited::Thread(id), _) => by_id(Some(id)),
            (Awaited::PthreadMutex(address), Proof::Kernel(..)) => {
                by_id(threads::mutex_owner(address))
            }
            // A task that is not parked may have just taken the lock, and would seem to wait for itself.
            (Awaited::PthreadMutex(address), Proof::Task(task, _)) => {
                by_id(Runnable::while_parked(task, |wait, _| {
                    // A signal handler may have jumped out of the wait for the mutex.
                    (wait.reason == Reason::Lock).then(|| threads::mutex_owner(address))?
                })?)
            }
            (Awaited::Mutex(address), Proof::Task(task, changes)) => {
                Runnable::while_parked(task, |wait, _| {
                    let is_same = task.header.awaited.get() == Some((awaited, *changes));
                    (is_same && wait.reason == Reason::Permit).then_some(())?;
                    // SAFETY: the task is parked inside its wait for that mutex.
                    unsafe { holder_at(address) }
                })?
            }
            (Awaited::Mutex(address), Proof::Thread(wait)) => {
                let mut holder = None;
                thread_waits(|listed| {
                    if listed == wait {
                        // SAFETY: the thread cannot leave its wait while we are shown it.
                        holder = unsafe { holder_at(address) };
                    }
                });
                holder
            }
            _ => None,
        }
    }

    /// The waits for each limit whose every slot is held by a task that itself waits.
    fn through_limits(&mut self, limits: &[&Limited]) -> Graph<Node> {
        let index_of = HashMap::<_, _>::from_iter(
            limits.iter().enumerate().map(|(index, &limit)| (std::ptr::from_ref(limit), index)),
        );
        let (mut holders, mut full) = (vec![Vec::new(); limits.len()], Vec::new());
        // A task has a slot in each limit on its route, as far as the one that it is queued for.
        let mut note_slots = |task: &TaskRef, queued_for: Option<usize>, full: &mut Vec<_>| {
            let route = task.header.current_route();
            let chain = std::iter::successors(route.as_ref(), |route| route.parent());
            let indices = chain.filter_map(|it| index_of.get(&std::ptr::from_ref(it.downcast()?)));
            for &index in indices.take_while(|&&index| Some(index) != queued_for) {
                holders[index].push(Node::Party(party_of(task)));
                if holders[index].len() == limits[index].limit() {
                    full.push((index, holders[index].clone()));
                }
            }
        };
        for party in self.waits.keys() {
            let Some(task) = self.task(*party) else { continue };
            let keeps_slots = match Runnable::wait_of(task) {
                Some(wait) => wait.kind == WaitKind::Blocking,
                None => matches!(self.waits[party].1, Proof::Kernel(..)),
            };
            if keeps_slots {
                note_slots(task, None, &mut full);
            }
        }
        let mut graph = Graph::new();
        while let Some((index, nodes)) = full.pop() {
            graph.insert(Node::Limit(index), Needs { nodes, any_will_do: true });
            for task in limits[index].queued() {
                note_slots(&task, Some(index), &mut full);
                let needs = Needs { nodes: vec![Node::Limit(index)], any_will_do: false };
                graph.insert(Node::Party(party_of(&task)), needs);
                self.tasks.insert(task.header.identity.id, task);
            }
        }
        graph
    }

    fn task(&self, party: Party) -> Option<&TaskRef> {
        if let Party::Task(id) = party { self.tasks.get(&id) } else { None }
    }

    fn name(&self, party: Party) -> String {
        match (party, self.task(party)) {
            (_, Some(task)) => task.header.identity.to_string(),
            (Party::Task(id), None) => format!("task {id}"),
            (Party::Thread(id), None) => format!("thread {id}"),
        }
    }

    fn conclude(&self, graph: Graph<Node>, limits: &[&Limited]) -> Findings {
        let (mut waits_on, mut firsts) = (HashMap::new(), BTreeMap::new());
        for (node, needs) in &graph {
            let (&Node::Party(party), &[first, ..]) = (node, &*needs.nodes) else { continue };
            firsts.insert(party, first);
            if let (Node::Party(other), Some((awaited, _))) = (first, self.waits.get(&party))
                && !matches!(awaited, Awaited::Children(_))
            {
                waits_on.insert(party, self.name(other));
            }
        }
        let describe = |node: Node| {
            let Node::Party(party) = node else { return None };
            let waits_for = match firsts[&party] {
                Node::Limit(index) => format!("a slot of {}", limits[index].name()),
                Node::Party(other) => match (self.waits[&party].0, self.name(other)) {
                    (Awaited::PthreadMutex(_), other) => {
                        format!("a pthread mutex that {other} holds")
                    }
                    (Awaited::Mutex(_), other) => format!("a mutex that {other} holds"),
                    (Awaited::Task(_) | Awaited::Thread(_), other) => format!("the end of {other}"),
                    (Awaited::Children(_), _) => "the end of its children".into(),
                },
            };
            let task = self.task(party).map(|task| TaskInfo(task.header.identity.clone()));
            let thread = if let Party::Thread(id) = party { Some(id.get()) } else { None };
            Some(Deadlocked { task, thread, waits_for })
        };
        let cycles = cycles::find(graph).into_iter();
        let members = cycles.map(|nodes| nodes.into_iter().filter_map(describe).collect());
        Findings { deadlocks: members.map(|members| Deadlock { members }).collect(), waits_on }
    }
}
