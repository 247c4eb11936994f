//! Differential tests: one body runs on OS threads, and on virtual threads with one carrier and with
//! several, and must give the same results.

mod every_form;
mod names;
mod virtual_thread;
mod waits;

mod io {
    mod closing;
    mod files;
    mod partial;
    mod pipes;
    mod polling;
    mod random;
    mod sockets;
    mod trust;
}

mod process {
    mod attributes;
    mod children;
    mod neighbours;
    mod signals;
}

mod sync {
    mod c_locks;
    mod std_waits;
}

mod differential;

use differential::*;
