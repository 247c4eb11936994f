//! A trace in the JSON form of Chrome's Trace Event Format, which Perfetto opens.
//!
//! The format has tracks for the threads of processes. One such process holds a track for each
//! task, and another holds the OS threads that ran them.

use super::capture::Trace;
use crate::diagnostics::{symbols::Symbols, text::quote};
use crate::scheduler::Party;
use crate::scheduler::recording::{Cause, Spent, Turn};
use crate::sys::moment::Moment;
use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::io::{self, BufWriter, Write};
use std::num::NonZero;

const TASKS: u32 = 1;
const THREADS: u32 = 2;

/// Nanoseconds, written as the microseconds that the format wants.
struct Micros(u64);

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0 / 1000, self.0 % 1000)
    }
}

struct Writer<'a, W: Write> {
    trace: &'a Trace,
    out: BufWriter<W>,
    /// Each task's track and name. Ids are not tracks, since viewers take only 31 bits of those.
    tracks: HashMap<NonZero<u64>, (usize, String)>,
    flows: u64,
}

impl Trace {
    /// Writes the timeline as JSON in Chrome's trace format, which Perfetto opens.
    ///
    /// Each task has a track. Its slices are `running`, `ready` while it waits for a thread, the
    /// name of a limit while it waits for a slot, and the reason for any other wait. Arrows lead
    /// from each task that woke or spawned another.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_json(&self, out: impl Write) -> io::Result<()> {
        let out = BufWriter::with_capacity(1 << 16, out);
        let mut writer = Writer { trace: self, out, tracks: HashMap::new(), flows: 0 };
        write!(
            writer.out,
            r#"{{"displayTimeUnit":"ns","otherData":{{"process":{},"dropped_earlier_turns":{}}},"traceEvents":["#,
            std::process::id(),
            self.has_dropped_turns,
        )?;
        writer.name_tracks()?;
        for turn in &self.turns {
            writer.write_turn(turn)?;
        }
        writeln!(writer.out, "]}}")?;
        writer.out.flush()
    }
}

impl<W: Write> Writer<'_, W> {
    fn name_tracks(&mut self) -> io::Result<()> {
        for (separator, process, name) in [("", TASKS, "tasks"), (",", THREADS, "OS threads")] {
            write!(
                self.out,
                "{separator}\n{{\"ph\":\"M\",\"name\":\"process_name\",\"pid\":{process},\"args\":{{\"name\":\"{name}\"}}}}"
            )?;
        }
        let (mut symbols, mut threads) = (Symbols::new(), BTreeSet::new());
        for turn in &self.trace.turns {
            if turn.thread != 0 && threads.insert(turn.thread) {
                self.name_track(THREADS, turn.thread as usize, &format!("thread {}", turn.thread))?;
            }
            if !self.tracks.contains_key(&turn.task) {
                let identity = self.trace.tasks.get(&turn.task);
                let name = identity.map_or(format!("task {}", turn.task), ToString::to_string);
                // A track with the number of its process would be taken for a main thread.
                let track = self.tracks.len() + THREADS as usize + 1;
                match identity.and_then(|identity| symbols.origin(identity.origin)) {
                    Some(origin) => self.name_track(TASKS, track, &format!("{name}, {origin}"))?,
                    None => self.name_track(TASKS, track, &name)?,
                }
                self.tracks.insert(turn.task, (track, name));
            }
        }
        Ok(())
    }

    fn name_track(&mut self, process: u32, track: usize, name: &str) -> io::Result<()> {
        self.event(
            process,
            track,
            format_args!(r#""ph":"M","name":"thread_name","args":{{"name":{}}}"#, quote(name)),
        )
    }

    fn event(&mut self, process: u32, track: usize, rest: fmt::Arguments<'_>) -> io::Result<()> {
        write!(self.out, ",\n{{\"pid\":{process},\"tid\":{track},{rest}}}")
    }

    /// The part of a span that the timeline covers, in nanoseconds from its start.
    fn clip(&self, from: Moment, to: Moment) -> Option<(u64, u64)> {
        let (from, to) = (from.max(self.trace.start), to.min(self.trace.end));
        (from < to).then(|| (from.0 - self.trace.start.0, to.0 - self.trace.start.0))
    }

    fn slice(
        &mut self,
        (process, track): (u32, usize),
        (from, to): (u64, u64),
        category: &str,
        name: &str,
        arguments: &str,
    ) -> io::Result<()> {
        let (start, length, name) = (Micros(from), Micros(to - from), quote(name));
        self.event(
            process,
            track,
            format_args!(r#""ph":"X","cat":"{category}","name":{name},"ts":{start},"dur":{length},"args":{{{arguments}}}"#),
        )
    }

    fn party(&self, party: Party) -> String {
        match party {
            Party::Task(id) => self.tracks.get(&id).map_or(format!("task {id}"), |it| it.1.clone()),
            Party::Thread(id) => format!("thread {id}"),
        }
    }

    /// What has made the task ready, as an argument of its slice.
    fn cause(&self, cause: Cause) -> Option<String> {
        let (key, value) = match cause {
            Cause::Unknown | Cause::Spawn(None) => return None,
            Cause::Spawn(Some(party)) => ("spawned_by", self.party(party)),
            Cause::Wake(party) => ("woken_by", self.party(party)),
            Cause::Timer => ("woken_by", "a timer".into()),
            Cause::Descriptor => ("woken_by", "a descriptor".into()),
            Cause::Yield => ("after", "a yield".into()),
            Cause::Preemption => ("after", "a preemption".into()),
            Cause::Move => ("after", "a move".into()),
        };
        Some(format!(r#""{key}":{}"#, quote(&value)))
    }

    fn write_turn(&mut self, turn: &Turn) -> io::Result<()> {
        let (track, task_name) = self.tracks[&turn.task].clone();
        let cause = self.cause(turn.cause);
        for (spent, from, to) in turn.waits() {
            let Some(span) = self.clip(from, to) else { continue };
            let (category, name) = match (spent, turn.reason) {
                (Spent::Waiting(_), Some(reason)) => ("wait", reason.to_string()),
                (Spent::AtLimit(limit), _) => ("limit", format!("limit {}", limit.name())),
                _ => ("queue", "ready".into()),
            };
            let has_address = category == "wait" && turn.address != 0;
            let address = has_address.then(|| format!(r#""address":"{:#x}""#, turn.address));
            let arguments = Vec::from_iter(address.into_iter().chain(cause.clone()));
            self.slice((TASKS, track), span, category, &name, &arguments.join(","))?;
        }
        let Some(span) = self.clip(turn.began, turn.ended) else { return Ok(()) };
        if turn.thread == 0 {
            self.slice((TASKS, track), span, "turn", "running", "")?;
        } else {
            self.slice(
                (TASKS, track),
                span,
                "turn",
                "running",
                &format!(r#""thread":{}"#, turn.thread),
            )?;
            self.slice((THREADS, turn.thread as usize), span, "thread", &task_name, "")?;
        }
        self.write_arrow(turn, track, span.0).unwrap_or(Ok(()))
    }

    /// Draws an arrow from the turn that has made this one ready, if the timeline has that.
    fn write_arrow(&mut self, turn: &Turn, track: usize, began: u64) -> Option<io::Result<()>> {
        let (Cause::Wake(Party::Task(waker)) | Cause::Spawn(Some(Party::Task(waker)))) = turn.cause
        else {
            return None;
        };
        let turns = &self.trace.turns;
        let later = turns.partition_point(|it| (it.task, it.began) <= (waker, turn.ready));
        let source = turns[..later].last().filter(|source| source.task == waker)?;
        // An arrow must start inside a slice, and a joiner is woken just after the last turn ends.
        let (_, sent) = self.clip(source.began, source.ended.min(turn.ready))?;
        self.flows += 1;
        let common = format!(r#""cat":"wake","name":"wake","id":{}"#, self.flows);
        let (from, sent, began) = (self.tracks[&waker].0, Micros(sent - 1), Micros(began));
        Some(self.event(TASKS, from, format_args!(r#""ph":"s",{common},"ts":{sent}"#)).and_then(
            |()| {
                self.event(TASKS, track, format_args!(r#""ph":"f","bp":"e",{common},"ts":{began}"#))
            },
        ))
    }
}
