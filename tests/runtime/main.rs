//! The tests that need only Rust and a C compiler. Each module tests the one of its name in `src/`.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "cli")]
mod bin;
mod channel;
mod diagnostics;
#[cfg(feature = "cli")]
mod launcher;
mod settings;
mod shims;
mod testing;

mod dispatcher {
    mod confined;
    mod limits;
    mod moving;
    mod pools;
}

mod fibre {
    mod stacks;
    mod thread_locals;
}

mod flow {
    mod cold;
    mod hot;
    mod operators;
}

mod scheduler {
    mod door;
    mod fairness;
    mod growth;
    mod loader;
    mod stress;
}

mod sys {
    mod exhaustion;
    mod fallbacks;
}

mod task {
    mod cancellation;
    mod carrier_locals;
    mod context;
    mod deadlines;
    mod echoes;
    mod futures;
    mod interruption;
    mod many;
    mod races;
    pub mod scopes;
    mod self_waits;
    mod shedding;
}
