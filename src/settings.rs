//! Process-wide settings, from code and from the environment.

use crate::start_error::{StartError, StartErrorKind};
use std::sync::OnceLock;
use std::time::Duration;
use std::{env, fmt};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// Smaller stacks are rounded up to this, which holds a backtrace or a TLS handshake.
pub(crate) const MIN_STACK_SIZE: usize = 128 * KIB;
pub(crate) const MAX_STACK_SIZE: usize = GIB.saturating_mul(64);
const MAX_CARRIERS: usize = 4096;

/// What tasks run on. [`backend`](crate::backend) tells which is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Backend {
    /// Each task is a fibre, and they share a few OS threads.
    Fibres,
    /// Each task that has started is an OS thread. It works on every platform, for thousands of
    /// tasks at once.
    Threads,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Fibres { "fibres" } else { "threads" })
    }
}

/// How the guard below each stack is made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Guards {
    /// Guard markers where the kernel has them (Linux 6.13), else userfaultfd where that is
    /// allowed, and else `mprotect`.
    #[default]
    Auto,
    /// A bounded number of `mprotect` guards, moved to whichever tasks run.
    Mprotect,
    /// userfaultfd's write protection (Linux 5.11). Many container profiles refuse it.
    Userfaultfd,
}

/// Settings for the runtime, to [`apply`](Self::apply) before its first use.
///
/// A setting that is not given here comes from its environment variable, or else has its default.
/// "Cores" honours the affinity mask and cgroup quotas.
///
/// ```
/// fibreloom::Settings::new().carriers(2).stack_size(256 * 1024).apply()?;
/// # Ok::<(), fibreloom::StartError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "settings take effect only through `apply`"]
pub struct Settings {
    backend: Option<Backend>,
    carriers: Option<usize>,
    default_parallelism: Option<usize>,
    io_parallelism: Option<usize>,
    max_threads: Option<usize>,
    stack_size: Option<usize>,
    guards: Option<Guards>,
    preemption: Option<Preemption>,
    keep_alive: Option<Duration>,
}

impl Settings {
    /// Settings with nothing given.
    pub fn new() -> Self {
        Self::default()
    }

    /// Insists on a back end. `FIBRELOOM_BACKEND`, which is `auto`, `fibres` or `threads`; by
    /// default fibres where they can be had, and threads elsewhere.
    pub fn backend(self, backend: Backend) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// How many OS threads run virtual threads. `FIBRELOOM_CARRIERS`; by default the cores.
    pub fn carriers(self, count: usize) -> Self {
        Self { carriers: Some(count), ..self }
    }

    /// How many tasks the Default dispatcher runs at once. `FIBRELOOM_DEFAULT_PARALLELISM`; by
    /// default the cores, and at least 2.
    pub fn default_parallelism(self, count: usize) -> Self {
        Self { default_parallelism: Some(count), ..self }
    }

    /// How many tasks the IO dispatcher runs at once. `FIBRELOOM_IO_PARALLELISM`; by default the
    /// cores, and at least 64.
    pub fn io_parallelism(self, count: usize) -> Self {
        Self { io_parallelism: Some(count), ..self }
    }

    /// The most threads in the shared pool, not counting the carriers and the monitor. Further work
    /// queues, except that each dispatcher can always have a few. `FIBRELOOM_MAX_THREADS`; by
    /// default 10,000.
    pub fn max_threads(self, count: usize) -> Self {
        Self { max_threads: Some(count), ..self }
    }

    /// The bytes of stack reserved for each task; less than 128 KiB is rounded up.
    /// `FIBRELOOM_STACK_SIZE`, which accepts `512k`, `2M` and `2 MiB`; by default 1 MiB, or
    /// `RUST_MIN_STACK` if that is more.
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack_size: Some(bytes), ..self }
    }

    /// The kind of stack guard. `FIBRELOOM_GUARDS`, which is `auto`, `userfaultfd` or `mprotect`.
    pub fn guards(self, guards: Guards) -> Self {
        Self { guards: Some(guards), ..self }
    }

    /// Whether a virtual thread that computes for long is stopped to let others run. Without that,
    /// it keeps its OS thread until it waits. `FIBRELOOM_PREEMPTION`, which is `on` or `off`; by
    /// default on.
    pub fn preemption(self, is_on: bool) -> Self {
        let preemption = if is_on { Preemption::On } else { Preemption::Off };
        Self { preemption: Some(preemption), ..self }
    }

    /// How long a pool thread stays idle before it exits. `FIBRELOOM_KEEP_ALIVE_MS`; by default 60
    /// s.
    pub fn keep_alive(self, time: Duration) -> Self {
        Self { keep_alive: Some(time), ..self }
    }

    /// Fills the gaps from the environment and the defaults, and checks every value.
    pub(crate) fn resolve(&self, cores: usize) -> Result<Config, StartError> {
        let count = |given, variable, default, most| {
            let expected = match most {
                usize::MAX => "a whole number of at least 1".to_owned(),
                _ => format!("a whole number from 1 to {most}"),
            };
            let valid = |count: &usize| (1..=most).contains(count);
            Ok(choose(given, variable, &expected, |text| text.parse().ok(), valid)?
                .unwrap_or(default))
        };
        Threads::from_environment()?;
        let any = usize::MAX;
        Ok(Config {
            backend: choose(
                self.backend.map(Some),
                "BACKEND",
                "auto, fibres or threads",
                parse_backend,
                |_| true,
            )?
            .flatten(),
            carriers: count(self.carriers, "CARRIERS", cores, MAX_CARRIERS)?,
            default_parallelism: count(
                self.default_parallelism,
                "DEFAULT_PARALLELISM",
                cores.max(2),
                any,
            )?,
            io_parallelism: count(self.io_parallelism, "IO_PARALLELISM", cores.max(64), any)?,
            max_threads: count(self.max_threads, "MAX_THREADS", 10_000, any)?,
            stack_size: choose(
                self.stack_size,
                "STACK_SIZE",
                "a size above zero and up to 64 GiB, such as 512k, 2M or 2 MiB",
                parse_size,
                |size| (1..=MAX_STACK_SIZE).contains(size),
            )?
            .unwrap_or_else(default_stack_size),
            guards: choose(
                self.guards,
                "GUARDS",
                "auto, userfaultfd or mprotect",
                parse_guards,
                |_| true,
            )?
            .unwrap_or_default(),
            preemption: choose(
                self.preemption,
                "PREEMPTION",
                "on, off or stress",
                parse_preemption,
                |_| true,
            )?
            .unwrap_or(Preemption::On),
            keep_alive: choose(
                self.keep_alive,
                "KEEP_ALIVE_MS",
                "a whole number of milliseconds",
                |text| text.parse().ok().map(Duration::from_millis),
                |_| true,
            )?
            .unwrap_or(Duration::from_secs(60)),
        })
    }
}

/// The value from code, or else from the variable `FIBRELOOM_<name>`. An empty variable is unset.
fn choose<T: fmt::Debug>(
    given: Option<T>,
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
    valid: impl Fn(&T) -> bool,
) -> Result<Option<T>, StartError> {
    let refuse = |what: String, value: &dyn fmt::Debug| {
        StartErrorKind::InvalidSetting.error(format!("{what} must be {expected}, and is {value:?}"))
    };
    match given {
        Some(value) if valid(&value) => Ok(Some(value)),
        Some(value) => Err(refuse(format!("the setting `{}`", name.to_lowercase()), &value)),
        None => {
            let variable = format!("FIBRELOOM_{name}");
            let Some(text) = env::var_os(&variable).filter(|text| !text.is_empty()) else {
                return Ok(None);
            };
            let value = text.to_str().and_then(|text| parse(text.trim())).filter(valid);
            value.map(Some).ok_or_else(|| refuse(variable, &text))
        }
    }
}

/// `std` ignores a `RUST_MIN_STACK` that is not a number, and so do we.
fn default_stack_size() -> usize {
    let least = env::var("RUST_MIN_STACK").ok().and_then(|text| text.parse().ok());
    least.unwrap_or(0).clamp(MIB, MAX_STACK_SIZE)
}

fn parse_size(text: &str) -> Option<usize> {
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let unit = match text[digits..].trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kb" | "kib" => KIB,
        "m" | "mb" | "mib" => MIB,
        "g" | "gb" | "gib" => GIB,
        _ => return None,
    };
    text[..digits].parse::<usize>().ok()?.checked_mul(unit)
}

fn parse_backend(text: &str) -> Option<Option<Backend>> {
    match text.to_ascii_lowercase().as_str() {
        "auto" => Some(None),
        "fibres" | "fibers" => Some(Some(Backend::Fibres)),
        "threads" => Some(Some(Backend::Threads)),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Preemption {
    On,
    Off,
    /// Every task is preempted as often as possible, to find faults.
    Stress,
}

fn parse_preemption(text: &str) -> Option<Preemption> {
    match text.to_ascii_lowercase().as_str() {
        "on" => Some(Preemption::On),
        "off" => Some(Preemption::Off),
        "stress" => Some(Preemption::Stress),
        _ => None,
    }
}

fn parse_guards(text: &str) -> Option<Guards> {
    match text.to_ascii_lowercase().as_str() {
        "auto" => Some(Guards::Auto),
        "mprotect" => Some(Guards::Mprotect),
        "userfaultfd" => Some(Guards::Userfaultfd),
        _ => None,
    }
}

/// What `pthread_create` makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Threads {
    Os,
    Virtual,
}

impl Threads {
    /// It is read apart from the other settings, since it decides whether the runtime starts at
    /// all.
    pub(crate) fn from_environment() -> Result<Self, StartError> {
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "os" => Some(Self::Os),
            "virtual" => Some(Self::Virtual),
            _ => None,
        };
        Ok(choose(None, "THREADS", "os or virtual", parse, |_| true)?.unwrap_or(Self::Os))
    }
}

/// The settings in force.
pub(crate) struct Config {
    /// The one that is insisted on.
    pub(crate) backend: Option<Backend>,
    pub(crate) carriers: usize,
    pub(crate) default_parallelism: usize,
    pub(crate) io_parallelism: usize,
    pub(crate) max_threads: usize,
    pub(crate) stack_size: usize,
    pub(crate) guards: Guards,
    pub(crate) preemption: Preemption,
    pub(crate) keep_alive: Duration,
}

pub(crate) static CONFIG: OnceLock<Config> = OnceLock::new();

#[inline]
pub(crate) fn config() -> &'static Config {
    CONFIG.get().expect("the runtime has started")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_units() {
        for (text, size) in
            [("512k", 512 * KIB), ("2M", 2 * MIB), ("2 MiB", 2 * MIB), ("4096", 4096)]
        {
            assert_eq!(parse_size(text), Some(size), "{text}");
        }
        for text in ["", "M", "-1k", "1.5M", "2 miles", "99999999999999999999", "99999999999G"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn a_bad_value_from_code_names_its_setting() {
        let error = Settings::new().carriers(0).resolve(1).err().unwrap().to_string();
        assert_eq!(error, "the setting `carriers` must be a whole number from 1 to 4096, and is 0");
    }
}
