//! A sweep in the report: each figure against the first flag that is swept, and a table of them all.

use serde_json::Value;

use super::svg::{self, Curve, Ink};
use super::text::{escape, figure, number};
use crate::cli::options::config::plain;
use crate::cli::output::columns::{Columns, FigureKey};
use crate::cli::output::summary::differences_title;
use crate::cli::output::sweep_table::{SweepTable, point_name};
use crate::cli::program::clip;

const MOST_PLOTS: usize = 48;

pub(super) fn section(run: &Value, points: &[Value]) -> String {
    let figures = Columns::of(run).figures(points).into_iter();
    let plots: String = figures.flat_map(|figure| plots(points, figure)).take(MOST_PLOTS).collect();
    let means = table("Means, with 95% confidence intervals from replications", &SweepTable::of(run, points));
    let differences =
        SweepTable::of_differences(run, points).map(|sweep| table(&differences_title(run), &sweep));
    format!("<div class=\"charts sweep\">\n{plots}</div>\n{means}{}", differences.unwrap_or_default())
}

fn table(title: &str, sweep: &SweepTable) -> String {
    let columns: Vec<Vec<&str>> = sweep.columns().map(Iterator::collect).collect();
    let row = |index: usize| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells: String =
            columns.iter().map(|column| format!("<{tag}>{}</{tag}>", escape(column[index]))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let rows: String = (0..columns.first().map_or(0, Vec::len)).map(row).collect();
    let note = |(point, note): &(String, String)| format!("<p>{}: {}</p>", escape(point), escape(note));
    let notes: String = sweep.failures.iter().map(note).collect();
    format!("<section class=\"points\"><h2>{}</h2><table>{rows}</table>{notes}</section>\n", escape(title))
}

/// One curve for each combination of the other flags, in as many plots as their colours need.
fn plots(points: &[Value], (kind, name): FigureKey) -> Vec<String> {
    let Some(key) = points[0]["values"].as_object().and_then(|values| values.keys().next()) else {
        return Vec::new();
    };
    let (mut across, mut curves) = (Vec::<&Value>::new(), Vec::<Curve>::new());
    for point in points {
        if across.last() != Some(&&point["values"][key]) {
            across.push(&point["values"][key]);
        }
        let others =
            Some(point_name(point, 1)).filter(|others| !others.is_empty()).unwrap_or(name.to_owned());
        let index = curves.iter().position(|curve| curve.name == others).unwrap_or_else(|| {
            curves.push(Curve { name: others, points: Vec::new() });
            curves.len() - 1
        });
        let (mean, half) = (point[kind][name]["mean"].as_f64(), point[kind][name]["half_width"].as_f64());
        curves[index].points.extend(mean.map(|mean| (across.len() - 1, mean, half.unwrap_or(0.0))));
    }
    let marks = marks(&across);
    let plot = |curves| svg::curves(curves, &marks, key, number);
    curves.chunks(Ink::ALL.len()).filter_map(plot).map(|chart| figure(name, &chart)).collect()
}

/// The x positions, from 0 to 1, and labels. Numbers are placed to scale, and other values evenly.
fn marks(values: &[&Value]) -> Vec<(f64, String)> {
    let numbers: Option<Vec<f64>> = values.iter().map(|value| value.as_f64()).collect();
    let places = numbers.unwrap_or((0..values.len()).map(|index| index as f64).collect());
    let (least, most) =
        places.iter().fold((f64::MAX, f64::MIN), |(least, most), &place| (least.min(place), most.max(place)));
    let share = |place: f64| if most > least { (place - least) / (most - least) } else { 0.5 };
    places.iter().zip(values).map(|(&place, value)| (share(place), clip(plain(value), 16))).collect()
}
