//! The monitor: a thread that runs no task and no foreign code, so that nothing can stop it.
//!
//! At each [tick](crate::scheduler::tick) it does four jobs:
//!
//! - [`handoff`]: stands in for carriers that are stuck in a turn;
//! - [`staffing`]: starts the threads that a wake may not start;
//! - the [`Verifier`]: ends the waits that have begun on trust, and last;
//! - [`trimming`]: frees idle stacks.

mod handoff;
mod thread_supply;
mod trimming;

use super::processor::instance::processors;
use super::reactor::Verifier;
use super::tick::{self, Mode};
use super::wait::table;
use crate::sys::moment::Moment;
use handoff::Handoffs;
use thread_supply::Staffing;
use trimming::Trimming;

const QUIET_TICKS_BEFORE_SLEEP: u32 = 5;

pub(super) fn run() {
    let (mut handoffs, mut staffing) = (Handoffs::new(), Staffing::default());
    let (mut verifier, mut turns) = (Verifier::new(), 0);
    let (mut trimming, mut next_tick, mut quiet_ticks) = (Trimming::new(), Moment(0), 0);
    let mut ticks_to_linger = QUIET_TICKS_BEFORE_SLEEP;
    loop {
        let now = tick::advance();
        table::wake_deferred();
        let is_tick = now >= next_tick;
        if is_tick {
            let is_active = carriers_are_active();
            next_tick = now.plus(if is_active { handoffs.tick(now) } else { tick::PERIOD });
            let has_run_tasks = std::mem::replace(&mut turns, processors().turns()) != turns;
            let needs_another =
                staffing.tick(now) | verifier.tick(now, !is_active && !has_run_tasks);
            quiet_ticks = if is_active || needs_another { 0 } else { quiet_ticks + 1 };
        }
        staffing.start_carriers(now, is_tick);
        if trimming.step(now) {
            continue;
        }
        if quiet_ticks < ticks_to_linger {
            tick::sleep(next_tick);
            continue;
        }
        tick::set_mode(Mode::Dormant);
        if !carriers_are_active() && !staffing.tick(Moment::now()) && !verifier.tick(now, false) {
            trimming.sleep();
        }
        // Lingering spares a busy program its pokes. After a long sleep it would only add wakes.
        let was_long = Moment::now().since(now) > QUIET_TICKS_BEFORE_SLEEP * tick::PERIOD;
        (quiet_ticks, ticks_to_linger) = (0, if was_long { 1 } else { QUIET_TICKS_BEFORE_SLEEP });
    }
}

fn carriers_are_active() -> bool {
    processors().idle_count() < processors().all.len()
}
