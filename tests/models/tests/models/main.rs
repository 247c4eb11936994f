//! The scheduler's protocols under the `loom` model checker.
//!
//! The library's own source files are compiled here. They take their atomics and locks from
//! `sys::sync`, and [`sys`] puts loom's there.

mod carriers;
mod descriptors;
mod parking;
mod sys;

#[allow(dead_code, unused_imports, reason = "the files have more than the models use")]
#[path = "../../../../src/scheduler"]
mod scheduler {
    pub(crate) mod processor {
        mod idle;
        pub(crate) mod processors;
        pub(crate) mod search;
        pub(crate) mod state;
    }
    #[path = "raw_task/park_state.rs"]
    pub(crate) mod park_state;
    #[path = "reactor/event.rs"]
    pub(crate) mod reactor;
    pub(crate) mod run_queue;

    /// The models set no timers.
    pub(crate) mod timer {
        pub(crate) struct Timers;

        impl Timers {
            pub(crate) fn new() -> Self {
                Self
            }
        }
    }
}

#[allow(dead_code, reason = "the files have more than the models use")]
#[path = "../../../../src/shims/fd"]
mod fd {
    pub(crate) mod calls;
    pub(crate) mod readiness;
}

/// `LOOM_MAX_PREEMPTIONS` asks for a deeper search than is quick.
fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = builder.preemption_bound.max(Some(preemptions));
    builder.max_branches = 10_000;
    builder.check(model);
}
