//! Name look-ups. The resolver's state is set up only in a real thread's TLS, so they run with one.

use crate::fibre;
use crate::fibre::resolver;
use crate::scheduler::{BlockingQueue, offload};
use crate::sys::{gate, host, loader};
use libc::{addrinfo, c_char, c_int, c_void, hostent, sockaddr, socklen_t};
use std::ffi::CStr;
use std::net::IpAddr;

unsafe extern "C" {
    safe fn __h_errno_location() -> *mut c_int;
}

/// Whether the call must leave the fibre's TLS. A look-up may load a library, so a fibre that holds
/// the loader's lock keeps its own TLS: with another it would be a different thread to glibc, and
/// wait for itself.
fn is_fibre() -> bool {
    host::home().is_some() && !loader::is_locked_by_caller()
}

/// The queue for a look-up of this host. One that cannot need the network goes to the file helpers,
/// so that it does not wait behind those that do. A numeric address needs no helper.
///
/// # Safety
/// `host` must be null or a string.
unsafe fn queue_for(host: *const c_char) -> Option<BlockingQueue> {
    // SAFETY: `host` is not null, so it is a string.
    match (!host.is_null()).then(|| unsafe { CStr::from_ptr(host) }.to_str())? {
        Ok(host) if host.parse::<IpAddr>().is_ok() => None,
        Ok("localhost") => Some(BlockingQueue::Files),
        _ => Some(BlockingQueue::Names),
    }
}

/// Makes the call on a helper of `queue` if the caller can park, and otherwise with this OS
/// thread's own TLS. It carries the caller's resolver there if it has one, and `h_errno` back.
///
/// # Safety
/// `call` must only call libc.
unsafe fn look_up<R>(queue: Option<BlockingQueue>, call: impl FnOnce() -> R) -> R {
    // The compiler may take the location for a constant, so each side asks in a function of its
    // own.
    #[inline(never)]
    fn swap_h_errno(value: c_int) -> c_int {
        // SAFETY: the location is valid for as long as the TLS block in effect.
        unsafe { __h_errno_location().replace(value) }
    }
    let before = swap_h_errno(0);
    let own = resolver::own();
    let carrying = || {
        swap_h_errno(before);
        // SAFETY: the caller waits meanwhile, so its resolver is alive and unused.
        let result = unsafe { resolver::using(own, call) };
        (result, swap_h_errno(0))
    };
    // SAFETY: libc's call does not mind which thread makes it, and does not suspend.
    let (result, after) = unsafe {
        match queue.filter(|_| gate::parks()) {
            Some(queue) => offload(queue, carrying),
            None => fibre::on_home_tls(carrying),
        }
    };
    swap_h_errno(after);
    result
}

shims! {
    // `_res` is a call of this.
    unsafe extern "C" fn __res_state() -> *mut c_void where (host::home().is_some()) {
        resolver::make_own();
        real::__res_state()
    }

    unsafe extern "C" fn __res_init() -> c_int where (host::home().is_some()) {
        resolver::make_own();
        real::__res_init()
    }

    unsafe extern "C" fn getaddrinfo(host: *const c_char, service: *const c_char, hints: *const addrinfo, out: *mut *mut addrinfo) -> c_int
    where (is_fibre()) {
        look_up(queue_for(host), || real::getaddrinfo(host, service, hints, out))
    }

    unsafe extern "C" fn getnameinfo(
        address: *const sockaddr,
        length: socklen_t,
        host: *mut c_char,
        host_room: socklen_t,
        service: *mut c_char,
        service_room: socklen_t,
        flags: c_int,
    ) -> c_int where (is_fibre()) {
        let may_wait = !host.is_null() && flags & libc::NI_NUMERICHOST == 0;
        look_up(may_wait.then_some(BlockingQueue::Names), || real::getnameinfo(address, length, host, host_room, service, service_room, flags))
    }

    unsafe extern "C" fn gethostbyname(name: *const c_char) -> *mut hostent where (is_fibre()) {
        look_up(queue_for(name), || real::gethostbyname(name))
    }

    unsafe extern "C" fn gethostbyname2(name: *const c_char, family: c_int) -> *mut hostent where (is_fibre()) {
        look_up(queue_for(name), || real::gethostbyname2(name, family))
    }

    unsafe extern "C" fn gethostbyaddr(address: *const c_void, length: socklen_t, family: c_int) -> *mut hostent where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || real::gethostbyaddr(address, length, family))
    }

    unsafe extern "C" fn gethostbyname_r(
        name: *const c_char,
        entry: *mut hostent,
        buffer: *mut c_char,
        room: usize,
        out: *mut *mut hostent,
        error: *mut c_int,
    ) -> c_int where (is_fibre()) {
        look_up(queue_for(name), || real::gethostbyname_r(name, entry, buffer, room, out, error))
    }

    unsafe extern "C" fn gethostbyname2_r(
        name: *const c_char,
        family: c_int,
        entry: *mut hostent,
        buffer: *mut c_char,
        room: usize,
        out: *mut *mut hostent,
        error: *mut c_int,
    ) -> c_int where (is_fibre()) {
        look_up(queue_for(name), || real::gethostbyname2_r(name, family, entry, buffer, room, out, error))
    }

    unsafe extern "C" fn gethostbyaddr_r(
        address: *const c_void,
        length: socklen_t,
        family: c_int,
        entry: *mut hostent,
        buffer: *mut c_char,
        room: usize,
        out: *mut *mut hostent,
        error: *mut c_int,
    ) -> c_int where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || real::gethostbyaddr_r(address, length, family, entry, buffer, room, out, error))
    }

    unsafe extern "C" fn res_query | res_search(name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, room: c_int) -> c_int
    where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || original(name, class, kind, answer, room))
    }


    unsafe extern "C" fn res_nquery | res_nsearch(state: *mut c_void, name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, room: c_int) -> c_int
    where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || original(state, name, class, kind, answer, room))
    }


    unsafe extern "C" fn getpwnam_r | getgrnam_r(key: *const c_char, entry: *mut c_void, buffer: *mut c_char, room: usize, out: *mut *mut c_void) -> c_int
    where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || original(key, entry, buffer, room, out))
    }

    unsafe extern "C" fn getpwuid_r(key: libc::uid_t, entry: *mut c_void, buffer: *mut c_char, room: usize, out: *mut *mut c_void) -> c_int
    where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || real::getpwuid_r(key, entry, buffer, room, out))
    }


    unsafe extern "C" fn getgrgid_r(key: libc::gid_t, entry: *mut c_void, buffer: *mut c_char, room: usize, out: *mut *mut c_void) -> c_int
    where (is_fibre()) {
        look_up(Some(BlockingQueue::Names), || real::getgrgid_r(key, entry, buffer, room, out))
    }
}
