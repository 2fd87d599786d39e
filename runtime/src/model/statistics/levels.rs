//! One level as it builds up: what each LP has held, weighted by time.

use std::collections::hash_map::Entry;
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::series::{LevelInterval, TimeSeries};
use super::sum::Sum;
use super::{Level, Scope};

/// The times of one LP's first and last updates of a level, and the last value.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Trace {
    first_time: f64,
    last_time: f64,
    last: f64,
}

impl Trace {
    fn at(time: f64, last: f64) -> Self {
        Self { first_time: time, last_time: time, last }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Levels {
    traces: FxHashMap<u32, Trace>,
    area: Sum,
    peak: Option<f64>,
    /// LPs whose traces have been carried to the end and dropped.
    finished: usize,
    series: TimeSeries<LevelInterval>,
}

/// [`Levels`] as a saved run of format 1 has them.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Levels")]
pub(super) struct FirstLevels {
    traces: FxHashMap<u32, Trace>,
    area: Sum,
    peak: Option<f64>,
}

impl From<FirstLevels> for Levels {
    fn from(FirstLevels { traces, area, peak }: FirstLevels) -> Self {
        Self { traces, area, peak, ..Self::default() }
    }
}

impl Levels {
    pub fn set(&mut self, lp: u32, time: f64, level: f64, scope: &Scope) {
        self.extend(lp, Trace::at(time, level), scope);
    }

    /// Each step of an LP's level adds one term, whichever worker saw its two ends.
    fn extend(&mut self, lp: u32, later: Trace, scope: &Scope) {
        match self.traces.entry(lp) {
            Entry::Vacant(place) => drop(place.insert(later)),
            Entry::Occupied(mut place) => {
                let Trace { first_time, last_time, last } = *place.get();
                place.insert(Trace { first_time, ..later });
                self.hold(last, last_time..later.first_time, scope);
            }
        }
    }

    fn hold(&mut self, level: f64, span: Range<f64>, scope: &Scope) {
        let duration = span.end - span.start.max(scope.warmup);
        if duration > 0.0 {
            self.reach(level);
            let grid = scope.grid.as_ref().filter(|_| span.start >= scope.warmup);
            if grid.is_some_and(|grid| self.series.take_inner(level * duration, &span, grid)) {
                return;
            }
            self.area.add(level * duration);
        }
        if let Some(grid) = &scope.grid
            && span.start < span.end
        {
            self.series.hold(level, span, grid);
        }
    }

    fn reach(&mut self, level: f64) {
        self.peak = Some(self.peak.map_or(level, |peak| peak.max(level)));
    }

    pub fn append(&mut self, later: &Self, scope: &Scope) {
        self.area.merge(&later.area);
        self.series.merge(&later.series);
        self.finished += later.finished;
        later.peak.into_iter().for_each(|peak| self.reach(peak));
        later.traces.iter().for_each(|(&lp, &trace)| self.extend(lp, trace, scope));
    }

    /// What each LP holds now, from `time` on and with no past.
    pub fn restarted(&self, time: f64) -> Self {
        let traces = self.traces.iter().map(|(&lp, trace)| (lp, Trace::at(time, trace.last))).collect();
        Self { traces, ..Self::default() }
    }

    pub fn finish(&mut self, end: f64, scope: &Scope) {
        for trace in std::mem::take(&mut self.traces).into_values() {
            self.hold(0.0, scope.start..trace.first_time, scope);
            self.hold(trace.last, trace.last_time..end, scope);
            self.finished += 1;
        }
    }

    /// Once it is finished.
    pub fn close(mut self, [warmup, end]: [f64; 2]) -> (Level, TimeSeries<LevelInterval>) {
        self.series.add_inner_areas(&mut self.area);
        let total = if end > warmup { self.area.value() / (end - warmup) } else { f64::NAN };
        let peak = self.peak.unwrap_or(f64::NAN);
        (Level { average: total / self.finished as f64, total, peak, lps: self.finished }, self.series)
    }
}
