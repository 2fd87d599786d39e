//! The command line as one of several ranks. Rank 0 alone prints and writes files.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use super::launcher::{self, Tasks};
use super::run::{self, Invocation, Verb};
use super::runnable::ModelKind;
use super::signals;
use crate::basics::error::Error;
use crate::basics::settings::Settings;
use crate::cli::failure::Failure;
use crate::cli::options::arguments::Arguments;
use crate::cluster::Cluster;
use crate::engine::observer::Observer;

/// Runs `dispatch` on every rank, and ends them all with the exit code of rank 0.
pub(crate) fn main(tasks: Tasks, dispatch: impl FnOnce(&Cluster) -> Result<(), Failure>) -> ExitCode {
    let (cluster, agreed) = match Cluster::open() {
        Ok(opened) => opened,
        Err(error) => return Failure::from(error).report(),
    };
    let result = agreed.and_then(|()| require_all(tasks, &cluster)).map_err(Failure::from);
    let failure = result.and_then(|()| dispatch(&cluster)).err();
    let (code, cause) = (failure.as_ref().map_or(0, Failure::code), failure.as_ref().and_then(as_cause));
    if cluster.rank() == 0 {
        // The launcher kills all ranks once one has failed, so this one speaks before any exits.
        let report = failure.map_or(ExitCode::SUCCESS, Failure::report);
        let _ = io::stdout().flush();
        cluster.leave(code, cause);
        return report;
    }
    match (cluster.leave(code, cause), failure) {
        // Rank 0 knows of nothing wrong.
        (0, Some(failure)) if code != 0 => failure.report(),
        (code, _) => ExitCode::from(code),
    }
}

/// An MPI that cannot talk to the launcher makes each task a job of its own.
fn require_all(tasks: Tasks, cluster: &Cluster) -> Result<(), Error> {
    match cluster.ranks() {
        1 => Err(Error::Unavailable(format!(
            "{tasks}, but MPI sees no other; use the mpirun of the MPI that this was built with, \
             or srun with a fitting --mpi option"
        ))),
        _ => Ok(()),
    }
}

/// What the other ranks are told.
fn as_cause(failure: &Failure) -> Option<Error> {
    match failure {
        Failure::Parser(error) if error.use_stderr() => {
            Some(Error::System(crate::cli::options::arguments::gist(error)))
        }
        Failure::Usage(message) => Some(Error::System(message.clone())),
        Failure::Run(error) => Some(error.clone()),
        _ => None,
    }
}

pub(crate) fn perform(
    cluster: &Cluster,
    verb: Verb,
    blueprint: &ModelKind,
    arguments: &Arguments,
) -> Result<(), Failure> {
    if verb != Verb::Run {
        launcher::require_one_task(verb.name())?;
    }
    let Invocation { flags, settings, model, mut heading } =
        Invocation::new(verb, blueprint, arguments, |settings| cluster.choose_workers(settings))?;
    heading.ranks = Some(cluster.ranks());
    let config = heading.config.iter().map(|(key, value)| (format!("--{key}"), value.to_string()));
    let terms = [("the model".into(), heading.model.into())].into_iter().chain(config).collect();
    cluster.agree_on("parameters", terms)?;

    if cluster.rank() == 0 {
        let execute = |settings: Settings, observer: Observer| {
            let finished = model.execute_on(cluster, settings, observer)?;
            Ok(finished.expect("rank 0 gets the outcome"))
        };
        return run::run(&execute, &flags, &settings, heading);
    }
    // If rank 0 stops early, its leaving fails the next of these.
    let interrupt = signals::watch()?;
    for index in 0..flags.run.replications.unwrap_or(1) {
        let mut observer = Observer::default();
        observer.interrupt = Arc::clone(&interrupt);
        model.execute_on(cluster, run::replication(&settings, index), observer)?;
    }
    Ok(())
}
