//! A model with its type erased. This is the only code of the command line that is compiled
//! once for each model, so it stays thin.

use std::any::Any;
use std::sync::Arc;

use clap::{ArgMatches, Args, Command, FromArgMatches};
use serde::Serialize;
use serde_json::Value;

use crate::basics::digest::{self, OfList};
use crate::basics::error::Error;
use crate::basics::random::Random;
use crate::cli::check::{self, Assessment, CheckTask};
use crate::cli::failure::Failure;
use crate::cli::output::record::Finished;
#[cfg(feature = "mpi")]
use crate::cli::program::Reduced;
use crate::cli::program::{Program, RunTask, json_of, show_whole};
#[cfg(feature = "mpi")]
use crate::cluster::Cluster;
use crate::model::name_of;
use crate::model::outcome::Outcome;
use crate::model::states::States;
use crate::model::statistics::Statistics;
use crate::preempt::peek_heap_change;

/// A model that has yet to get its parameters.
pub(crate) struct ModelKind {
    pub name: &'static str,
    pub add_flags: fn(Command) -> Command,
    /// Takes `--end`, if it was given, and the seed.
    pub build: fn(&ArgMatches, Option<f64>, u64) -> Result<Built, Failure>,
    /// Formats one of its events or states.
    pub show: fn(&dyn Any) -> String,
    pub can_be_saved: bool,
    pub is_preemptible_anywhere: bool,
}

#[derive(Clone)]
pub(crate) struct Built {
    pub model: Arc<dyn Runnable>,
    pub end: f64,
    /// Whether it has a set-up. If not, it serves every replication.
    pub is_seeded: bool,
    /// The heap that it holds.
    pub bytes: u64,
}

pub(crate) trait Runnable: Send + Sync {
    fn execute(self: Arc<Self>, task: RunTask) -> Result<Finished, Error>;

    /// Only rank 0 gets the result.
    #[cfg(feature = "mpi")]
    fn execute_on(self: Arc<Self>, cluster: &Cluster, task: RunTask) -> Result<Option<Finished>, Error>;

    fn check(self: Arc<Self>, task: CheckTask) -> Result<Assessment, Error>;

    fn name_of(&self, lp: usize) -> Option<String>;

    /// Whether a process can hold only one run of it at a time.
    fn is_exclusive(&self) -> bool {
        false
    }
}

impl ModelKind {
    pub fn of<P: Program>() -> Self {
        Self {
            name: P::NAME,
            add_flags: P::Params::augment_args,
            build: build::<P>,
            show: show_whole::<P>,
            can_be_saved: true,
            is_preemptible_anywhere: P::PREEMPTIBLE.anywhere,
        }
    }

    /// With the model's own flags alone.
    pub fn command(&self) -> Command {
        (self.add_flags)(Command::new(self.name))
    }
}

fn build<P: Program>(matches: &ArgMatches, end: Option<f64>, seed: u64) -> Result<Built, Failure> {
    let heap_before = peek_heap_change();
    let mut model = P::from_params(&P::Params::from_arg_matches(matches)?)?;
    let mut rng = Random::for_set_up(seed);
    P::set_up(&mut model, &mut rng);
    let end = end.unwrap_or_else(|| model.default_end());
    model.set_end(end);
    let model = Arc::new(model);
    let bytes = (peek_heap_change() - heap_before).max(0) as u64;
    Ok(Built { model, end, is_seeded: rng != Random::UNUSED, bytes })
}

impl<P: Program> Runnable for P {
    fn execute(self: Arc<Self>, task: RunTask) -> Result<Finished, Error> {
        finish(&*self, &mut task.simulation(&self).with_codec().execute()?)
    }

    #[cfg(feature = "mpi")]
    fn execute_on(self: Arc<Self>, cluster: &Cluster, task: RunTask) -> Result<Option<Finished>, Error> {
        let simulation = task.simulation(&self).with_codec();
        if !Reduced::is_all(&*self) {
            return cluster.execute(simulation)?.map(|mut outcome| finish(&*self, &mut outcome)).transpose();
        }
        let reduce = |states: &States<P::State>| (digest_of(states), Reduced::of(&*self, states));
        let Some((mut outcome, (digest, results))) = cluster.execute_in_place(simulation, reduce)? else {
            return Ok(None);
        };
        sum_up(digest?, json_of(&results), &mut outcome).map(Some)
    }

    fn check(self: Arc<Self>, task: CheckTask) -> Result<Assessment, Error> {
        check::run(self, task, None)
    }

    fn name_of(&self, lp: usize) -> Option<String> {
        name_of(self)(lp)
    }
}

/// Leaves the states in the outcome.
pub(crate) fn finish<P: Program>(model: &P, outcome: &mut Outcome<P::State>) -> Result<Finished, Error> {
    let digest = digest_of(&States::from(&*outcome))?;
    let results = json_of(&model.results(outcome));
    sum_up(digest, results, outcome)
}

fn digest_of<S: Serialize>(states: &States<S>) -> Result<u64, Error> {
    let hash = |state: &S| digest::try_of(state).map_err(|cause| cause.to_string());
    let list =
        states.fold(Ok(OfList::default()), hash, |list: Result<OfList, String>, hash| Ok(list?.and(hash?)));
    list.map(OfList::end).map_err(|cause| unserialisable("states", &cause))
}

fn sum_up<S>(
    states: u64,
    results: serde_json::Result<Value>,
    outcome: &mut Outcome<S>,
) -> Result<Finished, Error> {
    let results = results.map_err(|cause| unserialisable("results", &cause))?;
    Ok(Finished {
        end_reason: outcome.end_reason,
        time: outcome.time,
        digest: digest_of_run(states, &outcome.statistics),
        results,
        statistics: std::mem::take(&mut outcome.statistics),
        stats: std::mem::take(&mut outcome.stats),
        execution: std::mem::take(&mut outcome.execution),
        insight: outcome.insight.take(),
        saved: outcome.saved.clone(),
    })
}

fn digest_of_run(states: u64, statistics: &Statistics) -> u64 {
    let figures = statistics.digested();
    if figures.is_empty() { states } else { digest::of(&(states, &figures)) }
}

fn unserialisable(what: &str, cause: &dyn std::fmt::Display) -> Error {
    Error::System(format!("cannot serialise the model's {what}: {cause}"))
}
