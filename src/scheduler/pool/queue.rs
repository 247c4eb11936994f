//! The tasks of Default and IO that have their slots, and wait until the quota allows them a
//! thread.

use crate::scheduler::quota::{Client, Quota};
use crate::scheduler::raw_task::{Runnable, TaskQueue};
use crate::settings::config;

pub(in crate::scheduler) struct PoolQueue {
    /// One for each of [`Client::DISPATCHERS`].
    queues: [TaskQueue; 3],
    /// The queue to serve first. It rotates, so that at the cap no dispatcher starves the others.
    next_queue: usize,
    pub(in crate::scheduler) quota: Quota,
}

impl PoolQueue {
    pub(in crate::scheduler) fn new() -> Self {
        Self { queues: Default::default(), next_queue: 0, quota: Quota::new(config()) }
    }

    pub(in crate::scheduler) fn push(&mut self, task: Runnable, client: Client) {
        self.queues[client as usize].push(task);
    }

    pub(in crate::scheduler) fn len(&self) -> usize {
        self.queues.iter().map(TaskQueue::len).sum()
    }

    /// Whether the quota would let more than `count` tasks start.
    pub(in crate::scheduler) fn admits_more_than(&self, count: usize) -> bool {
        let within_reserve =
            |client| self.queues[client as usize].len().min(self.quota.unused_reserve(client));
        let within_reserves = || Client::DISPATCHERS.map(within_reserve).iter().sum::<usize>();
        self.len() > count && self.quota.below_cap().max(within_reserves()) > count
    }

    /// Takes a task that the quota allows to start. It counts against its client's quota from now
    /// on.
    pub(in crate::scheduler) fn pop(&mut self) -> Option<(Runnable, Client)> {
        for _ in Client::DISPATCHERS {
            let client = Client::DISPATCHERS[self.next_queue];
            self.next_queue = (self.next_queue + 1) % Client::DISPATCHERS.len();
            if !self.queues[client as usize].is_empty() && self.quota.acquire(client) {
                return self.queues[client as usize].pop().map(|task| (task, client));
            }
        }
        None
    }

    pub(in crate::scheduler) fn take_unstarted(&mut self) -> [TaskQueue; 3] {
        self.queues.each_mut().map(|queue| queue.extract(|task| !task.has_started()))
    }
}
