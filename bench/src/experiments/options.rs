//! The flags of an experiment.

use std::path::PathBuf;

use clap::{ArgMatches, Args, Command, FromArgMatches, value_parser};
use tickwarp::Error;

use super::run::{Cores, Workload};

/// How many times shorter `--quick` makes each run.
const QUICK_FACTOR: f64 = 50.0;

/// What a study lets the user choose, beyond the common flags.
#[derive(Clone, Copy, PartialEq)]
pub enum Choice {
    None,
    Cores,
    Peers,
    Programs,
}

#[derive(Args, Debug)]
pub struct Common {
    /// Make the runs short, to see that they work; the figures then mean little
    #[arg(long)]
    pub quick: bool,
    /// Times to make each run, with the seeds 0, 1, ... [default: 5 if measured, 3 if modelled, 2 with --quick]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    repeats: Option<u32>,
    /// Folder for the CSV files and the plots
    #[arg(long, value_name = "DIR", default_value = "results")]
    pub out: PathBuf,
    /// Make only the rows whose name, as --list shows it, holds this text; repeatable
    #[arg(long, value_name = "ROW")]
    pub only: Vec<String>,
    /// Print each row's name and commands, and run nothing
    #[arg(long)]
    pub list: bool,
}

#[derive(Args, Debug, Default)]
struct Machine {
    /// Measure on this many threads
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=4096))]
    workers: Option<u32>,
    /// Model this many cores [default: as many as the paper had]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=4096), conflicts_with = "workers")]
    virtual_cores: Option<u32>,
}

#[derive(Args, Debug, Default)]
pub struct Peers {
    /// A floor to use in place of the built-in one
    #[arg(long, value_name = "PATH")]
    pub floor: Option<PathBuf>,
    /// ROOT-Sim's PHOLD, to compare with
    #[arg(long, value_name = "PATH")]
    pub root_sim: Option<PathBuf>,
    /// ROSS's PHOLD, to compare with
    #[arg(long, value_name = "PATH", requires = "mpi")]
    pub ross: Option<PathBuf>,
    /// Add the rows that run two ranks through mpirun
    #[arg(long)]
    pub mpi: bool,
}

/// ROOT-Sim's own models, built by the user. Each is left out if it is not given.
#[derive(Args, Debug, Default)]
pub struct Programs {
    /// The PHOLD of ROOT-Sim/core, built by `tickwarp cc` and then with ROOT-Sim
    #[arg(long, num_args = 2, value_names = ["OURS", "THEIRS"])]
    pub phold: Vec<PathBuf>,
    /// Its correctness model for 2 threads, likewise
    #[arg(long, num_args = 2, value_names = ["OURS", "THEIRS"])]
    pub correctness: Vec<PathBuf>,
    /// The PCS of 2016, built by `tickwarp cc`
    #[arg(long, value_name = "PATH", required_unless_present_any = ["phold", "correctness"])]
    pub pcs: Option<PathBuf>,
}

#[derive(Debug)]
pub struct Options {
    pub common: Common,
    pub repeats: u32,
    /// The cores that the user asked for in place of the study's own.
    pub cores: Option<Cores>,
    pub peers: Peers,
    pub programs: Programs,
}

impl Options {
    pub fn add_to(command: Command, choice: Choice) -> Command {
        let command = Common::augment_args(command);
        match choice {
            Choice::Cores => Machine::augment_args(command),
            Choice::Peers => Peers::augment_args(command),
            Choice::Programs => Programs::augment_args(command),
            Choice::None => command,
        }
    }

    pub fn read(choice: Choice, is_measured: bool, matches: &ArgMatches) -> Result<Self, Error> {
        let common: Common = flags(matches)?;
        let machine: Machine = if choice == Choice::Cores { flags(matches)? } else { Machine::default() };
        let peers = if choice == Choice::Peers { flags(matches)? } else { Peers::default() };
        let usual = if is_measured || machine.workers.is_some() { 5 } else { 3 };
        Ok(Self {
            repeats: common.repeats.unwrap_or(if common.quick { 2 } else { usual }),
            cores: machine.workers.map(Cores::Real).or(machine.virtual_cores.map(Cores::Virtual)),
            common,
            peers,
            programs: if choice == Choice::Programs { flags(matches)? } else { Programs::default() },
        })
    }

    /// The user's choice of cores, or else this many virtual ones.
    pub fn cores_or(&self, count: u32) -> Cores {
        self.cores.unwrap_or(Cores::Virtual(count))
    }

    /// The end time of a run that lasts until `end` at full size.
    pub fn end(&self, end: f64) -> f64 {
        let end = if self.common.quick { end / QUICK_FACTOR } else { end };
        (end * 1e6).round() / 1e6
    }

    /// `model`, which is a model's name and flags, run until `end` at full size.
    pub fn workload(&self, model: &str, end: f64) -> Workload {
        Workload(format!("{model} --end {}", self.end(end)))
    }

    /// `full`, or the smaller `quick` for a size that a short run does not make cheap.
    pub fn size<T>(&self, full: T, quick: T) -> T {
        if self.common.quick { quick } else { full }
    }
}

fn flags<T: FromArgMatches>(matches: &ArgMatches) -> Result<T, Error> {
    T::from_arg_matches(matches).map_err(|cause| Error::System(cause.to_string()))
}
