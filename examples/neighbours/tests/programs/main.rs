//! Small programs of the kind that a reader of the manual writes first, with `anyhow` and with `io::Error`.

mod backoff;
mod crawler;
mod first_lines;
mod mirrors;
mod pipeline;
mod watcher;
