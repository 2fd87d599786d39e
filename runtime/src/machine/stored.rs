//! Reading the JSON files that tickwarp writes for itself. Each has a `format` number at the top.

use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::machine::files::read_text;

#[derive(Deserialize)]
struct Preamble {
    format: Value,
}

/// Some programs write the number 1 as 1.0.
pub(crate) fn whole_number(value: &Value) -> Option<u64> {
    value
        .as_u64()
        .or(value.as_f64().filter(|real| *real >= 0.0 && real.fract() == 0.0).map(|real| real as u64))
}

/// Reads a file of the given `format`. The error tells a damaged file from a newer one.
pub(crate) fn read_versioned<T: DeserializeOwned>(path: &Path, format: u64) -> Result<T, String> {
    let (text, name) = (read_text(path)?, path.display());
    let damaged = |cause: serde_json::Error| format!("{name} is damaged: {cause}");
    let found = serde_json::from_str::<Preamble>(&text).map_err(damaged)?.format;
    match whole_number(&found)
        .ok_or(format!("{name} is damaged: its format is {found}, and no whole number"))?
    {
        found if found == format => serde_json::from_str(&text).map_err(damaged),
        found if found > format => {
            Err(format!("{name} has format {found}, from a newer tickwarp; this one reads format {format}"))
        }
        found => Err(format!("{name} has the unknown format {found}; this tickwarp reads format {format}")),
    }
}
