//! The command line, and the environment that the program gets.

use super::preloaded;
use super::program::{self, Failure, Obstacle};
use std::ffi::{CString, OsString, c_char, c_int};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::{env, io};

const HELP: &str = "\
Runs a program with each thread that it starts as a virtual thread. If that cannot be done, as for a
static program, it says why and runs the program on OS threads.

Usage: fibreloom-run [OPTIONS] [--] PROGRAM [ARGUMENTS]

Options:
  --stats           On exit, print how many threads ran on how many OS threads, and how many were pinned
  --dump-on SIGNAL  Print every thread's stack on this signal: QUIT, USR1, USR2 or a number
  --gdb-script      Print the script that adds `info tasks` and `task all bt` to gdb
  -h, --help        Print this
  -V, --version     Print the version

The program's children are run so too, and --stats and --dump-on follow it into the workers that it forks.
The FIBRELOOM_* variables apply, such as FIBRELOOM_CARRIERS, and FIBRELOOM_TRACE=FILE for a timeline.
Exit status: the program's, or 125 for a mistake here, 126 if it cannot be run, and 127 if it is not found.";

/// The path of the dynamic loader, with a final zero. The linker names none in a shared library.
#[used]
#[unsafe(link_section = ".interp")]
static LOADER: [u8; LOADER_PATH.len()] = *LOADER_PATH.first_chunk().unwrap();
const LOADER_PATH: &[u8] = concat!(env!("FIBRELOOM_LOADER"), "\0").as_bytes();

fn mistake(problem: impl std::fmt::Display) -> Failure {
    Failure(125, format!("{problem}; see --help"))
}

fn signal_number(name: &str) -> Option<c_int> {
    match name.trim_start_matches("SIG") {
        "QUIT" => Some(libc::SIGQUIT),
        "USR1" => Some(libc::SIGUSR1),
        "USR2" => Some(libc::SIGUSR2),
        number => number.parse().ok().filter(|number| (1..=64).contains(number)),
    }
}

/// The loader splits its list at spaces and colons, and knows no way to escape them.
fn preload_list() -> Result<OsString, Failure> {
    let own: PathBuf =
        env::current_exe().map_err(|error| Failure(125, format!("cannot find itself: {error}")))?;
    if own.as_os_str().as_bytes().iter().any(|byte| b" :".contains(byte)) {
        return preloaded::link_to(&own).map(PathBuf::into_os_string).map(with_others).map_err(
            |error| {
                Failure(
                    125,
                    format!(
                        "cannot be preloaded from {}, whose name has a space or a colon: {error}",
                        own.display()
                    ),
                )
            },
        );
    }
    Ok(with_others(own.into()))
}

fn with_others(mut list: OsString) -> OsString {
    if let Some(others) = env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
        list.extend([":".into(), others]);
    }
    list
}

fn launch() -> Result<(), Failure> {
    let mut arguments = env::args_os().skip(1).peekable();
    let mut variables =
        vec![("FIBRELOOM_THREADS", "virtual".into()), ("LD_PRELOAD", preload_list()?)];
    while let Some(option) = arguments.next_if(|argument| argument.as_bytes().starts_with(b"-")) {
        let for_this_process = |value| OsString::from(format!("{} {value}", std::process::id()));
        match option.to_str().unwrap_or_default() {
            "--" => break,
            "-h" | "--help" => {
                println!("{HELP}");
                return Ok(());
            }
            "-V" | "--version" => {
                println!("fibreloom-run {}", env!("CARGO_PKG_VERSION"));
                return Ok(());
            }
            "--gdb-script" => {
                let written = io::Write::write_all(&mut io::stdout(), include_bytes!("gdb.py"));
                return written
                    .map_err(|error| Failure(125, format!("cannot print the script: {error}")));
            }
            "--stats" => variables.push((preloaded::STATS, for_this_process(1))),
            "--dump-on" => {
                let signal = arguments.next().and_then(|name| signal_number(name.to_str()?));
                variables.push((
                    preloaded::DUMP_ON,
                    for_this_process(signal.ok_or_else(|| mistake("--dump-on needs a signal"))?),
                ));
            }
            _ => return Err(mistake(format_args!("there is no option {}", option.display()))),
        }
    }
    let arguments = Vec::from_iter(arguments);
    let path = program::find(arguments.first().ok_or_else(|| mistake("no program is given"))?)?;
    if let Some(obstacle) = Obstacle::of(&path) {
        eprintln!(
            "fibreloom-run: {} {}, so its threads are OS threads",
            path.display(),
            obstacle.describe()
        );
        if obstacle.trips_over_launcher() {
            variables.clear();
        }
    }
    let c_string =
        |text: OsString| CString::new(text.into_vec()).expect("it has come from a C string");
    let (c_path, arguments) =
        (c_string(path.clone().into()), Vec::from_iter(arguments.into_iter().map(c_string)));
    let list = Vec::from_iter(
        arguments.iter().map(|argument| argument.as_ptr()).chain([std::ptr::null()]),
    );
    // SAFETY: the process has one thread, and the list is of strings and ends in a null.
    unsafe {
        for (name, value) in variables {
            env::set_var(name, value);
        }
        libc::execvp(c_path.as_ptr(), list.as_ptr());
    }
    Err(Failure(126, format!("cannot run {}: {}", path.display(), io::Error::last_os_error())))
}

#[unsafe(no_mangle)]
extern "C" fn main(_: c_int, _: *const *const c_char) -> c_int {
    let Err(Failure(status, problem)) = launch() else { return 0 };
    eprintln!("fibreloom-run: {problem}");
    status
}
