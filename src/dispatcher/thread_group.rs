//! A dispatcher confined to threads of its own.
//!
//! Each task holds its dispatcher, so when the last handle goes no task is left, and the threads
//! can exit with nothing borrowed from their TLS.

use super::withdrawal;
use crate::arch;
use crate::scheduler::{
    Dispatch, DispatchKind, DispatchQueue, Header, Placement, Runnable, user_code,
};
use crate::settings::Threads;
use crate::sys::{Lock, moment::Moment, parker::ThreadParker, thread::THREAD_LIMITS};
use crate::thread_state::creation::creating;
use std::sync::Arc;
use std::{io, thread};

pub(super) struct ThreadGroup {
    name: String,
    shared: Arc<Shared>,
}

struct Shared {
    queues: Lock<Queues>,
    parkers: Box<[ThreadParker]>,
}

struct Queues {
    /// Tasks that any thread may start. A single thread uses its own queue, which keeps the order.
    unstarted: DispatchQueue,
    members: Box<[GroupThread]>,
    released: bool,
}

#[derive(Default)]
struct GroupThread {
    ready: DispatchQueue,
    is_idle: bool,
    thread_pointer: usize,
}

impl ThreadGroup {
    pub(super) fn start(threads: usize, name: String) -> io::Result<Self> {
        const MOST_THREADS: usize = 1 << 22;
        if !(1..=MOST_THREADS).contains(&threads) || name.contains('\0') {
            let problem =
                format!("a pool needs 1 to {MOST_THREADS} threads and a name with no zero byte");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
        }
        let members = (0..threads).map(|_| GroupThread::default()).collect();
        let shared = Arc::new(Shared {
            queues: Lock::new(Queues {
                unstarted: DispatchQueue::default(),
                members,
                released: false,
            }),
            parkers: (0..threads).map(|_| ThreadParker::new()).collect(),
        });
        let group = Self { name, shared };
        for member in 0..threads {
            let name = if threads == 1 {
                group.name.clone()
            } else {
                format!("{}-{}", group.name, member + 1)
            };
            let shared = group.shared.clone();
            creating(Threads::Os, || {
                thread::Builder::new().name(name).spawn(move || shared.serve(member))
            })
            .map_err(|error| io::Error::new(error.kind(), format!("{error}; {THREAD_LIMITS}")))?;
        }
        Ok(group)
    }

    /// If the caller is this group's only thread, binds the task to it, for the caller to run.
    pub(super) fn admit_here(&self, task: &mut Runnable) -> bool {
        let here = matches!(&*self.shared.queues.lock().members,
            [only] if only.thread_pointer == arch::thread_pointer().addr());
        if here {
            // SAFETY: as in `serve`, on whose thread we are.
            unsafe { task.confine(0) };
        }
        here
    }
}

impl Shared {
    fn serve(&self, member: usize) {
        self.queues.lock().members[member].thread_pointer = arch::thread_pointer().addr();
        for own_first in [true, false].into_iter().cycle() {
            let mut queues = self.queues.lock();
            let Queues { unstarted, members, .. } = &mut *queues;
            let mut sources = [&mut members[member].ready, unstarted];
            if !own_first {
                sources.reverse();
            }
            let task = sources.into_iter().find_map(DispatchQueue::pop);
            members[member].is_idle = task.is_none();
            // This thread may have been woken for a new task, and have taken one of its own
            // instead. Then another must be woken for the new one.
            let to_wake =
                (!queues.unstarted.is_empty()).then(|| queues.claim_idle_member()).flatten();
            let released = queues.released;
            drop(queues);
            if let Some(to_wake) = to_wake {
                self.parkers[to_wake].unpark();
            }
            match task {
                Some(mut task) => {
                    // SAFETY: `dispatch` sends the task back to this member, whose thread outlives
                    // it.
                    unsafe { task.confine(member as u32) };
                    user_code::run_in_loop(task);
                }
                None if released => return,
                None => self.parkers[member].park(Moment::NEVER),
            }
        }
    }
}

impl Queues {
    fn claim_idle_member(&mut self) -> Option<usize> {
        self.members.iter_mut().position(|member| std::mem::take(&mut member.is_idle))
    }
}

impl Dispatch for ThreadGroup {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn dispatch(&self, task: Runnable, _: Placement) {
        let mut queues = self.shared.queues.lock();
        let (asked, to_wake) = match task.confined_to().or((queues.members.len() == 1).then_some(0))
        {
            Some(index) => {
                let member = &mut queues.members[index as usize];
                (
                    member.ready.push(task),
                    std::mem::take(&mut member.is_idle).then_some(index as usize),
                )
            }
            None => (queues.unstarted.push(task), queues.claim_idle_member()),
        };
        drop(queues);
        if let Some(member) = to_wake {
            self.shared.parkers[member].unpark();
        }
        withdrawal::if_asked(asked);
    }

    fn take_out(&self, task: &Header) -> Option<Runnable> {
        let Queues { unstarted, members, .. } = &mut *self.shared.queues.lock();
        match &mut **members {
            // The caller is the group's thread, so it will soon come to the task, and in order.
            [only] if only.thread_pointer == arch::thread_pointer().addr() => None,
            [only] => only.ready.take_out(task),
            _ => unstarted.take_out(task),
        }
    }

    fn kind(&self) -> DispatchKind {
        DispatchKind::Confined
    }
}

impl Drop for ThreadGroup {
    fn drop(&mut self) {
        self.shared.queues.lock().released = true;
        for parker in &self.shared.parkers {
            parker.unpark();
        }
    }
}
