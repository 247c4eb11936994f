//! What stands in for the parts that need Linux and glibc.

pub(crate) mod modules {
    pub(in crate::diagnostics) struct Module {
        pub(in crate::diagnostics) name: String,
        pub(in crate::diagnostics) bias: usize,
        pub(in crate::diagnostics) segments: Vec<std::ops::Range<usize>>,
        pub(in crate::diagnostics) is_runtime: bool,
    }

    pub(in crate::diagnostics) fn all() -> Vec<Module> {
        Vec::new()
    }
}

pub(crate) mod threads {
    use crate::diagnostics::seen::SeenThread;
    use std::collections::HashSet;

    pub(in crate::diagnostics) fn look(_with_tasks: &HashSet<u32>) -> Vec<SeenThread> {
        Vec::new()
    }

    pub(in crate::diagnostics) fn times_blocked(_: &SeenThread) -> Option<u64> {
        None
    }

    pub(in crate::diagnostics) fn mutex_owner(_address: usize) -> Option<u32> {
        None
    }
}
