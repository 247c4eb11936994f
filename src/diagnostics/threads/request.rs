//! Asks an OS thread for its stack, with a signal.
//!
//! The signal is the one that preempts, since no program can block or catch it. A thread that runs
//! gets it from a timer on its own CPU clock, which never interrupts a system call. One that is
//! blocked gets it at once, and the handler has the call made again.
//!
//! | state of a slot | who may touch its `Answer` | who moves it on                        |
//! |-----------------|----------------------------|----------------------------------------|
//! | `FREE`          | nobody                     | the asker                              |
//! | a thread's id   | nobody                     | that thread's handler, or the asker    |
//! | `BUSY`          | the handler                | the handler                            |
//! | `DONE`          | the asker                  | the asker                              |

use super::kernel::State;
use crate::arch;
use crate::diagnostics::seen::Call;
use crate::fibre::{self, CREDENTIAL_SIGNAL, switching};
use crate::scheduler::current::{self, Current};
use crate::sys::cpu_timer::CpuTimer;
use crate::sys::{Errno, callers, gate, host, kernel, real, safe_point, syscall};
use std::ffi::c_void;
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};
use std::time::Duration;

const FREE: u32 = 0;
const BUSY: u32 = u32::MAX;
const DONE: u32 = u32::MAX - 1;

/// How many threads can be asked at once.
pub(super) const SLOTS: usize = 64;
/// The value of our signals, to which the slot's index is added.
const FIRST_VALUE: usize = 0x6475_6d70_0000;
/// A thread's signal stack may be too small for the unwinder, so the handler moves to this much.
const STACK_SIZE: usize = 64 << 10;

struct Slot {
    state: AtomicU32,
    answer: AtomicPtr<Answer>,
}

static ALL: [Slot; SLOTS] =
    [const { Slot { state: AtomicU32::new(FREE), answer: AtomicPtr::new(std::ptr::null_mut()) } };
        _];

pub(super) struct Answer {
    call: Option<Call>,
    stack: Vec<u128>,
    addresses: [usize; 256],
    /// Where the signal has struck, which the unwinder reports after the handler's own frames.
    instruction: usize,
    pub(super) task: Option<NonZero<u64>>,
    pub(super) owner: Option<NonZero<u64>>,
    pub(super) thread_pointer: usize,
    /// Whether the thread was still in the call.
    pub(super) was_in_call: bool,
}

impl Answer {
    pub(super) fn return_addresses(&self) -> Vec<usize> {
        let own = self.addresses.iter().copied().skip_while(|&it| it != self.instruction);
        let mut addresses = Vec::from_iter(own.take_while(|&address| address != 0));
        // The first is no return address, but readers will step back from it as if it were.
        if let Some(first) = addresses.first_mut() {
            *first += 1;
        }
        addresses
    }
}

/// Installs the handler, and returns false if threads cannot be asked. In a library that was loaded
/// late, the handler's first use of a thread-local would allocate.
pub(super) fn prepare() -> bool {
    static IS_IN_PROGRAM: OnceLock<bool> = OnceLock::new();
    // This spares a dump the loader's lock, which a stuck task may hold.
    let has_fibres = crate::scheduler::is_started() && crate::scheduler::backend::has_carriers();
    let _ = fibre::DUMP_HANDLER.set(on_signal);
    (has_fibres || *IS_IN_PROGRAM.get_or_init(real::is_in_program))
        && fibre::reroute_credential_signal().is_ok()
}

/// Frees the slots whose handlers were still busy when their requests were dropped.
///
/// # Safety
/// No [`Request`] may exist.
pub(super) unsafe fn free_late_answers() {
    for slot in ALL.iter().filter(|slot| slot.state.load(Ordering::Acquire) == DONE) {
        drop(Request { slot, timer: None });
    }
}

/// # Safety
/// The arguments must be those of a running handler of the credential signal.
unsafe fn on_signal(info: *mut libc::siginfo_t, context: *mut libc::ucontext_t) -> bool {
    // SAFETY: the kernel has filled `info` in, and signals of these two kinds have a value.
    let value = unsafe {
        if ![libc::SI_QUEUE, libc::SI_TIMER].contains(&(*info).si_code) {
            return false;
        }
        (*info).si_value().sival_ptr.addr()
    };
    let Some(slot) = ALL.get(value.wrapping_sub(FIRST_VALUE)) else { return false };
    let claim = slot.state.compare_exchange(
        kernel::thread_id(),
        BUSY,
        Ordering::Acquire,
        Ordering::Relaxed,
    );
    if claim.is_ok() {
        // SAFETY: the answer is ours while the slot is `BUSY`, and the context is the handler's.
        unsafe { answer(&mut *slot.answer.load(Ordering::Relaxed), context) };
        slot.state.store(DONE, Ordering::Release);
    }
    true
}

/// # Safety
/// `context` must be that of the running handler.
unsafe fn answer(answer: &mut Answer, context: *mut libc::ucontext_t) {
    unsafe extern "C-unwind" fn unwind(addresses: *mut c_void) {
        // SAFETY: this is the array from below.
        callers::fill(unsafe { &mut *addresses.cast::<[usize; 256]>() });
    }
    let (errno, was_disabled) = (Errno::last(), safe_point::set_disabled(true));
    let in_handler = gate::enter_signal_handler();
    let id = |task: Current| task.identity().id;
    (answer.task, answer.owner) = (current::innermost().map(id), current::owner().map(id));
    answer.thread_pointer = host::home().unwrap_or_else(arch::thread_pointer).addr();
    // SAFETY: the context is the handler's, and the vector's spare room is an aligned stack.
    unsafe {
        answer.instruction = arch::interrupted_instruction(context);
        if !switching::is_under_way() {
            let top = answer.stack.as_mut_ptr().expose_provenance() + STACK_SIZE;
            arch::call_on_stack((&raw mut answer.addresses).cast(), unwind, top);
        }
        if let Some(call) = answer.call
            && arch::interrupted_stack_pointer(context) == call.stack_pointer
        {
            // If the kernel restarts the call itself, it has stepped back by one instruction.
            answer.was_in_call = call.instruction.wrapping_sub(answer.instruction) <= 4;
            if answer.instruction == call.instruction
                && arch::interrupted_result(context) == -(libc::EINTR as isize)
            {
                arch::repeat_interrupted_call(context, call.number, call.arguments);
            }
        }
    }
    drop(in_handler);
    safe_point::set_disabled(was_disabled);
    errno.set();
}

/// A question that a thread has been asked. Dropping it takes the question back.
pub(super) struct Request {
    slot: &'static Slot,
    timer: Option<CpuTimer>,
}

impl Request {
    /// Asks a thread that is blocked in `call`, or else is running. It gives `None` if no slot is
    /// free or the thread cannot be reached. Only one thread at a time may make requests.
    pub(super) fn new(thread: u32, call: Option<Call>) -> Option<Self> {
        let index = ALL.iter().position(|slot| slot.state.load(Ordering::Acquire) == FREE)?;
        let answer = Box::new(Answer {
            call,
            stack: Vec::with_capacity(STACK_SIZE / size_of::<u128>()),
            addresses: [0; _],
            instruction: 0,
            task: None,
            owner: None,
            thread_pointer: 0,
            was_in_call: false,
        });
        let mut request = Self { slot: &ALL[index], timer: None };
        request.slot.answer.store(Box::into_raw(answer), Ordering::Relaxed);
        request.slot.state.store(thread, Ordering::Release);
        if let Some(call) = call {
            // The handler could not repeat another call, so the look and the signal are close together.
            (super::kernel::state(thread) == State::Blocked(call)).then_some(())?;
            send(thread, FIRST_VALUE + index).ok()?;
        } else {
            CpuTimer::is_harmless().then_some(())?;
            let timer =
                CpuTimer::for_thread(thread, CREDENTIAL_SIGNAL, FIRST_VALUE + index).ok()?;
            request.timer.insert(timer).arm(Duration::ZERO);
        }
        Some(request)
    }

    /// Whether the answer will come only if the thread uses more CPU time.
    pub(super) fn needs_thread_to_run(&self) -> bool {
        self.timer.is_some()
    }

    pub(super) fn answer(&self) -> Option<&Answer> {
        let is_done = self.slot.state.load(Ordering::Acquire) == DONE;
        // SAFETY: the answer is ours once the slot is `DONE`, and lives until we are dropped.
        is_done.then(|| unsafe { &*self.slot.answer.load(Ordering::Relaxed) })
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.timer = None;
        let (state, answer) = (&self.slot.state, self.slot.answer.load(Ordering::Relaxed));
        let free = |now| (now != BUSY).then_some(FREE);
        // A handler that is busy keeps its slot and its memory, until `free_late_answers`.
        if state.fetch_update(Ordering::AcqRel, Ordering::Acquire, free).is_ok() {
            // SAFETY: the pointer is from `Box::into_raw`, and no handler can claim it any more.
            drop(unsafe { Box::from_raw(answer) });
        }
    }
}

fn send(thread: u32, value: usize) -> Result<usize, Errno> {
    /// The start of a `siginfo_t` for `SI_QUEUE`, and the padding to its full size.
    #[repr(C)]
    struct Info([i32; 6], usize, [u64; 12]);
    let process = kernel::process_id();
    let info = Info([CREDENTIAL_SIGNAL, 0, libc::SI_QUEUE, 0, process as i32, 0], value, [0; _]);
    // SAFETY: the kernel only reads `info`.
    unsafe { syscall!(SYS_rt_tgsigqueueinfo, process, thread, CREDENTIAL_SIGNAL, &raw const info) }
}
