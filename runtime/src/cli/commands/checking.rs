//! The command `check`, from parsed flags to what it prints.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use clap::Arg;

use super::runnable::{Built, ModelKind};
use super::study::Study;
use super::{signals, warnings};
use crate::basics::error::Error;
use crate::basics::settings::{Recording, Settings};
use crate::basics::text::Printable;
use crate::cli::check::{Assessment, CheckTask, INTERRUPTED, Length};
use crate::cli::failure::{Failure, print_line};
use crate::cli::options::arguments::Arguments;
use crate::cli::options::later;
use crate::cli::output::record;
use crate::cli::program::RunTask;
use crate::engine::observer::Observer;
use crate::machine::files::warn;

/// Whether a flag means nothing to `check`. It ignores those in a config file, which `run` may share.
pub(crate) fn is_run_only(flag: &Arg) -> bool {
    let id = flag.get_id().as_str();
    later::FILE_FLAGS.contains(&id)
        || [
            later::REPLICATIONS,
            later::SWEEP,
            later::PRECISION,
            later::BASELINE,
            later::COLUMNS,
            later::ONLY_TABLES,
            later::FROM,
            later::LOG_EVENTS,
            later::LOG_SPAN,
        ]
        .contains(&id)
}

pub(super) fn perform(kind: &ModelKind, arguments: &Arguments) -> Result<(), Failure> {
    let is_misplaced = |flag: &&Arg| is_run_only(flag) && arguments.is_typed(flag);
    if let Some(key) = arguments.command.get_arguments().find(is_misplaced).and_then(Arg::get_long) {
        return Err(Error::setting(key, "it applies to run, not to check").into());
    }
    let study = Study::new(kind, arguments, |_| ())?;
    let ((built, settings), interrupt) = (study.prepare(0)?, signals::watch()?);
    let length = if study.flags.run.end.is_some() { Length::Given } else { Length::Default };
    let settings = Settings { recording: Recording::default(), record_profile: None, ..settings };
    let task = CheckTask {
        settings: settings.clone(),
        length,
        interrupt: Arc::clone(&interrupt),
        can_be_saved: kind.can_be_saved,
    };
    let checked = Arc::clone(&built.model).check(task).and_then(|assessment| {
        check_set_up(&study, built, settings.sequential(assessment.until), &interrupt).map(|()| assessment)
    });
    let Assessment { text, is_conclusive, rounded_delays, events, .. } = checked.map_err(|error| {
        let failure = Failure::from(error);
        if !interrupt.load(Relaxed) {
            return failure;
        }
        failure.report();
        Failure::Interrupted
    })?;
    warnings::of_rounding(rounded_delays, events).into_iter().for_each(|text| warn(format_args!("{text}")));
    match study.flags.output.json {
        true => print_line(&format!(
            "{:#}",
            record::of_check(&study.header, &Printable(text).to_string(), is_conclusive)
        )),
        false if study.flags.later.is_quiet && is_conclusive => Ok(()),
        false => print_line(&text),
    }
}

/// Checks that `set_up` is deterministic, since resuming a run calls it again.
fn check_set_up(
    study: &Study,
    built: Built,
    settings: Settings,
    interrupt: &Arc<AtomicBool>,
) -> Result<(), Error> {
    let digest = |built: Built| {
        let mut observer = Observer::default();
        observer.interrupt = Arc::clone(interrupt);
        observer.on_output = Some(Box::new(|_| Ok(())));
        built.model.execute(RunTask::new(settings.clone(), observer)).map(|run| run.digest)
    };
    if !built.is_seeded || digest(built)? == digest(study.prepare_anew(0)?.0)? {
        return Ok(());
    }
    Err(Error::System(match interrupt.load(Relaxed) {
        true => INTERRUPTED.into(),
        false => "a second set-up with the same seed gives another answer\n  advice: In set_up and from_params, draw only \
                  from the generator that set_up is given, and do not loop over a HashMap or HashSet."
            .into(),
    }))
}
