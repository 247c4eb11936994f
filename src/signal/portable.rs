//! What a target without fibres has in place of this folder. Each task is an OS thread there, so
//! signals need nothing from us.

#[derive(Default)]
pub(crate) struct TaskSignals(());

impl TaskSignals {
    pub(crate) fn keep_own_mask(&self) {}

    pub(crate) fn is_pthread(&self) -> bool {
        false
    }
}

pub(crate) fn start(_wake_caller: fn()) {}

pub(crate) mod main_mask {
    pub(crate) fn give_to_caller() {}

    pub(crate) fn followers() -> usize {
        usize::MAX
    }
}

pub(crate) mod host {
    use super::TaskSignals;

    pub(crate) struct Turn;

    impl Turn {
        pub(crate) fn begin(_: &TaskSignals) -> Self {
            Self
        }

        pub(crate) fn end(self, _: &TaskSignals, _has_finished: bool) -> bool {
            false
        }
    }

    pub(crate) fn serve_tasks() {}

    pub(crate) fn before_sleep() {}
}

pub(crate) mod handler {
    pub(crate) unsafe fn attach(_: &super::TaskSignals) {}

    pub(crate) fn detach() {}
}
