//! The distribution of a sample, in bounded memory.

use std::fmt;

use serde::{Deserialize, Serialize};
use sketches_ddsketch::{Config, DDSketch};

use super::sum::{Sum, UNIT, times_two_to};

const ACCURACY: f64 = 0.005;

/// Enough for every `f64`. With fewer, the bins that were joined would depend on the order.
const MOST_BINS: u32 = 1 << 18;

/// The part of a tally that the digest covers, and all that a saved run of format 1 has. Its squares are rounded.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RoundedTally {
    sketch: DDSketch,
    sum: Sum,
    squares: Sum,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TallyData {
    rounded: RoundedTally,
    exact_squares: Sum,
}

impl From<RoundedTally> for TallyData {
    fn from(rounded: RoundedTally) -> Self {
        Self { exact_squares: rounded.squares.in_square_units(), rounded }
    }
}

impl Default for TallyData {
    fn default() -> Self {
        let sketch = DDSketch::new(Config::new(ACCURACY, MOST_BINS, f64::MIN_POSITIVE));
        Self {
            rounded: RoundedTally { sketch, sum: Sum::default(), squares: Sum::default() },
            exact_squares: Sum::default(),
        }
    }
}

impl TallyData {
    pub fn add(&mut self, value: f64) {
        self.rounded.sketch.add(value);
        self.rounded.sum.add(value);
        self.rounded.squares.add(value * value);
        self.exact_squares.add_square(value);
    }

    /// Whether the sketch has this build's settings.
    pub fn is_compatible(&self) -> bool {
        Self::default().rounded.sketch.merge(&self.rounded.sketch).is_ok()
    }

    pub fn merge(&mut self, Self { rounded, exact_squares }: &Self) {
        self.rounded
            .sketch
            .merge(&rounded.sketch)
            .expect("all have the same settings, and a saved one is checked");
        self.rounded.sum.merge(&rounded.sum);
        self.rounded.squares.merge(&rounded.squares);
        self.exact_squares.merge(exact_squares);
    }
}

/// The values that [`Context::tally`](crate::Context::tally) was given under one name.
///
/// With none, each figure but the count is NaN.
#[derive(Clone)]
pub struct Tally(pub(super) TallyData);

impl Tally {
    /// The number of values.
    pub fn count(&self) -> u64 {
        self.0.rounded.sketch.count() as u64
    }

    /// The mean.
    pub fn mean(&self) -> f64 {
        unless_wrong(self.rounded_mean(), self.within_range(self.0.rounded.sum.over(self.count() as f64)))
    }

    /// The sample standard deviation, which divides by the count less 1. It is right to 12 digits, whatever the mean.
    pub fn std_dev(&self) -> f64 {
        let TallyData { rounded: RoundedTally { sum, .. }, exact_squares } = &self.0;
        let count = self.count() as f64;
        if count < 2.0 || self.min() == self.max() || !exact_squares.scaled().0.is_finite() {
            return self.rounded_std_dev();
        }
        let mut spread = exact_squares.times(&Sum::whole(self.count().into()));
        spread.merge(&sum.times(sum).times(&Sum::whole(-1)));
        let (spread, exponent) = spread.scaled();
        let root = (spread.abs() / (count * (count - 1.0))).sqrt();
        unless_wrong(self.rounded_std_dev(), times_two_to(root, exponent / 2 + UNIT))
    }

    /// The least value.
    pub fn min(&self) -> f64 {
        self.0.rounded.sketch.min().unwrap_or(f64::NAN)
    }

    /// The greatest value.
    pub fn max(&self) -> f64 {
        self.0.rounded.sketch.max().unwrap_or(f64::NAN)
    }

    /// The least value that `share` of the sample does not exceed, to within 0.5%. NaN unless `share` is 0 to 1.
    pub fn quantile(&self, share: f64) -> f64 {
        let count = self.count() as f64;
        // 0.07 × 100 is a little over 7.
        let rank = (share * count * (1.0 - 4.0 * f64::EPSILON)).ceil();
        match rank {
            _ if !(0.0..=1.0).contains(&share) => f64::NAN,
            ..=1.0 => self.min(),
            _ if rank >= count => self.max(),
            _ => self.sketch_quantile((rank - 0.5) / (count - 1.0)),
        }
    }

    /// How many values are below `edge`. Those within 1% below it may be left out, but none at or above it counts.
    #[cfg(any(test, feature = "cli"))]
    pub(crate) fn count_below(&self, edge: f64) -> u64 {
        let (mut below, mut most) = (0, self.count());
        while below < most {
            let rank = (below + most).div_ceil(2);
            let value = self.quantile(rank as f64 / self.count() as f64);
            // A narrow sample far from 0 lies in one bin of the sketch, but its ends are exact.
            let error = if rank == 1 || rank == self.count() { 0.0 } else { 1.001 * ACCURACY * edge.abs() };
            if value < edge - error || self.max() < edge { below = rank } else { most = rank - 1 }
        }
        below
    }

    /// The value at the index `share` × (count − 1), rounded down.
    fn sketch_quantile(&self, share: f64) -> f64 {
        self.0
            .rounded
            .sketch
            .quantile(share)
            .ok()
            .flatten()
            .map_or(f64::NAN, |value| self.within_range(value))
    }

    fn rounded_mean(&self) -> f64 {
        self.within_range(self.0.rounded.sum.value() / self.count() as f64)
    }

    fn rounded_std_dev(&self) -> f64 {
        let (count, mean) = (self.count() as f64, self.rounded_mean());
        let spread =
            if self.min() == self.max() { 0.0 } else { self.0.rounded.squares.value() - count * mean * mean };
        (spread.abs() / (count - 1.0)).sqrt()
    }

    fn within_range(&self, value: f64) -> f64 {
        value.max(self.min()).min(self.max())
    }

    pub(super) fn figures(&self) -> TallyFigures {
        self.named(self.mean(), self.std_dev(), Self::quantile)
    }

    /// What the digest covers in place of the figures. These are fixed for all releases.
    #[cfg(any(test, feature = "cli"))]
    pub(super) fn digested(&self) -> TallyFigures {
        self.named(self.rounded_mean(), self.rounded_std_dev(), Self::sketch_quantile)
    }

    fn named(&self, mean: f64, std_dev: f64, quantile: fn(&Self, f64) -> f64) -> TallyFigures {
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| quantile(self, share));
        [
            ("mean", mean),
            ("std_dev", std_dev),
            ("min", self.min()),
            ("p50", p50),
            ("p90", p90),
            ("p99", p99),
            ("max", self.max()),
        ]
    }
}

pub(super) type TallyFigures = [(&'static str, f64); 7];

/// A figure that earlier releases had right keeps its last digits.
fn unless_wrong(rounded: f64, exact: f64) -> f64 {
    if (rounded - exact).abs() <= 1e-12 * exact.abs() { rounded } else { exact }
}

impl fmt::Debug for Tally {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_map().entry(&"count", &self.count()).entries(self.figures()).finish()
    }
}
