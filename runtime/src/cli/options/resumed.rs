//! The flags that a saved run or study keeps, so that it needs none to be resumed.

use std::path::{Path, PathBuf};

use clap::{Arg, Command};
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::config::{Table, plain};
use super::inputs::{Inputs, ReadWatch, contents_of, items, relative_to};
use super::later::{
    AVERAGE_TO_END, BASELINE, COLUMNS, FROM, LOG_EVENTS, LOG_SPAN, ONLY_TABLES, OUTPUT, PRECISION,
    REPLICATIONS, SAMPLE_EVERY, STACK_SIZE, SWEEP, TABLES, WARMUP, is_given,
};
use super::saved_flags::{DEFAULTED, INPUTS, MODEL, OUTPUTS};
use super::spelling::find_flag;
use crate::basics::error::Error;
use crate::basics::text::shell_word;
use crate::machine::files::warn;

/// The ids of the engine's flags that change a run's answer or its output, besides its seed.
const OF_THE_ANSWER: [&str; 5] = ["end", WARMUP, AVERAGE_TO_END, SAMPLE_EVERY, ONLY_TABLES];

/// The ids of the other flags that are kept. The rest say only how to run, and are the next run's to choose.
const KEPT: [&str; 6] = ["seed", STACK_SIZE, REPLICATIONS, PRECISION, BASELINE, COLUMNS];

const IF_OUTPUT: &str = "remove it if it is an output of the model";

fn part_of(config: &Table, arguments: &Arguments, model: &Command, engine_ids: &[&str]) -> Table {
    let is_kept = |key: &str| {
        let is_engines = |flag: &Arg| engine_ids.contains(&flag.get_id().as_str());
        find_flag(model, key).is_some() || find_flag(&arguments.command, key).is_some_and(is_engines)
    };
    config.clone().into_iter().filter(|(key, value)| is_kept(key) && !value.is_null()).collect()
}

/// The part of `config` that a run's answer depends on, besides its seed. `model` has the model's own flags.
pub(crate) fn parameters(arguments: &Arguments, model: &Command, config: &Table) -> Table {
    let mut parameters =
        part_of(config, arguments, model, &[&OF_THE_ANSWER[..], &[FROM, LOG_EVENTS, LOG_SPAN]].concat());
    // The model's own end time may depend on the seed.
    parameters.retain(|key, _| key != "end" || is_given(&arguments.matches, key));
    parameters
}

/// The part of `config` that is saved in the file `saved`. A single run no longer needs the one that it branched from.
pub(crate) fn memo(
    arguments: &Arguments,
    model: &Command,
    config: &Table,
    saved: &Path,
    is_study: bool,
) -> Table {
    let origin: &[&str] = if is_study { &[FROM] } else { &[] };
    let mut memo = part_of(config, arguments, model, &[&OF_THE_ANSWER, &KEPT[..], origin].concat());
    let mut inputs = Inputs::default();
    part_of(config, arguments, model, origin).values().for_each(|value| inputs.add(value, saved));
    arguments.axes.iter().for_each(|axis| inputs.add(&json!(axis.values), saved));
    if let Some(resumed) = arguments.saved.as_ref().filter(|resumed| !resumed.is_study) {
        inputs.keep_first_contents(&resumed.inputs);
    }
    memo.insert(INPUTS.into(), json!(inputs));
    memo
}

/// Adds what only a study keeps. A single run has its model and its output files elsewhere in its file.
pub(crate) fn study_memo(mut memo: Table, arguments: &Arguments, model: &str, saved: &Path) -> String {
    let is_defaulted = |key: &&String| {
        find_flag(&arguments.command, key)
            .is_some_and(|flag| !is_given(&arguments.matches, flag.get_id().as_str()))
    };
    let defaulted = memo.keys().filter(is_defaulted).cloned().collect();
    memo.extend([(MODEL.into(), model.into()), (DEFAULTED.into(), defaulted)]);
    let mut outputs = Table::new();
    for flag in
        arguments.command.get_arguments().filter(|flag| is_given(&arguments.matches, flag.get_id().as_str()))
    {
        let (id, key) = (flag.get_id().as_str(), flag.get_long().unwrap_or_default().to_owned());
        if id == SWEEP && !arguments.axes.is_empty() {
            memo.insert(key, arguments.axes.iter().map(|axis| (&axis.key, axis.values.clone())).collect());
        } else if [OUTPUT, TABLES].contains(&id) {
            // A device or a stream is the next run's to choose.
            let is_plain = |path: &&PathBuf| !path.starts_with("/dev") || path.starts_with("/dev/shm");
            let path = arguments.matches.get_one::<PathBuf>(id).filter(is_plain);
            outputs.extend(path.map(|path| (key, relative_to(saved, path).into())));
        }
    }
    memo.insert(OUTPUTS.into(), outputs.into());
    Value::from(memo).to_string()
}

/// A file that has changed since the save. Unless building the model reads it, it is taken for an output of the model.
pub(crate) struct ChangedFile {
    watch: ReadWatch,
    cause: String,
}

impl ChangedFile {
    /// Call this once the model has been built.
    pub fn refuse_if_read(self) -> Result<(), Error> {
        if self.watch.has_seen_a_read() {
            return Err(Error::setting("resume", self.cause));
        }
        warn(format_args!("{}; the model has not read it so far, so the run goes on", self.cause));
        Ok(())
    }
}

/// Refuses other parameters than the saved ones. A flag that the model has gained since may have its default.
pub(crate) fn compare(
    arguments: &Arguments,
    model: &Command,
    config: &Table,
) -> Result<Vec<ChangedFile>, Error> {
    let mut changed = Vec::new();
    let Some(saved) = &arguments.saved else { return Ok(Vec::new()) };
    let of_file = |cause: String| format!("{}: {cause}", saved.path.display());
    let refuse = |cause: String| Err(Error::setting("resume", of_file(cause)));
    for (flag, key) in model.get_arguments().filter_map(|flag| Some((flag, flag.get_long()?))) {
        if saved.axis_place(key).is_some() || arguments.axes.iter().any(|axis| axis.key == key) {
            continue;
        }
        let (then, now) = (saved.table.get(key), config.get(key));
        let [then_items, now_items] = [then, now].map(|value| value.map_or(&[][..], items));
        let mut is_same = then_items.len() == now_items.len();
        for (then, now) in then_items.iter().zip(now_items) {
            let Some(before) = saved.inputs.contents(then) else {
                is_same &= then == now;
                continue;
            };
            let name = plain(now);
            let change = match now.as_str().and_then(contents_of) {
                Some(after) if after == before => continue,
                Some(after) => format!("has changed since the save, from {before} to {after}"),
                None if then == now && Path::new(&name).is_file() => "has been emptied since the save".into(),
                // The model reports a file that is missing, if it needs it.
                None => {
                    is_same &= then == now;
                    continue;
                }
            };
            let cause = format!("--{key} {} {change}", shell_word(&name));
            if then != now || saved.is_study {
                return refuse(format!("{cause}; {IF_OUTPUT}"));
            }
            changed.push((name, cause));
        }
        if !is_same && (then.is_some() || is_given(&arguments.matches, flag.get_id().as_str())) {
            let words = |value: &Value| {
                Vec::from_iter(items(value).iter().map(|item| shell_word(&plain(item)))).join(" ")
            };
            let [then, now] = [then, now].map(|value| {
                value.map_or(format!("no --{key}"), |value| format!("--{key} {}", words(value)))
            });
            return refuse(format!("it was saved with {then}, not {now}"));
        }
    }
    // The watches start only now, since a checksum is a read too.
    let watch = |(name, cause): (String, String)| match ReadWatch::start(&name) {
        Some(watch) => Ok(ChangedFile { watch, cause: of_file(cause) }),
        None => Err(Error::setting("resume", of_file(format!("{cause}; {IF_OUTPUT}")))),
    };
    changed.into_iter().map(watch).collect()
}
