//! A dump as text and as JSON.

use super::deadlock::{Deadlock, Deadlocked};
use super::dump::{Dump, DumpedTask, DumpedThread, Waiting};
use super::text::{one_line, quote};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

/// The text names this many of a group's tasks: those that have waited longest.
const NAMED_IN_GROUP: usize = 5;
/// The text names this many of the addresses that several tasks wait for: those with the most.
const CROWDS_SHOWN: usize = 20;

impl DumpedTask {
    fn state(&self) -> &'static str {
        match &self.waiting {
            Some(waiting) if waiting.is_blocked => "blocked",
            Some(_) => "suspended",
            None if self.is_ready => "ready",
            None => "running",
        }
    }

    /// Its line in the text.
    fn summary(&self) -> String {
        let mut line = self.info.to_string();
        if let Some(parent) = self.info.parent() {
            line += &format!(", child of {parent}");
        }
        if let Some(call) = self.pinned_by {
            line += &format!(", pinned by {call}");
        }
        if let Some(waiting) = &self.waiting {
            line += &format!(": {} for {:.1?}", waiting.reason, waiting.time);
            line.extend(waiting.address.map(|address| format!(", at {address:#x}")));
            line.extend(waiting.waits_on.as_ref().map(|other| format!(", waits on {other}")));
        }
        line.extend(self.blocked_in.as_ref().map(|call| format!(": blocks its thread in {call}")));
        one_line(line)
    }
}

impl Dump {
    /// Tasks with the same dispatcher, state, origin and stack. The longest waits come first.
    fn groups(&self) -> Vec<Vec<&DumpedTask>> {
        let mut by_age: Vec<&DumpedTask> = self.tasks.iter().collect();
        by_age.sort_by_key(|task| Reverse(task.waiting.as_ref().map(|waiting| waiting.time)));
        group_by(by_age, |task| {
            (&task.dispatcher, task.state(), &task.spawned_at, Arc::as_ptr(&task.backtrace).addr())
        })
    }

    /// The tasks that wait at one address with others, the most first.
    fn crowds(&self) -> Vec<Vec<&DumpedTask>> {
        let address = |task: &DumpedTask| task.waiting.as_ref()?.address;
        let waiters = self.tasks.iter().filter(|task| address(task).is_some());
        let mut crowds = group_by(waiters, address);
        crowds.retain(|crowd| crowd.len() > 1);
        crowds.sort_by_key(|crowd| Reverse(crowd.len()));
        crowds
    }

    /// The dump as one JSON object, with every task listed in its group.
    ///
    /// ```text
    /// {"not_started": 0, "groups": [{"dispatcher": "…", "state": "blocked", "backtrace": ["…"],
    ///   "tasks": [{"id": 7, "name": null, "parent": 1, "waits_for": "lock", "waited_ms": 250,
    ///     "pinned_by": null, "spawned_at": "src/main.rs:9", "address": "0x55d0c0de",
    ///     "waits_on": "task 8", "blocked_in": null}]}],
    ///  "threads": [{"id": 4711, "name": "server", "blocked_in": "poll", "backtrace": ["…"]}],
    ///  "deadlocks": [[{"task": 7, "thread": null, "waits_for": "a mutex that task 8 holds"}, …]],
    ///  "process": 4711}
    /// ```
    pub fn to_json(&self) -> String {
        let task = |task: &&DumpedTask| {
            let waiting = task.waiting.as_ref();
            format!(
                r#"{{"id":{},"name":{},"parent":{},"waits_for":{},"waited_ms":{},"pinned_by":{},"spawned_at":{},"address":{},"waits_on":{},"blocked_in":{}}}"#,
                task.info.id(),
                or_null(task.info.name().map(quote)),
                or_null(task.info.parent()),
                or_null(waiting.map(|waiting| quote(&waiting.reason))),
                or_null(waiting.map(|waiting| waiting.time.as_millis())),
                or_null(task.pinned_by.map(quote)),
                or_null(task.spawned_at.as_deref().map(quote)),
                or_null(waiting.and_then(|it| it.address).map(|it| format!(r#""{it:#x}""#))),
                or_null(waiting.and_then(|it| it.waits_on.as_deref()).map(quote)),
                or_null(task.blocked_in.as_deref().map(quote)),
            )
        };
        let group = |tasks: &Vec<&DumpedTask>| {
            format!(
                r#"{{"dispatcher":{},"state":"{}","backtrace":{},"tasks":{}}}"#,
                quote(&tasks[0].dispatcher),
                tasks[0].state(),
                array(&tasks[0].backtrace, |frame| quote(frame)),
                array(tasks, task),
            )
        };
        let thread = |thread: &DumpedThread| {
            format!(
                r#"{{"id":{},"name":{},"blocked_in":{},"backtrace":{}}}"#,
                thread.id,
                quote(&thread.name),
                or_null(thread.blocked_in.as_deref().map(quote)),
                array(&thread.backtrace, |frame| quote(frame)),
            )
        };
        let member = |member: &Deadlocked| {
            format!(
                r#"{{"task":{},"thread":{},"waits_for":{}}}"#,
                or_null(member.task.as_ref().map(|task| task.id())),
                or_null(member.thread),
                quote(&member.waits_for),
            )
        };
        format!(
            r#"{{"not_started":{},"groups":{},"threads":{},"deadlocks":{},"process":{}}}"#,
            self.not_started,
            array(&self.groups(), group),
            array(&self.threads, thread),
            array(&self.deadlocks(), |deadlock| array(&deadlock.members, member)),
            self.process,
        )
    }
}

/// The items with the same key, in the order of the first of each.
fn group_by<'a, T, K: std::hash::Hash + Eq>(
    items: impl IntoIterator<Item = &'a T>,
    key: impl Fn(&'a T) -> K,
) -> Vec<Vec<&'a T>> {
    let (mut groups, mut places) = (Vec::<Vec<_>>::new(), HashMap::new());
    for item in items {
        let place = *places.entry(key(item)).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(item);
    }
    groups
}

fn or_null(value: Option<impl fmt::Display>) -> String {
    value.map_or("null".into(), |value| value.to_string())
}

fn array<T>(items: &[T], render: impl Fn(&T) -> String) -> String {
    format!("[{}]", items.iter().map(render).collect::<Vec<_>>().join(","))
}

/// Writes a line for each of the first few members of a group, and then their stack.
fn write_group<T>(
    f: &mut fmt::Formatter<'_>,
    members: &[T],
    line: impl Fn(&T) -> String,
    backtrace: &[String],
) -> fmt::Result {
    for member in members.iter().take(NAMED_IN_GROUP) {
        writeln!(f, "  {}", line(member))?;
    }
    if members.len() > NAMED_IN_GROUP {
        writeln!(f, "  and {} more", members.len() - NAMED_IN_GROUP)?;
    }
    backtrace.iter().try_for_each(|frame| writeln!(f, "      {}", one_line(frame)))
}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "fibreloom: deadlock")?;
        self.members.iter().try_for_each(|member| writeln!(f, "  {}", one_line(member)))
    }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for deadlock in self.deadlocks() {
            writeln!(f, "{deadlock}")?;
        }
        let (started, queued, process) = (self.tasks.len(), self.not_started, self.process);
        writeln!(
            f,
            "fibreloom: {started} tasks started, {queued} more queued, in process {process}"
        )?;
        let mut pins = BTreeMap::<_, usize>::new();
        for call in self.tasks.iter().filter_map(|task| task.pinned_by) {
            *pins.entry(call).or_default() += 1;
        }
        for (call, count) in pins {
            writeln!(f, "{count} pinned by {call}")?;
        }
        for crowd in self.crowds().iter().take(CROWDS_SHOWN) {
            let Some(Waiting { reason, address: Some(address), .. }) = &crowd[0].waiting else {
                continue;
            };
            let ids = Vec::from_iter(
                crowd.iter().take(NAMED_IN_GROUP).map(|it| it.info.id().to_string()),
            );
            let more = if crowd.len() > ids.len() { " and more" } else { "" };
            writeln!(
                f,
                "{} wait for the {reason} at {address:#x}: tasks {}{more}",
                crowd.len(),
                ids.join(", ")
            )?;
        }
        for group in self.groups() {
            let first = group[0];
            writeln!(f, "\n{} {} on {}", group.len(), first.state(), one_line(&first.dispatcher))?;
            write_group(f, &group, |task| task.summary(), &first.backtrace)?;
            if let Some(origin) = &first.spawned_at {
                writeln!(f, "      spawned at {}", one_line(origin))?;
            }
        }
        for group in group_by(&self.threads, |thread| Arc::as_ptr(&thread.backtrace).addr()) {
            writeln!(
                f,
                "\n{} OS {}",
                group.len(),
                if group.len() == 1 { "thread" } else { "threads" }
            )?;
            let line = |thread: &&DumpedThread| {
                let role = if thread.id == process { " (main)" } else { "" };
                let call = thread.blocked_in.as_ref().map_or(String::new(), |it| format!(": {it}"));
                one_line(format_args!("thread {} '{}'{role}{call}", thread.id, thread.name))
            };
            write_group(f, &group, line, &group[0].backtrace)?;
        }
        Ok(())
    }
}
