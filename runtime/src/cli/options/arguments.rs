//! Parsing a model's command line, laid over its config file.
//!
//! Each key is spelled as a flag and goes through the same parser. So the keys, their checks and
//! their exclusions are exactly those of the flags, for a user's model too.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Command};
use serde_json::Value;

use super::config::{self, Table};
use super::later::{self, is_given};
use super::saved_flags::SavedFlags;
use super::spelling::{self, find_flag, is_key, is_switch, respell};
use super::values::SweepAxis;
use super::{names, ranges};
use crate::basics::error::Error;
use crate::basics::settings::require;
use crate::cli::failure::Failure;
use crate::storage::for_branch;

pub(crate) struct Arguments {
    pub command: Command,
    pub matches: ArgMatches,
    /// The flags typed and those that files added, but for the sweep.
    pub words: Vec<OsString>,
    /// The swept flags. A required flag that is only swept has its first value in `matches`.
    pub axes: Vec<SweepAxis>,
    pub saved: Option<SavedFlags>,
    /// That of the single run which is resumed or branched from.
    pub set_up_seed: Option<u64>,
    /// The run that `--from` names.
    pub origin: Option<SavedFlags>,
    entries: Vec<ConfigEntry>,
    typed: ArgMatches,
}

/// A key of a file, and its spelling as a flag.
struct ConfigEntry {
    file: PathBuf,
    key: String,
    words: Vec<OsString>,
}

impl Arguments {
    /// `typed` is what follows the model's name.
    pub fn parse(command: Command, model: &str, typed: &[OsString]) -> Result<Self, Failure> {
        let mut command = command.no_binary_name(true);
        command.build();
        let (typed, switched_off) = normalise(&command, typed);
        try_incomplete(&mut command, &typed)?;
        let lenient = command.clone().ignore_errors(true);
        let read = |words: &[OsString]| lenient.clone().try_get_matches_from(words);
        let (mut words, mut entries) = (typed.clone(), Vec::new());
        // Each file has lower precedence than the flags and files before it.
        let mut lay_under = |words: &mut Vec<OsString>, file: &Path, table: Table| {
            let mut added = read_entries(&mut command, file, table, &read(words)?)?;
            added.retain(|entry| {
                !switched_off.contains(&entry.key)
                    && try_incomplete(&mut command, &[&words[..], &entry.words].concat()).is_ok()
            });
            words.splice(..0, added.iter().flat_map(|entry| entry.words.clone()));
            entries.append(&mut added);
            Ok::<(), Failure>(())
        };
        if let Some(file) = read(&typed)?.get_one::<PathBuf>(later::CONFIG) {
            lay_under(&mut words, file, config::read(file, model).map_err(Failure::Usage)?)?;
        }
        let mut saved: Option<SavedFlags> = None;
        if let Some(file) = later::given::<PathBuf>(&read(&words)?, later::RESUME) {
            lay_under(&mut words, &file, saved.insert(SavedFlags::read(&file, model)?).given.clone())?;
        }
        let mut set_up_seed = saved.as_ref().and_then(|saved| saved.set_up_seed);
        let mut origin = None;
        if let Some(file) = later::given::<PathBuf>(&read(&words)?, later::FROM) {
            let origin = origin.insert(SavedFlags::read(&file, model).map_err(for_branch)?);
            require(!origin.is_study, "from", &format!("{} holds a study, not one run", file.display()))?;
            set_up_seed = origin.set_up_seed;
            lay_under(&mut words, &file, origin.given.clone())?;
        }
        let (typed_matches, so_far) = (read(&typed)?, read(&words)?);
        let mut axes = later::all_given::<SweepAxis>(&so_far, later::SWEEP);
        // A flag displaces a file's sweep of it.
        let is_typed = |flag: &Arg| is_given(&typed_matches, flag.get_id().as_str());
        let own = later::all_given::<SweepAxis>(&typed_matches, later::SWEEP);
        axes.retain(|SweepAxis { key, .. }| {
            own.iter().any(|axis| axis.key == *key)
                || !(find_flag(&command, key).is_some_and(is_typed) || switched_off.contains(key))
        });
        axes.sort_by_key(|axis| {
            saved.as_ref().and_then(|saved| saved.axis_place(&axis.key)).unwrap_or(usize::MAX)
        });
        for SweepAxis { key, values } in &mut axes {
            let Some(flag) = find_flag(&command, key) else { continue };
            for value in std::mem::take(values) {
                if spelling::is_range(flag, &value) {
                    values.extend(ranges::expand(&value).map_err(|cause| Error::setting("sweep", cause))?);
                } else {
                    values.push(respell(flag, &value));
                }
            }
        }
        let is_missing = |flag: &Arg| flag.is_required_set() && !is_given(&so_far, flag.get_id().as_str());
        for SweepAxis { key, values } in &axes {
            if find_flag(&command, key).is_some_and(is_missing) {
                words.push(format!("--{key}={}", values[0]).into());
            }
        }
        match command.try_get_matches_from_mut(&words) {
            Ok(matches) => {
                // Each run parses the words again, which must not cost more for a longer sweep.
                let sweep = command.get_arguments().find(|flag| flag.get_id() == later::SWEEP);
                let start = format!("--{}=", sweep.and_then(Arg::get_long).unwrap_or_default());
                words.retain(|word| !word.as_encoded_bytes().starts_with(start.as_bytes()));
                Ok(Self {
                    command,
                    matches,
                    words,
                    axes,
                    saved,
                    set_up_seed,
                    origin,
                    entries,
                    typed: typed_matches,
                })
            }
            Err(missing) => {
                let mut lacks_the_same = |words: &[OsString]| {
                    let error = command.try_get_matches_from_mut([words, &typed].concat()).err();
                    error.is_some_and(|error| gist(&error) == gist(&missing))
                };
                let typed_is_at_fault = lacks_the_same(&[]);
                match entries.iter().find(|entry| !typed_is_at_fault && lacks_the_same(&entry.words)) {
                    Some(entry) => Err(bad_key(&entry.file, &entry.key, gist(&missing))),
                    None => Err(missing.into()),
                }
            }
        }
    }

    /// Parses again, with these flags set to other values.
    pub fn overridden(&self, values: &[(&str, &str)]) -> Result<ArgMatches, clap::Error> {
        let mut words = self.words.clone();
        for (key, value) in values {
            let (added, switched_off) = normalise(&self.command, &[format!("--{key}={value}").into()]);
            words.retain(|word| switched_off.is_empty() || *word != *format!("--{key}"));
            words.extend(added);
        }
        self.command.clone().args_override_self(true).try_get_matches_from(words)
    }

    /// Whether the flag was typed, as against defaulted or read from a file.
    pub fn is_typed(&self, flag: &Arg) -> bool {
        is_given(&self.typed, flag.get_id().as_str())
    }

    /// Makes the refusal of an engine setting name its flag, if that has yielded to the model's.
    pub fn of_engine(&self, error: Error) -> Error {
        let Error::Setting { name, reason } = &error else { return error };
        let flag = self.command.get_arguments().find(|flag| names::usual_name(flag) == Some(name));
        Error::setting(flag.and_then(Arg::get_long).unwrap_or(name), reason)
    }

    /// Makes a refused setting name the place where it was set.
    pub fn locate(&self, failure: Failure) -> Failure {
        let Failure::Run(error @ Error::Setting { name, reason }) = &failure else { return failure };
        match self.entries.iter().find(|entry| entry.key == *name) {
            Some(entry) => bad_key(&entry.file, name, reason),
            // The engine speaks of LPs whatever the model's flag for them is called.
            None if find_flag(&self.command, name).is_none() => Failure::Usage(error.to_string()),
            None => failure,
        }
    }
}

/// Ties negative numbers to their flags, in more spellings than clap knows, respells values, and resolves
/// `--switch=true` and `--switch=false`. Also gives the switches that were turned off.
fn normalise(command: &Command, typed: &[OsString]) -> (Vec<OsString>, Vec<String>) {
    let (mut words, mut switched_off) = (Vec::new(), Vec::new());
    let mut typed = typed.iter().peekable();
    while let Some(word) = typed.next() {
        let long = word.to_str().and_then(|word| word.strip_prefix("--")).unwrap_or_default();
        let (key, value) = long.split_once('=').map_or((long, None), |(key, value)| (key, Some(value)));
        match (find_flag(command, key), value) {
            (Some(flag), Some("true")) if is_switch(flag) => words.push(format!("--{key}").into()),
            (Some(flag), Some("false")) if is_switch(flag) => switched_off.push(key.to_owned()),
            (Some(flag), None) if flag.get_num_args().is_some_and(|range| range.max_values() == 1) => {
                let is_tied = |text: &str| {
                    is_negative(text) || flag.get_id() == later::SWEEP || respell(flag, text) != text
                };
                words.push(match typed.next_if(|next| next.to_str().is_some_and(is_tied)) {
                    Some(value) => format!("--{key}={}", respell(flag, &value.to_string_lossy())).into(),
                    None => word.clone(),
                });
            }
            (Some(flag), Some(value)) => words.push(format!("--{key}={}", respell(flag, value)).into()),
            _ => words.push(word.clone()),
        }
    }
    (words, switched_off)
}

fn is_negative(word: &str) -> bool {
    word.strip_prefix('-').is_some_and(|rest| {
        rest.starts_with(|first: char| first.is_ascii_digit() || first == '.') || rest.parse::<f64>().is_ok()
    })
}

/// Checks a partial command line, in which required flags may still be missing.
fn try_incomplete(command: &mut Command, words: &[OsString]) -> Result<(), clap::Error> {
    match command.try_get_matches_from_mut(words) {
        Err(error) if error.kind() != ErrorKind::MissingRequiredArgument => Err(error),
        _ => Ok(()),
    }
}

/// Checks the whole file, and gives what it has to add to the flags in `typed`.
fn read_entries(
    command: &mut Command,
    file: &Path,
    table: Table,
    typed: &ArgMatches,
) -> Result<Vec<ConfigEntry>, Failure> {
    let (mut entries, mut so_far) = (Vec::new(), Vec::new());
    for (key, mut value) in table {
        let Some(flag) = find_flag(command, &key).filter(|flag| is_key(flag)).cloned() else {
            let advice = advise(command, &key, &value);
            return Err(Failure::Usage(format!("{}: unknown key `{key}`; {advice}", file.display())));
        };
        if value.is_null() && names::has_yielded(&flag) {
            continue;
        }
        let spell = |value: &Value| spelling::words(&flag, value).map_err(|cause| bad_key(file, &key, cause));
        so_far.extend(spell(&value)?);
        try_incomplete(command, &so_far).map_err(|error| bad_key(file, &key, gist(&error)))?;
        if is_given(typed, flag.get_id().as_str()) {
            // A flag replaces the file's value, but only the named entries of a table.
            let Value::Object(table) = &mut value else { continue };
            for entry in typed.get_raw(flag.get_id().as_str()).into_iter().flatten() {
                table.shift_remove(entry.to_string_lossy().split('=').next().unwrap_or_default());
            }
        }
        let words = spell(&value)?;
        if !words.is_empty() {
            entries.push(ConfigEntry { file: file.to_owned(), key, words });
        }
    }
    Ok(entries)
}

/// The one of `keys` that `unknown` may be a misspelling of.
pub(crate) fn nearest<'a>(unknown: &str, keys: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let spelled = unknown.trim_start_matches('-').to_lowercase().replace('_', "-");
    let best = keys.map(|key| (strsim::jaro_winkler(&spelled, key), key)).max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|(likeness, _)| *likeness > 0.8).map(|(_, key)| key)
}

fn advise(command: &Command, unknown: &str, value: &Value) -> String {
    if let Some(stray) = config::stray_character(unknown) {
        return format!("it has {stray}");
    }
    let is_version = unknown.trim_start_matches('-').eq_ignore_ascii_case("version");
    let fits = |key: &str| !value.is_object() || ["cost", "sweep"].contains(&key);
    let keys = command.get_arguments().filter(|flag| is_key(flag)).filter_map(Arg::get_long);
    match nearest(unknown, keys.chain(config::HEADER_KEYS)) {
        _ if is_version => "did you mean `format`?".into(),
        Some(key) if fits(key) => format!("did you mean `{key}`?"),
        _ if value.is_object() => format!("keys go at the top level, without a [{unknown}] line"),
        _ => "the keys are the flags that --help lists, without the dashes".into(),
    }
}

fn bad_key(file: &Path, key: &str, reason: impl Display) -> Failure {
    Failure::Usage(format!("{}: key `{key}`: {reason}", file.display()))
}

/// The first paragraph of clap's message, on one line.
pub(crate) fn gist(error: &clap::Error) -> String {
    let message = error.to_string();
    let lines = message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    lines.map(str::trim).collect::<Vec<_>>().join(" ")
}
