//! The wait profile as folded stacks, which flame graph tools read.

use super::capture::Trace;
use crate::diagnostics::{symbols::Symbols, text::one_line};
use crate::scheduler::recording::Spent;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

impl Trace {
    /// Writes where the tasks' waiting time went, as folded stacks with the longest first.
    ///
    /// Each line has where the tasks were spawned, their frames from the outermost in, what they
    /// waited for in square brackets, and the microseconds. Once waits come by the hundreds in a
    /// second, the stacks are a sample in which a wait's chance goes with its length.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_wait_profile(&self, out: impl Write) -> io::Result<()> {
        let (mut symbols, mut totals) = (Symbols::new(), BTreeMap::<String, u64>::new());
        for (site, nanos) in &self.profile {
            let mut frames =
                Vec::from_iter(symbols.origin(site.origin).map(|it| format!("spawned at {it}")));
            frames
                .extend(symbols.backtrace(site.stack.addresses()).iter().rev().map(|it| it.text()));
            frames.push(match site.spent {
                Spent::Waiting(reason) => format!("[{reason}]"),
                Spent::AtLimit(limit) => format!("[limit {}]", limit.name()),
                Spent::Ready => "[ready]".into(),
            });
            let frames =
                Vec::from_iter(frames.iter().map(|frame| one_line(frame).replace(';', ",")));
            *totals.entry(frames.join(";")).or_default() += nanos;
        }
        let mut lines =
            Vec::from_iter(totals.into_iter().map(|(line, nanos)| (line, nanos / 1000)));
        lines.sort_by_key(|&(_, micros)| Reverse(micros));
        let mut out = BufWriter::new(out);
        for (line, micros) in lines.into_iter().filter(|&(_, micros)| micros > 0) {
            writeln!(out, "{line} {micros}")?;
        }
        out.flush()
    }
}
