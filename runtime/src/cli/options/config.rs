//! Reading a config file: TOML, or the JSON of an earlier run.

use std::path::Path;

use serde_json::{Map, Value};

use super::exact;
use super::names::engine_key;
use crate::machine::files::read_text;
use crate::machine::stored::{plain_json, whole_number};

/// The version of both formats.
pub(crate) const FORMAT: u64 = 1;

/// Keys that describe the file and stand for no flag.
pub(crate) const HEADER_KEYS: [&str; 2] = ["format", "model"];

pub type Table = Map<String, Value>;

/// The settings in `path`, by flag name. An error names the file.
pub fn read(path: &Path, model: &str) -> Result<Table, String> {
    let text = read_text(path)?;
    let is_json =
        plain_json(&text).trim_start().starts_with('{') || path.extension().is_some_and(|end| end == "json");
    let mut table =
        parse(&text, is_json, model).map_err(|cause| format!("{}: {}", path.display(), cause.trim_end()))?;
    exact::restore(&mut table);
    Ok(table)
}

fn parse(text: &str, is_json: bool, model: &str) -> Result<Table, String> {
    // A failed `run --json > FILE` leaves this, and running the defaults would pass for a repeat.
    if text.trim().is_empty() {
        return Err("it is empty".into());
    }
    let mut table: Table = if is_json {
        let failure =
            |cause: serde_json::Error| explain(text, cause.line(), format!("not valid JSON: {cause}"));
        serde_json::from_str(&plain_json(text)).map_err(failure)?
    } else {
        let failure = |cause: toml::de::Error| {
            let before = &text.as_bytes()[..cause.span().map_or(0, |span| span.start.min(text.len()))];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            let source = text.lines().nth(line - 1).unwrap_or_default().replace('_', "");
            let is_large = |digits: &str| digits.parse::<u128>().is_ok_and(|whole| whole > i64::MAX as u128);
            let hint = match source.split(|letter: char| !letter.is_ascii_digit()).any(is_large) {
                true => "TOML has no whole numbers from 2^63 on, so put it in quotes",
                false => "",
            };
            explain(text, line, format!("{cause}{hint}"))
        };
        table_from_toml(text.parse().map_err(failure)?)
    };
    match table.shift_remove("format").map(|format| whole_number(&format)) {
        None | Some(Some(1..=FORMAT)) => {}
        Some(Some(newer @ 1..)) => {
            return Err(format!(
                "it has format {newer}, and tickwarp {} reads formats up to {FORMAT}; upgrade tickwarp",
                env!("CARGO_PKG_VERSION")
            ));
        }
        Some(_) => return Err(format!("`format` must be a whole number without quotes, such as {FORMAT}")),
    }
    if let Some(other) = table.shift_remove("model").filter(|named| named != model) {
        return Err(match other {
            Value::String(_) => format!("its `model` is {other}, not \"{model}\""),
            _ => format!("`model` must be the name \"{model}\"; the model's keys go at the top level"),
        });
    }
    match table.get("config") {
        Some(Value::Object(saved)) if is_json => {
            // As a key, `workers` would fix a number that the run was free to lower.
            let chose_workers = table.get("ran").is_some_and(|ran| ran["chose_workers"] == true);
            let workers = engine_key(&table["config"], "workers");
            Ok(saved.clone().into_iter().filter(|(key, _)| !(chose_workers && *key == workers)).collect())
        }
        Some(_) => Err("`config` cannot be a key: one file cannot include another".into()),
        None => Ok(table),
    }
}

/// Names a stray character if the line has one, since the parser's message would then mislead.
fn explain(text: &str, line: usize, message: String) -> String {
    let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let unquoted: String = source.split('"').step_by(2).collect();
    match stray_character(unquoted.split('#').next().unwrap_or_default()) {
        Some(stray) => format!("line {line} has {stray}"),
        None => message,
    }
}

/// Names the first character of `text` that word processors and web pages put for a plain one.
pub(crate) fn stray_character(text: &str) -> Option<String> {
    text.chars().filter(|letter| !letter.is_ascii()).find_map(|letter| {
        let (name, remedy) = match letter {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", "type a plain space in its place"),
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                ("an invisible character", "delete it")
            }
            '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type - in its place"),
            '\u{2018}'..='\u{201f}' | '«' | '»' => ("a curly quote", "type \" in its place"),
            '\u{ff01}'..='\u{ff5e}' => ("a full-width character", "type the plain one in its place"),
            _ if letter.is_whitespace() => ("an unusual space", "type a plain space in its place"),
            _ => return None,
        };
        Some(format!("{name} (U+{:04X}); {remedy}", u32::from(letter)))
    })
}

fn table_from_toml(table: toml::Table) -> Table {
    table.into_iter().map(|(key, value)| (key, from_toml(value))).collect()
}

fn from_toml(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) => real(number),
        toml::Value::Boolean(on) => on.into(),
        toml::Value::Datetime(moment) => moment.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(from_toml).collect(),
        toml::Value::Table(table) => table_from_toml(table).into(),
    }
}

/// JSON has no infinity or NaN, so they are kept as the text that a flag would take.
pub(crate) fn real(number: f64) -> Value {
    if number.is_finite() { number.into() } else { number.to_string().into() }
}

/// A JSON value as text, with no quotes around a string.
pub(crate) fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
