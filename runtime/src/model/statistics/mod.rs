//! Counters, tallies and time-weighted levels, merged over all LPs, by group and over time.

mod accumulators;
mod groups;
mod levels;
mod series;
mod sum;
mod tally;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Map, Value};

pub(crate) use accumulators::{Accumulators, FirstAccumulators, Observation, Observed};
pub use groups::By;
pub(crate) use groups::GroupKey;
pub use series::Interval;
pub(crate) use series::MOST_INTERVALS;
use series::{Grid, LevelInterval, TallyInterval, TimeSeries};
use sum::Sum;
pub use tally::Tally;
use tally::TallyFigures;

/// What a run's handlers recorded after the warm-up. It is the same on every executor.
///
/// It serialises as a map from each name to its figures. Those of a group are named like `wait[North]`.
#[derive(Clone, Debug, Default)]
pub struct Statistics {
    /// From the warm-up to the end of the run, which may be earlier.
    pub(crate) span: [f64; 2],
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub(crate) rounded_delays: RoundedDelays,
    counters: BTreeMap<Cow<'static, str>, (u64, TimeSeries<u64>)>,
    tallies: BTreeMap<Cow<'static, str>, (Tally, TimeSeries<TallyInterval>)>,
    levels: BTreeMap<Cow<'static, str>, (Level, TimeSeries<LevelInterval>)>,
    groups: Vec<(String, Self)>,
    scope: Scope,
    intervals: Range<u32>,
}

/// The time that a run's statistics cover.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Scope {
    /// Where the series begin: at 0, or where the run branched from a saved one.
    pub start: f64,
    /// Where all other figures begin.
    warmup: f64,
    grid: Option<Grid>,
}

impl Scope {
    pub fn new(start: f64, warmup: f64, period: Option<f64>) -> Self {
        Self { start, warmup: warmup.max(start), grid: period.map(Grid::new) }
    }
}

/// What [`Context::level`](crate::Context::level) was given under one name, weighted by time.
///
/// The figures are NaN if no time passed after the warm-up.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Level {
    /// The average over time of one LP's level, as a mean over the LPs that have one.
    pub average: f64,
    /// The average over time of the sum of their levels.
    pub total: f64,
    /// The highest that any LP held for a while.
    pub peak: f64,
    /// How many LPs have one. An LP counts once for each group in which it has one.
    pub lps: usize,
}

type Figures<'a> = BTreeMap<Cow<'a, str>, Map<String, Value>>;

/// The committed sends whose delays rounding changed by over 1%.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RoundedDelays {
    pub count: u64,
    /// The time and the delay of the earliest.
    pub first: (f64, f64),
}

impl RoundedDelays {
    fn merge(&mut self, other: Self) {
        if self.count == 0 || (other.count > 0 && other.first < self.first) {
            self.first = other.first;
        }
        self.count += other.count;
    }
}

impl Statistics {
    /// The simulated time that the statistics cover: from the warm-up to the end of the run.
    pub fn duration(&self) -> f64 {
        (self.span[1] - self.span[0]).max(0.0)
    }

    /// The sum of all that [`Context::count`](crate::Context::count) added under `name`, which may be nothing.
    pub fn count(&self, name: &str) -> u64 {
        self.counters.get(name).map_or(0, |(count, _)| *count)
    }

    /// The tally `name`, or `None` if no handler used it.
    pub fn tally(&self, name: &str) -> Option<&Tally> {
        self.tallies.get(name).map(|(tally, _)| tally)
    }

    /// The level `name`, or `None` if no handler used it.
    pub fn level(&self, name: &str) -> Option<&Level> {
        self.levels.get(name).map(|(level, _)| level)
    }

    /// Each group's name and its own statistics: LPs and numbers in their order, and then names in theirs.
    pub fn groups(&self) -> impl Iterator<Item = (&str, &Self)> {
        self.groups.iter().map(|(name, group)| (name.as_str(), group))
    }

    /// The statistic `name` in each period of [`Simulation::sample_every`](crate::Simulation::sample_every), the
    /// warm-up's too. It is empty without that, or if no handler used the name.
    pub fn series(&self, name: &str) -> Vec<Interval> {
        let (counter, tally, level) =
            (self.counters.get(name), self.tallies.get(name), self.levels.get(name));
        let is_used = counter.is_some() || tally.is_some() || level.is_some();
        let Some(grid) = self.scope.grid.as_ref().filter(|_| is_used) else { return Vec::new() };
        let mut held = Sum::default();
        let describe = |index: u32| {
            let (start, end) =
                (grid.edge(index).max(self.scope.start), grid.edge(index + 1).min(self.span[1]));
            let mut interval = Interval { start, end, ..Interval::default() };
            counter.iter().for_each(|(_, series)| series.describe(index, &mut interval));
            tally.iter().for_each(|(_, series)| series.describe(index, &mut interval));
            level
                .iter()
                .for_each(|(level, series)| series.describe(index, &mut interval, &mut held, level.lps));
            interval
        };
        self.intervals.clone().map(describe).collect()
    }

    pub(crate) fn names(&self) -> BTreeSet<&str> {
        self.counters
            .keys()
            .chain(self.tallies.keys())
            .chain(self.levels.keys())
            .map(|name| &**name)
            .collect()
    }

    /// Each statistic's name and series, and then with a name those of each of its groups.
    pub(crate) fn all_series(&self) -> impl Iterator<Item = (&str, Option<&str>, Vec<Interval>)> {
        let parts =
            move || [(None, self)].into_iter().chain(self.groups().map(|(key, group)| (Some(key), group)));
        let all = self.names().into_iter().filter(|_| !self.intervals.is_empty());
        all.flat_map(move |name| parts().map(move |(key, part)| (name, key, part.series(name))))
            .filter(|(_, _, series)| !series.is_empty())
    }

    /// The kinds have no figure's name in common, so one name may serve for all.
    pub(crate) fn figures(&self) -> Figures<'_> {
        self.figures_with(Tally::figures)
    }

    /// What the digest covers. These are fixed for all releases.
    #[cfg(feature = "cli")]
    pub(crate) fn digested(&self) -> Figures<'_> {
        self.figures_with(Tally::digested)
    }

    fn figures_with(&self, of_tally: fn(&Tally) -> TallyFigures) -> Figures<'_> {
        let mut all = Figures::new();
        let mut set = |name, figure: &str, value: Value| {
            all.entry(Cow::Borrowed(name)).or_default().insert(figure.into(), value)
        };
        for (name, &(count, _)) in &self.counters {
            set(name, "count", count.into());
            set(name, "rate", (count as f64 / self.duration()).into());
        }
        for (name, (tally, _)) in &self.tallies {
            set(name, "n", tally.count().into());
            for (figure, value) in of_tally(tally) {
                set(name, figure, value.into());
            }
        }
        for (name, (level, _)) in &self.levels {
            set(name, "average", level.average.into());
            set(name, "total", level.total.into());
            set(name, "peak", level.peak.into());
        }
        for (key, group) in self.groups() {
            for (name, figures) in group.figures_with(of_tally) {
                let mut name = format!("{name}[{key}]");
                while all.contains_key(name.as_str()) {
                    name.push('\'');
                }
                all.insert(name.into(), figures);
            }
        }
        all
    }
}

impl Serialize for Statistics {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.figures().serialize(out)
    }
}

/// Compares the figures that it serialises, and the series.
impl PartialEq for Statistics {
    fn eq(&self, other: &Self) -> bool {
        self.figures() == other.figures() && self.all_series().eq(other.all_series())
    }
}
