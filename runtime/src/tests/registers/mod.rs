//! Everything that interrupted code may be relying on survives an asynchronous switch.

#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
mod arch;

use arch::{hold_and_compare, trample};

use super::script::under_fire;
use crate::Preempt;

#[test]
fn registers_flags_errno_and_the_red_zone_survive_a_storm_of_interrupts() {
    const SHOTS: u64 = 1000;
    let storm = |preempt| {
        under_fire(preempt, SHOTS, trample, |is_over| {
            (0..).take_while(|_| !is_over()).for_each(hold_and_compare)
        })
    };
    let (ticks, doorbells) = (storm(Preempt::Tick).preemptions, storm(Preempt::Doorbell).preemptions);
    assert!(ticks.tick > SHOTS / 4 && doorbells.doorbell > SHOTS / 4, "{ticks:?} {doorbells:?}");
}
