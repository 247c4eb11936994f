//! libc's blocking functions, defined here so that the linker sends every caller through them. Read
//! [`time`] first, which is the simplest, and then [`io`].
//!
//! A shim must behave as libc's function does on an OS thread: the same result, the same `errno`
//! and the same partial progress. When the caller is not a virtual thread, a shim makes one check
//! and calls libc. A shim that *wakes* others must also look at the wait table, on any thread.
//!
//! That check reads the *gate* (`sys::gate`), a thread-local word. `gate::parks()` is true if the
//! caller is a virtual thread that may park. Runtime code *closes* the gate, so that its own calls
//! go straight to libc.
//!
//! Each shim has the safety contract of the libc function that it stands for, and so has each
//! `unsafe fn` in these files that takes that function's arguments. They pass those arguments on to
//! libc or the kernel, and read through them only where libc would.
//!
//! A task is not preempted inside a shim. A preemption that is pending happens as the shim returns,
//! and so does the handler of a signal that has come meanwhile. [`interrupt`] says what a signal does
//! to a wait.
//!
//! This folder may use every other layer, and no other layer uses it.

/// Defines shims, and a module `real` with libc's functions of the same names.
///
/// - `fn pread | pread64(..)` defines two shims with one body. In a body, `original` is libc's
///   function of that shim's own name, and `is_hooked()` says whether a preloaded library has
///   replaced it.
/// - `where (condition)` passes the call straight to libc unless the condition holds.
/// - A variadic function is declared with its most arguments. Both supported ABIs pass those in the
///   same registers.
macro_rules! shims {
    ($(
        unsafe extern "C" fn $($name:ident)|+ ($($arguments:tt)*) $(-> $result:ty)? $(where $condition:tt)? $body:block
    )*) => {
        shims!(@each $([$($name)+] { ($($arguments)*) $(-> $result)? $(where $condition)? $body })*);
    };
    (@each $([$($name:ident)+] $rest:tt)*) => {
        // `pthread_cancel` unwinds out of libc's functions, so the shims must allow that. But where
        // panics abort, Rust would abort at a "C-unwind" boundary.
        #[cfg(panic = "unwind")]
        shims_with_abi!("C-unwind"; $($($name $rest)+)*);
        #[cfg(not(panic = "unwind"))]
        shims_with_abi!("C"; $($($name $rest)+)*);
    };
}

macro_rules! shims_with_abi {
    ($outer:literal; $($name:ident {
        ($($arg:ident: $type:ty),* $(,)?) $(-> $result:ty)? $(where ($condition:expr))? $body:block
    })*) => {
        #[allow(dead_code, unused_imports, non_snake_case, clippy::too_many_arguments, reason = "it mirrors libc")]
        pub(crate) mod real {
            use super::*;
            use $crate::sys::real::Next;

            #[allow(non_upper_case_globals)]
            mod next {
                $(pub(super) static $name: super::Next = super::Next::new(concat!(stringify!($name), "\0"));)*
            }

            /// For each function, whether a preloaded library defines it between ours and libc's.
            pub(crate) mod is_hooked {
                $(#[inline] pub(crate) fn $name() -> bool { super::next::$name.is_hooked() })*
            }

            $(
                #[inline]
                pub(crate) unsafe fn $name($($arg: $type),*) $(-> $result)? {
                    type Original = unsafe extern $outer fn($($type),*) $(-> $result)?;
                    #[cold]
                    #[inline(never)]
                    unsafe extern $outer fn before_main($($arg: $type),*) $(-> $result)? {
                        next::$name.require();
                        // SAFETY: the caller keeps the function's contract.
                        unsafe { self::$name($($arg),*) }
                    }
                    // SAFETY: that is the function's signature, and the caller keeps its contract.
                    unsafe {
                        let original = std::mem::transmute::<*mut std::ffi::c_void, Option<Original>>(next::$name.address());
                        original.unwrap_or(before_main)($($arg),*)
                    }
                }
            )*

            /// Looks all the functions up before `main`, because `dlsym` is not safe in a signal
            /// handler.
            #[used]
            #[unsafe(link_section = ".init_array")]
            static RESOLVE: extern "C" fn() = {
                extern "C" fn resolve() {
                    $(next::$name.resolve();)*
                }
                resolve
            };
        }

        $(
            // The path to libc must have no frame and end in a jump, because the CPU mispredicts
            // each return that follows a system call.
            #[unsafe(no_mangle)]
            #[allow(non_snake_case, reason = "it mirrors libc")]
            pub(crate) unsafe extern $outer fn $name($($arg: $type),*) $(-> $result)? {
                #[allow(unused_imports)]
                use real::{$name as original, is_hooked::$name as is_hooked};
                #[allow(unused_unsafe, unused_variables, clippy::macro_metavars_in_unsafe, clippy::too_many_arguments)]
                #[inline(never)]
                unsafe extern $outer fn body($($arg: $type),*) $(-> $result)? {
                    // SAFETY: the caller keeps the contract of libc's function. See the module's
                    // docs.
                    let call = move || unsafe { $body };
                    let call = move || (call(), $crate::shims::result::take_restart());
                    loop {
                        let (result, must_restart) = if const { $crate::shims::is_preemptible(stringify!($name)) } {
                            call()
                        } else {
                            $crate::sys::safe_point::without_preemption(call)
                        };
                        $crate::sys::deferral::check();
                        $crate::sys::safe_point::check();
                        if !must_restart {
                            return result;
                        }
                    }
                }
                #[allow(unused_variables)]
                // SAFETY: the caller keeps the contract of libc's function.
                let (passed_on, diverted) = unsafe { (move || real::$name($($arg),*), move || body($($arg),*)) };
                #[allow(unused_unsafe, clippy::macro_metavars_in_unsafe)]
                // SAFETY: as in `body`.
                let is_diverted = move || true $(&& unsafe { $condition })?;
                if is_diverted() { diverted() } else { passed_on() }
            }
        )*
    };
}

/// Whether a task may be preempted inside the shim of this name. These use nothing of the
/// carrier's. They run the program's own code, or an allocator calls them with its locks held, or
/// their work is to have the kernel call a handler.
const fn is_preemptible(name: &str) -> bool {
    matches!(
        name.as_bytes(),
        b"pthread_once"
            | b"call_once"
            | b"pthread_mutex_lock"
            | b"pthread_mutex_trylock"
            | b"pthread_mutex_unlock"
            | b"clock_gettime"
            | b"gettimeofday"
            | b"time"
            | b"timespec_get"
            | b"pthread_sigmask"
            | b"sigprocmask"
            | b"raise"
            | b"pthread_kill"
            | b"tgkill"
    )
}

// Each module uses only those above it.
mod result;

mod deadline;

mod virtual_clock;

mod virtual_pthread;

mod pinning;

mod interrupt;

mod polling;

mod exclusive;

mod fd;

mod signal;

mod time;

mod cpu_clock;

mod sync;

mod io;

mod pthread;

mod process;

mod names;

mod cookie_stream;

mod c11;

mod posix_timer;

mod syscall;

mod loader;

pub(crate) use pinning::pin_for_ring;
