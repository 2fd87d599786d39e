//! The parameters of a model of 2016: words that belong to no flag, a table in a config file, or a sweep.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::OnceLock;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use serde_json::Value;
use tickwarp::foreign::{PAIRED_WORDS, find_flag, is_switch, read_config};

/// The first two run the model.
pub(super) const COMMANDS: [&str; 5] = ["run", "check", "calibrate", "doctor", "help"];

/// Each swept name that is no flag becomes a hidden one. The value tells whether it has a range of numbers.
static SWEPT: OnceLock<BTreeMap<String, bool>> = OnceLock::new();

/// The values of the flag `name`, before there is a parser for `words`. Of a switch, only their number has a meaning.
pub(super) fn values_of<'a>(words: &'a [OsString], name: &'a str) -> impl Iterator<Item = &'a str> {
    let value = move |place: usize| match words[place].to_str()?.strip_prefix("--")?.strip_prefix(name)? {
        "" => Some(words.get(place + 1).and_then(|word| word.to_str()).unwrap_or_default()),
        rest => rest.strip_prefix('='),
    };
    (0..words.len()).filter_map(value)
}

/// Finds the swept parameters in `words` and in their config file. Any mistake there is left to the parser.
pub(super) fn find_swept(command: &Command, words: &[OsString], model: &str) {
    let mut axes: Vec<String> = values_of(words, "sweep").map(String::from).collect();
    for table in values_of(words, "config").flat_map(|file| read_config(Path::new(file), model)) {
        match table.get("sweep") {
            Some(Value::Object(table)) => {
                axes.extend(table.iter().map(|(name, values)| format!("{name}={values}")))
            }
            Some(Value::Array(items)) => {
                axes.extend(items.iter().filter_map(Value::as_str).map(String::from))
            }
            Some(Value::String(axis)) => axes.push(axis.clone()),
            _ => {}
        }
    }
    let is_parameter = |name: &str| {
        name.starts_with(|letter: char| letter.is_alphanumeric() || letter == '_')
            && !name.contains(' ')
            && !["help", "version"].contains(&name)
            && find_flag(command, name).is_none()
    };
    let has_range = |values: &str| {
        values.contains(':') && values.chars().all(|letter| "0123456789.:,-+eE[]\" ".contains(letter))
    };
    let named = axes.iter().filter_map(|axis| axis.split_once('=')).filter(|(name, _)| is_parameter(name));
    SWEPT.get_or_init(|| named.map(|(name, values)| (name.to_owned(), has_range(values))).collect());
}

/// The words for the model, and how many at their start come from a sweep. Those displace others of the same name.
pub(super) fn words_for_model(matches: &ArgMatches) -> (Vec<OsString>, usize) {
    let mut given: Vec<OsString> =
        matches.try_get_many(PAIRED_WORDS).ok().flatten().into_iter().flatten().cloned().collect();
    let mut words = Vec::new();
    for name in SWEPT.get().into_iter().flat_map(BTreeMap::keys) {
        let Some(value) = matches.get_raw(name).into_iter().flatten().next() else { continue };
        if let Some(place) = given.iter().position(|word| word == name.as_str()) {
            given.drain(place..given.len().min(place + 2));
        }
        words.extend([name.into(), value.to_owned()]);
    }
    let swept_words = words.len();
    ([words, given].concat(), swept_words)
}

/// Spells each word that belongs to no flag, and all after `--`, as a `--parameter`.
pub(super) fn flag_parameters(command: &Command, typed: &[OsString]) -> Vec<OsString> {
    let verb = typed.first().filter(|word| COMMANDS.iter().any(|command| word == command));
    if verb.is_some_and(|verb| COMMANDS[..2].iter().all(|known| verb != known)) {
        return typed.to_vec();
    }
    let mut words: Vec<OsString> = verb.into_iter().cloned().collect();
    let mut typed = typed[words.len()..].iter();
    let as_parameter =
        |word: &OsString| ["--parameter=".as_ref(), word.as_os_str()].into_iter().collect::<OsString>();
    while let Some(word) = typed.next() {
        match word.to_str().unwrap_or_default() {
            "--" => words.extend(typed.by_ref().map(as_parameter)),
            text if text.len() > 1 && text.starts_with('-') && text.parse::<f64>().is_err() => {
                let flag = text.strip_prefix("--").and_then(|key| find_flag(command, key));
                let takes_value = flag.is_some_and(|flag| !is_switch(flag));
                words.extend([word].into_iter().chain(takes_value.then(|| typed.next()).flatten()).cloned());
            }
            _ => words.push(as_parameter(word)),
        }
    }
    words
}

pub(super) fn add_flags_of_2016(command: Command) -> Command {
    let about =
        "A C model on tickwarp. Words that belong to no flag are its parameters, as in: --lps 64 ta 0.4";
    let lps = Arg::new("lps").long("lps").value_name("N").help("The number of LPs");
    let parameter = Arg::new(PAIRED_WORDS)
        .long("parameter")
        .value_name("WORD")
        .action(ArgAction::Append)
        .allow_hyphen_values(true)
        .value_parser(value_parser!(OsString))
        .help("One such word; this is their key in a config file");
    let swept = SWEPT.get().into_iter().flatten().map(|(name, has_range)| {
        let flag = Arg::new(&**name).long(&**name).hide(true).allow_hyphen_values(true);
        if *has_range { flag.value_parser(value_parser!(f64)) } else { flag }
    });
    command.about(about).arg(lps.required(true).value_parser(value_parser!(u64))).arg(parameter).args(swept)
}
