//! The statistics of a run as they build up, from committed events only.
//!
//! Nothing here rounds in a way that depends on how the events were shared out among workers.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::groups::GroupKey;
use super::levels::{FirstLevels, Levels};
use super::series::{Sampled, TallyInterval, TimeSeries};
use super::tally::{RoundedTally, TallyData};
use super::{RoundedDelays, Scope, Statistics, Tally};
use crate::basics::error::NameOf;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Observed {
    Count(u64),
    Tally(f64),
    Level(f64),
    /// The engine's own, with no name: a send had this delay, and rounding changed it notably.
    RoundedDelay(f64),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Observation {
    pub name: &'static str,
    pub group: Option<Box<GroupKey>>,
    pub lp: u32,
    pub time: f64,
    pub value: Observed,
}

type Named<T> = FxHashMap<Cow<'static, str>, T>;

/// The statistics of one group, or those of none.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Measures {
    counters: Named<(u64, TimeSeries<u64>)>,
    tallies: Named<(TallyData, TimeSeries<TallyInterval>)>,
    levels: Named<Levels>,
}

impl Measures {
    fn append(&mut self, later: &Self, scope: &Scope) {
        for (name, (amount, more)) in &later.counters {
            let (counter, series) = self.counters.entry(name.clone()).or_default();
            counter.merge(amount);
            series.merge(more);
        }
        for (name, (values, more)) in &later.tallies {
            let (sample, series) = self.tallies.entry(name.clone()).or_default();
            sample.merge(values);
            series.merge(more);
        }
        for (name, more) in &later.levels {
            self.levels.entry(name.clone()).or_default().append(more, scope);
        }
    }

    /// The intervals up to `end`. One of no length counts only if a run that drains or stops has an event in it.
    fn intervals(&self, scope: &Scope, end: f64) -> Range<u32> {
        let Some(grid) = &scope.grid else { return 0..0 };
        let last = grid.index(end);
        let is_used = grid.edge(last) < end
            || self.counters.values().any(|(_, series)| series.get(last).is_some())
            || self.tallies.values().any(|(_, series)| series.get(last).is_some());
        grid.index(scope.start)..last + u32::from(is_used)
    }

    fn close(self, blank: &Statistics) -> Statistics {
        let tallies =
            self.tallies.into_iter().map(|(name, (sample, series))| (name, (Tally(sample), series)));
        Statistics {
            counters: self.counters.into_iter().collect(),
            tallies: tallies.collect(),
            levels: self.levels.into_iter().map(|(name, levels)| (name, levels.close(blank.span))).collect(),
            ..blank.clone()
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Accumulators {
    scope: Scope,
    ungrouped: Measures,
    groups: FxHashMap<GroupKey, Measures>,
    rounded_delays: RoundedDelays,
}

/// [`Accumulators`] as a saved run of format 1 has them.
#[derive(Serialize, Deserialize)]
pub(crate) struct FirstAccumulators {
    warmup: f64,
    counters: Named<u64>,
    tallies: Named<RoundedTally>,
    levels: Named<FirstLevels>,
}

impl From<FirstAccumulators> for Accumulators {
    fn from(FirstAccumulators { warmup, counters, tallies, levels }: FirstAccumulators) -> Self {
        let ungrouped = Measures {
            counters: counters
                .into_iter()
                .map(|(name, count)| (name, (count, TimeSeries::default())))
                .collect(),
            tallies: tallies
                .into_iter()
                .map(|(name, tally)| (name, (tally.into(), TimeSeries::default())))
                .collect(),
            levels: levels.into_iter().map(|(name, levels)| (name, levels.into())).collect(),
        };
        Self { ungrouped, ..Self::new(&Scope::new(0.0, warmup, None)) }
    }
}

impl Accumulators {
    pub fn new(scope: &Scope) -> Self {
        Self { scope: scope.clone(), ..Self::default() }
    }

    /// Adds an observation. One LP's observations must come in order.
    pub fn add(&mut self, Observation { name, group, lp, time, value }: Observation) {
        let (name, is_warm) = (Cow::Borrowed(name), time >= self.scope.warmup);
        let interval = self.scope.grid.as_mut().map(|grid| grid.move_to(time));
        let measures = match group {
            None => &mut self.ungrouped,
            Some(key) => self.groups.entry(*key).or_default(),
        };
        match value {
            Observed::Count(amount) => {
                let (counter, series) = measures.counters.entry(name).or_default();
                counter.merge(&if is_warm { amount } else { 0 });
                interval.into_iter().for_each(|interval| series.at(interval).merge(&amount));
            }
            Observed::Tally(value) => {
                let (sample, series) = measures.tallies.entry(name).or_default();
                if is_warm {
                    sample.add(value);
                }
                interval.into_iter().for_each(|interval| series.at(interval).add(value));
            }
            Observed::RoundedDelay(delay) => {
                self.rounded_delays.merge(RoundedDelays { count: 1, first: (time, delay) })
            }
            Observed::Level(level) => {
                measures.levels.entry(name).or_default().set(lp, time, level, &self.scope)
            }
        }
    }

    /// For each LP that both have, all of `later` must have come after all of these.
    pub fn append(&mut self, later: Self) {
        self.rounded_delays.merge(later.rounded_delays);
        self.ungrouped.append(&later.ungrouped, &self.scope);
        for (key, measures) in later.groups {
            self.groups.entry(key).or_default().append(&measures, &self.scope);
        }
    }

    /// The same statistics from the start of `scope`, with nothing counted and each level where it stands.
    pub fn restarted(&self, scope: &Scope) -> Self {
        let restart = |Measures { counters, tallies, levels }: &Measures| Measures {
            counters: counters.keys().map(|name| (name.clone(), Default::default())).collect(),
            tallies: tallies.keys().map(|name| (name.clone(), Default::default())).collect(),
            levels: levels
                .iter()
                .map(|(name, levels)| (name.clone(), levels.restarted(scope.start)))
                .collect(),
        };
        let groups = self.groups.iter().map(|(key, measures)| (key.clone(), restart(measures))).collect();
        Self { ungrouped: restart(&self.ungrouped), groups, ..Self::new(scope) }
    }

    /// Carries each LP's levels to the `end`, so that no trace is left.
    pub fn finish_levels(&mut self, end: f64) {
        for measures in self.groups.values_mut().chain([&mut self.ungrouped]) {
            measures.levels.values_mut().for_each(|levels| levels.finish(end, &self.scope));
        }
    }

    /// Whether accumulators that were read from a file can be continued.
    pub fn is_compatible(&self) -> bool {
        let mut tallies = self.groups.values().chain([&self.ungrouped]).flat_map(|own| own.tallies.values());
        tallies.all(|(sample, _)| sample.is_compatible())
    }

    /// The figures of a statistic cover all its groups. Groups of one name are one.
    pub fn close(mut self, end: f64, name_of: &NameOf) -> Statistics {
        self.finish_levels(end);
        let Self { scope, ungrouped: mut whole, groups, rounded_delays } = self;
        let mut named = BTreeMap::<String, (usize, Measures)>::new();
        for (place, (key, measures)) in BTreeMap::from_iter(groups).into_iter().enumerate() {
            whole.append(&measures, &scope);
            named
                .entry(key.into_name(name_of))
                .or_insert((place, Measures::default()))
                .1
                .append(&measures, &scope);
        }
        let mut named = Vec::from_iter(named);
        named.sort_by_key(|(_, (place, _))| *place);
        let intervals = whole.intervals(&scope, end);
        let blank = Statistics { span: [scope.warmup, end], scope, intervals, ..Statistics::default() };
        let groups = named.into_iter().map(|(name, (_, measures))| (name, measures.close(&blank))).collect();
        Statistics { groups, rounded_delays, ..whole.close(&blank) }
    }
}
