//! Operators that run several flows at once.

use super::Flow;
use super::boundary::{produced, send};
use super::emitter::forward;
use crate::channel::{self, Overflow, Receiver, Select, Sender};
use crate::{Cancelled, ScopedJoinHandle, try_scope};

/// A flow of the values of all those flows, as they come. Each runs in a task of its own, and the
/// first error cancels the others.
pub fn merge<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a>(
    flows: impl IntoIterator<Item = Flow<'a, T, E>>,
) -> Flow<'a, T, E> {
    let flows = Vec::from_iter(flows);
    Flow::new(move |sink| {
        let produce = |sender: &Sender<T>| {
            try_scope(|s| {
                for flow in &flows {
                    s.spawn(|| flow.send_into(sender));
                }
                Ok(())
            })
        };
        produced(produce, |receiver| forward(receiver, sink))
    })
}

enum Side<A, B> {
    Left(A),
    Right(B),
}

/// One value from each, in whichever order they come. `None` as soon as one that is needed has
/// ended.
fn next_pair<A, B>(lefts: &Receiver<A>, rights: &Receiver<B>) -> Result<Option<(A, B)>, Cancelled> {
    let first = Select::new()
        .recv(lefts, |left| left.map(Side::Left))
        .recv(rights, |right| right.map(Side::Right));
    Ok(match first.wait()? {
        Some(Side::Left(left)) => {
            Select::new().recv(rights, |right| Some((left, right?))).wait()?
        }
        Some(Side::Right(right)) => {
            Select::new().recv(lefts, |left| Some((left?, right))).wait()?
        }
        None => None,
    })
}

impl<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a> Flow<'a, T, E> {
    pub(super) fn send_into(&self, sender: &Sender<T>) -> Result<(), E> {
        self.run(&mut |value| crate::ensure_active().and_then(|()| send(sender, value)))
    }

    /// Pairs each value with the one in the same place of `other`. It ends with the shorter flow,
    /// and cancels the longer.
    pub fn zip<U: Send + 'a>(self, other: Flow<'a, U, E>) -> Flow<'a, (T, U), E> {
        Flow::new(move |sink| {
            let produce = |pairs: &Sender<(T, U)>| {
                let (to_lefts, lefts) = channel::internal(0, Overflow::Suspend);
                let (to_rights, rights) = channel::internal(0, Overflow::Suspend);
                try_scope(|s| {
                    let (this, other) = (&self, &other);
                    let sides = [
                        s.spawn(move || this.send_into(&to_lefts)),
                        s.spawn(move || other.send_into(&to_rights)),
                    ];
                    while let Some(pair) = next_pair(&lefts, &rights)? {
                        send(pairs, pair)?;
                    }
                    for handle in &sides {
                        handle.cancel();
                    }
                    Ok(())
                })
            };
            produced(produce, |receiver| forward(receiver, sink))
        })
    }

    /// Gives what `f` makes of the latest values of both flows, whenever either has a new one, once
    /// both have had one.
    pub fn combine<U: Send + 'a, V>(
        self,
        other: Flow<'a, U, E>,
        f: impl Fn(&T, &U) -> V + Send + Sync + 'a,
    ) -> Flow<'a, V, E> {
        let sides = merge([self.map(Side::Left), other.map(Side::Right)]);
        Flow::new(move |sink| {
            let (mut left, mut right) = (None, None);
            sides.run(&mut |side| {
                match side {
                    Side::Left(value) => left = Some(value),
                    Side::Right(value) => right = Some(value),
                }
                left.as_ref()
                    .zip(right.as_ref())
                    .map_or(Ok(()), |(left, right)| sink(f(left, right)))
            })
        })
    }

    /// Gives the values of the flow that `f` makes of the latest value. A new value cancels the
    /// flow of the one before, and waits for it to end.
    pub fn flat_map_latest<U: Send + 'a>(
        self,
        f: impl Fn(T) -> Flow<'a, U, E> + Send + Sync + 'a,
    ) -> Flow<'a, U, E> {
        Flow::new(move |sink| {
            let produce = |sender: &Sender<U>| {
                try_scope(|s| {
                    let mut latest: Option<ScopedJoinHandle<'_, ()>> = None;
                    self.run(&mut |value| {
                        if let Some(earlier) = latest.take() {
                            earlier.cancel();
                            earlier.wait()?;
                        }
                        let inner = f(value);
                        latest = Some(s.spawn(move || inner.send_into(sender)));
                        // What the inner flow has at once is not overtaken by the next value.
                        crate::yield_now()
                    })
                })
            };
            produced(produce, |receiver| forward(receiver, sink))
        })
    }
}
