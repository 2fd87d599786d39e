//! Counts of latencies, in bins of 1 µs.

use serde::{Deserialize, Serialize};

/// The last bin also takes everything longer.
const BINS: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Histogram(Vec<u64>);

impl Default for Histogram {
    fn default() -> Self {
        Self(vec![0; BINS])
    }
}

impl Histogram {
    pub fn record(&mut self, micros: f64) {
        self.0[(micros as usize).min(BINS - 1)] += 1;
    }

    pub fn merge(mut self, other: &Self) -> Self {
        self.0.iter_mut().zip(&other.0).for_each(|(mine, theirs)| *mine += theirs);
        self
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The bin that holds this quantile, or 0 if all are empty.
    pub fn quantile(&self, quantile: f64) -> usize {
        let (rank, mut seen) = ((self.count() as f64 * quantile) as u64, 0);
        let passes_rank = |count: &u64| {
            seen += count;
            seen > rank
        };
        self.0.iter().position(passes_rank).unwrap_or(0)
    }
}
