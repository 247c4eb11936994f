//! Which dispatcher is Main.

use super::immediate::Immediate;
use crate::scheduler::Route;
use parking_lot::RwLock;
use std::fmt;
use std::sync::Arc;

/// The last one is in force.
static INSTALLED: RwLock<Vec<Arc<Immediate>>> = RwLock::new(Vec::new());

/// Keeps a dispatcher installed as Main. Dropping it brings back the one before.
#[must_use = "Main is removed again when this is dropped"]
pub struct MainGuard(Arc<Immediate>);

pub(super) fn install(queued: Route) -> MainGuard {
    let main = Arc::new(Immediate { queued });
    INSTALLED.write().push(main.clone());
    MainGuard(main)
}

impl Drop for MainGuard {
    fn drop(&mut self) {
        INSTALLED.write().retain(|main| !Arc::ptr_eq(main, &self.0));
    }
}

impl fmt::Debug for MainGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MainGuard").field(&format_args!("{}", &*self.0.queued)).finish()
    }
}

#[track_caller]
pub(super) fn route(immediate: bool) -> Route {
    let Some(main) = INSTALLED.read().last().cloned() else {
        panic!(
            "no Main dispatcher is installed: call `fibreloom::run_main`, or `Dispatchers::set_main` \
             with a dispatcher over your event loop"
        );
    };
    if immediate { Route::Shared(main) } else { main.queued.clone() }
}

/// If `route` serves as Main and is confined: whether it is the immediate form.
pub(super) fn is_immediate_main(route: &Route) -> Option<bool> {
    if route.allows_moves() {
        return None;
    }
    let main = INSTALLED.read().last().cloned()?;
    if *route == main.queued {
        Some(false)
    } else {
        (*route == Route::Shared(main)).then_some(true)
    }
}
