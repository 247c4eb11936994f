//! The monitor, like Go's `sysmon`: a thread that runs no task and no user's code, so that nothing
//! can stop it. Read this file first.
//!
//! At each [tick](crate::scheduler::tick) the monitor does four things:
//!
//! - It has long turns preempted, and hands the processors of stuck carriers to other threads
//!   ([`handoff`]).
//! - It starts the threads that could not be started where they were needed ([`thread_supply`]).
//! - It lets the reactor's listener recheck the waits that rely on cached readiness.
//! - It frees idle stacks ([`trimming`]).
//!
//! The [`rescuer`] is the one other thread outside the pool.

mod handoff;
pub(super) mod rescuer;
mod thread_supply;
mod trimming;

use super::runtime;
use super::runtime::Runtime;
use super::tick::{self, Mode};
use crate::sys::moment::Moment;
use crate::thread_state::baseline;
use handoff::Handoffs;
use thread_supply::ThreadSupply;
use trimming::Trimming;

const QUIET_TICKS_BEFORE_SLEEP: u32 = 5;

pub(super) fn run() {
    baseline::become_reference();
    let (mut handoffs, mut thread_supply) = (Handoffs::new(), ThreadSupply::default());
    let (Runtime { processors, compute, reactor, .. }, mut turns) = (runtime::get(), 0);
    let carriers_are_active =
        || processors.idle_count() < processors.all.len() || compute.stats().is_active();
    let (mut trimming, mut next_tick, mut quiet_ticks) = (Trimming::new(), Moment(0), 0);
    let mut ticks_to_linger = QUIET_TICKS_BEFORE_SLEEP;
    loop {
        let now = tick::advance();
        let is_tick = now >= next_tick;
        if is_tick {
            crate::sys::observer::notify();
            let is_active = carriers_are_active();
            next_tick = now.plus(if is_active { handoffs.tick(now) } else { tick::PERIOD });
            let has_run_tasks = std::mem::replace(&mut turns, processors.turns()) != turns;
            let needs_another =
                thread_supply.tick(now) | reactor.tick(now, !is_active && !has_run_tasks);
            quiet_ticks = if is_active || needs_another { 0 } else { quiet_ticks + 1 };
        }
        thread_supply.start_carriers(now, is_tick);
        if trimming.step(now) {
            continue;
        }
        if quiet_ticks < ticks_to_linger {
            tick::sleep(next_tick);
            continue;
        }
        // Work that came before the mode changed has not woken us, so we look once more.
        tick::set_mode(Mode::Idle);
        if !carriers_are_active() && !thread_supply.tick(Moment::now()) && !reactor.tick(now, false)
        {
            trimming.sleep();
        }
        // A busy program would have to wake the monitor again and again, so the monitor ticks on
        // for a while after work stops. After a long sleep those ticks would only be waste.
        let was_long = Moment::now().since(now) > QUIET_TICKS_BEFORE_SLEEP * tick::PERIOD;
        (quiet_ticks, ticks_to_linger) = (0, if was_long { 1 } else { QUIET_TICKS_BEFORE_SLEEP });
    }
}
