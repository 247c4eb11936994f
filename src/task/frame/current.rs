//! What is in force where code runs: its cancellation token, its context, and its task's name.
//!
//! Scopes, timeouts and the like each put a frame on the stack for the length of their closure.

use super::token::{CancelToken, Cancellable, Mark, TimeoutToken};
use super::values::{Context, Installed};
use crate::scheduler::{Identity, current};
use scopeguard::defer;
use std::fmt;
use std::num::NonZero;
use std::sync::Arc;

#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    /// `None` where nothing can cancel.
    pub(crate) token: Option<&'a CancelToken>,
    /// The innermost token, even there.
    pub(crate) innermost_token: Option<&'a CancelToken>,
    /// The earliest of the task's own timeouts that can cancel it here.
    pub(crate) deadline: Option<&'a TimeoutToken>,
    pub(crate) context: &'a Context,
    pub(crate) identity: Option<&'a Identity>,
    /// Only in a confined task, which must undo its hooks whenever it suspends.
    pub(crate) installed: Option<&'a Installed>,
}

impl<'a> Frame<'a> {
    /// What is in force on a plain thread.
    pub(crate) const EMPTY: Self = {
        static NONE: Context = Context::EMPTY;
        Frame {
            token: None,
            innermost_token: None,
            deadline: None,
            context: &NONE,
            identity: None,
            installed: None,
        }
    };

    #[inline]
    pub(crate) fn under(self, token: &'a CancelToken) -> Self {
        Self { token: Some(token), innermost_token: Some(token), ..self }
    }

    #[inline]
    pub(crate) fn note(self, mark: Mark) {
        if let Some(token) = self.innermost_token {
            token.note(mark);
        }
    }

    /// Shows the innermost frame.
    #[inline]
    pub(crate) fn with<R>(f: impl FnOnce(Frame<'_>) -> R) -> R {
        // SAFETY: `enter` leaves the pointer set only while the frame lives, further up this stack.
        let innermost = unsafe { current::frame().cast::<Frame<'_>>().as_ref() };
        f(innermost.copied().unwrap_or(Frame::EMPTY))
    }

    /// Runs `f` with this as the innermost frame.
    #[inline]
    pub(crate) fn enter<R>(self, f: impl FnOnce() -> R) -> R {
        let outer = current::frame();
        current::set_frame((&raw const self).cast());
        defer!(current::set_frame(outer));
        f()
    }

    /// Runs `f` with `node` in the tree, below this frame's token.
    pub(crate) fn adopting<R>(self, node: Arc<dyn Cancellable>, f: impl FnOnce() -> R) -> R {
        let attached = self.token.map(|parent| (parent, parent.attach(node.clone())));
        defer! {
            if let Some((parent, key)) = attached { parent.detach(key); }
            if let Some(outer) = self.innermost_token { outer.inherit(node.token()); }
        }
        f()
    }
}

/// Identifies a task. No two tasks of a process have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub(crate) NonZero<u64>);

impl TaskId {
    /// The number that reports show.
    pub fn as_u64(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A task's id, name and parent. It displays as `task 7 'name'`.
#[derive(Clone)]
pub struct TaskInfo(pub(crate) Identity);

impl TaskInfo {
    /// The task's id.
    pub fn id(&self) -> TaskId {
        TaskId(self.0.id)
    }

    /// The name from its [`Builder`](crate::Builder), or else that of its scope's task.
    pub fn name(&self) -> Option<&str> {
        self.0.name.as_deref()
    }

    /// The task that spawned it, if a task did.
    pub fn parent(&self) -> Option<TaskId> {
        self.0.parent.map(TaskId)
    }
}

impl fmt::Display for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("TaskInfo");
        fields
            .field("id", &self.id())
            .field("name", &self.name())
            .field("parent", &self.parent())
            .finish()
    }
}

/// The calling task, or `None` on a plain thread. [`with_context`](crate::with_context) keeps it.
pub fn current_task() -> Option<TaskInfo> {
    let of_frame = Frame::with(|frame| frame.identity.cloned());
    of_frame.or_else(|| Some(current::task()?.identity().clone())).map(TaskInfo)
}
