//! Rows of tables. They travel among the emitted lines, and so commit in order as those do.

mod fields;

use std::borrow::Cow;

use serde_json::Value;

use crate::basics::error::{Error, Fault};
use fields::Field;
pub(crate) use fields::fields_of;

/// Begins a row, and is doubled at the start of a line.
const MARK: char = '\0';

/// The name of the table in which the command line lists its runs.
pub(crate) const RUNS_TABLE: &str = "runs";

/// The table of the statistics over time, and what stands for the LP of its rows.
pub(crate) const SERIES_TABLE: &str = "series";
pub(crate) const NO_LP: usize = usize::MAX;

pub(crate) struct Row<'a> {
    pub table: &'a str,
    /// The column names, as a JSON list.
    pub columns: &'a str,
    /// The values as CSV, each after a comma.
    pub cells: &'a str,
}

impl<'a> Row<'a> {
    /// The cells under `columns`, which are those of the table, with an empty one for each that the row lacks.
    /// Fails if the row has another.
    pub fn cells_under(&self, columns: &str, time: f64, lp: usize) -> Result<Cow<'a, str>, Error> {
        if self.columns == columns {
            return Ok(self.cells.into());
        }
        let (own, wanted) = (column_names(self.columns), column_names(columns));
        let cells = split_unquoted(self.cells, ',');
        // A run that an earlier release saved has no column for a field that was skipped.
        if own.iter().zip(&cells[1..]).all(|(name, cell)| cell.is_empty() || wanted.contains(name)) {
            let cell = |name: &String| {
                own.iter().position(|other| other == name).and_then(|index| cells.get(index + 1))
            };
            return Ok(wanted.iter().flat_map(|name| [",", cell(name).unwrap_or(&"")]).collect());
        }
        let Self { table, columns: given, .. } = self;
        let cause = format!("wrote a row with {given} to the table {table}, which has the columns {columns}");
        Err(Error::model(lp as u32, time, Fault::BadRecord(cause)))
    }
}

pub(crate) fn column_names(columns: &str) -> Vec<String> {
    serde_json::from_str(columns).unwrap_or_default()
}

fn split_unquoted(text: &str, separator: char) -> Vec<&str> {
    let mut is_quoted = false;
    let is_separator = |letter: char| {
        is_quoted ^= letter == '"';
        letter == separator && !is_quoted
    };
    text.split(is_separator).collect()
}

pub(crate) enum Emission<'a> {
    Line(&'a str),
    Row(Row<'a>),
}

#[inline]
pub(crate) fn pack_line(mut line: String) -> String {
    if line.starts_with(MARK) {
        line.insert(0, MARK);
    }
    line
}

pub(crate) fn pack_row(table: &str, row: serde_json::Result<Vec<Field>>) -> Result<String, String> {
    let is_plain = |letter: char| letter.is_alphanumeric() || "-_".contains(letter);
    if !(1..=200).contains(&table.len()) || !table.chars().all(is_plain) || table == RUNS_TABLE {
        return Err(format!(
            "wrote a row to the table {table:?}; a table's name has only letters, digits, - and _, and is not {RUNS_TABLE:?}"
        ));
    }
    let fields = row.map_err(|cause| format!("cannot serialise a row of the table {table}: {cause}"))?;
    let columns = Value::from_iter(fields.iter().map(|field| field.name.as_str()));
    let mut text = format!("{MARK}{table}\n{columns}\n");
    fields.iter().for_each(|field| push_cell(&mut text, &field.json));
    Ok(text)
}

/// Adds a comma, and the cell of a value that is given as JSON.
fn push_cell(line: &mut String, json: &str) {
    line.push(',');
    match json.as_bytes().first() {
        None | Some(b'n') => {}
        Some(b'"') => *line += &text_cell(&serde_json::from_str::<String>(json).unwrap_or_default()),
        Some(b'[' | b'{') => *line += &text_cell(json),
        Some(_) => *line += json,
    }
}

#[inline]
pub(crate) fn unpack(text: &str) -> Emission<'_> {
    match text.strip_prefix(MARK) {
        None => Emission::Line(text),
        Some(line) if line.starts_with(MARK) => Emission::Line(line),
        Some(row) => {
            let mut parts = row.splitn(3, '\n');
            let [table, columns, cells] = [(); 3].map(|()| parts.next().unwrap_or_default());
            Emission::Row(Row { table, columns, cells })
        }
    }
}

/// CSV cells, each after a comma. A real keeps its point, so that its column is never read as integers.
pub(crate) fn cells<'a>(values: impl IntoIterator<Item = &'a Value>) -> String {
    let mut line = String::new();
    values.into_iter().for_each(|value| push_cell(&mut line, &value.to_string()));
    line
}

/// Quotes a CSV cell, and guards text that a spreadsheet would run as a formula.
pub(crate) fn text_cell(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let is_word =
        !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "._-".contains(letter));
    if is_word { format!("{guard}{text}") } else { format!("\"{guard}{}\"", text.replace('"', "\"\"")) }
}
