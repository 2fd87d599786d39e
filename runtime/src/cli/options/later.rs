//! Engine flags added since the first release, and the ids of those that code looks for.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, value_parser};

use super::values::{self, Precision, SweepAxis, one_of};
use crate::basics::settings::SyncMode;
#[cfg(feature = "rootsim")]
use crate::basics::{error::Error, settings::require};

pub(super) const ENGINE_HEADING: &str = "Engine (these never change the answer)";
pub(super) const TESTBED_HEADING: &str = "Testbed (a modelled machine)";
pub(crate) const SAVING_HEADING: &str = "Saving and resuming";

// No field of a model can have these names.
pub(crate) const CONFIG: &str = "engine config";
pub(crate) const JSON: &str = "engine json";
pub(crate) const OUTPUT: &str = "engine output";
pub(crate) const REPLICATIONS: &str = "engine replications";
pub(crate) const STACK_SIZE: &str = "engine stack-size";
pub(crate) const SAMPLE_EVERY: &str = "engine sample-every";
pub(crate) const ONLY_TABLES: &str = "engine only-tables";
pub(crate) const FROM: &str = "engine from";
pub(crate) const PRECISION: &str = "engine precision";
pub(crate) const BASELINE: &str = "engine baseline";
pub(crate) const COLUMNS: &str = "engine columns";
pub(crate) const LOG_EVENTS: &str = "engine log-events";
pub(crate) const LOG_SPAN: &str = "engine log-span";
pub(crate) const SYNC: &str = "engine sync";
pub(crate) const PIN: &str = "engine pin";
pub(crate) const QUIET: &str = "engine quiet";
pub(crate) const WARMUP: &str = "engine warmup";
pub(crate) const AVERAGE_TO_END: &str = "engine average-to-end";
pub(crate) const SWEEP: &str = "engine sweep";
pub(crate) const TABLES: &str = "engine tables";
pub(crate) const SAVE: &str = "engine save";
pub(crate) const SAVE_EVERY: &str = "engine save-every";
pub(crate) const RESUME: &str = "engine resume";
const CONTROLLER_SHARE: &str = "engine controller-share";
const MIN_MHZ: &str = "engine min-mhz";
const L3_CORES: &str = "engine l3-cores";
const SOCKET_CORES: &str = "engine socket-cores";

/// The ids of the flags, old and new, that deal with a run's own files.
pub(crate) const FILE_FLAGS: [&str; 8] =
    [OUTPUT, "engine report", "engine trace", "engine record-profile", TABLES, SAVE, SAVE_EVERY, RESUME];

/// The most seeds that a point gets for `--precision`, unless `--replications` says otherwise.
pub(super) const MOST_FOR_A_PRECISION: u64 = 1000;

#[derive(Default)]
pub(crate) struct LaterFlags {
    pub sync: Option<SyncMode>,
    pub is_unpinned: bool,
    pub is_quiet: bool,
    pub warmup: f64,
    pub averages_to_end: bool,
    pub sample_period: Option<f64>,
    pub precisions: Vec<Precision>,
    pub baseline: Option<SweepAxis>,
    pub logged_lps: Vec<String>,
    pub logged_span: Option<RangeInclusive<f64>>,
    pub tables: Option<PathBuf>,
    pub only_tables: Vec<String>,
    pub from: Option<PathBuf>,
    pub save: Option<PathBuf>,
    pub save_every: Option<Duration>,
    pub resume: Option<PathBuf>,
    pub controller_share: Option<f64>,
    pub min_mhz: Option<u32>,
    pub l3_cores: Option<usize>,
    pub socket_cores: Option<usize>,
}

pub(super) fn all() -> [Arg; 22] {
    let flag = |id: &'static str, heading: &'static str, help: &'static str| {
        Arg::new(id).long(id.trim_start_matches("engine ")).help_heading(heading).help(help)
    };
    [
        flag(SYNC, ENGINE_HEADING, "auto runs on one worker, in conservative windows or by Time Warp, whichever is fastest; optimistic is Time Warp throughout")
            .value_name("MODE")
            .default_value("auto")
            .value_parser(one_of::<SyncMode>(&["auto", "optimistic"])),
        flag(PIN, ENGINE_HEADING, "auto keeps each worker on a CPU of its own, if no other run has that; off leaves them to the kernel")
            .value_name("MODE")
            .default_value("auto")
            .value_parser(["auto", "off"]),
        flag(QUIET, "Output", "Print no summary and no progress, so that the output is the model's alone").action(ArgAction::SetTrue),
        flag(WARMUP, "Run", "Leave all before this time out of the statistics")
            .value_name("T")
            .default_value("0")
            .value_parser(value_parser!(f64)),
        flag(AVERAGE_TO_END, "Run", "Take the statistics' averages and rates up to --end, even if the run drains sooner").action(ArgAction::SetTrue),
        flag(SWEEP, "Run", "Run with each value of a model's flag, such as load=0.3,0.5 or load=0.1:0.5:0.1; repeat it for every combination")
            .value_name("FLAG=LIST")
            .action(ArgAction::Append)
            .value_parser(values::axis),
        flag(PRECISION, "Run", "Add replications until a figure's 95% interval is this narrow, such as wait.mean=2% or wait.mean=0.1; repeatable")
            .value_name("FIGURE=WIDTH")
            .action(ArgAction::Append)
            .value_parser(values::precision),
        flag(BASELINE, "Run", "Also give each point's differences, seed by seed, from the point with this value of a swept flag")
            .value_name("FLAG=VALUE")
            .value_parser(values::axis),
        flag(SAMPLE_EVERY, "Output", "Give each statistic for each such period of simulated time, in series.csv and the report")
            .value_name("T")
            .value_parser(value_parser!(f64)),
        flag(COLUMNS, "Output", "The figures that the summary shows, such as wait.p90,queue; * stands for any text").value_name("LIST").value_delimiter(','),
        flag(LOG_EVENTS, "Output", "Print these LPs' events, each with the state after it: numbers, ranges or names, such as 0,4-7,'Car *'; runs sequentially")
            .value_name("LPS")
            .value_delimiter(','),
        flag(LOG_SPAN, "Output", "Print only the events of these times; either may be left out").value_name("FROM:TO").value_parser(values::span).requires(LOG_EVENTS),
        flag(ONLY_TABLES, "Output", "Write only these of the model's tables; with runs or series, none of them").value_name("LIST").value_delimiter(','),
        flag(TABLES, "Output", "Write a CSV file here for each of the model's tables, and runs.csv for a sweep or replications")
            .value_name("FOLDER")
            .value_parser(value_parser!(PathBuf)),
        flag(SAVE, SAVING_HEADING, "Write the run here when it ends or is interrupted, or each run of a study as it ends").value_name("FILE").value_parser(value_parser!(PathBuf)),
        flag(SAVE_EVERY, SAVING_HEADING, "Also save it this often, such as 30s or 10m").value_name("PERIOD").value_parser(values::period),
        flag(RESUME, SAVING_HEADING, "Carry on a saved run, on any executor and to any later --end; or a study, with any more seeds or points").value_name("FILE").value_parser(value_parser!(PathBuf)),
        flag(FROM, SAVING_HEADING, "Start from the states of a saved run, with any other seed or flags, replications or a sweep").value_name("FILE").value_parser(value_parser!(PathBuf)),
        flag(CONTROLLER_SHARE, "Power", "The controllers' share of the power cap [default: it follows their idle time]").value_name("F").value_parser(value_parser!(f64)),
        flag(MIN_MHZ, "Power", "Keep the testbed's cores at or above this frequency").value_name("MHZ").value_parser(value_parser!(u32)),
        flag(L3_CORES, TESTBED_HEADING, "Cores that share an L3 cache [default: 8]").value_name("N").value_parser(value_parser!(usize)).requires("engine virtual-cores"),
        flag(SOCKET_CORES, TESTBED_HEADING, "Cores that share a socket [default: 64]").value_name("N").value_parser(value_parser!(usize)).requires("engine virtual-cores"),
    ]
}

/// Whether the flag with this id exists, and was typed or in a file.
pub(crate) fn is_given(matches: &ArgMatches, id: &str) -> bool {
    matches.ids().any(|known| known == id) && matches.value_source(id) == Some(ValueSource::CommandLine)
}

pub(super) fn given<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, id: &str) -> Option<T> {
    is_given(matches, id).then(|| matches.get_one::<T>(id).cloned()).flatten()
}

pub(super) fn all_given<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, id: &str) -> Vec<T> {
    // Flattening the option compiles to a branch on unset bytes, which Valgrind reports.
    let mut values = Vec::new();
    if is_given(matches, id)
        && let Some(given) = matches.get_many::<T>(id)
    {
        given.for_each(|value| values.push(value.clone()));
    }
    values
}

impl LaterFlags {
    pub(super) fn read(matches: &ArgMatches) -> Self {
        Self {
            sync: given(matches, SYNC),
            is_unpinned: given::<String>(matches, PIN).is_some_and(|mode| mode == "off"),
            is_quiet: is_given(matches, QUIET),
            warmup: given(matches, WARMUP).unwrap_or(0.0) + 0.0,
            averages_to_end: is_given(matches, AVERAGE_TO_END),
            sample_period: given(matches, SAMPLE_EVERY),
            precisions: all_given(matches, PRECISION),
            baseline: given(matches, BASELINE),
            logged_lps: all_given(matches, LOG_EVENTS),
            logged_span: given(matches, LOG_SPAN),
            tables: given(matches, TABLES),
            only_tables: all_given(matches, ONLY_TABLES),
            from: given(matches, FROM),
            save: given(matches, SAVE),
            save_every: given(matches, SAVE_EVERY),
            resume: given(matches, RESUME),
            controller_share: given(matches, CONTROLLER_SHARE),
            min_mhz: given(matches, MIN_MHZ),
            l3_cores: given(matches, L3_CORES),
            socket_cores: given(matches, SOCKET_CORES),
        }
    }

    /// Fails with `reason` if the run is to be saved or resumed.
    #[cfg(feature = "rootsim")]
    pub fn refuse_saving(&self, reason: &str) -> Result<(), Error> {
        require(self.from.is_none(), "from", reason)?;
        require(!self.is_saved_or_resumed(), if self.resume.is_some() { "resume" } else { "save" }, reason)
    }

    pub fn is_saved_or_resumed(&self) -> bool {
        self.save.is_some() || self.save_every.is_some() || self.resume.is_some()
    }
}
