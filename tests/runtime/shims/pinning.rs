//! Each row of the manual's table of thread state that pins. A test changes that state on an OS
//! thread, on a task and on a virtual pthread, and compares what each then sees.

use crate::shims::*;
use fibreloom::diagnostics::metrics;
use fibreloom::{Dispatchers, with_virtual_threads};
use libc::c_long;
use std::{fs, thread};

/// The user and group that these tests act as. No account needs to have it.
const NOBODY: usize = 54321;

/// Makes a system call through libc's `syscall`.
fn call<const N: usize>(number: c_long, given: [usize; N]) -> Result<usize, i32> {
    let [a, b, c, d, e, f] = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    // SAFETY: each test passes what its call expects.
    checked(unsafe { libc::syscall(number, a, b, c, d, e, f) })
}

fn prctl(option: i32, argument: usize) -> Result<usize, i32> {
    // SAFETY: as in `call`.
    checked(unsafe { libc::prctl(option, argument, 0usize, 0usize, 0usize) })
}

fn address<T>(value: &T) -> usize {
    std::ptr::from_ref(value).expose_provenance()
}

/// What a call writes to the address that it is given.
fn output<T: Default>(call: impl FnOnce(usize) -> Result<usize, i32>) -> Result<T, i32> {
    let mut value = T::default();
    call((&raw mut value).expose_provenance()).map(|_| value)
}

/// A line of the calling OS thread's status.
fn status_line(name: &str) -> String {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap();
    status.lines().find(|line| line.starts_with(name)).unwrap().to_owned()
}

/// What the caller sees after its change and a wait, and what a thread that it starts sees.
fn change_and_look<T: Send + 'static>(
    change: fn() -> Result<usize, i32>,
    look: fn() -> T,
) -> Result<[T; 2], i32> {
    change()?;
    nap(5);
    Ok([look(), thread::spawn(look).join().unwrap()])
}

#[track_caller]
fn pins<T: PartialEq + Debug + Send + 'static>(
    name: &str,
    change: fn() -> Result<usize, i32>,
    look: fn() -> T,
) {
    test(|| {
        let before = on_fibre(look);
        let expected = thread::spawn(move || change_and_look(change, look)).join().unwrap();
        match &expected {
            Ok([own, _]) => assert_ne!(*own, before, "the change does not show"),
            Err(errno) => {
                return println!(
                    "skipped, because an OS thread gets errno {errno}; it may need root"
                );
            }
        }

        let act = move || with_virtual_threads(|| change_and_look(change, look));
        assert_eq!(spawn(act).join().unwrap(), expected);
        assert_eq!(Dispatchers::io().spawn(act).join().unwrap(), expected);
        assert_eq!(with_virtual_threads(|| thread::spawn(act).join().unwrap()), expected);
        assert_eq!(metrics().pins_by_call, [(name, 3)]);
        // A plain thread that has changed passes its state on, although the runtime has started.
        assert_eq!(thread::spawn(act).join().unwrap(), expected);

        let others = [many(16, |_| (nap(1), look()).1), many_on(&Dispatchers::io(), 4, |_| look())];
        assert!(others.iter().flatten().all(|seen| *seen == before), "{others:?}");
        assert_eq!(metrics().tasks_pinned, 0);
    });
}

#[test]
fn file_system_user() {
    // SAFETY: the calls take no pointers.
    let change = || unsafe {
        libc::setfsuid(NOBODY as _);
        if libc::setfsuid(u32::MAX) == NOBODY as i32 { Ok(0) } else { Err(libc::EPERM) }
    };
    pins("setfsuid", change, || status_line("Uid"));
}

#[test]
fn file_system_group() {
    let change = || {
        call(libc::SYS_setfsgid, [NOBODY])?;
        if call(libc::SYS_setfsgid, [usize::MAX])? == NOBODY { Ok(0) } else { Err(libc::EPERM) }
    };
    pins("setfsgid", change, || status_line("Gid"));
}

#[test]
fn one_threads_user() {
    pins("syscall(SYS_set*uid)", || call(libc::SYS_setresuid, [NOBODY; 3]), || status_line("Uid"));
}

#[test]
fn one_threads_groups() {
    let change = || call(libc::SYS_setgroups, [1, address(&(NOBODY as u32))]);
    pins("syscall(SYS_setgroups)", change, || status_line("Groups"));
}

#[test]
fn capabilities() {
    let change = || {
        if status_line("CapEff").ends_with("0000000000000000") {
            return Err(libc::EPERM);
        }
        call(libc::SYS_capset, [address(&[0x2008_0522, os_thread_id()]), address(&[0u32; 6])])
    };
    pins("capset", change, || status_line("CapEff"));
}

#[test]
fn bounding_set_and_secure_bits() {
    pins("prctl", || prctl(libc::PR_CAPBSET_DROP, 0), || prctl(libc::PR_CAPBSET_READ, 0));
    pins("prctl", || prctl(libc::PR_SET_KEEPCAPS, 1), || prctl(libc::PR_GET_SECUREBITS, 0));
}

#[test]
fn keyrings() {
    const GET_ID: usize = 0;
    const THREAD_KEYRING: usize = usize::MAX;
    // Looking is such a call too, so a new thread does it, which has a keyring if its creator has.
    let look = || {
        fibreloom::with_os_threads(|| {
            thread::spawn(|| call(libc::SYS_keyctl, [GET_ID, THREAD_KEYRING, 0]).is_ok())
                .join()
                .unwrap()
        })
    };
    pins("keyctl", || call(libc::SYS_keyctl, [GET_ID, THREAD_KEYRING, 1]), look);
}

fn forbid(number: c_long, action: u32) -> Result<usize, i32> {
    let rule = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let rules = [
        rule(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        rule(libc::BPF_JMP | libc::BPF_JEQ, number as u32, 1),
        rule(libc::BPF_RET, action, 0),
        rule(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: 4, filter: rules.as_ptr().cast_mut() };
    prctl(libc::PR_SET_NO_NEW_PRIVS, 1)?;
    call(libc::SYS_seccomp, [libc::SECCOMP_SET_MODE_FILTER as usize, 0, address(&program)])
}

#[test]
fn seccomp_filter() {
    let change = || forbid(libc::SYS_fsync, libc::SECCOMP_RET_ERRNO | libc::EDOM as u32);
    // A helper thread would make this call for a task that is not pinned.
    // SAFETY: the call takes no pointers.
    pins("prctl", change, || checked(unsafe { libc::fsync(0) }));
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no seccomp")]
fn a_thread_that_the_kernel_ends_can_be_joined() {
    extern "C" fn exits(is_killed: *mut libc::c_void) -> *mut libc::c_void {
        nap(20);
        if is_killed.is_null() {
            let _ = call(libc::SYS_exit, []);
        }
        forbid(libc::SYS_getppid, libc::SECCOMP_RET_KILL_THREAD).unwrap();
        let _ = call(libc::SYS_getppid, []);
        std::process::abort()
    }
    test(|| {
        for is_killed in [0, 1] {
            let mut thread = 0;
            // SAFETY: the routine takes any argument.
            unsafe {
                with_virtual_threads(|| {
                    libc::pthread_create(&mut thread, std::ptr::null(), exits, is_killed as _)
                });
                assert_eq!(libc::pthread_join(thread, std::ptr::null_mut()), 0);
            }
        }
        assert_eq!(metrics().threads_made_virtual, 2);
    });
}

#[test]
fn landlock() {
    const READ_DIRECTORY: u64 = 1 << 3;
    let change = || {
        let rules =
            own(call(libc::SYS_landlock_create_ruleset, [address(&READ_DIRECTORY), 8])? as i32);
        // Root needs no `no_new_privs`, which would pin the task by itself.
        call(libc::SYS_landlock_restrict_self, [rules.as_raw_fd() as usize])
    };
    pins("landlock_restrict_self", change, || kind(fs::read_dir("/").map(drop)));
}

#[test]
fn namespaces() {
    fn is_in_main_threads(kind: &str) -> bool {
        fs::read_link(format!("/proc/thread-self/ns/{kind}")).unwrap()
            == fs::read_link(format!("/proc/self/ns/{kind}")).unwrap()
    }
    // SAFETY: the call takes no pointers.
    pins(
        "unshare",
        || checked(unsafe { libc::unshare(libc::CLONE_NEWNET) }),
        || is_in_main_threads("net"),
    );
    let enter = || {
        let make = || {
            call(libc::SYS_unshare, [libc::CLONE_NEWUTS as usize])
                .map(|_| fs::File::open("/proc/thread-self/ns/uts").unwrap())
        };
        let namespace = fibreloom::with_os_threads(|| thread::spawn(make).join().unwrap())?;
        // SAFETY: the call takes no pointers.
        checked(unsafe { libc::setns(namespace.as_raw_fd(), 0) })
    };
    pins("setns", enter, || is_in_main_threads("uts"));
}

#[test]
fn working_directory() {
    let change = || {
        call(libc::SYS_unshare, [libc::CLONE_FS as usize])?;
        call(libc::SYS_chdir, [c"/".as_ptr() as usize])
    };
    pins("unshare", change, || std::env::current_dir().unwrap());
}

#[test]
fn table_of_descriptors() {
    let change = || call(libc::SYS_close_range, [0, 0, libc::CLOSE_RANGE_UNSHARE as usize]);
    pins("close_range", change, || call(libc::SYS_fcntl, [0, libc::F_GETFD as usize]));
}

#[test]
#[cfg(target_arch = "x86_64")]
fn protection_keys() {
    unsafe extern "C" {
        safe fn pkey_alloc(flags: u32, access: u32) -> i32;
        safe fn pkey_set(key: i32, access: u32) -> i32;
        safe fn pkey_get(key: i32) -> i32;
    }
    // Without the CPU's support the other two are illegal instructions.
    if pkey_alloc(0, 0) < 0 {
        return println!("skipped, because this CPU has no protection keys");
    }
    pins("pkey_set", || checked(pkey_set(9, 2)), || pkey_get(9));
}

#[test]
fn personality() {
    // SAFETY: the call takes no pointers.
    let change = || checked(unsafe { libc::personality(libc::ADDR_NO_RANDOMIZE as _) });
    pins("personality", change, || call(libc::SYS_personality, [u32::MAX as usize]));
}

#[test]
fn memory_policy() {
    let look = || output::<i32>(|mode| call(libc::SYS_get_mempolicy, [mode]));
    pins("set_mempolicy", || call(libc::SYS_set_mempolicy, [libc::MPOL_LOCAL as usize]), look);
}

#[test]
fn io_priority() {
    const IDLE: usize = 3 << 13;
    let change = || call(libc::SYS_ioprio_set, [1, os_thread_id() as usize, IDLE]);
    pins("ioprio_set", change, || call(libc::SYS_ioprio_get, [1, os_thread_id() as usize]));
}

#[test]
fn the_id_that_a_task_has_just_read_names_it_after_it_has_changed_thread() {
    const IDLE: usize = 3 << 13;
    test(|| {
        let priority = |id: i32| call(libc::SYS_ioprio_get, [1, id as usize]);
        let (carrier, own) = spawn(move || {
            let id = os_thread_id();
            fibreloom::pin_to_os_thread().unwrap();
            call(libc::SYS_ioprio_set, [1, id as usize, IDLE]).unwrap();
            (id, priority(0))
        })
        .join()
        .unwrap();
        assert_eq!(own, Ok(IDLE));
        assert_ne!(priority(carrier), Ok(IDLE));
    });
}

#[test]
fn scheduling_attributes() {
    fn attributes() -> Result<[u32; 12], i32> {
        output(|attributes| call(libc::SYS_sched_getattr, [0, attributes, 48]))
    }
    let change = || {
        let mut wanted = attributes()?;
        let pinned = metrics().tasks_pinned;
        call(libc::SYS_sched_setattr, [0, address(&wanted)])?;
        assert_eq!(metrics().tasks_pinned, pinned, "setting what is there already has pinned it");
        wanted[4] = 19;
        call(libc::SYS_sched_setattr, [0, address(&wanted)])
    };
    pins("sched_setattr", change, || attributes().map(|attributes| attributes[4]));
}

#[test]
fn timer_slack_and_other_options() {
    pins("prctl", || prctl(libc::PR_SET_TIMERSLACK, 777), || prctl(libc::PR_GET_TIMERSLACK, 0));
    let look = || output::<i32>(|signal| prctl(libc::PR_GET_PDEATHSIG, signal));
    pins("prctl", || prctl(libc::PR_SET_PDEATHSIG, libc::SIGURG as usize), look);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn segment_register_and_ports() {
    const SET_GS: usize = 0x1001;
    const GET_GS: usize = 0x1004;
    let look = || output::<usize>(|base| call(libc::SYS_arch_prctl, [GET_GS, base]));
    pins("arch_prctl", || call(libc::SYS_arch_prctl, [SET_GS, 4096]), look);
    binds("ioperm", || call(libc::SYS_ioperm, [0x80, 1, 0]));
}

#[test]
fn robust_list() {
    static HEAD: [usize; 3] = [0; 3];
    let look = || {
        output::<usize>(|head| {
            output::<usize>(|length| call(libc::SYS_get_robust_list, [0, head, length]))
        }) == Ok(address(&HEAD))
    };
    pins("set_robust_list", || call(libc::SYS_set_robust_list, [address(&HEAD), 24]), look);
}

/// The call has the same result on a virtual pthread as on an OS thread, and pins it.
#[track_caller]
fn binds(name: &str, bind: fn() -> Result<usize, i32>) {
    test(|| {
        let expected = thread::spawn(bind).join().unwrap();
        assert_eq!(with_virtual_threads(|| thread::spawn(bind).join().unwrap()), expected);
        assert_eq!(metrics().pins_by_call, [(name, 1)]);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no rseq")]
fn rseq() {
    #[repr(align(32))]
    #[derive(Default)]
    struct Area([u32; 8]);
    let register = |_| {
        let area = Box::leak(Box::<Area>::default());
        let result = call(libc::SYS_rseq, [(&raw mut area.0).expose_provenance(), 32]);
        nap(10);
        result
    };
    isolated(&[TWO_CARRIERS[0], ("GLIBC_TUNABLES", "glibc.pthread.rseq=0")], || {
        assert_eq!(many(16, register), several(16, register));
        assert_eq!(metrics().pins_by_call, [("rseq", 16)]);
    });
}

#[test]
fn io_uring() {
    binds("io_uring", || {
        let parameters =
            output::<[u32; 30]>(|parameters| call(libc::SYS_io_uring_setup, [4, parameters]))?;
        Ok(parameters[0] as usize)
    });
}

#[test]
fn performance_counters() {
    binds("perf_event_open", || {
        // A software event for the task's clock, in user mode.
        let attributes: [u64; 8] = [64 << 32 | 1, 1, 0, 0, 0, 1 << 5, 0, 0];
        call(
            libc::SYS_perf_event_open,
            [address(&attributes), os_thread_id() as usize, usize::MAX, usize::MAX],
        )
        .map(|_| 0)
    });
}

#[test]
fn a_tracer() {
    binds("ptrace", || {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let trace = |request| {
            nap(5);
            // SAFETY: these requests take no pointers.
            checked(unsafe { libc::ptrace(request, child.id(), 0, 0) })
        };
        let result = trace(libc::PTRACE_SEIZE).and_then(|_| trace(libc::PTRACE_INTERRUPT));
        child.kill().and_then(|()| child.wait()).unwrap();
        result
    });
}

#[test]
fn a_security_label() {
    binds("a path in /proc", || {
        // Any kernel with security modules has this file. Opening it changes nothing yet.
        let opened = fs::File::options().write(true).open("/proc/thread-self/attr/exec");
        opened
            .map(|_| 0)
            .or_else(|_| fs::metadata(format!("/proc/self/task/{}", os_thread_id())).map(|_| 1))
            .map_err(|_| errno())
    });
}

#[test]
fn a_file_is_opened_with_the_tasks_own_identity() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    test(|| {
        // SAFETY: it has no preconditions.
        if unsafe { libc::geteuid() } != 0 {
            return println!("skipped, because it needs root");
        }
        let folder =
            std::env::temp_dir().join(format!("fibreloom-identity-{}", std::process::id()));
        let _tidy = OnDrop(|| fs::remove_dir_all(&folder).unwrap());
        fs::create_dir(&folder).unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        on_fibre(|| fs::write(folder.join("private"), "root's own").unwrap());
        let (overwritten, created) = on_fibre(|| {
            call(libc::SYS_setfsuid, [NOBODY]).unwrap();
            (
                kind(fs::write(folder.join("private"), "")),
                fs::File::create(folder.join("upload")).unwrap(),
            )
        });
        assert_eq!(
            (overwritten, created.metadata().unwrap().uid()),
            (Err(Some(libc::EACCES)), NOBODY as u32)
        );
    });
}

#[test]
fn a_change_that_no_shim_has_seen_is_still_inherited() {
    test(|| {
        fibreloom::start().unwrap();
        let version = if cfg!(target_arch = "x86_64") { c"GLIBC_2.2.5" } else { c"GLIBC_2.17" };
        // SAFETY: that is the function's type. A look-up with a version finds libc's own.
        unsafe {
            let address = libc::dlvsym(libc::RTLD_NEXT, c"prctl".as_ptr(), version.as_ptr());
            let unseen: extern "C" fn(i32, usize, usize, usize, usize) -> i32 =
                std::mem::transmute(address);
            assert_eq!(unseen(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        }
        let look = || prctl(libc::PR_GET_NO_NEW_PRIVS, 0);
        assert_eq!(with_virtual_threads(|| thread::spawn(look).join().unwrap()), Ok(1));
        // The pool's new threads must not come from this one.
        let io = many_on(&Dispatchers::io(), 8, |_| (sleep_inline(ms(20)), look()).1);
        assert_eq!(io, [on_fibre(look); 8]);
    });
}

#[test]
fn common_calls_do_not_pin() {
    test(|| {
        let common = || {
            prctl(libc::PR_SET_NAME, c"a long name is cut short".as_ptr() as usize).unwrap();
            nap(1);
            let name = output::<[u8; 16]>(|name| prctl(libc::PR_GET_NAME, name));
            let id = os_thread_id() as usize;
            let cpus = output::<[u64; 16]>(|set| call(libc::SYS_sched_getaffinity, [id, 128, set]));
            let signalled = call(libc::SYS_tgkill, [std::process::id() as usize, id, 0]);
            (
                name,
                cpus,
                signalled,
                prctl(libc::PR_GET_DUMPABLE, 0),
                call(libc::SYS_getpriority, [0, id]),
                status_line("Uid"),
            )
        };
        let expected = thread::spawn(common).join().unwrap();
        assert_eq!(with_virtual_threads(|| thread::spawn(common).join().unwrap()), expected);
        assert_eq!((metrics().threads_made_virtual, metrics().pins_by_call), (1, vec![]));
    });
}
