//! The tests that need only Rust and a C compiler. Each module tests the one of its name in `src/`.
//!
//! A test that calls `test_both` runs on both back ends.

#![cfg_attr(
    not(fibres),
    allow(unused_imports, dead_code, reason = "some serve only the tests of fibres")
)]

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "cli")]
mod bin;
mod channel;
mod continuation;
#[cfg(fibres)]
mod diagnostics;
#[cfg(all(fibres, feature = "cli"))]
mod launcher;
#[cfg(fibres)]
mod settings;
#[cfg(fibres)]
mod shims;
mod testing;
#[cfg(fibres)]
mod virtual_clock;

mod dispatcher {
    mod confined;
    mod limits;
    mod moving;
    mod pools;
}

#[cfg(fibres)]
mod fibre {
    mod stacks;
    mod thread_locals;
}

mod flow {
    mod cold;
    mod hot;
    mod operators;
}

#[cfg(fibres)]
mod scheduler {

    mod fairness;
    mod growth;
    mod loader;
    mod pinning;
    mod preemption;
    mod stress;
    mod user_code;
}

#[cfg(fibres)]
mod sys {
    mod exhaustion;
    mod fallbacks;
}

mod task {
    mod cancel {
        mod cancellation;
        mod causes;
        mod deadlines;
        #[cfg(fibres)]
        mod interruption;
        mod races;
        mod shedding;
    }
    mod context {
        mod carrier_locals;
        mod locals;
    }
    mod spawn {
        mod many;
        mod self_waits;
    }
    mod futures;
    pub mod scope;
}
