//! A model with its type erased. This is the only code of the command line that is compiled
//! once for each model, so it stays thin.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use crate::basics::error::Error;
use crate::basics::settings::Settings;
use crate::cli::check::{self, Assessment, Length};
use crate::cli::failure::Failure;
use crate::cli::output::digest;
use crate::cli::output::record::Finished;
use crate::cli::program::{Program, simulation};
#[cfg(feature = "mpi")]
use crate::cluster::Cluster;
use crate::engine::observer::Observer;
use crate::model::outcome::Outcome;

/// A model that has yet to get its parameters.
pub(crate) struct ModelKind {
    pub name: &'static str,
    pub add_flags: fn(Command) -> Command,
    /// Takes `--end`, if it was given.
    pub build: fn(&ArgMatches, Option<f64>) -> Result<Built, Failure>,
}

pub(crate) struct Built {
    pub model: Box<dyn Runnable>,
    pub end: f64,
}

pub(crate) trait Runnable {
    fn execute(&self, settings: Settings, observer: Observer) -> Result<Finished, Error>;

    /// Only rank 0 gets the result.
    #[cfg(feature = "mpi")]
    fn execute_on(
        &self,
        cluster: &Cluster,
        settings: Settings,
        observer: Observer,
    ) -> Result<Option<Finished>, Error>;

    fn check(
        &self,
        settings: Settings,
        length: Length,
        interrupt: Arc<AtomicBool>,
    ) -> Result<Assessment, Error>;
}

impl ModelKind {
    pub fn of<P: Program>() -> Self {
        Self { name: P::NAME, add_flags: P::Params::augment_args, build: build::<P> }
    }
}

fn build<P: Program>(matches: &ArgMatches, end: Option<f64>) -> Result<Built, Failure> {
    let mut model = P::from_params(&P::Params::from_arg_matches(matches)?)?;
    let end = end.unwrap_or_else(|| model.default_end());
    model.set_end(end);
    Ok(Built { model: Box::new(Arc::new(model)), end })
}

impl<P: Program> Runnable for Arc<P> {
    fn execute(&self, settings: Settings, observer: Observer) -> Result<Finished, Error> {
        finish(&**self, simulation(self, settings, observer).execute()?)
    }

    #[cfg(feature = "mpi")]
    fn execute_on(
        &self,
        cluster: &Cluster,
        settings: Settings,
        observer: Observer,
    ) -> Result<Option<Finished>, Error> {
        let outcome = cluster.run(simulation(self, settings, observer))?;
        outcome.map(|outcome| finish(&**self, outcome)).transpose()
    }

    fn check(
        &self,
        settings: Settings,
        length: Length,
        interrupt: Arc<AtomicBool>,
    ) -> Result<Assessment, Error> {
        check::run(Arc::clone(self), settings, length, interrupt)
    }
}

fn finish<P: Program>(model: &P, outcome: Outcome<P::State>) -> Result<Finished, Error> {
    let digest = digest::try_of(&outcome.states).map_err(|cause| unserialisable("states", &cause))?;
    let results =
        serde_json::to_value(model.results(&outcome)).map_err(|cause| unserialisable("results", &cause))?;
    Ok(Finished {
        end_reason: outcome.end_reason,
        time: outcome.time,
        stats: outcome.stats,
        conduct: outcome.conduct,
        digest,
        results,
        insight: outcome.insight,
    })
}

fn unserialisable(what: &str, cause: &dyn std::error::Error) -> Error {
    Error::System(format!("cannot serialise the model's {what}: {cause}"))
}
