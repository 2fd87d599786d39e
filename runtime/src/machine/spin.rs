//! Busy work, counted in instructions.

use std::sync::OnceLock;
use std::time::Instant;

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
    let start = wanted.then(Instant::now);
    (work(), start.map(|start| start.elapsed().as_secs_f64() * 1e6))
}
