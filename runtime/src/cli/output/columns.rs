//! Which figures the summary and the report show. The JSON and runs.csv have all.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::basics::text::matches_pattern;
use crate::cli::options::config::{Table, plain};
use crate::cli::options::names::engine_setting;

/// The figures of a statistic that a study shows, unless `--columns` names others.
const KEY_FIGURES: [&str; 5] = ["count", "mean", "p50", "p99", "average"];

/// Locates an interval in the JSON of replications: "results" or "statistics", and the name.
pub(crate) type FigureKey<'a> = (&'static str, &'a str);

/// The patterns of `--columns`.
#[derive(Default)]
pub(crate) struct Columns(Vec<String>);

/// The statistic that `name` is a group of, as "wait" for "wait[North]", if there `is` such a one.
pub(crate) fn whole_of(name: &str, is: impl Fn(&str) -> bool) -> Option<&str> {
    let starts = name.match_indices('[').filter(|_| name.trim_end_matches('\'').ends_with(']'));
    starts.map(|(start, _)| &name[..start]).find(|whole| is(whole))
}

impl Columns {
    pub fn of(run: &Value) -> Self {
        let patterns = engine_setting(&run["config"], "columns").as_array().into_iter().flatten();
        Self(patterns.map(|pattern| plain(pattern).trim().to_owned()).collect())
    }

    pub fn are_chosen(&self) -> bool {
        !self.0.is_empty()
    }

    /// The place of the first pattern that names a figure, or else names what it is a part of, if that `brings_it`.
    pub fn place(&self, name: &str, brings_it: bool) -> Option<usize> {
        self.0.iter().position(|pattern| is_meant(name, pattern, brings_it))
    }

    /// The figures to show that any of `points` has.
    pub fn figures<'a>(&self, points: &'a [Value]) -> Vec<FigureKey<'a>> {
        let mut figures = Vec::new();
        for kind in ["results", "statistics"] {
            let names = || points.iter().filter_map(|point| point[kind].as_object()).flat_map(Table::keys);
            let wholes = BTreeSet::from_iter(names().filter_map(|name| Some(name.rsplit_once('.')?.0)));
            let place = |name: &str| {
                let (statistic, figure) = name.rsplit_once('.').unwrap_or_default();
                let is_key = kind == "results" || KEY_FIGURES.contains(&figure);
                let is_group =
                    kind == "statistics" && whole_of(statistic, |whole| wholes.contains(whole)).is_some();
                if self.are_chosen() { self.place(name, is_key) } else { (is_key && !is_group).then_some(0) }
            };
            let mut seen = BTreeSet::new();
            let shown = names()
                .filter(|name| seen.insert(*name))
                .filter_map(|name| Some((place(name)?, (kind, &**name))));
            figures.extend(shown);
        }
        figures.sort_by_key(|(place, _)| *place);
        figures.into_iter().map(|(_, figure)| figure).collect()
    }

    /// The patterns that name none of these figures.
    pub fn unused(&self, names: &BTreeSet<String>) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|pattern| !names.iter().any(|name| is_meant(name, pattern, true)))
    }
}

fn is_meant(name: &str, pattern: &str, counts_as_part: bool) -> bool {
    let whole = name.rsplit_once('.').or(name.rsplit_once('[')).filter(|_| counts_as_part);
    matches_pattern(name, pattern) || whole.is_some_and(|(whole, _)| matches_pattern(whole, pattern))
}
