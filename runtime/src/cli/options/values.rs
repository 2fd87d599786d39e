//! Parsers for the values of the engine's flags.

use std::ops::RangeInclusive;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::basics::settings::{Checkpoint, Costs, Partition};

/// One of `names`, which are the serde names of the variants of `T`.
pub(crate) fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: DeserializeOwned + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| serde_json::from_value(Value::String(name)))
}

/// Bytes. KiB and plain K are 1024, kB is 1000, and so on up to T.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let advice = || "expected a size such as 512MiB or 1.5GiB".to_owned();
    let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit = text[number.len()..].to_ascii_lowercase();
    let power = |prefix: u8| b"kmgt".iter().position(|&known| known == prefix).map(|index| index as u32 + 1);
    let scale = match *unit.as_bytes() {
        [] | [b'b'] => Some(1),
        [prefix] | [prefix, b'i', b'b'] => power(prefix).map(|power| 1024u64.pow(power)),
        [prefix, b'b'] => power(prefix).map(|power| 1000u64.pow(power)),
        _ => None,
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| advice())? * scale.ok_or_else(advice)? as f64;
    if (0.0..u64::MAX as f64).contains(&bytes) { Ok(bytes as u64) } else { Err(advice()) }
}

pub(crate) fn checkpoint(text: &str) -> Result<Checkpoint, String> {
    match text {
        "auto" => Ok(Checkpoint::Auto),
        _ => text.parse().map(Checkpoint::Every).map_err(|_| "expected auto, or from 1 to 65535".into()),
    }
}

pub(crate) fn partition(text: &str) -> Result<Option<Partition>, String> {
    match (text, text.strip_prefix("profile:")) {
        ("auto", _) => Ok(None),
        ("block", _) => Ok(Some(Partition::Block)),
        ("round-robin", _) => Ok(Some(Partition::RoundRobin)),
        ("model", _) => Ok(Some(Partition::Model)),
        (_, Some(file)) if !file.is_empty() => Ok(Some(Partition::Profile(file.into()))),
        _ => Err("expected auto, block, round-robin, model or profile:FILE".into()),
    }
}

pub(crate) fn period(text: &str) -> Result<Duration, String> {
    let period = humantime::parse_duration(text).ok().filter(|period| !period.is_zero());
    // humantime reads M as months.
    period
        .filter(|_| !text.contains('M'))
        .ok_or("expected a time with its unit, such as 30s, 10m or 2h".into())
}

/// A flag that is swept, and its values as they would be typed.
#[derive(Clone, Debug)]
pub(crate) struct SweepAxis {
    pub key: String,
    pub values: Vec<String>,
}

pub(crate) fn axis(text: &str) -> Result<SweepAxis, String> {
    let (key, list) = text.split_once('=').ok_or("expected FLAG=LIST, such as load=0.3,0.5")?;
    let values: Vec<String> = list.split(',').map(|value| value.trim().to_owned()).collect();
    if values.iter().any(String::is_empty) {
        return Err("one of its values is empty".into());
    }
    Ok(SweepAxis { key: key.trim().trim_start_matches('-').to_owned(), values })
}

/// The widest that the half of a figure's confidence interval may be.
#[derive(Clone, Debug)]
pub(crate) struct Precision {
    pub figure: String,
    pub width: f64,
    /// Whether the width is a share of the mean.
    pub is_relative: bool,
}

pub(crate) fn precision(text: &str) -> Result<Precision, String> {
    let parts = text.rsplit_once('=').map(|(figure, width)| (figure.trim(), width.trim()));
    let (figure, width) = parts.ok_or("expected FIGURE=WIDTH, such as wait.mean=2%")?;
    let percent = width.strip_suffix('%');
    let number = percent
        .unwrap_or(width)
        .trim()
        .parse::<f64>()
        .ok()
        .filter(|number| number.is_normal() && *number > 0.0);
    let number = number.ok_or("the width must be a number above 0, with or without a %")?;
    let width = if percent.is_some() { number / 100.0 } else { number };
    Ok(Precision { figure: figure.into(), width, is_relative: percent.is_some() })
}

pub(crate) fn span(text: &str) -> Result<RangeInclusive<f64>, String> {
    let time =
        |text: &str, open: f64| if text.trim().is_empty() { Some(open) } else { text.trim().parse().ok() };
    let ends = text.split_once(':').and_then(|(from, to)| time(from, 0.0).zip(time(to, f64::INFINITY)));
    let ends = ends.filter(|(from, to)| *from >= 0.0 && from <= to);
    ends.map(|(from, to)| from + 0.0..=to)
        .ok_or("expected two rising times from 0 on, such as 10:12.5".into())
}

pub(crate) fn cost_names() -> String {
    Costs::default().table().keys().map(String::as_str).collect::<Vec<_>>().join(", ")
}

/// The value of `--cost event=` that asks for measurement in place of a number.
pub(crate) const MEASURED: &str = "measured";

/// `NAME=US`, for a field of [`Costs`].
pub(crate) fn cost(text: &str) -> Result<(String, Value), String> {
    let (name, micros) = text.split_once('=').ok_or("expected NAME=US, such as tick=2.5")?;
    if !Costs::default().table().contains_key(name) {
        return Err(format!("the costs are {}", cost_names()));
    }
    match micros.parse::<f64>() {
        Ok(micros) if micros.is_finite() => Ok((name.into(), micros.into())),
        _ if (name, micros) == ("event", MEASURED) => Ok((name.into(), MEASURED.into())),
        _ => Err(format!("expected a number of µs after {name}=")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in [
            ("4096", 4096),
            ("12B", 12),
            ("512MiB", 512 << 20),
            ("512 mib", 512 << 20),
            ("64M", 64 << 20),
            ("1.5GiB", 3 << 29),
            ("2GB", 2_000_000_000),
            ("1e6", 1_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "MiB", "-1MiB", "NaN", "inf", "1,5GiB", "3 parsecs", "5XiB", "99999999TiB", "1µ"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
