//! Statistics over time. An observation goes to the interval of its own time, so sampling needs no event and no cut.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::sum::Sum;

/// The last of these lasts to the end of the run.
pub(crate) const MOST_INTERVALS: u32 = 100_000;

/// A statistic's figures from `start` up to `end`. Those of another kind of statistic are `None`, as are the undefined.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Interval {
    /// The time at which it begins.
    pub start: f64,
    /// The time at which it ends. An event of that time belongs to the next.
    #[serde(skip)]
    pub end: f64,
    /// What a counter was given.
    pub count: Option<u64>,
    /// That count in a unit of time.
    pub rate: Option<f64>,
    /// How many values a tally was given.
    pub n: Option<u64>,
    /// Their mean.
    pub mean: Option<f64>,
    /// The least of them.
    pub min: Option<f64>,
    /// The greatest of them.
    pub max: Option<f64>,
    /// As [`Level::average`](super::Level::average).
    pub average: Option<f64>,
    /// As [`Level::total`](super::Level::total).
    pub total: Option<f64>,
}

/// The edges of the intervals, which are the multiples of a period.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Grid {
    /// The period as a decimal fraction, so that three periods of 0.1 end at 0.3.
    numerator: f64,
    denominator: f64,
    /// The interval of the latest observation.
    #[serde(skip)]
    latest: (u32, Range<f64>),
}

impl Grid {
    pub fn new(period: f64) -> Self {
        let mut powers = (0..=9).map(|digits| f64::from(10u32.pow(digits)));
        let denominator = powers.find(|power| (period * power).round() / power == period);
        let numerator = denominator.map_or(period, |power| (period * power).round());
        Self { numerator, denominator: denominator.unwrap_or(1.0), latest: Default::default() }
    }

    pub fn edge(&self, index: u32) -> f64 {
        if index < MOST_INTERVALS {
            f64::from(index) * self.numerator / self.denominator
        } else {
            f64::INFINITY
        }
    }

    #[inline]
    pub fn index(&self, time: f64) -> u32 {
        if self.latest.1.contains(&time) { self.latest.0 } else { self.search(time) }
    }

    fn search(&self, time: f64) -> u32 {
        let near = ((time * self.denominator / self.numerator) as u32).min(MOST_INTERVALS - 1);
        near + u32::from(self.edge(near + 1) <= time) - u32::from(self.edge(near) > time)
    }

    /// As `index`, for a time near which more will come.
    #[inline]
    pub fn move_to(&mut self, time: f64) -> u32 {
        if !self.latest.1.contains(&time) {
            let index = self.search(time);
            self.latest = (index, self.edge(index)..self.edge(index + 1));
        }
        self.latest.0
    }
}

/// What one interval holds of one kind of statistic.
pub(super) trait Sampled: Clone + Default {
    fn merge(&mut self, other: &Self);
}

/// The intervals that hold anything, in order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct TimeSeries<T>(Vec<(u32, T)>);

impl<T: Sampled> TimeSeries<T> {
    #[inline]
    pub fn at(&mut self, index: u32) -> &mut T {
        let place = match self.0.last() {
            Some((last, _)) if *last == index => self.0.len() - 1,
            _ => self.make_place(index),
        };
        &mut self.0[place].1
    }

    fn make_place(&mut self, index: u32) -> usize {
        self.find(index).unwrap_or_else(|place| {
            self.0.insert(place, (index, T::default()));
            place
        })
    }

    fn find(&self, index: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&index, |(index, _)| *index)
    }

    pub fn get(&self, index: u32) -> Option<&T> {
        self.find(index).ok().map(|place| &self.0[place].1)
    }

    pub fn merge(&mut self, other: &Self) {
        let mut added = Vec::new();
        for (index, more) in &other.0 {
            match self.find(*index) {
                Ok(place) => self.0[place].1.merge(more),
                Err(_) => added.push((*index, more.clone())),
            }
        }
        if !added.is_empty() {
            self.0.append(&mut added);
            // A stable sort merges two sorted runs in linear time.
            self.0.sort_by_key(|(index, _)| *index);
        }
    }
}

impl Sampled for u64 {
    fn merge(&mut self, other: &Self) {
        *self = self.saturating_add(*other);
    }
}

impl TimeSeries<u64> {
    pub fn describe(&self, index: u32, interval: &mut Interval) {
        let count = self.get(index).copied().unwrap_or(0);
        interval.count = Some(count);
        interval.rate = Some(count as f64 / (interval.end - interval.start)).filter(|rate| rate.is_finite());
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct TallyInterval {
    count: u64,
    sum: Sum,
    min: f64,
    max: f64,
}

impl Default for TallyInterval {
    fn default() -> Self {
        Self { count: 0, sum: Sum::default(), min: f64::INFINITY, max: f64::NEG_INFINITY }
    }
}

impl TallyInterval {
    #[inline]
    pub fn add(&mut self, value: f64) {
        self.count += 1;
        self.sum.add(value);
        if !(self.min..=self.max).contains(&value) {
            (self.min, self.max) = (self.min.min(value), self.max.max(value));
        }
    }
}

impl Sampled for TallyInterval {
    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.sum.merge(&other.sum);
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }
}

impl TimeSeries<TallyInterval> {
    pub fn describe(&self, index: u32, interval: &mut Interval) {
        interval.n = Some(0);
        if let Some(&TallyInterval { count, ref sum, min, max }) = self.get(index) {
            interval.n = Some(count);
            interval.mean = Some(sum.over(count as f64).max(min).min(max));
            (interval.min, interval.max) = (Some(min), Some(max));
        }
    }
}

/// A level that is held through many intervals is noted only where that begins and ends.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct LevelInterval {
    /// Of the levels that begin and end in it, after the warm-up. Most do, and the run's own area leaves them to this.
    inner_area: Sum,
    /// Of the other levels that are held for only a part of it.
    area: Sum,
    /// By how much the levels that are held throughout exceed those of the interval before.
    rise: Sum,
}

impl Sampled for LevelInterval {
    fn merge(&mut self, other: &Self) {
        self.inner_area.merge(&other.inner_area);
        self.area.merge(&other.area);
        self.rise.merge(&other.rise);
    }
}

impl TimeSeries<LevelInterval> {
    /// Takes the area of a level, if its `span` lies within one interval.
    #[inline]
    pub fn take_inner(&mut self, area: f64, span: &Range<f64>, grid: &Grid) -> bool {
        let index = grid.index(span.end);
        let is_inner = grid.index(span.start) == index;
        if is_inner {
            self.at(index).inner_area.add(area);
        }
        is_inner
    }

    pub fn add_inner_areas(&self, sum: &mut Sum) {
        self.0.iter().for_each(|(_, interval)| sum.merge(&interval.inner_area));
    }

    #[inline(never)]
    pub fn hold(&mut self, level: f64, Range { start, end }: Range<f64>, grid: &Grid) {
        let (first, last) = (grid.index(start), grid.index(end));
        if first == last {
            return self.at(last).area.add(level * (end - start));
        }
        self.at(first).area.add(level * (grid.edge(first + 1) - start));
        self.at(last).area.add(level * (end - grid.edge(last)));
        if first + 1 < last {
            self.at(first + 1).rise.add(level);
            self.at(last).rise.add(-level);
        }
    }

    /// Takes the intervals in order, with one sum for the levels that are `held` throughout.
    pub fn describe(&self, index: u32, interval: &mut Interval, held: &mut Sum, lps: usize) {
        let (own, length) = (self.get(index), interval.end - interval.start);
        own.iter().for_each(|own| held.merge(&own.rise));
        let parts = own.map_or(0.0, |own| own.inner_area.over(length) + own.area.over(length));
        interval.total = (length > 0.0).then(|| held.over(1.0) + parts);
        interval.average = interval.total.map(|total| total / lps as f64);
    }
}
