//! The commands `run` and `check`, from parsed flags to what they print.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::Value;

use super::launcher;
use super::runnable::{ModelKind, Runnable};
use super::signals;
use crate::basics::error::Error;
use crate::basics::settings::{Recording, Settings};
use crate::cli::check::{Assessment, Length};
use crate::cli::failure::{Failure, print_line};
use crate::cli::options::arguments::Arguments;
use crate::cli::options::effective;
use crate::cli::options::flags::Flags;
use crate::cli::output::destinations::Destinations;
use crate::cli::output::emitted::Emitted;
use crate::cli::output::progress::Bar;
use crate::cli::output::record;
use crate::cli::output::record::{Finished, Heading};
use crate::cli::output::summary;
use crate::cli::output::trace;
use crate::cli::report;
use crate::engine::observer::Observer;
use crate::machine::files::PendingFile;
use crate::machine::task::set_farewell;
use crate::model::insight::Insight;
use crate::model::outcome::EndReason;

/// Flags that mean nothing to `check`. It ignores them in a config file, which `run` may share.
pub(crate) const RUN_ONLY: [&str; 5] = ["replications", "output", "report", "trace", "record-profile"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Run,
    Check,
}

impl Verb {
    pub const ALL: [Self; 2] = [Self::Run, Self::Check];

    pub fn name(self) -> &'static str {
        match self {
            Self::Run => "run",
            Self::Check => "check",
        }
    }

    pub fn about(self) -> &'static str {
        match self {
            Self::Run => "Run a simulation",
            Self::Check => "Find the faults in a model that make optimistic runs wrong",
        }
    }
}

/// What the arguments ask for.
pub(crate) struct Invocation {
    pub flags: Flags,
    pub settings: Settings,
    pub model: Box<dyn Runnable>,
    pub heading: Heading,
}

impl Invocation {
    /// `complete` may fill in settings that the flags leave open.
    pub fn new(
        verb: Verb,
        blueprint: &ModelKind,
        arguments: &Arguments,
        complete: impl FnOnce(&mut Settings),
    ) -> Result<Self, Failure> {
        let flags = Flags::read(&arguments.matches)?;
        if let Some(key) = RUN_ONLY.into_iter().find(|key| verb == Verb::Check && arguments.is_typed(key)) {
            return Err(Error::setting(key, "it applies to run, not to check").into());
        }
        let mut settings = flags.settings()?;
        let job = (blueprint.build)(&arguments.matches, flags.run.end)?;
        settings.until = job.end;
        complete(&mut settings);
        let config = effective::configuration(arguments, &settings);
        Ok(Self {
            flags,
            settings,
            model: job.model,
            heading: Heading { model: blueprint.name, ranks: None, config },
        })
    }
}

/// One run, here or on a cluster.
type Execute<'a> = dyn Fn(Settings, Observer) -> Result<Finished, Error> + 'a;

pub(crate) fn perform(verb: Verb, blueprint: &ModelKind, arguments: &Arguments) -> Result<(), Failure> {
    launcher::require_one_task(verb.name())?;
    let Invocation { flags, settings, model, heading } = Invocation::new(verb, blueprint, arguments, |_| ())?;
    match verb {
        Verb::Run => run(&|settings, observer| model.execute(settings, observer), &flags, &settings, heading),
        Verb::Check => {
            let verdict = check(&*model, &flags, &settings)?;
            match flags.output.json {
                true => print_line(&format!(
                    "{:#}",
                    record::of_check(heading, &verdict.text, verdict.is_conclusive)
                )),
                false if flags.is_quiet && verdict.is_conclusive => Ok(()),
                false => print_line(&verdict.text),
            }
        }
    }
}

fn check(model: &dyn Runnable, flags: &Flags, settings: &Settings) -> Result<Assessment, Failure> {
    let interrupt = signals::watch()?;
    let length = if flags.run.end.is_some() { Length::Given } else { Length::Default };
    model.check(unrecorded(settings), length, Arc::clone(&interrupt)).map_err(|error| {
        let failure = Failure::from(error);
        if !interrupt.load(Relaxed) {
            return failure;
        }
        failure.report();
        Failure::Interrupted
    })
}

fn unrecorded(settings: &Settings) -> Settings {
    Settings { recording: Recording::default(), record_profile: None, ..settings.clone() }
}

/// The settings of a replication, counted from 0. Only the first is recorded.
pub(crate) fn replication(settings: &Settings, index: u64) -> Settings {
    match index {
        0 => settings.clone(),
        _ => Settings { seed: settings.seed + index, ..unrecorded(settings) },
    }
}

pub(crate) fn run(
    execute: &Execute,
    flags: &Flags,
    settings: &Settings,
    heading: Heading,
) -> Result<(), Failure> {
    let files = Destinations::open(flags, settings)?;
    let interrupt = signals::watch()?;
    let count = flags.run.replications.unwrap_or(1);
    let bar = Bar::new(settings.until, count, flags.is_quiet);
    let lines = match files.output {
        Some(file) => Emitted::to_file(file, bar.clone())?,
        None if flags.output.json => Emitted::to_standard_error(bar.clone()),
        None => Emitted::to_stream(io::stdout(), bar.clone()),
    };
    let (last_bar, last_lines) = (bar.clone(), lines.clone());
    set_farewell(Some(Box::new(move || {
        last_bar.clear();
        let _ = last_lines.finish(false);
    })));
    let runs = replicate(execute, settings, count, &|index| observer(index, &bar, &lines, &interrupt));
    set_farewell(None);
    bar.clear();
    let output_written = lines.finish(runs.is_ok());
    let runs = match runs {
        Ok(runs) => runs,
        Err(error @ Error::Model { .. }) => return Err(error.into()),
        // A failed write ends the run, and is the better account of why.
        Err(error) => return output_written.and(Err(error.into())),
    };

    // The run was the costly part, so each destination gets its chance whatever became of the others.
    let record = record::of_runs(heading, &runs, flags.run.replications.map(|_| settings.seed));
    let insight = runs[0].insight.as_ref();
    let report_written = save(files.report, report::write, &record, insight);
    let trace_written = save(files.trace, trace::write, &record, insight);
    let printed = match flags.output.json {
        true => print_line(&format!("{record:#}")),
        false if flags.is_quiet => Ok(()),
        false => print_line(&summary::of(&record)),
    };
    report_written.and(trace_written).and(output_written).and(printed)?;
    match runs.last().map(|run| run.end_reason) {
        Some(EndReason::Interrupted) => Err(Failure::Interrupted),
        _ => Ok(()),
    }
}

/// Runs `count` seeds, or fewer if interrupted, but at least one.
fn replicate(
    execute: &Execute,
    settings: &Settings,
    count: u64,
    observer: &dyn Fn(u64) -> Observer,
) -> Result<Vec<Finished>, Error> {
    let mut runs = vec![execute(replication(settings, 0), observer(0))?];
    for index in 1..count {
        if runs.last().is_some_and(|run| run.end_reason == EndReason::Interrupted) {
            break;
        }
        let seed = settings.seed + index;
        let run = execute(replication(settings, index), observer(index));
        runs.push(
            run.map_err(|error| {
                Error::System(format!("with --seed {seed}: {error}\n{}", error.backtrace()))
            })?,
        );
    }
    Ok(runs)
}

fn observer(index: u64, bar: &Bar, lines: &Emitted, interrupt: &Arc<AtomicBool>) -> Observer {
    let (bar, written, flushed) = (bar.clone(), lines.clone(), lines.clone());
    let mut observer = Observer::default();
    observer.interrupt = Arc::clone(interrupt);
    observer.on_output = Some(Box::new(move |output| written.write(&output.text)));
    observer.on_progress = Some(Box::new(move |progress| {
        flushed.flush();
        bar.show(index, progress);
    }));
    observer
}

type Render = fn(&mut dyn Write, &Value, &Insight) -> io::Result<()>;

fn save(
    file: Option<PendingFile>,
    render: Render,
    record: &Value,
    insight: Option<&Insight>,
) -> Result<(), Failure> {
    let Some(file) = file else { return Ok(()) };
    let insight = insight.ok_or_else(|| Error::System("the run recorded nothing to report".into()))?;
    Ok(file.write(|out| render(out, record, insight)).map_err(Error::System)?)
}
