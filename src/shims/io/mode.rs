//! `ioctl`, which can change a descriptor's blocking mode. So can `fcntl`, in
//! [`file_lock`](super::file_lock).

use crate::shims::fd::record;
use libc::{c_int, c_ulong};

shims! {
    unsafe extern "C" fn ioctl(fd: c_int, request: c_ulong, argument: usize) -> c_int where (request == libc::FIONBIO) {
        record::invalidate_readiness(fd);
        original(fd, request, argument)
    }
}
