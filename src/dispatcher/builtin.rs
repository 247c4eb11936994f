//! Default, IO and Unconfined.

use super::in_place::Unconfined;
use super::limited::Limited;
use crate::scheduler::{Dispatch, Placement, Route, Runnable, backend, quota::Client};
use crate::settings::config;
use std::sync::LazyLock;

pub(super) static DEFAULT: LazyLock<Limited> = LazyLock::new(|| {
    let pool = Route::Static(&OnPool(Client::Default));
    Limited::new(pool, config().default_parallelism, "Dispatchers.Default".into())
});
pub(super) static IO: LazyLock<Limited> = LazyLock::new(|| {
    Limited::new(
        Route::Static(&OnPool(Client::Io)),
        config().io_parallelism,
        "Dispatchers.IO".into(),
    )
});
pub(super) static UNCONFINED: Unconfined = Unconfined { name: "Dispatchers.Unconfined" };
static UNBOUNDED: OnPool = OnPool(Client::IoViews);

pub(super) fn unbounded_pool() -> Route {
    Route::Static(&UNBOUNDED)
}

pub(crate) fn standing_limits() -> [&'static Limited; 2] {
    [&DEFAULT, &IO]
}

/// Whether a view of this dispatcher is a limit of its own.
pub(super) fn is_elastic(route: &Route) -> bool {
    *route == Route::Static(&*IO) || *route == unbounded_pool()
}

/// The shared pool, with no limit but its cap on threads.
struct OnPool(Client);

impl Dispatch for OnPool {
    fn name(&self) -> String {
        "Dispatchers.IO.unbounded".into()
    }

    fn dispatch(&self, task: Runnable, _: Placement) {
        backend::submit_to_pool(task, self.0);
    }

    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        Some((task, self.0))
    }
}
