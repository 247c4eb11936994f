//! The settings in effect.

use crate::Guards;
use crate::settings::CONFIG;
use std::time::Duration;

/// What each of the [`Settings`](crate::Settings) has come to, from code, the environment or its
/// default.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SettingsInEffect {
    /// The OS threads that run virtual threads.
    pub carriers: usize,
    /// Default's limit.
    pub default_parallelism: usize,
    /// IO's limit.
    pub io_parallelism: usize,
    /// The most pool threads, besides the carriers and the monitor.
    pub max_threads: usize,
    /// The bytes of address space for each task's stack.
    pub stack_size: usize,
    /// The kind of guards that was asked for.
    pub guards: Guards,
    /// How long a pool thread stays idle.
    pub keep_alive: Duration,
}

/// The settings in effect, or `None` before the runtime's first use.
pub fn settings() -> Option<SettingsInEffect> {
    let config = CONFIG.get()?;
    Some(SettingsInEffect {
        carriers: config.carriers,
        default_parallelism: config.default_parallelism,
        io_parallelism: config.io_parallelism,
        max_threads: config.max_threads,
        stack_size: config.stack_size,
        guards: config.guards,
        keep_alive: config.keep_alive,
    })
}
