//! A sweep's table: a row for each point, and a column for each swept flag and each key figure.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::columns::Columns;
use super::summary::interval;
use super::tables::failure_note;
use crate::cli::options::config::plain;
use crate::cli::options::names::engine_setting;

/// The text is cut into parts of at most this many columns.
const WIDTH: usize = 110;

/// Ends a cell. A column is one string, since a sweep may have a great many cells.
const CELL_END: char = '\0';

#[derive(Default)]
pub(crate) struct SweepTable {
    /// Each has its kind: "values", "count", "results" or "statistics". Its first cell is the heading.
    columns: Vec<(&'static str, String)>,
    rows: usize,
    /// What went wrong, with the name of the point.
    pub failures: Vec<(String, String)>,
}

impl SweepTable {
    pub fn of<P: std::borrow::Borrow<Value>>(run: &Value, points: impl IntoIterator<Item = P>) -> Self {
        let (columns, has_counts) =
            (Columns::of(run), !engine_setting(&run["config"], "precision").is_null());
        let mut table = Self::default();
        let mut places = HashMap::new();
        for point in points {
            let point = point.borrow();
            let values = point["values"].as_object().into_iter().flatten();
            let values = values.map(|(key, value)| ("values", key.as_str(), Some(plain(value))));
            let count = has_counts.then(|| ("count", "replications", Some(plain(&point["count"]))));
            let figures = columns.figures(std::slice::from_ref(point)).into_iter();
            let mut cells = vec![None; table.columns.len()];
            for (kind, name, cell) in values
                .chain(count)
                .chain(figures.map(|(kind, name)| (kind, name, interval(&point[kind][name]))))
            {
                let place = *places.entry((kind, name.to_owned())).or_insert(cells.len());
                if place == cells.len() {
                    let earlier = format!("-{CELL_END}").repeat(table.rows);
                    table.columns.push((kind, format!("{}{CELL_END}{earlier}", name.replace(CELL_END, " "))));
                    cells.push(None);
                }
                cells[place] = cell;
            }
            for ((_, column), cell) in table.columns.iter_mut().zip(cells) {
                column.extend([cell.as_deref().unwrap_or("-").replace(CELL_END, " "), CELL_END.into()]);
            }
            table.rows += 1;
            table.failures.extend(failure_note(point).map(|note| (point_name(point, 0), note)));
        }
        table
            .columns
            .sort_by_key(|(kind, _)| (*kind != "values", Some(*kind).filter(|_| !columns.are_chosen())));
        table
    }

    /// The points' differences from their baselines, if any has one.
    pub fn of_differences<P: std::borrow::Borrow<Value>>(
        run: &Value,
        points: impl IntoIterator<Item = P>,
    ) -> Option<Self> {
        let as_point = |point: P| {
            let mut differences = point.borrow().get("differences")?.clone();
            differences["values"] = json!(point.borrow()["values"]);
            Some(differences)
        };
        Some(Self::of(run, points.into_iter().filter_map(as_point))).filter(|table| table.rows > 0)
    }

    /// The cells of each column, from its heading down.
    pub fn columns(&self) -> impl Iterator<Item = impl Iterator<Item = &str> + Clone> {
        self.columns.iter().map(|(_, column)| column.split_terminator(CELL_END))
    }

    /// The table in parts that fit a terminal, each of which starts with the swept values.
    pub fn text(&self) -> String {
        let swept = self.columns.iter().filter(|(kind, _)| *kind == "values").count();
        let mut columns = self.columns().map(|cells| {
            let width = cells.clone().map(|cell| cell.chars().count()).max().unwrap_or(0);
            Vec::from_iter(cells.map(|cell| format!("  {cell:width$}")))
        });
        let join = |rows: &mut [String], column: &[String]| {
            rows.iter_mut().zip(column).for_each(|(row, cell)| *row += cell)
        };
        let lines =
            |rows: &[String]| rows.iter().map(|row| format!("{}\n", row.trim_end())).collect::<String>();
        let mut lead = vec![String::new(); self.rows + 1];
        columns.by_ref().take(swept).for_each(|column| join(&mut lead, &column));
        let (mut text, mut part) = (String::new(), lead.clone());
        for column in columns {
            if part[0] != lead[0] && part[0].chars().count() + column[0].chars().count() > WIDTH {
                text += &(lines(&std::mem::replace(&mut part, lead.clone())) + "\n");
            }
            join(&mut part, &column);
        }
        text += &lines(&part);
        text.extend(self.failures.iter().map(|(point, note)| format!("{point}: {note}\n")));
        text
    }
}

/// Such as "load=0.3, k=4", without the first `skipped` values.
pub(crate) fn point_name(point: &Value, skipped: usize) -> String {
    let values = point["values"].as_object().into_iter().flatten().skip(skipped);
    values.map(|(key, value)| format!("{key}={}", plain(value))).collect::<Vec<_>>().join(", ")
}
