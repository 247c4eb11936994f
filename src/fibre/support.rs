//! Finding out whether this process can have fibres.

use super::owner::Unfit;
use super::stack::guard;
use super::tls::{block, mount};
use super::{address_space, switching};
use crate::arch;
use crate::settings::Backend;
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::{gate, glibc, memory, objects, real, thread::THREAD_LIMITS};

/// Enables the shims if they work, and prepares what all fibres share unless threads are `wanted`.
/// It must be called on an OS thread, and not again once it has decided.
pub(crate) fn examine(wanted: Option<Backend>) -> Result<(), Unfit> {
    let here = |reason: String| Unfit::Here(StartErrorKind::Unsupported.error(reason));
    if !real::is_in_program() {
        real::keep_own_library();
        return Err(Unfit::Always(StartErrorKind::Unsupported.error(
            "fibres need fibreloom to be linked into the executable, not into a shared library such as a cdylib",
        )));
    }
    if let Some(sanitizer) = sanitizer().filter(|_| wanted != Some(Backend::Fibres)) {
        return Err(here(format!("{sanitizer} cannot follow fibres")));
    }
    if ![c"clock_nanosleep", c"syscall", c"read"].into_iter().all(real::is_interposed) {
        return Err(here(
            "fibreloom's replacements for libc's functions are hidden from other libraries".into(),
        ));
    }
    address_space::share_arena_if_cramped();
    glibc::discover().map_err(|reason| {
        if glibc::run_brief_thread() {
            return here(reason);
        }
        Unfit::Undecided(
            StartErrorKind::OutOfThreads
                .error(format!("no thread could be started; {THREAD_LIMITS}")),
        )
    })?;
    gate::enable_shims();
    match wanted {
        Some(Backend::Threads) => Ok(()),
        None if is_under_valgrind() => Err(here("Valgrind cannot check fibres".into())),
        _ => prepare().map_err(Unfit::Here),
    }
}

fn prepare() -> Result<(), StartError> {
    if objects::survey().wants_executable_stacks {
        memory::make_stacks_executable();
    }
    arch::detect_features();
    switching::prepare();
    block::make_template()?;
    mount::find_lent_words()?;
    guard::choose_kind()?;

    Ok(())
}

/// One that is linked to C code of the program's, or preloaded. A build with Rust's own has no
/// fibres to begin with.
fn sanitizer() -> Option<&'static str> {
    let entries = [
        (c"__asan_init", "AddressSanitizer"),
        (c"__hwasan_init", "HWAddressSanitizer"),
        (c"__lsan_init", "LeakSanitizer"),
        (c"__msan_init", "MemorySanitizer"),
        (c"__tsan_init", "ThreadSanitizer"),
    ];
    entries.into_iter().find(|(entry, _)| real::is_defined(entry)).map(|(_, name)| name)
}

/// Its profilers, such as callgrind, do follow fibres.
fn is_under_valgrind() -> bool {
    let preloaded = std::env::var("LD_PRELOAD").unwrap_or_default();
    ["memcheck", "helgrind", "drd"]
        .iter()
        .any(|tool| preloaded.contains(&format!("vgpreload_{tool}")))
}
