//! A study's runs by their points, as JSON. Each record is read when it is needed, and then let go.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::record::{SweepPoint, table};
use super::replications::{CONFIDENCE, Intervals};
use super::runs::Runs;
use crate::cli::options::config::Table;
use crate::cli::options::exact;

/// For a counter, a tally and a level, the figures that are 0 in a run that never touched it.
const UNTOUCHED: [&[&str]; 3] = [&["count", "rate"], &["n"], &["average", "total", "peak"]];

/// What each run of a study is.
pub(crate) trait StudyDesign {
    /// The most runs of a point.
    fn replications(&self) -> u64;

    /// The swept values and the seed.
    fn describe(&self, run: u64) -> (SweepPoint, u64);

    /// The run of the same seed that this one is compared with, unless it is of the baseline itself.
    fn baseline_of(&self, run: u64) -> Option<u64>;
}

pub(crate) struct Points<'a> {
    pub runs: &'a Runs,
    pub design: &'a dyn StudyDesign,
    /// The numbers of each point's runs.
    points: Vec<Vec<u64>>,
    /// The names of all statistics, each with its kinds as places in [`UNTOUCHED`].
    statistics: BTreeMap<String, BTreeSet<usize>>,
}

pub(crate) fn is_whole(answer: &Table) -> bool {
    answer.get("end_reason").is_some_and(|reason| reason != "interrupted")
}

impl<'a> Points<'a> {
    pub fn new(runs: &'a Runs, design: &'a dyn StudyDesign) -> Self {
        Self::among(runs, &Vec::from_iter(runs.numbers()), design)
    }

    /// Of the runs with these `numbers` alone.
    pub fn among(runs: &'a Runs, numbers: &[u64], design: &'a dyn StudyDesign) -> Self {
        let replications = design.replications();
        let points = numbers.chunk_by(|one, other| one / replications == other / replications);
        let mut statistics = BTreeMap::<String, BTreeSet<usize>>::new();
        for &run in numbers {
            let Some(Value::Object(own)) = runs.get(run).answer().swap_remove("statistics") else { continue };
            for (name, figures) in own {
                let kinds = (0..UNTOUCHED.len()).filter(|&kind| figures.get(UNTOUCHED[kind][0]).is_some());
                statistics.entry(name).or_default().extend(kinds);
            }
        }
        Self { runs, design, points: points.map(Vec::from).collect(), statistics }
    }

    /// The numbers of each point's runs.
    pub fn each(&self) -> impl Iterator<Item = &[u64]> {
        self.points.iter().map(Vec::as_slice)
    }

    /// A run's results and statistics, with those that only other runs touched.
    pub fn figures(&self, mut answer: Table) -> [Value; 2] {
        let Some(Value::Object(mut statistics)) = answer.swap_remove("statistics") else {
            return Default::default();
        };
        for (name, kinds) in &self.statistics {
            let figures = statistics.entry(name).or_insert(json!({}));
            for &figure in kinds.iter().flat_map(|&kind| UNTOUCHED[kind]) {
                if figures.get(figure).is_none() {
                    figures[figure] = if ["count", "n"].contains(&figure) { 0.into() } else { 0.0.into() };
                }
            }
        }
        statistics.sort_keys();
        [answer.swap_remove("results").unwrap_or_default(), statistics.into()]
    }

    /// The JSON of a point, in which each run has only its `error` or its `end_reason`.
    pub fn outline(&self, runs: &[u64]) -> Value {
        let (mut count, mut listed) = (0, Vec::new());
        let mut intervals = [Intervals::default(), Intervals::default()];
        for &run in runs {
            let answer = self.runs.get(run).answer();
            let ending =
                ["error", "end_reason"].into_iter().find_map(|key| Some(json!({ key: answer.get(key)? })));
            listed.push(ending.filter(|_| listed.is_empty() || !is_whole(&answer)).unwrap_or_default());
            if is_whole(&answer) {
                count += 1;
                intervals.iter_mut().zip(self.figures(answer)).for_each(|(all, figures)| all.add(&figures));
            }
        }
        let values = Table::from_iter(self.design.describe(runs[0]).0);
        let mut point = if values.is_empty() { Table::new() } else { table(json!({ "values": values })) };
        let [results, statistics] = intervals.map(Intervals::into_table);
        let fields =
            [("count", count.into()), ("confidence", CONFIDENCE.into()), ("results", results.into())];
        let rest = [("statistics", statistics.into()), ("runs", listed.into())];
        point.extend(fields.into_iter().chain(rest).map(|(key, value): (&str, Value)| (key.into(), value)));
        point.extend(self.differences(runs).map(|differences| ("differences".into(), differences)));
        point.into()
    }

    /// The intervals of each run's figures less those of its baseline, over the seeds that both points have.
    fn differences(&self, runs: &[u64]) -> Option<Value> {
        let values = Table::from_iter(self.design.describe(self.design.baseline_of(runs[0])?).0);
        let (mut count, mut intervals) = (0, [Intervals::default(), Intervals::default()]);
        let figures =
            |run: u64| Some(self.runs.get(run).answer()).filter(is_whole).map(|answer| self.figures(answer));
        for (own, base) in
            runs.iter().filter_map(|&run| figures(run).zip(figures(self.design.baseline_of(run)?)))
        {
            count += 1;
            intervals
                .iter_mut()
                .zip(own.iter().zip(&base))
                .for_each(|(all, (own, base))| all.add_difference(own, base));
        }
        let [results, statistics] = intervals.map(Intervals::into_table);
        Some(json!({ "baseline": values, "count": count, "results": results, "statistics": statistics }))
    }

    fn listed(&self, run: u64) -> Table {
        let mut entry = table(json!({ "seed": self.design.describe(run).1 }));
        entry.extend(exact::digits(&entry["seed"]).map(|digits| ("exact_seed".into(), digits.into())));
        entry.extend(self.runs.get(run).answer());
        entry
    }
}

/// A part of the JSON object of a study, which is made as it is written.
#[derive(Clone, Copy)]
pub(crate) enum Streamed<'a> {
    /// The top level, in which `sweep` or `replications` is still to be filled in.
    Record(&'a Value, &'a Points<'a>),
    Plain(&'a Value),
    Sweep(&'a Points<'a>),
    Point(&'a [u64], &'a Points<'a>),
    Runs(&'a [u64], &'a Points<'a>),
}

impl Serialize for Streamed<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let outline;
        let (object, runs, points) = match *self {
            Self::Plain(value) => return value.serialize(out),
            Self::Sweep(points) => {
                return out.collect_seq(points.each().map(|runs| Self::Point(runs, points)));
            }
            Self::Runs(runs, points) => return out.collect_seq(runs.iter().map(|&run| points.listed(run))),
            Self::Record(record, points) => (record, points.each().next().unwrap_or_default(), points),
            Self::Point(runs, points) => {
                outline = points.outline(runs);
                (&outline, runs, points)
            }
        };
        out.collect_map(object.as_object().into_iter().flatten().map(|(key, value)| match &**key {
            "sweep" => (key, Streamed::Sweep(points)),
            "replications" => (key, Streamed::Point(runs, points)),
            "runs" => (key, Streamed::Runs(runs, points)),
            _ => (key, Streamed::Plain(value)),
        }))
    }
}
