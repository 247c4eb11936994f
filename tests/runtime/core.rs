//! The part of the suite that depends most on glibc, on the CPU and on the optimiser. It is quick to build for each.

#![cfg(fibres)]

#[path = "../support/mod.rs"]
mod support;

mod dispatcher {
    mod moving;
}

mod fibre {
    mod stacks;
    mod thread_locals;
}

mod scheduler {
    mod loader;
}

#[allow(dead_code, reason = "the other families use the rest")]
#[path = "shims/core.rs"]
mod shims;

mod sys {
    mod fallbacks;
}

mod task {
    mod carrier_locals;
}
