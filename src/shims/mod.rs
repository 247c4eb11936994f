//! libc's blocking functions, defined here so that the linker sends every caller through them.
//!
//! The oracle is an OS thread: the same result, `errno` and partial progress. Off a virtual thread
//! a shim makes one check and calls libc. Those that *wake* must also look at the wait table, on
//! any thread.
//!
//! Each shim has the safety contract of the libc function that it stands for, and so has each
//! `unsafe fn` in these files that takes its arguments. They hand those arguments on to libc or the
//! kernel, and read through them only where libc would.

/// Defines shims, and a module `real` with libc's functions of the same names.
///
/// `where condition` passes the call straight to libc unless the condition holds. The body is that
/// of an `unsafe fn`, under the contract above. Variadic functions are declared with their most
/// arguments, which both supported ABIs pass in the same registers.
macro_rules! shims {
    ($($shims:tt)*) => {
        // `pthread_cancel` unwinds out of libc's functions. Where panics abort, saying so would
        // abort too.
        #[cfg(panic = "unwind")]
        shims_with_abi!("C-unwind"; $($shims)*);
        #[cfg(not(panic = "unwind"))]
        shims_with_abi!("C"; $($shims)*);
    };
}

macro_rules! shims_with_abi {
    ($outer:literal; $(
        unsafe extern $abi:literal fn $name:ident($($arg:ident: $type:ty),* $(,)?) $(-> $result:ty)?
        $(where ($condition:expr))? $body:block
    )*) => {
        #[allow(dead_code, unused_imports, clippy::too_many_arguments, reason = "it mirrors libc")]
        pub(crate) mod real {
            use super::*;
            use $crate::sys::real::Next;

            #[allow(non_upper_case_globals)]
            mod next {
                $(pub(super) static $name: super::Next = super::Next::new(concat!(stringify!($name), "\0"));)*
            }

            /// Whether each has a definition between ours and libc's.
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

            /// Looks them all up before `main`, since a signal handler must not.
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
            // The pass-through has no frame and ends in a jump: a return after a system call is
            // mispredicted.
            #[unsafe(no_mangle)]
            pub(crate) unsafe extern $outer fn $name($($arg: $type),*) $(-> $result)? {
                #[allow(unused_unsafe, unused_variables, clippy::macro_metavars_in_unsafe, clippy::too_many_arguments)]
                #[inline(never)]
                unsafe extern $abi fn body($($arg: $type),*) $(-> $result)? {
                    // SAFETY: the caller keeps the contract of libc's function. See the module's
                    // docs.
                    unsafe { $body }
                }
                #[allow(unused_variables)]
                // SAFETY: the caller keeps the contract of libc's function.
                let (original, diverted) = unsafe { (move || real::$name($($arg),*), move || body($($arg),*)) };
                #[allow(unused_unsafe, clippy::macro_metavars_in_unsafe)]
                // SAFETY: as in `body`.
                let is_diverted = move || true $(&& unsafe { $condition })?;
                if const { $crate::shims::interrupt::call_state::is_cancellation_point(stringify!($name)) }
                    && $crate::shims::virtual_pthread::own_handle().is_some() {
                    return $crate::shims::interrupt::call_state::at_point(move || if is_diverted() { diverted() } else { original() });
                }
                if is_diverted() { diverted() } else { original() }
            }
        )*
    };
}

// Each module uses only those above it.
mod result;

mod deadline;

mod polling;

mod virtual_pthread;

mod interrupt;

mod exclusive;

mod fd;

mod signal;

mod time;

mod sync;

mod io;

mod pthread;

mod process;

mod names;

mod c11;
