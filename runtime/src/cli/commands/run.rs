//! The command `run`, from parsed flags to what it prints.

use std::io::{self, BufWriter, Write};
use std::sync::{Mutex, mpsc};
use std::thread;

use serde_json::Value;

use super::done::Done;
use super::runnable::ModelKind;
use super::schedule::{Execute, Schedule, execute_here};
use super::study::Study;
use super::{checking, launcher, precision, signals, warnings};
use crate::basics::error::Error;
use crate::basics::sync::lock;
use crate::cli::failure::{Failure, print_line};
use crate::cli::options::arguments::Arguments;
use crate::cli::options::config::Table;
use crate::cli::output::destinations::Destinations;
use crate::cli::output::emitted::Emitted;
use crate::cli::output::ordered::OrderedOutput;
use crate::cli::output::points::{Points, Streamed};
use crate::cli::output::progress::Bar;
use crate::cli::output::sweep_table::SweepTable;
use crate::cli::output::{summary, trace};
use crate::cli::report;
use crate::machine::files::{PendingFile, print_note, warn};
use crate::model::insight::Insight;
use crate::model::rows::{RUNS_TABLE, SERIES_TABLE};
use crate::preempt::set_exit_hook;
use crate::storage::Tables;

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

pub(crate) fn perform(verb: Verb, kind: &ModelKind, arguments: &Arguments) -> Result<(), Failure> {
    launcher::require_one_task(verb.name())?;
    match verb {
        Verb::Run => run(&Study::new(kind, arguments, |_| ())?, &|_, run| execute_here(run)),
        Verb::Check => checking::perform(kind, arguments),
    }
}

pub(super) fn run(study: &Study, execute: &Execute) -> Result<(), Failure> {
    let Study { flags, settings, .. } = study;
    // Other files may go in this folder. A run that is saved writes its tables itself.
    let tables = flags.later.tables.as_deref().map(Tables::open).transpose()?;
    let tables = tables.filter(|_| study.storage_options.tables.is_none());
    let (mut files, interrupt) = (
        Destinations::open(flags, settings).map_err(|error| study.arguments.of_engine(error))?,
        signals::watch()?,
    );
    let mut storage_options = study.storage_options.clone();
    if flags.later.is_saved_or_resumed() && !study.is_several() && files.output.is_some() {
        // The output file must be up to date whenever the run is saved, so storage writes it.
        storage_options.lines =
            Some(files.output.take_if(|file| !file.is_in_place()).and(flags.output.output.clone()));
    }
    let done = Mutex::new(Done::new(study)?);
    warnings::before_running(study);
    if study.is_sweep()
        && !flags.later.is_quiet
        && [0, study.runs() - 1].into_iter().any(|run| study.prepare(run).is_ok())
    {
        print_note(format_args!("sweep: {}", study.list_points()));
    }
    let bar = Bar::new(settings.until.is_finite() || study.is_sweep(), study.runs(), flags.later.is_quiet);
    let lines = match files.output.take() {
        Some(file) => Emitted::to_file(file, bar.clone())?,
        None if flags.output.json => Emitted::to_standard_error(bar.clone()),
        None => Emitted::to_stream(io::stdout(), bar.clone()),
    };
    let (last_bar, last_lines) = (bar.clone(), lines.clone());
    let model = (study.runs() == 1).then(|| study.prepare(0).ok()).flatten().map(|(built, _)| built.model);
    set_exit_hook(Some(Box::new(move |lp| {
        last_bar.clear();
        let _ = last_lines.finish(false);
        model?.name_of(lp as usize)
    })));
    let output = OrderedOutput::new(lines.clone(), tables, bar.clone(), study.saved_flags.is_some());
    thread::scope(|scope| {
        let (_running, stop) = mpsc::channel();
        if study.is_several() && flags.later.tables.is_some() {
            let done = &done;
            // Without this thread, runs.csv is still written at the end.
            let _ =
                thread::Builder::new().spawn_scoped(scope, move || Done::keep_listing(done, study, &stop));
        }
        Schedule::new(study, storage_options, &output, &done, &interrupt).run(execute);
    });
    set_exit_hook(None);
    bar.clear();
    let done = &mut *lock(&done);
    let is_lost = if study.is_sweep() { done.failed == done.runs.count() } else { done.failed > 0 };
    let is_whole = done.runs.count() + done.spared == study.runs() && !done.is_interrupted;
    let saved = done.runs.finish();
    for table in output.lacks(&flags.later.only_tables).into_iter().filter(|_| is_whole && !is_lost) {
        if ![RUNS_TABLE, SERIES_TABLE].contains(&table.as_str()) {
            warn(format_args!("--only-tables: the model wrote no row to a table `{table}`"));
        }
    }
    let written = lines
        .finish(!is_lost)
        .and(output.finish(study.is_several() && (!is_lost || done.first.is_some())).map_err(Failure::from));
    let written = written.and(saved.map_err(Failure::from));
    if is_lost && done.first.is_some() {
        done.list(study).unwrap_or_else(|cause| warn(format_args!("{cause}")));
    }
    match done.first_failure(study).filter(|_| is_lost) {
        Some(error @ Error::Model { .. }) => Err(error.into()),
        // A failed write ends the run, so the write error is the real cause.
        Some(error) => written.and(Err(error.into())),
        None => publish(study, done, files, written).and(if is_whole {
            Ok(())
        } else {
            Err(Failure::Interrupted)
        }),
    }
}

/// Writes the results. The run was the costly part, so each destination is tried even if another fails.
fn publish(
    study: &Study,
    done: &Done,
    files: Destinations,
    written: Result<(), Failure>,
) -> Result<(), Failure> {
    let flags = &study.flags;
    let points = Points::new(&done.runs, study);
    let Some(outline) = outline(study, done, &points) else {
        return written.and(Err(Error::System("the runs' records cannot be read back".into()).into()));
    };
    let record = Streamed::Record(&outline, &points);
    let first = done.first.as_ref().map(|(_, run)| run);
    first.into_iter().for_each(|run| warnings::after_running(study, run));
    warnings::of_points(study, &points);
    warnings::of_columns(&outline, &points);
    let outlines = || points.each().map(|runs| points.outline(runs));
    let is_checked = !flags.later.precisions.is_empty() && !done.is_interrupted;
    let has_figures =
        precision::report_misses(is_checked.then(outlines).into_iter().flatten(), &flags.later.precisions);
    let no_insight = study.is_sweep().then(Insight::default);
    let insight = first.and_then(|run| run.insight.as_ref()).or(no_insight.as_ref());
    let save = |file: Option<PendingFile>, render: &Render| {
        let Some(file) = file else { return Ok(()) };
        let insight = insight.ok_or("the run recorded nothing to report")?;
        file.write(|out| render(out, &serde_json::to_value(record)?, insight))
    };
    let report_written = save(files.report, &|out, run, insight| {
        report::write(out, run, insight, first.map(|run| &run.statistics))
    });
    let trace_written = save(files.trace, &trace::write);
    let listed = done.list(study);
    let (count, all) = (done.runs.count(), study.runs() - done.spared);
    if count < all && study.is_sweep() && flags.later.precisions.is_empty() {
        warn(format_args!("{} of the {all} runs never started", all - count));
    }
    if done.reused > 0 && !flags.later.is_quiet {
        print_note(format_args!("resumed: {} of the {all} runs came from the saved study", done.reused));
    }
    let printed = match flags.output.json {
        true => print_json(record).map_err(|cause| Failure::of_stream(&cause)),
        false if flags.later.is_quiet => Ok(()),
        false if study.is_sweep() => {
            let mut text = summary::sweep_title(&outline) + &SweepTable::of(&outline, outlines()).text();
            let differences =
                flags.later.baseline.as_ref().and_then(|_| SweepTable::of_differences(&outline, outlines()));
            text.extend(
                differences
                    .map(|table| format!("\n{}\n{}", summary::differences_title(&outline), table.text())),
            );
            print_line(&text)
        }
        false => print_line(&summary::of(&outline)),
    };
    first.map_or(Ok(None), |run| run.saved.clone()).and(listed).map_err(Error::System)?;
    report_written.and(trace_written).map_err(Error::System)?;
    written.and(printed)?;
    has_figures?;
    let failure =
        |error: Error| Error::System(format!("{} of {count} runs failed, the first {error}", done.failed));
    done.first_failure(study).map_or(Ok(()), |error| Err(failure(error).into()))
}

/// The JSON object without a sweep's points and without a list of runs. It describes the first run that did not fail.
fn outline(study: &Study, done: &Done, points: &Points) -> Option<Value> {
    let first = done.runs.numbers().map(|run| done.runs.get(run)).find(|run| !run.engine.is_empty())?;
    let mut body = first.answer();
    body.extend(serde_json::from_str::<Table>(&first.engine).ok()?);
    body.extend(done.runs.path.as_ref().map(|path| ("saved".into(), path.to_string_lossy().into())));
    if done.is_interrupted {
        body.insert("end_reason".into(), "interrupted".into());
    }
    if study.is_sweep() {
        body.insert("sweep".into(), Value::Null);
    } else if study.is_several() {
        body.insert("replications".into(), points.outline(points.each().next()?));
    }
    Some(study.header.above(body))
}

fn print_json(record: Streamed) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, &record)?;
    writeln!(out).and_then(|()| out.flush())
}

type Render<'a> = dyn Fn(&mut dyn Write, &Value, &Insight) -> io::Result<()> + 'a;
