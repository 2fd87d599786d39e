//! The command line as one of several ranks. Rank 0 alone prints and writes files.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use super::launcher::{self, Tasks};
use super::run::{self, Verb};
use super::runnable::{Built, ModelKind};
use super::signals;
use super::study::Study;
use crate::basics::error::Error;
use crate::basics::settings::Settings;
use crate::cli::failure::Failure;
use crate::cli::options::arguments::{Arguments, gist};
use crate::cli::program::RunTask;
use crate::cluster::Cluster;
use crate::engine::observer::{Observer, RowSink};
use crate::model::rows::Row;

/// Runs `dispatch` on every rank, and ends them all with the exit code of rank 0. `None` if this process is alone.
pub(crate) fn main(dispatch: impl FnOnce(&Cluster) -> Result<(), Failure>) -> Option<ExitCode> {
    launcher::tasks()?;
    let (cluster, agreed) = match Cluster::open() {
        Ok(opened) => opened,
        Err(error) => return Some(Failure::from(error).report()),
    };
    launcher::note_ranks(cluster.ranks());
    let tasks = launcher::tasks()?;
    let result = agreed.and_then(|()| require_all(tasks, &cluster)).map_err(Failure::from);
    let failure = result.and_then(|()| dispatch(&cluster)).err();
    Some(leave(cluster, failure))
}

fn leave(cluster: Cluster, failure: Option<Failure>) -> ExitCode {
    let (code, cause) = (failure.as_ref().map_or(0, Failure::code), failure.as_ref().and_then(as_cause));
    if cluster.rank() == 0 {
        // The launcher kills all ranks once one has failed, so rank 0 prints before any exits.
        let report = failure.map_or(ExitCode::SUCCESS, Failure::report);
        let _ = io::stdout().flush();
        cluster.leave(code, cause);
        return report;
    }
    match (cluster.leave(code, cause), failure) {
        // Rank 0 saw no error, so this rank reports its own.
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

/// The error that is passed to the other ranks.
fn as_cause(failure: &Failure) -> Option<Error> {
    match failure {
        Failure::Parser(error) if error.use_stderr() => Some(Error::System(gist(error))),
        Failure::Usage(message) => Some(Error::System(message.clone())),
        Failure::Run(error) => Some(error.clone()),
        _ => None,
    }
}

pub(crate) fn perform(
    cluster: &Cluster,
    verb: Verb,
    kind: &ModelKind,
    arguments: &Arguments,
) -> Result<(), Failure> {
    if verb != Verb::Run {
        launcher::require_one_task(verb.name())?;
    }
    let mut study = Study::new(kind, arguments, |settings| cluster.add_membership(settings))?;
    study.header.ranks = Some(cluster.ranks());
    let config = study.header.config.iter().map(|(key, value)| (format!("--{key}"), value.to_string()));
    let terms = [("the model".into(), study.header.model.into())].into_iter().chain(config).collect();
    cluster.agree_on("parameters", terms)?;

    // A point of a sweep whose model cannot be built fails on all ranks alike.
    let execute = |run: Result<(Built, RunTask), Error>| {
        let (built, task) = cluster.agree_after("model", run, |_| Vec::new())?;
        built.model.execute_on(cluster, task)
    };
    if cluster.rank() == 0 {
        run::run(&study, &|number, run| {
            cluster.next_run(Some(number))?;
            Ok(execute(run)?.expect("rank 0 gets the outcome"))
        })?;
        return Ok(cluster.next_run(None).map(drop)?);
    }
    let interrupt = signals::watch()?;
    // If rank 0 fails, this all-reduce does too.
    while let Some(run) = cluster.next_run(None)? {
        let task = |(built, settings): (Built, Settings)| {
            let mut observer = Observer::default();
            observer.interrupt = Arc::clone(&interrupt);
            observer.only_tables = study.only_tables;
            // Rows go to rank 0, but a rank collects them only if it has a sink.
            observer.on_row =
                study.flags.later.tables.is_some().then(|| Box::new(|_, _, _: Row| Ok(())) as RowSink);
            (built, RunTask { settings, observer, storage_options: study.storage_options.clone() })
        };
        match execute(study.prepare(run).map(task)) {
            Err(error) if !study.is_sweep() => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
}
