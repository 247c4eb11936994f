//! The gdb script, in the real gdb.

use super::deadlocks::CMutex;
use crate::launcher::LAUNCHER;
use crate::launcher::service::{Service, bank, line_in_bank, send_signal};
use crate::support::*;
use fibreloom::{Builder, Dispatchers};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Barrier;
use std::{env, fs};

/// gdb may take long to read a big program's symbols on a busy machine.
const PATIENT: Env = &[("FIBRELOOM_TEST_SECONDS", "120"), TWO_CARRIERS[0]];

/// A folder for the script and the cores, which is removed afterwards.
struct Folder(PathBuf);

impl Folder {
    /// `None` if there is no gdb to test.
    fn new() -> Option<Self> {
        if Command::new("gdb").arg("--version").output().is_err() {
            eprintln!("skipped: gdb is not installed");
            return None;
        }
        let folder = Self(Scratch::new().0.clone());
        fs::create_dir(&folder.0).unwrap();
        let script = Command::new(LAUNCHER).arg("--gdb-script").output().unwrap().stdout;
        fs::write(folder.0.join("tasks.py"), script).unwrap();
        Some(folder)
    }

    fn gdb(&self, target: [&OsStr; 2], commands: &[&str]) -> String {
        let mut gdb = Command::new("timeout");
        gdb.args(["100", "gdb", "-nx", "-batch", "-x", "tasks.py"])
            .args(target)
            .current_dir(&self.0);
        let output = gdb.args(commands.iter().flat_map(|it| ["-ex", it])).output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
    }

    fn attach(&self, process: u32, commands: &[&str]) -> String {
        self.gdb(["-p".as_ref(), process.to_string().as_ref()], commands)
    }

    fn open(&self, program: &Path, core: &str, commands: &[&str]) -> String {
        self.gdb([program.as_ref(), core.as_ref()], commands)
    }

    /// Starts the bank under the launcher, and waits until its two tasks are deadlocked.
    fn deadlock(&self, program: &Scratch, others: usize) -> Service {
        let mut command = Command::new("sh");
        // Small stacks keep the cores small.
        let script = r#"ulimit -s 256; ulimit -c "$(ulimit -Hc)"; exec "$@""#;
        command.args(["-c", script, "sh", LAUNCHER, "--dump-on", "USR2"]).arg(&program.0);
        command.args(["deadlock", &others.to_string()]).current_dir(&self.0);
        let mut service = Service::start(command);
        service.read_through("ready");
        loop {
            send_signal(service.id() as i32, libc::SIGUSR2);
            let dump = service.read_through("(main)");
            if dump.contains("fibreloom: deadlock") && dump.contains(&format!("{others} blocked")) {
                return service;
            }
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).unwrap();
    }
}

const LOOK: [&str; 3] = ["info tasks", "task all bt", "task 2 print amount"];

#[track_caller]
fn assert_shows_the_deadlock(text: &str) {
    let place = line_in_bank("deadlocks here");
    let has = |words: &[&str]| text.lines().any(|line| words.iter().all(|it| line.contains(it)));
    for (id, other) in [(1, 2), (2, 1)] {
        assert!(
            has(&["blocked", &format!("held by task {other}"), "transfer at", &place]),
            "{text}"
        );
        assert!(has(&["#", &format!("transfer (argument={:#x})", id - 1), &place]), "{text}");
    }
    assert!(text.contains("$1 = 701"), "{text}");
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn gdb_finds_a_deadlock_in_a_live_process_a_gcore_and_the_kernels_core() {
    isolated(PATIENT, || {
        let (Some(folder), program) = (Folder::new(), bank(&["-g"])) else { return };
        let mut service = folder.deadlock(&program, 3);
        assert_shows_the_deadlock(&folder.attach(service.id(), &LOOK));

        let mut gcore = Command::new("gcore");
        gcore.args(["-o", "saved", &service.id().to_string()]).current_dir(&folder.0);
        assert!(gcore.output().unwrap().status.success());
        assert_shows_the_deadlock(&folder.open(
            &program.0,
            &format!("saved.{}", service.id()),
            &LOOK,
        ));

        service.send_line();
        service.finish();
        let mut names = fs::read_dir(&folder.0)
            .unwrap()
            .map(|it| it.unwrap().file_name().into_string().unwrap());
        let Some(core) = names.find(|name| name.starts_with("core")) else {
            return eprintln!(
                "skipped the kernel's core: kernel.core_pattern or `ulimit -Hc` forbids one here"
            );
        };
        let text = folder.open(&program.0, &core, &LOOK);
        assert_shows_the_deadlock(&text);
        let is_crashed = |line: &str| {
            line.contains("running on") && line.ends_with(&line_in_bank("crashes here"))
        };
        assert!(text.lines().any(is_crashed), "{text}");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn gdb_lists_ten_thousand_tasks_in_ten_seconds_and_saves_all_their_stacks() {
    isolated(PATIENT, || {
        let (Some(folder), program) = (Folder::new(), bank(&["-g"])) else { return };
        let service = folder.deadlock(&program, 10_000);
        let start = "python import time; start = time.process_time()";
        let stop = "python print('seconds:', time.process_time() - start)";
        let text = folder.attach(service.id(), &[start, "info tasks", stop]);
        assert_eq!(text.lines().filter(|line| line.contains("idle at")).count(), 10_000);
        let seconds = text.lines().find_map(|line| line.strip_prefix("seconds: ")).unwrap();
        println!("`info tasks` took {seconds} s of CPU time");
        assert!(seconds.parse::<f64>().unwrap() < 10.0);

        let service = folder.deadlock(&program, 1200);
        folder.attach(service.id(), &["gcore-tasks saved"]);
        let text = folder.open(&program.0, "saved", &["info tasks"]);
        assert_eq!(text.lines().filter(|line| line.contains("idle at")).count(), 1200, "{text}");
    });
}

#[inline(never)]
fn take_both(first: usize) {
    static LOCKS: [CMutex; 2] = [const { CMutex::new() }; _];
    static BOTH_HOLD_ONE: Barrier = Barrier::new(2);
    LOCKS[first].lock();
    BOTH_HOLD_ONE.wait();
    LOCKS[1 - first].lock();
    unreachable!("the other task holds it");
}
const LINE_OF_SECOND_LOCK: u32 = line!() - 3;

#[test]
#[cfg_attr(emulated, ignore = "it runs the host's programs")]
fn gdb_finds_the_tasks_of_a_program_that_links_the_crate() {
    const IS_DEBUGGED: &str = "FIBRELOOM_TEST_IS_DEBUGGED";
    if env::var_os(IS_DEBUGGED).is_some() {
        let (on, confined) =
            (Dispatchers::virtual_threads(), || fibreloom::run_blocking(|| take_both(1)));
        Builder::new().name("odd\n\x1bname").spawn(&on, || take_both(0));
        Builder::new().name("host").spawn(&on, confined);
        until(|| fibreloom::diagnostics::dump().deadlocks().len() == 1);
        // SAFETY: it only lets a debugger that is not our parent attach.
        unsafe { libc::prctl(libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY) };
        println!("ready");
        std::io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }
    isolated(PATIENT, || {
        let (Some(folder), program) = (Folder::new(), env::args_os().next().unwrap()) else {
            return;
        };
        let mut command = Command::new(&program);
        command.args(env::args_os().skip(1)).env(IS_DEBUGGED, "1");
        let mut service = Service::start(command);
        service.read_through("ready");
        let text =
            folder.attach(service.id(), &["info tasks", "task 1 bt", "task 2 bt", "task 9 bt"]);
        // An optimised build of the tests has no debug information.
        let place = if cfg!(debug_assertions) {
            format!("{}:{LINE_OF_SECOND_LOCK}", file!())
        } else {
            "()".into()
        };
        let frames =
            text.lines().filter(|line| line.contains("take_both") && line.ends_with(&place));
        assert!(frames.count() >= 2 && text.contains("blocked with task 2"), "{text}");
        assert!(text.contains(r"1 'odd\n\x1bname'") && text.contains("No task 9"), "{text}");
    });
}
