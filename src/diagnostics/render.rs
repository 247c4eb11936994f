//! A dump as text and as JSON.

use super::{Dump, DumpedTask};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fmt::{self, Write};
use std::sync::Arc;

/// The text names this many of a group's tasks: those that have waited longest.
const NAMED_IN_GROUP: usize = 5;

impl DumpedTask {
    fn state(&self) -> &'static str {
        match &self.waiting {
            Some(waiting) if waiting.is_blocked => "blocked",
            Some(_) => "suspended",
            None if self.is_ready => "ready",
            None => "running",
        }
    }

    fn backtrace(&self) -> &[String] {
        self.waiting.as_ref().map_or(&[], |waiting| &waiting.backtrace)
    }
}

impl Dump {
    /// Tasks with the same dispatcher, state and stack. The longest waits come first.
    fn groups(&self) -> Vec<Vec<&DumpedTask>> {
        let mut by_age: Vec<&DumpedTask> = self.tasks.iter().collect();
        by_age.sort_by_key(|task| Reverse(task.waiting.as_ref().map(|waiting| waiting.time)));
        let (mut groups, mut places) = (Vec::<Vec<_>>::new(), HashMap::new());
        for task in by_age {
            let stack = task.waiting.as_ref().map(|waiting| Arc::as_ptr(&waiting.backtrace).addr());
            let place =
                *places.entry((&task.dispatcher, task.state(), stack)).or_insert(groups.len());
            groups.resize_with(groups.len().max(place + 1), Vec::new);
            groups[place].push(task);
        }
        groups
    }

    /// The dump as one JSON object, with every task listed in its group.
    ///
    /// ```text
    /// {"not_started": 0, "groups": [{"dispatcher": "…", "state": "blocked", "backtrace": ["…"],
    ///   "tasks": [{"id": 7, "name": null, "parent": 1, "waits_for": "sleep", "waited_ms": 250,
    ///     "pinned_by": null}]}]}
    /// ```
    pub fn to_json(&self) -> String {
        let or_null = |value: Option<String>| value.unwrap_or_else(|| "null".into());
        let task = |task: &&DumpedTask| {
            format!(
                r#"{{"id":{},"name":{},"parent":{},"waits_for":{},"waited_ms":{},"pinned_by":{}}}"#,
                task.info.id(),
                or_null(task.info.name().map(quote)),
                or_null(task.info.parent().map(|parent| parent.to_string())),
                or_null(task.waiting.as_ref().map(|waiting| quote(&waiting.reason))),
                or_null(task.waiting.as_ref().map(|waiting| waiting.time.as_millis().to_string())),
                or_null(task.pinned_by.map(quote)),
            )
        };
        let group = |tasks: &Vec<&DumpedTask>| {
            format!(
                r#"{{"dispatcher":{},"state":"{}","backtrace":{},"tasks":{}}}"#,
                quote(&tasks[0].dispatcher),
                tasks[0].state(),
                array(tasks[0].backtrace(), |frame| quote(frame)),
                array(tasks, task),
            )
        };
        format!(
            r#"{{"not_started":{},"groups":{}}}"#,
            self.not_started,
            array(&self.groups(), group)
        )
    }
}

fn array<T>(items: &[T], render: impl Fn(&T) -> String) -> String {
    format!("[{}]", items.iter().map(render).collect::<Vec<_>>().join(","))
}

fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        let _ = match character {
            '"' | '\\' => write!(quoted, "\\{character}"),
            ..' ' => write!(quoted, "\\u{:04x}", u32::from(character)),
            _ => quoted.write_char(character),
        };
    }
    quoted + "\""
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "fibreloom: {} tasks started, {} more queued",
            self.tasks.len(),
            self.not_started
        )?;
        let mut pins = BTreeMap::<_, usize>::new();
        for call in self.tasks.iter().filter_map(|task| task.pinned_by) {
            *pins.entry(call).or_default() += 1;
        }
        for (call, count) in pins {
            writeln!(f, "{count} pinned by {call}")?;
        }
        for group in self.groups() {
            writeln!(f, "\n{} {} on {}", group.len(), group[0].state(), group[0].dispatcher)?;
            for task in group.iter().take(NAMED_IN_GROUP) {
                write!(f, "  {}", task.info)?;
                if let Some(parent) = task.info.parent() {
                    write!(f, ", child of {parent}")?;
                }
                if let Some(call) = task.pinned_by {
                    write!(f, ", pinned by {call}")?;
                }
                match &task.waiting {
                    Some(waiting) => writeln!(f, ": {} for {:.1?}", waiting.reason, waiting.time)?,
                    None => writeln!(f)?,
                }
            }
            if group.len() > NAMED_IN_GROUP {
                writeln!(f, "  and {} more", group.len() - NAMED_IN_GROUP)?;
            }
            group[0].backtrace().iter().try_for_each(|frame| writeln!(f, "      {frame}"))?;
        }
        Ok(())
    }
}
