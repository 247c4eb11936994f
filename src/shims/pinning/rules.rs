//! What each system call does with the state of a thread. The manual's table follows this file.

use crate::sys::syscall;
use crate::thread_state::rights::Change;
use libc::{c_int, c_long};

pub(crate) type Arguments = [usize; 6];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// It changes what a new thread would inherit.
    Changes(Change),
    /// It ties something to the thread, which a new thread would not have.
    Binds,
    /// Like `Binds`, for an io_uring.
    UsesRing,
}

const CHANGES: Effect = Effect::Changes(Change::Other);
const FILTERS: Effect = Effect::Changes(Change::Filter);
const UNSHARES_DESCRIPTORS: Effect = Effect::Changes(Change::Descriptors);

// These have the same number on every CPU that has them, and the libc crate lacks some.
const SYS_RSEQ: c_long = if cfg!(target_arch = "x86_64") { 334 } else { 293 };
const SYS_LSM_SET_SELF_ATTR: c_long = 460;
const IOPRIO_WHO_PROCESS: usize = 1;

pub(super) fn is_rseq(number: c_long) -> bool {
    number == SYS_RSEQ
}

pub(super) fn concerns_keys(number: c_long) -> bool {
    matches!(number, libc::SYS_keyctl | libc::SYS_add_key | libc::SYS_request_key)
}

/// The name and the effect of a call that needs its caller pinned. Most calls need nothing.
///
/// If the call has a [`thread_argument`], this holds only where that names the caller.
pub(super) fn effect(number: c_long, arguments: &Arguments) -> Option<(&'static str, Effect)> {
    let [first, second, third, ..] = arguments.map(|argument| argument as c_int);
    Some(match number {
        libc::SYS_setfsuid if first != -1 => ("setfsuid", CHANGES),
        libc::SYS_setfsgid if first != -1 => ("setfsgid", CHANGES),
        // libc's functions of these names change every thread, and so they have no shim.
        libc::SYS_setuid | libc::SYS_setreuid | libc::SYS_setresuid => {
            ("syscall(SYS_set*uid)", CHANGES)
        }
        libc::SYS_setgid | libc::SYS_setregid | libc::SYS_setresgid => {
            ("syscall(SYS_set*gid)", CHANGES)
        }
        libc::SYS_setgroups => ("syscall(SYS_setgroups)", CHANGES),
        libc::SYS_capset => ("capset", CHANGES),
        _ if concerns_keys(number) => ("keyctl", CHANGES),
        SYS_LSM_SET_SELF_ATTR => ("lsm_set_self_attr", CHANGES),

        libc::SYS_prctl => ("prctl", prctl_effect(first, second)?),
        libc::SYS_seccomp if sets_filter(first) => ("seccomp", FILTERS),
        libc::SYS_landlock_restrict_self => ("landlock_restrict_self", CHANGES),

        libc::SYS_unshare if first & libc::CLONE_FILES != 0 => ("unshare", UNSHARES_DESCRIPTORS),
        libc::SYS_unshare if first != 0 => ("unshare", CHANGES),
        libc::SYS_close_range if third as u32 & libc::CLOSE_RANGE_UNSHARE != 0 => {
            ("close_range", UNSHARES_DESCRIPTORS)
        }
        libc::SYS_setns => ("setns", CHANGES),

        libc::SYS_pkey_alloc => ("pkey_alloc", CHANGES),
        libc::SYS_personality if first != -1 => ("personality", CHANGES),
        libc::SYS_set_mempolicy => ("set_mempolicy", CHANGES),
        libc::SYS_ioprio_set if arguments[0] == IOPRIO_WHO_PROCESS => ("ioprio_set", CHANGES),
        libc::SYS_sched_setattr if !are_present_attributes(arguments[1]) => {
            ("sched_setattr", CHANGES)
        }
        #[cfg(target_arch = "x86_64")]
        libc::SYS_iopl | libc::SYS_ioperm => ("ioperm", CHANGES),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_arch_prctl if !is_harmless_arch_prctl(first) => ("arch_prctl", CHANGES),

        SYS_RSEQ => ("rseq", Effect::Binds),
        libc::SYS_set_robust_list => ("set_robust_list", Effect::Binds),
        libc::SYS_set_tid_address => ("set_tid_address", Effect::Binds),
        libc::SYS_perf_event_open => ("perf_event_open", Effect::Binds),
        libc::SYS_ptrace if makes_tracer(first) => ("ptrace", Effect::Binds),
        libc::SYS_exit => ("syscall(SYS_exit)", Effect::Binds),
        // The child shares the caller's thread-locals, and must not be able to park its task.
        libc::SYS_clone if first & libc::CLONE_VM != 0 => ("clone", Effect::Binds),
        libc::SYS_io_uring_setup | libc::SYS_io_uring_enter | libc::SYS_io_uring_register => {
            ("io_uring", Effect::UsesRing)
        }
        _ => return None,
    })
}

/// Which of a call's arguments is the id of a thread, where zero stands for the caller.
pub(super) fn thread_argument(number: c_long, arguments: &Arguments) -> Option<usize> {
    match number {
        libc::SYS_sched_getaffinity
        | libc::SYS_sched_getparam
        | libc::SYS_sched_getattr
        | libc::SYS_sched_setattr
        | libc::SYS_sched_rr_get_interval
        | libc::SYS_get_robust_list
        | libc::SYS_prlimit64 => Some(0),
        libc::SYS_ioprio_get | libc::SYS_ioprio_set if arguments[0] == IOPRIO_WHO_PROCESS => {
            Some(1)
        }
        libc::SYS_perf_event_open => Some(1),
        _ => None,
    }
}

fn sets_filter(operation: c_int) -> bool {
    matches!(operation as u32, libc::SECCOMP_SET_MODE_STRICT | libc::SECCOMP_SET_MODE_FILTER)
}

fn makes_tracer(request: c_int) -> bool {
    matches!(request as u32, libc::PTRACE_ATTACH | libc::PTRACE_SEIZE)
}

/// An option that is not known here pins, so a newer kernel's options are safe too.
fn prctl_effect(option: c_int, argument: c_int) -> Option<Effect> {
    const PR_SVE_GET_VL: c_int = 51;
    const PR_GET_SPECULATION_CTRL: c_int = 52;
    const PR_GET_TAGGED_ADDR_CTRL: c_int = 56;
    const PR_GET_IO_FLUSHER: c_int = 58;
    const PR_SME_GET_VL: c_int = 64;
    const PR_SET_MDWE: c_int = 65;
    const PR_GET_MEMORY_MERGE: c_int = 68;
    const PR_FUTEX_HASH: c_int = 78;
    const PR_GET_AUXV: c_int = 0x4155_5856;
    match option {
        libc::PR_SET_SECCOMP => Some(FILTERS),
        libc::PR_SET_PDEATHSIG => Some(Effect::Binds),
        // These only read.
        libc::PR_CAP_AMBIENT if argument == libc::PR_CAP_AMBIENT_IS_SET => None,
        libc::PR_GET_PDEATHSIG
        | libc::PR_GET_KEEPCAPS
        | libc::PR_GET_TIMING
        | libc::PR_GET_SECCOMP
        | libc::PR_CAPBSET_READ
        | libc::PR_GET_TSC
        | libc::PR_GET_SECUREBITS
        | libc::PR_GET_TIMERSLACK
        | libc::PR_MCE_KILL_GET
        | libc::PR_GET_NO_NEW_PRIVS
        | libc::PR_GET_TID_ADDRESS
        | PR_SVE_GET_VL
        | PR_GET_SPECULATION_CTRL
        | PR_GET_TAGGED_ADDR_CTRL
        | PR_GET_IO_FLUSHER
        | PR_SME_GET_VL
        | PR_GET_AUXV => None,
        // These concern the whole process.
        libc::PR_GET_DUMPABLE
        | libc::PR_SET_DUMPABLE
        | libc::PR_SET_MM
        | libc::PR_SET_CHILD_SUBREAPER
        | libc::PR_GET_CHILD_SUBREAPER
        | libc::PR_SET_THP_DISABLE
        | libc::PR_GET_THP_DISABLE
        | libc::PR_SET_PTRACER
        | libc::PR_SET_VMA
        | PR_SET_MDWE..=PR_GET_MEMORY_MERGE
        | PR_FUTEX_HASH => None,
        // A task's name is remembered.
        libc::PR_SET_NAME | libc::PR_GET_NAME => None,
        _ => Some(CHANGES),
    }
}

/// Whether it only reads, or concerns the whole process.
#[cfg(target_arch = "x86_64")]
fn is_harmless_arch_prctl(code: c_int) -> bool {
    const GET_FS: c_int = 0x1003;
    const GET_GS: c_int = 0x1004;
    const GET_CPUID: c_int = 0x1011;
    const FIRST_FOR_XCOMP: c_int = 0x1021;
    const LAST_FOR_XCOMP: c_int = 0x1025;
    const SHSTK_STATUS: c_int = 0x5005;
    matches!(code, GET_FS | GET_GS | GET_CPUID | FIRST_FOR_XCOMP..=LAST_FOR_XCOMP | SHSTK_STATUS)
}

/// Whether the caller has these scheduling attributes already. GLib gives each of its pool's
/// threads those that it has read from another.
fn are_present_attributes(wanted: usize) -> bool {
    /// The first version of `sched_attr`. It begins with its size.
    type Attributes = [u32; 12];
    let mut present: Attributes = [0; _];
    // SAFETY: the first structure is valid for the write, and the second is checked.
    unsafe {
        crate::sys::memory::is_readable(wanted..wanted.saturating_add(size_of::<Attributes>()))
            && syscall!(SYS_sched_getattr, 0, &raw mut present, size_of::<Attributes>(), 0).is_ok()
            && (wanted as *const Attributes).read_unaligned()[1..] == present[1..]
    }
}
