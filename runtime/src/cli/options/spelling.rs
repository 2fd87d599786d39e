//! A key and its value, spelled as command-line words.

use std::any::TypeId;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, Command};
use serde_json::Value;

/// The id of a flag whose words are names and values in turn, as a C model's parameters are.
pub const PAIRED_WORDS: &str = "paired words";

/// The flag whose long name is `key`.
pub fn find_flag<'a>(command: &'a Command, key: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|flag| flag.get_long() == Some(key))
}

/// Whether the flag takes no value.
pub fn is_switch(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::SetTrue | ArgAction::SetFalse)
}

/// Whether a config file can set the flag: all but `--help` and `--version`.
pub(crate) fn is_key(flag: &Arg) -> bool {
    is_switch(flag) || matches!(flag.get_action(), ArgAction::Set | ArgAction::Append | ArgAction::Count)
}

/// The words that give `flag` this value. A table becomes one `NAME=VALUE` for each entry, with commas in a list.
pub(crate) fn words(flag: &Arg, value: &Value) -> Result<Vec<OsString>, String> {
    let name = format!("--{}", flag.get_long().unwrap_or_default());
    if is_switch(flag) {
        let on = value.as_bool().ok_or("expected true or false, without quotes")?;
        return Ok(vec![name.into(); on.into()]);
    }
    if matches!(flag.get_action(), ArgAction::Count) {
        let count = text(value)?.parse::<u8>().map_err(|_| "expected a count from 0 to 255")?;
        return Ok(vec![name.into(); count.into()]);
    }
    let texts: Vec<String> = match value {
        Value::Array(items) if is_list(flag) => items.iter().map(text).collect(),
        Value::Object(table) if flag.get_id() == PAIRED_WORDS => {
            table.iter().flat_map(|(entry, value)| [Ok(entry.clone()), text(value)]).collect()
        }
        Value::Object(table) if is_list(flag) => {
            table.iter().map(|(entry, value)| Ok(format!("{entry}={}", list_text(value)?))).collect()
        }
        Value::Array(_) => {
            Err(format!("expected one number or string, not {value}; to run each, put the key under [sweep]"))
        }
        _ => text(value).map(|text| vec![text]),
    }?;
    let texts: Vec<String> = texts.iter().map(|text| respell(flag, text)).collect();
    Ok(match flag.get_value_delimiter() {
        _ if texts.is_empty() => Vec::new(),
        Some(delimiter) => vec![format!("{name}={}", texts.join(&delimiter.to_string())).into()],
        None if takes_several(flag) => [name].into_iter().chain(texts).map(OsString::from).collect(),
        None => texts.iter().map(|text| format!("{name}={text}").into()).collect(),
    })
}

macro_rules! takes {
    ($flag:ident: $($kind:ty),*) => { $($flag.get_value_parser().type_id() == TypeId::of::<$kind>())||* };
}

fn takes_whole_numbers(flag: &Arg) -> bool {
    takes!(flag: u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize)
}

/// A model's own parser may read 1e3 as hexadecimal, or 1:30:00 as a time.
fn is_refused(flag: &Arg, text: &str) -> bool {
    let parser = Arg::new("value").long("value").value_parser(flag.get_value_parser().clone());
    Command::new("").arg(parser).try_get_matches_from(["", &format!("--value={text}")]).is_err()
}

/// Whether a sweep's value is meant as a range.
pub(crate) fn is_range(flag: &Arg, text: &str) -> bool {
    text.contains(':') && (takes_whole_numbers(flag) || takes!(flag: f32, f64)) && is_refused(flag, text)
}

/// Spells `1e3` as a flag for a whole number takes it, and `~/` as a flag for a path does.
pub(crate) fn respell(flag: &Arg, text: &str) -> String {
    let whole = || {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (integer, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        // "1.000" may well mean a thousand.
        let fraction =
            if fraction == "0" || mantissa != text { fraction.trim_end_matches('0') } else { fraction };
        let zeros = exponent.parse::<u32>().ok()?.checked_sub(fraction.len() as u32)?;
        let digits = format!("{integer}{fraction}").parse::<i128>().ok()?;
        digits.checked_mul(10i128.checked_pow(zeros)?).filter(|_| text.contains(['.', 'e', 'E']))
    };
    let at_home = || Some(format!("{}/{}", std::env::home_dir()?.to_str()?, text.strip_prefix("~/")?));
    let respelled = match () {
        _ if takes_whole_numbers(flag) => {
            whole().filter(|_| is_refused(flag, text)).map(|whole| whole.to_string())
        }
        _ if takes!(flag: PathBuf) => at_home(),
        _ => None,
    };
    respelled.unwrap_or_else(|| text.into())
}

pub(crate) fn is_list(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::Append)
        || flag.get_value_delimiter().is_some()
        || takes_several(flag)
}

fn takes_several(flag: &Arg) -> bool {
    flag.get_num_args().is_some_and(|range| range.max_values() > 1)
}

fn list_text(value: &Value) -> Result<String, String> {
    let Value::Array(items) = value else { return text(value) };
    let texts = items.iter().map(text).collect::<Result<Vec<_>, _>>()?;
    match texts.iter().find(|text| text.contains(',')) {
        Some(text) => Err(format!("{text:?} has a comma, which would split it in two")),
        None => Ok(texts.join(",")),
    }
}

fn text(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        // This prints 1e6 as 1000000, which a flag for a whole number takes too.
        Value::Number(number) if number.is_f64() => Ok(number.as_f64().unwrap_or_default().to_string()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(format!("expected one number or string, not {value}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_flag_refuses_is_respelled() {
        let decimal = Arg::new("count").value_parser(clap::value_parser!(u64));
        let hexadecimal = Arg::new("mask").value_parser(|text: &str| u64::from_str_radix(text, 16));
        assert_eq!([respell(&decimal, "1e3"), respell(&hexadecimal, "1e3")], ["1000", "1e3"]);
    }
}
