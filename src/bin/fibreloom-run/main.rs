//! Runs a program with its threads made virtual.
//!
//! `cargo install` installs only programs, so this one is linked as a shared library with an entry
//! point, and preloads itself. Nothing is unpacked. It has no `main` of `std`'s, which would change
//! `SIGPIPE` for the program.

#![cfg_attr(fibres, no_main)]

#[cfg(fibres)]
mod dump_on;
#[cfg(fibres)]
mod launch;
#[cfg(fibres)]
mod liburing;
#[cfg(fibres)]
mod malloc_options;
#[cfg(fibres)]
mod next;
#[cfg(fibres)]
mod preloaded;
#[cfg(fibres)]
mod program;
#[cfg(all(fibres, target_arch = "x86_64"))]
mod static_tls;
#[cfg(fibres)]
mod stats;

#[cfg(not(fibres))]
fn main() -> std::process::ExitCode {
    eprintln!(
        "fibreloom-run: threads can be made virtual only on Linux with a dynamically linked glibc, on x86-64 or aarch64"
    );
    std::process::ExitCode::from(125)
}
