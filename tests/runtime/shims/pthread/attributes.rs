//! What a task or a caller sets on its thread reaches nobody else.

use crate::shims::*;
use fibreloom::Dispatchers;
use std::hint::black_box;

unsafe extern "C" {
    safe fn fesetround(mode: i32) -> i32;
}

const ROUND_UP: i32 = if cfg!(target_arch = "x86_64") { 0x800 } else { 0x40_0000 };

/// The count of CPUs, the niceness, whether `SIGUSR1` is blocked, and a third as it is rounded.
fn attributes() -> (i32, i32, i32, u64) {
    // SAFETY: plain libc calls on local values.
    unsafe {
        let (mut cpus, mut mask) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut cpus);
        libc::pthread_sigmask(0, std::ptr::null(), &mut mask);
        let niceness = libc::getpriority(libc::PRIO_PROCESS, 0);
        let third = black_box(1.0f64) / black_box(3.0);
        (libc::CPU_COUNT(&cpus), niceness, libc::sigismember(&mask, libc::SIGUSR1), third.to_bits())
    }
}

fn change_attributes() {
    // SAFETY: plain libc calls on local values.
    unsafe {
        let (mut cpus, mut mask) = (std::mem::zeroed(), std::mem::zeroed());
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cpus);
        libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &cpus);
        libc::sigaddset(&mut mask, libc::SIGUSR1);
        libc::pthread_sigmask(libc::SIG_BLOCK, &mask, std::ptr::null_mut());
        libc::setpriority(libc::PRIO_PROCESS, 0, 19);
    }
    fesetround(ROUND_UP);
}

#[test]
fn a_task_keeps_its_own_and_leaves_none_behind() {
    compare(1, 4, || {
        let task = |index: usize| {
            let before = attributes();
            index.is_multiple_of(2).then(change_attributes);
            (before, [(); 5].map(|()| (nap(2), attributes()).1))
        };
        [several(8, task), several(8, task)]
    });
}

#[test]
fn a_caller_passes_none_on_to_the_threads_that_it_causes() {
    for is_started in [false, true] {
        test(|| {
            let (neutral, io) = (attributes(), Dispatchers::io());
            is_started.then(fibreloom::start);
            let look = || many_on(&io, 8, |_| (sleep_inline(ms(50)), attributes()).1);
            std::thread::scope(|s| _ = s.spawn(|| (change_attributes(), look())));
            // The niceness of the thread that starts the runtime is a floor for an unprivileged
            // process.
            let without_niceness = |(cpus, _, mask, _): (i32, i32, i32, u64)| (cpus, mask);
            for seen in look().into_iter().chain(many(8, |_| attributes())) {
                assert_eq!(without_niceness(seen), without_niceness(neutral));
                assert!(!is_started || seen == neutral, "{seen:?}");
            }
        });
    }
}

#[test]
fn a_name_is_the_callers_own() {
    // SAFETY: the buffer has that length.
    same(|| unsafe {
        several(4, |index| {
            let (wanted, mut name) =
                (std::ffi::CString::new(format!("worker-{index}")).unwrap(), [0; 16]);
            let set = libc::pthread_setname_np(libc::pthread_self(), wanted.as_ptr());
            nap(5);
            (set, libc::pthread_getname_np(libc::pthread_self(), name.as_mut_ptr(), 16), name)
        })
    });
}

#[test]
fn a_task_may_detach_itself() {
    // SAFETY: nothing joins the task by that handle.
    test(|| assert_eq!(many(4, |_| unsafe { libc::pthread_detach(libc::pthread_self()) }), [0; 4]));
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no robust lists")]
fn a_robust_mutex_reports_an_owner_that_has_ended() {
    // SAFETY: the mutex is initialised first, and stays where it is.
    same(|| unsafe {
        let (mutex, mut robust) = (Shared::zeroed(), std::mem::zeroed());
        libc::pthread_mutexattr_init(&mut robust);
        libc::pthread_mutexattr_setrobust(&mut robust, libc::PTHREAD_MUTEX_ROBUST);
        libc::pthread_mutex_init(mutex.get(), &robust);
        let taken = several(1, |_| libc::pthread_mutex_lock(mutex.get()));
        let (dead, mended) =
            (libc::pthread_mutex_lock(mutex.get()), libc::pthread_mutex_consistent(mutex.get()));
        (taken, dead, mended, libc::pthread_mutex_unlock(mutex.get()))
    });
}

fn confine_to_one_cpu(threads: impl IntoIterator<Item = i32>) {
    // SAFETY: plain libc calls on local values.
    unsafe {
        let mut one = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut one);
        for thread in threads {
            libc::sched_setaffinity(thread, size_of::<libc::cpu_set_t>(), &one);
        }
    }
}

#[test]
fn the_cores_are_the_main_threads_whichever_thread_starts_the_runtime() {
    isolated(&[], || {
        let cores = std::thread::available_parallelism().unwrap().get();
        confine_to_one_cpu([0]);
        assert_eq!(on_fibre(|| attributes().0) as usize, cores);
        assert_eq!(fibreloom::diagnostics::settings().unwrap().carriers, cores);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has threads of its own")]
fn new_workers_stay_where_an_operator_has_moved_every_thread() {
    test(|| {
        on_fibre(|| ());
        let threads = std::fs::read_dir("/proc/self/task").unwrap();
        confine_to_one_cpu(
            threads.map(|thread| thread.unwrap().file_name().to_str().unwrap().parse().unwrap()),
        );
        assert_eq!(
            many_on(&Dispatchers::io(), 8, |_| (sleep_inline(ms(20)), attributes().0).1),
            [1; 8]
        );
    });
}
