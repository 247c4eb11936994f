//! Tells when a wait could never end, because what it waits for waits for the caller.
//!
//! A task does not end before the scopes that it has opened, and a scope not before its children.

use super::control::Control;
use super::group::{Group, Member};
use crate::scheduler::{TaskRef, current};
use std::num::NonZero;

pub(crate) const SELF_WAIT: &str = "deadlock: a task cannot wait for itself, nor for a task or scope that is waiting for it to end";

/// The calling task.
pub(crate) fn caller() -> Option<Member> {
    let task = current::task()?.to_task_ref();
    let control = task.work.control()?.downcast_ref::<Control>()?;
    Some(Member { id: task.header.identity.id, group: control.group.clone() })
}

/// The calling task, the one that has opened its scope, and so on upwards. Their ids only fall.
fn ancestors() -> impl Iterator<Item = Member> {
    std::iter::successors(caller(), |member| member.group.as_ref()?.opener())
}

#[inline]
pub(crate) fn is_inside_task(id: NonZero<u64>) -> bool {
    // The usual wait is for a child, which is younger.
    current::task().is_some_and(|task| task.identity().id >= id)
        && ancestors().take_while(|member| member.id >= id).any(|member| member.id == id)
}

pub(crate) fn is_inside_group(group: &Group) -> bool {
    ancestors().filter_map(|member| member.group).any(|own| std::ptr::eq(&*own, group))
}

/// The address of the group that waits for the task, as `Awaited::Children` has it.
pub(crate) fn group_of(task: &TaskRef) -> Option<usize> {
    let group = task.work.control()?.downcast_ref::<Control>()?.group.as_ref()?;
    Some(std::sync::Arc::as_ptr(group).addr())
}
