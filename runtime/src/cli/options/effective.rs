//! The configuration that a run really had, in a form that `--config` takes back.

use std::any::TypeId;
use std::ffi::OsStr;

use clap::Arg;
use serde_json::Value;

use super::arguments::Arguments;
use super::config::{Table, real};
use super::later::{self, is_given};
use super::spelling::{self, is_key, is_list, is_switch};
use super::values::MEASURED;
use super::{exact, names};
use crate::basics::settings::{Executor, Settings};

/// Left out with [`later::FILE_FLAGS`], so that repeating a run overwrites none of its files.
const NOT_SAVED: [&str; 3] = [later::CONFIG, later::JSON, later::QUIET];

/// Defaults are spelled out, so that a release that changes one still repeats the run.
pub(crate) fn configuration(arguments: &Arguments, settings: &Settings) -> Table {
    let mut parser = arguments.command.clone();
    let mut table = Table::new();
    for flag in arguments.command.get_arguments().filter(|flag| is_key(flag)) {
        let id = flag.get_id().as_str();
        let is_saved = !NOT_SAVED.contains(&id) && !later::FILE_FLAGS.contains(&id);
        let Some(key) = flag.get_long().filter(|_| is_saved) else { continue };
        let given = is_given(&arguments.matches, id);
        if names::has_yielded(flag) {
            // Without this key, a reader would take the model's flag for the engine's.
            table.insert(key.to_owned(), Value::Null);
        }
        let value = match (id, &settings.executor) {
            _ if arguments.axes.iter().any(|axis| axis.key == key) => continue,
            // Each point has its own default.
            ("end", _) if !given && !arguments.axes.is_empty() => continue,
            ("end", _) => real(settings.until),
            _ if id == later::SWEEP && arguments.axes.is_empty() => continue,
            _ if id == later::SWEEP => {
                arguments.axes.iter().map(|axis| format!("{}={}", axis.key, axis.values.join(","))).collect()
            }
            ("engine sequential", executor) => (*executor == Executor::Sequential).into(),
            ("engine workers", Executor::Threads(_)) => settings.cores().into(),
            // The event log has made the run sequential.
            ("engine workers", Executor::Sequential) => continue,
            _ if id == later::SYNC && settings.why_optimistic().is_some() => "optimistic".into(),
            ("engine cost", Executor::Testbed(testbed)) => {
                let mut costs = testbed.costs.table();
                costs.extend(testbed.measures_events.then(|| ("event".into(), MEASURED.into())));
                costs.into()
            }
            _ if is_switch(flag) => given.into(),
            _ => {
                let raw = arguments.matches.get_raw(id).into_iter().flatten();
                let mut values = raw.map(|raw| typed(flag, raw));
                let Some(first) = values.next() else { continue };
                if is_list(flag) { [first].into_iter().chain(values).collect() } else { first }
            }
        };
        // A default that the parser would refuse here, such as the testbed's on real cores, had no effect.
        let mut applies =
            |words| parser.try_get_matches_from_mut([arguments.words.clone(), words].concat()).is_ok();
        if given || spelling::words(flag, &value).is_ok_and(&mut applies) {
            table.insert(key.to_owned(), value);
        }
    }
    exact::protect(&mut table);
    table
}

/// A number where that loses nothing, and otherwise the text.
pub(crate) fn typed(flag: &Arg, raw: &OsStr) -> Value {
    let text = raw.to_string_lossy();
    let is_real = flag.get_value_parser().type_id() == TypeId::of::<f64>();
    match (text.parse::<serde_json::Number>(), text.parse::<f64>()) {
        (_, Ok(number)) if is_real => real(number),
        (Ok(whole), _) if !whole.is_f64() => whole.into(),
        (_, Ok(number)) if number.to_string() == text => real(number),
        _ => text.into(),
    }
}
