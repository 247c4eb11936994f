//! Older kernels and sandboxes.

use crate::support::*;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;

/// Makes a system call fail from now on; with `third`, only where that is its third argument.
fn refuse(call: libc::c_long, third: Option<u32>, errno: i32) {
    let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, equals) =
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let mut filter = [
        step(load, 0, 0),
        step(equals, call as u32, 3),
        step(load, 32, 0),
        step(equals, third.unwrap_or(0), third.is_some().into()),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the program outlives the call.
    unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program), 0);
    }
}

fn overflow(depth: usize) -> usize {
    if std::hint::black_box([depth; 64])[0] == usize::MAX {
        0
    } else {
        std::hint::black_box(overflow(depth + 1))
    }
}

/// Uses pipes, files and thread-locals from many tasks, and then proves that they are guarded.
fn works_and_is_guarded(variables: Env, prepare: impl FnOnce()) {
    thread_local!(static MARK: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });
    let Some(ending) = child(variables, || {
        prepare();
        many(100, |index| {
            let (mut reader, mut writer) = std::io::pipe().unwrap();
            MARK.set(index);
            spawn(move || (nap(100), writer.write_all(&vec![1; 100_000])));
            reader.read_exact(&mut vec![0; 100_000]).unwrap();
            assert!(
                MARK.get() == index
                    && std::fs::read("Cargo.toml").unwrap().starts_with(b"[package]")
            );
        });
        assert_few_threads(12);
        on_fibre(|| overflow(0));
    }) else {
        return;
    };
    assert!(
        ending.status.signal() == Some(libc::SIGABRT)
            && ending.output.contains("FIBRELOOM_STACK_SIZE"),
        "{}",
        ending.output
    );
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no seccomp")]
fn without_process_madvise() {
    works_and_is_guarded(TWO_CARRIERS, || refuse(libc::SYS_process_madvise, None, libc::EPERM));
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no seccomp")]
fn without_guard_markers_or_with_ones_that_do_nothing() {
    for errno in [libc::EINVAL, 0] {
        works_and_is_guarded(TWO_CARRIERS, || {
            refuse(libc::SYS_process_madvise, None, libc::ENOSYS);
            refuse(libc::SYS_madvise, Some(102), errno);
            refuse(libc::SYS_madvise, Some(libc::MADV_POPULATE_WRITE as u32), libc::EINVAL);
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no seccomp")]
fn without_guard_markers_or_userfaultfd() {
    works_and_is_guarded(TWO_CARRIERS, || {
        refuse(libc::SYS_process_madvise, None, libc::ENOSYS);
        refuse(libc::SYS_madvise, Some(102), libc::EINVAL);
        refuse(libc::SYS_userfaultfd, None, libc::EPERM);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no seccomp")]
fn without_rwf_nowait_or_openat2() {
    for errno in [libc::EOPNOTSUPP, libc::ENOSYS, libc::EPERM] {
        let calls = [libc::SYS_preadv2, libc::SYS_pwritev2, libc::SYS_openat2];
        works_and_is_guarded(TWO_CARRIERS, || {
            calls.into_iter().for_each(|call| refuse(call, None, errno))
        });
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn without_wrfsbase() {
    let mocks = fixture("mocks.c");
    works_and_is_guarded(
        &[TWO_CARRIERS[0], ("LD_PRELOAD", &mocks), ("MOCK_NO_HWCAP2", "1")],
        || {
            fibreloom::start().unwrap();
            // SAFETY: that is the variable's type.
            assert!(*unsafe { symbol::<&i32>(&mocks, c"hwcap2_requests") } > 0);
        },
    );
}

#[test]
fn every_optimisation_that_depends_on_glibc_is_on() {
    test(|| {
        on_fibre(|| ());
        let mut off = fibreloom::diagnostics::metrics().optimisations_off;
        off.retain(|name| {
            !["guard_markers", "batched_madvise", "fast_thread_pointer"].contains(name)
        });
        assert_eq!(off, [""; 0]);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no seccomp")]
fn an_optimisation_that_is_off_says_so() {
    test(|| {
        refuse(libc::SYS_process_madvise, None, libc::ENOSYS);
        refuse(libc::SYS_madvise, Some(102), libc::EINVAL);
        many(100, |_| nap(1));
        let off = fibreloom::diagnostics::metrics().optimisations_off;
        assert!(off.contains(&"guard_markers") && off.contains(&"batched_madvise"), "{off:?}");
    });
}
