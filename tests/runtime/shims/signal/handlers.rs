//! Signal handlers that run on a carrier.

use crate::shims::*;
use std::io::Read;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};

#[test]
fn a_handler_may_write_and_post_at_any_instruction() {
    static PIPE: AtomicI32 = AtomicI32::new(0);
    static SEMAPHORE: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn handle(_: i32) {
        // SAFETY: both outlive the signals.
        unsafe {
            (
                libc::write(PIPE.load(SeqCst), b"x".as_ptr().cast(), 1),
                libc::sem_post(SEMAPHORE.load(SeqCst) as _),
            )
        };
    }
    const SIGNALS: usize = 3000;
    // SAFETY: plain libc calls on local objects.
    isolated(ONE_CARRIER, || unsafe {
        let (semaphore, (mut reader, writer), done) =
            (Shared::zeroed(), std::io::pipe().unwrap(), Counter::default());
        libc::sem_init(semaphore.get(), 0, 0);
        SEMAPHORE.store(semaphore.get().addr(), SeqCst);
        PIPE.store(writer.as_raw_fd(), SeqCst);
        let (ours, signal) = (handle as extern "C" fn(i32) as usize, libc::SIGRTMIN() + 2);
        assert_eq!([libc::signal(signal, ours), libc::signal(signal, ours)], [libc::SIG_DFL, ours]);
        let carrier = on_fibre(os_thread_id);
        fibreloom::scope(|s| {
            let on = fibreloom::Dispatchers::virtual_threads();
            s.spawn_on(&on, || {
                ((0..SIGNALS).for_each(|_| _ = libc::sem_wait(semaphore.get())), done.add())
            });
            s.spawn_on(&on, || (reader.read_exact(&mut [0; SIGNALS]).unwrap(), done.add()));
            // These keep the carrier inside the runtime's own code.
            s.spawn_on(&on, || {
                while done.get() < 2 {
                    many(8, |_| libc::usleep(10));
                }
            });
            for _ in 0..SIGNALS {
                assert_eq!(libc::syscall(libc::SYS_tgkill, libc::getpid(), carrier, signal), 0);
                libc::usleep(20);
            }
        });
    });
}

#[test]
fn a_handler_of_either_kind_may_walk_the_stack_while_tasks_switch() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn plain(_: i32) {
        // SAFETY: the buffer has that much room.
        unsafe { libc::backtrace([std::ptr::null_mut(); 8].as_mut_ptr(), 8) };
        CALLS.fetch_add(1, SeqCst);
    }
    extern "C" fn with_info(signal: i32, info: &libc::siginfo_t, _: usize) {
        assert_eq!(info.si_signo, signal);
        plain(signal);
    }
    // SAFETY: each handler has the type that its flags promise.
    isolated(ONE_CARRIER, || unsafe {
        // The first call loads the unwinder.
        plain(0);
        let kinds = [(plain as *const (), 0), (with_info as *const (), libc::SA_SIGINFO)];
        let install = |round: usize| {
            let (handler, sa_flags) = kinds[round % 2];
            let mut previous: libc::sigaction = std::mem::zeroed();
            let action = libc::sigaction { sa_sigaction: handler.addr(), sa_flags, ..previous };
            assert_eq!(libc::sigaction(libc::SIGPROF, &action, &mut previous), 0);
            previous.sa_sigaction
        };
        install(0);
        const ROUNDS: usize = 1000;
        let (carrier, on) = (on_fibre(os_thread_id), fibreloom::Dispatchers::virtual_threads());
        fibreloom::scope(|s| {
            for _ in 0..2 {
                s.spawn_on(&on, || {
                    while CALLS.load(SeqCst) <= ROUNDS {
                        std::thread::yield_now();
                    }
                });
            }
            for round in 1..=ROUNDS {
                assert_eq!(
                    libc::syscall(libc::SYS_tgkill, libc::getpid(), carrier, libc::SIGPROF),
                    0
                );
                let await_call = || {
                    while CALLS.load(SeqCst) <= round {
                        libc::usleep(20);
                    }
                };
                // Unlike the kernel, the emulator can pair a new handler with the old one's flags.
                cfg!(emulated).then(await_call);
                assert_eq!(install(round), kinds[(round + 1) % 2].0.addr());
                await_call();
            }
        });
        assert_eq!(CALLS.load(SeqCst), ROUNDS + 1);
    });
}

/// Steps through a task's code until the stack changes, and sends the signal at just that
/// instruction.
#[test]
#[cfg(target_arch = "x86_64")]
fn a_signal_that_strikes_in_a_switch_waits_for_its_end() {
    const TRAP_FLAG: i64 = 1 << 8;
    static TASKS_STACK: AtomicUsize = AtomicUsize::new(0);
    static STRUCK_AT: AtomicUsize = AtomicUsize::new(0);
    /// How many calls have found that they had interrupted some other instruction, and that one.
    static CALLS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; _];
    extern "C" fn step(_: i32, _: usize, context: &mut libc::ucontext_t) {
        let registers = &mut context.uc_mcontext.gregs;
        let stack = registers[libc::REG_RSP as usize] as usize;
        registers[libc::REG_EFL as usize] |= TRAP_FLAG;
        if TASKS_STACK.load(SeqCst).abs_diff(stack) > 128 << 10 {
            registers[libc::REG_EFL as usize] &= !TRAP_FLAG;
            STRUCK_AT.store(registers[libc::REG_RIP as usize] as usize, SeqCst);
            // SAFETY: it takes only numbers. The signal is blocked until this handler returns.
            unsafe {
                libc::syscall(libc::SYS_tgkill, libc::getpid(), os_thread_id(), libc::SIGPROF)
            };
        }
    }
    extern "C" fn walk(_: i32) {
        let mut frames = [std::ptr::null_mut(); 16];
        // SAFETY: the buffer has that much room.
        unsafe { libc::backtrace(frames.as_mut_ptr(), 16) };
        let is_in_switch = frames.iter().any(|frame| frame.addr() == STRUCK_AT.load(SeqCst));
        CALLS[usize::from(is_in_switch)].fetch_add(1, SeqCst);
    }
    for kind in [0, libc::SA_SIGINFO] {
        // SAFETY: each handler takes no more arguments than its flags promise.
        isolated(ONE_CARRIER, || unsafe {
            // The first call loads the unwinder.
            libc::backtrace(&mut std::ptr::null_mut(), 1);
            for (signal, handler, sa_flags) in [
                (libc::SIGTRAP, step as *const (), libc::SA_SIGINFO),
                (libc::SIGPROF, walk as *const (), kind),
            ] {
                let sa_sigaction = handler.addr();
                let mut action = libc::sigaction { sa_sigaction, sa_flags, ..std::mem::zeroed() };
                libc::sigaddset(&mut action.sa_mask, libc::SIGPROF);
                assert_eq!(libc::sigaction(signal, &action, std::ptr::null_mut()), 0);
            }
            on_fibre(|| {
                let io = fibreloom::Dispatchers::io();
                TASKS_STACK.store((&raw const io).addr(), SeqCst);
                std::arch::asm!("int3");
                fibreloom::with_context(&io, || ());
            });
            assert_eq!(CALLS.each_ref().map(|calls| calls.load(SeqCst)), [1, 0]);
        });
    }
}

#[test]
fn a_task_parks_again_after_jumping_out_of_a_handler() {
    let library = fixture("library.c");
    for name in [c"siglongjmp", c"longjmp", c"_longjmp", c"__longjmp_chk"] {
        same(|| {
            // SAFETY: those are the functions' types.
            let (jump_out, form): (extern "C" fn(*const ()) -> i32, *const ()) =
                unsafe { (symbol(&library, c"jump_out_of_handler"), symbol("", name)) };
            (jump_out(form), nap(200))
        });
    }
}

#[test]
fn a_handler_that_interrupts_libc_blocks_however_it_was_installed() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn handle(_: i32) {
        nap(1);
        CALLS.fetch_add(1, SeqCst);
    }
    extern "C" fn by_sigaction(signal: i32, handler: usize) -> usize {
        // SAFETY: zeroes are an action with no flags, and both structures are valid.
        unsafe {
            let mut previous: libc::sigaction = std::mem::zeroed();
            let action = libc::sigaction { sa_sigaction: handler, ..previous };
            assert_eq!(libc::sigaction(signal, &action, &mut previous), 0);
            previous.sa_sigaction
        }
    }
    for name in [c"signal", c"__sysv_signal", c"sigset", c"sigaction"] {
        isolated(ONE_CARRIER, || {
            let install: extern "C" fn(i32, usize) -> usize = match name == c"sigaction" {
                true => by_sigaction,
                // SAFETY: that is the function's type.
                false => unsafe { symbol("", name) },
            };
            let (ours, signal) = (handle as extern "C" fn(i32) as usize, libc::SIGUSR1);
            assert_eq!([install(signal, ours), install(signal, ours)], [libc::SIG_DFL, ours]);
            // Only a sleep that parks moves the virtual clock.
            fibreloom::testing::TestDispatcher::new().run(move |test| {
                // SAFETY: the handler only sleeps and counts.
                assert_eq!(unsafe { libc::raise(signal) }, 0);
                assert_eq!((CALLS.load(SeqCst), test.now()), (1, ms(0)), "{name:?}");
                nap(1);
                assert_eq!(test.now(), ms(1));
            });
        });
    }
}

fn block(signal: i32) {
    // SAFETY: plain libc calls on a local set.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
    }
}

#[test]
fn a_switch_between_tasks_with_one_mask_leaves_the_kernels_alone() {
    isolated(&[ONE_CARRIER[0], NO_PREEMPTION], || {
        let (ready, version) = (
            Counter::default(),
            if cfg!(target_arch = "x86_64") { c"GLIBC_2.2.5" } else { c"GLIBC_2.17" },
        );
        // SAFETY: that is the function's type. A look-up with a version finds libc's own.
        let unseen: extern "C" fn(i32) -> i32 = unsafe {
            std::mem::transmute(libc::dlvsym(
                libc::RTLD_NEXT,
                c"sigblock".as_ptr(),
                version.as_ptr(),
            ))
        };
        // One task marks the carrier's mask behind the runtime's back. Any call that read or set the
        // mask at a switch would keep the mark from the other.
        let marks = many(2, |index| {
            block(libc::SIGPIPE);
            ready.add();
            while ready.get() < 2 {
                std::thread::yield_now();
            }
            std::thread::yield_now();
            if index == 0 {
                unseen(1 << (libc::SIGUSR1 - 1));
            }
            (0..100).for_each(|_| std::thread::yield_now());
            let mask = unseen(0);
            ready.add();
            while ready.get() < 4 {
                std::thread::yield_now();
            }
            mask >> (libc::SIGUSR1 - 1) & 1
        });
        assert!(marks == [1, 1] || fibreloom::diagnostics::metrics().handoffs > 0, "{marks:?}");
    });
}

#[test]
fn a_confined_task_in_a_virtual_thread_gets_its_handler_at_once() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: i32) {
        CALLS.fetch_add(1, SeqCst);
    }
    // SAFETY: the handler only counts.
    test(|| unsafe {
        libc::signal(libc::SIGUSR1, count as extern "C" fn(i32) as usize);
        let raise = || (libc::raise(libc::SIGUSR1), CALLS.load(SeqCst));
        let seen = on_fibre(|| {
            fibreloom::run_blocking(|| fibreloom::scope(|s| s.spawn(raise).join().unwrap()))
        });
        assert_eq!(seen, (0, 1));
    });
}
