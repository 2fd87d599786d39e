//! Busy work, counted in instructions.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::time::ClockId;

pub(crate) use tickwarp_asm::cpu::spin;

static ROUNDS_PER_MICRO: OnceLock<f64> = OnceLock::new();

pub(crate) fn known_rate() -> Option<f64> {
    ROUNDS_PER_MICRO.get().copied()
}

/// Rounds of [`spin`] in a µs: the median of short trials, most of which nothing disturbs.
pub(crate) fn rate() -> f64 {
    const ROUNDS: u64 = 5_000;
    *ROUNDS_PER_MICRO.get_or_init(|| {
        let trial = |_| {
            let start = Instant::now();
            spin(ROUNDS);
            start.elapsed()
        };
        let mut trials: [_; 101] = std::array::from_fn(trial);
        trials.sort_unstable();
        ROUNDS as f64 / (trials[trials.len() / 2].as_secs_f64() * 1e6).max(0.1)
    })
}

/// Runs `work`, and gives the µs that it took if they are `wanted`.
#[inline]
pub(crate) fn timed<R>(wanted: bool, work: impl FnOnce() -> R) -> (R, Option<f64>) {
    // The thread's own clock is slow to read, but it leaves out the time for which others had the CPU.
    let own_time = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from);
    let start = wanted.then(|| (own_time(), Instant::now()));
    let took = |(own, start): (Duration, Instant)| start.elapsed().min(own_time() - own).as_secs_f64() * 1e6;
    (work(), start.map(took))
}
