//! A program that a test watches from outside while it runs.

use crate::support::Scratch;
use std::io::{BufRead, BufReader, PipeReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

/// Dropping it ends the program, with any workers that it has forked.
pub struct Service {
    child: Child,
    output: BufReader<PipeReader>,
}

impl Service {
    pub fn start(mut command: Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        command.stdin(Stdio::piped()).stdout(writer.try_clone().unwrap()).stderr(writer);
        let child = command.process_group(0).spawn().unwrap();
        Self { child, output: BufReader::new(reader) }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its output and its errors, up to the end of the first line that has `text`.
    pub fn read_through(&mut self, text: &str) -> String {
        let mut all = String::new();
        loop {
            let start = all.len();
            assert!(self.output.read_line(&mut all).unwrap() > 0, "no {text:?} in: {all}");
            if all[start..].contains(text) {
                return all;
            }
        }
    }

    pub fn send_line(&mut self) {
        self.child.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
    }

    /// Closes its input, and waits for its end.
    pub fn finish(&mut self) -> (ExitStatus, String) {
        self.child.stdin = None;
        let rest = std::io::read_to_string(&mut self.output).unwrap();
        (self.child.wait().unwrap(), rest)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            send_signal(-(self.id() as i32), libc::SIGKILL);
            self.child.wait().unwrap();
        }
    }
}

pub fn send_signal(process: i32, signal: i32) {
    // SAFETY: it touches no memory.
    assert_eq!(unsafe { libc::kill(process, signal) }, 0);
}

/// Builds `tests/fixtures/bank.c`.
pub fn bank(flags: &[&str]) -> Scratch {
    let program = Scratch::new();
    let mut cc = Command::new("cc");
    cc.arg("tests/fixtures/bank.c").args(flags).arg("-o").arg(&program.0);
    assert!(cc.status().unwrap().success());
    program
}

/// The file and number of the line that has this comment.
pub fn line_in_bank(comment: &str) -> String {
    let mut lines = include_str!("../../fixtures/bank.c").lines();
    format!("bank.c:{}", lines.position(|line| line.contains(comment)).unwrap() + 1)
}
