//! A study's runs as a table: a CSV row for each run.

use std::io::{self, Write};

use serde_json::Value;

use super::points::Points;
use super::replications::flat;
use crate::cli::options::config::Table;
use crate::model::rows::cells;
use crate::storage::Tables;

pub(crate) fn write_table(out: &mut dyn Write, points: &Points) -> io::Result<()> {
    let figures = |answer: Table| points.figures(answer).map(|figures| flat(&figures));
    let mut columns: [Table; 2] = Default::default();
    for run in points.runs.numbers() {
        let figures = figures(points.runs.get(run).answer());
        columns.iter_mut().zip(figures).for_each(|(columns, figures)| columns.extend(figures));
    }
    let own = ["end_reason", "time", "committed", "error"];
    let swept = points.design.describe(0).0.into_iter().map(|(key, _)| key);
    let names = swept.chain(["seed".into()]).chain(own.map(String::from));
    writeln!(out, "{}", Tables::header(names.chain(columns.iter().flat_map(Table::keys).cloned())))?;
    for run in points.runs.numbers() {
        let (point, seed) = points.design.describe(run);
        let mut answer = points.runs.get(run).answer();
        answer.entry("end_reason").or_insert("failed".into());
        let mut row: Vec<Value> = point.into_iter().map(|(_, value)| value).chain([seed.into()]).collect();
        row.extend(own.map(|key| answer.swap_remove(key).unwrap_or_default()));
        for (columns, mut figures) in columns.iter().zip(figures(answer)) {
            row.extend(columns.keys().map(|name| figures.swap_remove(name).unwrap_or_default()));
        }
        writeln!(out, "{}", &cells(&row)[1..])?;
    }
    Ok(())
}

/// What went wrong at a point, if anything did.
pub(crate) fn failure_note(point: &Value) -> Option<String> {
    let runs = point["runs"].as_array()?;
    let mut errors = runs.iter().filter_map(|run| run["error"].as_str());
    match errors.next() {
        Some(first) => Some(format!("{} of {} failed: {first}", 1 + errors.count(), runs.len())),
        None => (point["count"] != runs.len()).then(|| "interrupted".into()),
    }
}
