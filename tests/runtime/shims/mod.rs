//! Differential tests: one body runs on OS threads, and on virtual threads with one carrier and
//! with several, and must give the same results.

mod every_form;
mod names;
mod pinning;
mod waits;

mod fd {
    mod closing;
    mod readiness;
}
mod io {
    mod files;
    pub mod partial;
    pub mod pipes;
    mod polling;
    mod random;
    pub mod sockets;
}

mod process {
    mod children;
    mod neighbours;
}
mod pthread {
    mod attributes;
    mod virtual_pthreads;
}
mod signal {
    mod handlers;
}

mod sync {
    mod c_locks;
    mod std_waits;
}

mod differential;

use differential::*;
