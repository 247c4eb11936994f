//! A `tracing` subscriber for any number of tasks.

mod throttle;

use crate::with_carrier_locals;
use std::any::TypeId;
use std::error::Error;
use std::fmt;
use std::sync::OnceLock;
use throttle::Throttle;
use tracing::dispatcher::{self, Dispatch, WeakDispatch};
use tracing::field::{self, Field, Value, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_core::span::Current;

/// Makes and closes a subscriber's spans [with the carrier's thread-locals](with_carrier_locals).
///
/// The registry of `tracing-subscriber` has room for 4,096 threads that make spans, and to it each
/// task is a thread. Through this wrapper it counts only OS threads. The stack of entered spans
/// stays each task's own, and so do events, and the formatting of a span's fields.
///
/// A line that is logged as a span opens or closes blocks an OS thread while its write does. So only
/// a few virtual threads for each carrier do that at once, and the rest park.
///
/// ```
/// # mod tracing_subscriber {
/// #     pub struct Builder;
/// #     pub fn fmt() -> Builder { Builder }
/// #     impl Builder { pub fn finish(self) -> tracing::subscriber::NoSubscriber { Default::default() } }
/// # }
/// use fibreloom::tracing::CarrierSubscriber;
///
/// // With `tracing-subscriber`, prefer its `init`, which also passes on the `log` crate's records.
/// let subscriber = CarrierSubscriber::new(tracing_subscriber::fmt().finish());
/// tracing::subscriber::set_global_default(subscriber).unwrap();
/// ```
#[derive(Debug)]
pub struct CarrierSubscriber<S> {
    inner: S,
    own_dispatch: OnceLock<WeakDispatch>,
    throttle: Throttle,
}

impl<S> CarrierSubscriber<S> {
    /// Wraps a whole subscriber, with all its layers.
    pub const fn new(subscriber: S) -> Self {
        Self { inner: subscriber, own_dispatch: OnceLock::new(), throttle: Throttle::new() }
    }
}

impl<S: Subscriber + Sync> Subscriber for CarrierSubscriber<S> {
    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let current = || self.inner.current_span().id().cloned();
        let parent = if span.is_contextual() { current() } else { span.parent().cloned() };
        let metadata = span.metadata();
        let mut copies = Copies(metadata.fields().iter().map(|_| None).collect());
        span.record(&mut copies);
        let _entered = self.throttle.enter();
        with_carrier_locals(move || {
            let values = Vec::from_iter(
                copies.0.iter().map(|copy| copy.as_deref().map(|it| it as &dyn Value)),
            );
            let values = metadata.fields().value_set_all(&values);
            // Filters of single layers leave their verdicts in a thread-local.
            self.inner.enabled(metadata);
            self.inner.new_span(&match parent {
                Some(parent) => Attributes::child_of(parent, metadata, &values),
                None => Attributes::new_root(metadata, &values),
            })
        })
    }

    fn try_close(&self, id: Id) -> bool {
        let _entered = self.throttle.enter();
        // The registry closes a span's parent through the default subscriber, which may be the
        // task's alone.
        with_carrier_locals(|| {
            match self
                .own_dispatch
                .get()
                .filter(|_| !self.is_default())
                .and_then(WeakDispatch::upgrade)
            {
                Some(own) => dispatcher::with_default(&own, || self.inner.try_close(id)),
                None => self.inner.try_close(id),
            }
        })
    }

    /// Never `always`, so that the verdicts on a span, which stay in the task, are replaced before
    /// its next event.
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if self.inner.register_callsite(metadata).is_never() {
            Interest::never()
        } else {
            Interest::sometimes()
        }
    }

    fn on_register_dispatch(&self, dispatch: &Dispatch) {
        self.own_dispatch.get_or_init(|| dispatch.downgrade());
        self.inner.on_register_dispatch(dispatch);
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.inner.enabled(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.inner.max_level_hint()
    }

    fn record(&self, span: &Id, values: &Record<'_>) {
        self.inner.record(span, values);
    }

    fn record_follows_from(&self, span: &Id, follows: &Id) {
        self.inner.record_follows_from(span, follows);
    }

    fn event_enabled(&self, event: &Event<'_>) -> bool {
        self.inner.event_enabled(event)
    }

    fn event(&self, event: &Event<'_>) {
        self.inner.event(event);
    }

    fn enter(&self, span: &Id) {
        self.inner.enter(span);
    }

    fn exit(&self, span: &Id) {
        self.inner.exit(span);
    }

    fn clone_span(&self, span: &Id) -> Id {
        self.inner.clone_span(span)
    }

    fn current_span(&self) -> Current {
        self.inner.current_span()
    }

    unsafe fn downcast_raw(&self, id: TypeId) -> Option<*const ()> {
        // SAFETY: the inner subscriber keeps the same promise.
        (id == TypeId::of::<Self>())
            .then_some(std::ptr::from_ref(self).cast())
            .or_else(|| unsafe { self.inner.downcast_raw(id) })
    }
}

impl<S: Subscriber + Sync> CarrierSubscriber<S> {
    fn is_default(&self) -> bool {
        dispatcher::get_default(|default| {
            default.downcast_ref::<Self>().is_some_and(|it| std::ptr::eq(it, self))
        })
    }
}

/// A span's values, by field. The originals need not be `Send`, so they stay with the task.
struct Copies(Vec<Option<Box<dyn Value + Send>>>);

impl Copies {
    fn keep(&mut self, field: &Field, value: impl Value + Send + 'static) {
        self.0[field.index()] = Some(Box::new(value));
    }
}

macro_rules! keep_as_it_is {
    ($($method:ident($type:ty)),*) => {$(
        fn $method(&mut self, field: &Field, value: $type) {
            self.keep(field, value);
        }
    )*};
}

impl Visit for Copies {
    keep_as_it_is!(
        record_f64(f64),
        record_i64(i64),
        record_u64(u64),
        record_i128(i128),
        record_u128(u128),
        record_bool(bool)
    );

    fn record_str(&mut self, field: &Field, value: &str) {
        self.keep(field, value.to_owned());
    }

    fn record_bytes(&mut self, field: &Field, value: &[u8]) {
        self.keep(field, Box::<[u8]>::from(value));
    }

    fn record_error(&mut self, field: &Field, value: &(dyn Error + 'static)) {
        self.keep(field, Box::new(ErrorCopy::of(value)) as Box<dyn Error + Send>);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.keep(field, field::display(format!("{value:?}")));
    }
}

#[derive(Debug)]
struct ErrorCopy {
    message: String,
    source: Option<Box<Self>>,
}

impl ErrorCopy {
    fn of(error: &dyn Error) -> Self {
        Self {
            message: error.to_string(),
            source: error.source().map(|source| Box::new(Self::of(source))),
        }
    }
}

impl fmt::Display for ErrorCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for ErrorCopy {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}
