//! What a target without fibres has in place of this folder. Each task is an OS thread there, so no
//! state is shared.

pub(crate) mod creation;
pub(crate) mod remembered;

/// A new thread is simply like the one that has started it.
pub(crate) mod baseline {
    pub(crate) use crate::sys::thread::spawn as spawn_thread;

    pub(crate) fn record() {}

    pub(crate) fn become_reference() {}

    pub(crate) fn cores() -> usize {
        std::thread::available_parallelism().map_or(1, std::num::NonZero::get)
    }

    pub(crate) fn is_on_shared_thread() -> bool {
        false
    }

    pub(crate) fn apply() {}

    pub(crate) fn can_start_threads() -> bool {
        true
    }
}

pub(crate) mod carried {
    pub(crate) fn before_switch() {}

    pub(crate) fn after_switch() {}
}

pub(crate) mod pinned {
    pub(crate) fn is_on_pinned_thread() -> bool {
        false
    }

    pub(crate) fn mark_thread() {}

    pub(crate) fn move_in<T>(_remembered: &T) {}
}

pub(crate) mod rights {
    #[derive(Clone, Copy)]
    pub(crate) struct Rights;

    impl Rights {
        pub(crate) fn are_runtimes(self) -> bool {
            true
        }
    }

    pub(crate) fn own() -> Rights {
        Rights
    }

    pub(crate) fn inherit(_: Rights) {}
}
