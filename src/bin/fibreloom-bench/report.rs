//! Results, as text and as JSON, and progress on a terminal.

use serde::{Serialize, Serializer};
use serde_json::Value;
use std::fmt;
use std::io::{self, IsTerminal, Write};

/// A measurement or a label, under a key that ends in its unit.
pub struct Cell {
    key: &'static str,
    text: String,
    value: Value,
}

pub fn label(key: &'static str, text: impl fmt::Display) -> Cell {
    Cell { key, text: text.to_string(), value: text.to_string().into() }
}

pub fn backend() -> Cell {
    label("backend", fibreloom::backend())
}

pub fn count(key: &'static str, count: impl Into<Option<usize>>) -> Cell {
    figure(key, count.into().map(|count| count as f64), 0)
}

/// One that the platform does not tell is a dash, and null in JSON.
pub fn figure(key: &'static str, value: impl Into<Option<f64>>, decimals: usize) -> Cell {
    let text = value.into().map_or("-".into(), |value| format!("{value:.decimals$}"));
    Cell { key, value: text.parse().unwrap_or_default(), text }
}

impl Cell {
    fn heading(&self) -> String {
        let units = [
            ("_seconds", " (s)"),
            ("_nanos", " (ns)"),
            ("_mib", " (MiB)"),
            ("_kib", " (KiB)"),
            ("cpu", "CPU"),
            ("os_", "OS "),
        ];
        units
            .iter()
            .fold(self.key.to_owned(), |key, (from, to)| key.replace(from, to))
            .replace('_', " ")
    }
}

/// Cells as a JSON object, in their order.
struct Object<'a>(&'a [Cell]);

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|cell| (cell.key, &cell.value)))
    }
}

pub enum Table {
    Record(Vec<Cell>),
    Rows(Vec<Vec<Cell>>),
}

impl Table {
    pub fn print(&self, json: bool) -> io::Result<()> {
        let lines: Vec<Vec<String>> = match self {
            Self::Record(cells) if json => vec![vec![serde_json::to_string(&Object(cells))?]],
            Self::Rows(rows) if json => {
                let objects = Vec::from_iter(rows.iter().map(|row| Object(row)));
                vec![vec![serde_json::to_string(&objects)?]]
            }
            Self::Record(cells) => {
                cells.iter().map(|cell| vec![cell.heading(), cell.text.clone()]).collect()
            }
            Self::Rows(rows) => std::iter::once(rows[0].iter().map(Cell::heading).collect())
                .chain(rows.iter().map(|row| row.iter().map(|cell| cell.text.clone()).collect()))
                .collect(),
        };
        let width = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
        let mut out = io::stdout().lock();
        for line in &lines {
            let pad = if line.len() > 1 { width(0) } else { 0 };
            write!(out, "{:pad$}", line[0])?;
            (1..line.len())
                .try_for_each(|column| write!(out, "  {:>1$}", line[column], width(column)))?;
            writeln!(out)?;
        }
        Ok(())
    }
}

/// Says what is running, on standard error. A terminal shows only the latest.
pub fn progress(message: fmt::Arguments<'_>) {
    if io::stderr().is_terminal() {
        eprint!("\r\x1b[K{message}");
    } else if message.as_str() != Some("") {
        eprintln!("{message}");
    }
}
