//! Processors as ladders of operating points. docs/power.md gives the source of each figure.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub mhz: u32,
    /// What one core draws there, busy or waiting: a worker that waits spins.
    pub watts: f64,
}

/// A *level* is an index into `points`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Chip {
    /// From the slowest to the fastest. Never empty.
    pub points: Vec<Point>,
    /// The level at which governors start, and at which the testbed's costs hold.
    pub nominal: usize,
}

impl Chip {
    /// Power goes as V²f, scaled so that a core at the last point draws `top_watts`.
    fn new(mhz_and_volts: &[(u32, f64)], nominal: usize, top_watts: f64) -> Self {
        let dynamic = |&(mhz, volts): &(u32, f64)| volts * volts * f64::from(mhz);
        let top = mhz_and_volts.last().map_or(1.0, dynamic);
        let point = |pair: &(u32, f64)| Point { mhz: pair.0, watts: dynamic(pair) / top * top_watts };
        Self { points: mhz_and_volts.iter().map(point).collect(), nominal }
    }

    /// For a chip whose voltages are unknown: they are taken to be proportional to frequency.
    pub fn cubic(mhz: impl IntoIterator<Item = u32>, nominal: usize, top_watts: f64) -> Self {
        let pairs: Vec<_> = mhz.into_iter().map(|mhz| (mhz, f64::from(mhz))).collect();
        Self::new(&pairs, nominal, top_watts)
    }

    /// The Phenom II X6 1055T as Child and Wilsey measured it, at 125 W for six cores.
    pub fn phenom() -> Self {
        Self::new(&[(800, 1.18), (1500, 1.25), (2200, 1.26), (2800, 1.44)], 2, 125.0 / 6.0)
    }

    /// The Xeon E5-2630 v4 without turbo, at 85 W for ten cores.
    pub fn xeon() -> Self {
        Self::cubic((1200..=2200).step_by(100), 10, 85.0 / 10.0)
    }

    pub fn top(&self) -> usize {
        self.points.len() - 1
    }

    /// What `cores` cores draw at `level`.
    pub fn watts(&self, cores: usize, level: usize) -> f64 {
        cores as f64 * self.points[level].watts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_low_power_steady_state_saves_its_27_percent() {
        let chip = Chip::phenom();
        let share = (chip.watts(1, 2) + chip.watts(5, 1)) / chip.watts(6, chip.nominal);
        assert!((share - 0.726).abs() < 0.001, "{share}");
    }

    #[test]
    fn the_xeon_draws_its_tdp_at_the_top_and_falls_with_the_cube() {
        let chip = Chip::xeon();
        assert_eq!((chip.points[0].mhz, chip.points[chip.nominal].mhz), (1200, 2200));
        assert_eq!(chip.watts(10, chip.top()), 85.0);
        assert!((chip.watts(10, 0) - 85.0 * (12.0f64 / 22.0).powi(3)).abs() < 1e-9);
    }
}
