//! The differential tests that look into glibc's own structures.

mod differential;
mod virtual_thread;

mod sync {
    mod c_locks;
    mod std_waits;
}

use differential::*;
