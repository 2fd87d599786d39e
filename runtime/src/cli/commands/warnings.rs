//! Warnings of flags that cannot do what their user expects, and of figures that may mislead.

use std::ffi::OsStr;

use serde_json::Value;

use super::study::Study;
use crate::basics::settings::{Executor, Preempt, Settings};
use crate::cli::options::arguments::nearest;
use crate::cli::options::config::plain;
use crate::cli::options::effective;
use crate::cli::options::spelling::find_flag;
use crate::cli::output::columns::Columns;
use crate::cli::output::points::Points;
use crate::cli::output::record::Finished;
use crate::cli::output::replications::flat;
use crate::cli::program::RunTask;
use crate::engine::observer::Observer;
use crate::machine::files::warn;
use crate::model::statistics::RoundedDelays;
use crate::preempt::calibration::Calibration;
use crate::preempt::catch_silently;

/// A continuous distribution draws a delay too short for the clock now and then, which does no harm.
const NOTABLE_ROUNDED_SHARE: f64 = 1e-4;

pub(super) fn before_running(study: &Study) {
    if study.is_several() && study.flags.later.save_every.is_some() {
        warn(format_args!("--save-every adds nothing to a study, which is saved as each run ends"));
    }
    // A saved run brings its own folder, or keeps the series for a later one.
    let later = &study.flags.later;
    let lacks_tables = later.tables.is_none() && !later.is_saved_or_resumed();
    if lacks_tables && later.sample_period.is_some() && !study.settings.recording.report {
        warn(format_args!("--sample-every shows only with --tables, as series.csv, or with --report"));
    }
    if lacks_tables && study.only_tables.is_some() {
        warn(format_args!("--only-tables does nothing without --tables"));
    }
    for flag in flags_that_init_reads(study) {
        warn(format_args!(
            "--{flag} changes what `init` builds, but a branch keeps the saved states; have an event or a global step apply it"
        ));
    }
    let mode = match study.settings.preempt {
        Preempt::Tick => "tick",
        Preempt::Doorbell => "doorbell",
        _ => return,
    };
    if study.settings.executor == Executor::Sequential {
        warn(format_args!("--preempt {mode} does nothing in a sequential run"));
    } else if !study.kind.is_preemptible_anywhere {
        warn(format_args!(
            "--preempt {mode} acts as poll, since the model does not declare Preemptible::anywhere"
        ));
    }
}

/// Of the model's flags that a branch changes, those whose first new value gives other initial states.
fn flags_that_init_reads(study: &Study) -> Vec<String> {
    let (arguments, model) = (study.arguments, study.kind.command());
    let Some(origin) = arguments.origin.as_ref().filter(|_| study.settings.membership.is_none()) else {
        return Vec::new();
    };
    let mut changes = Vec::new();
    for (key, saved) in origin.table.iter().filter(|(_, saved)| !saved.is_array() && !saved.is_null()) {
        let Some(flag) = find_flag(&model, key) else { continue };
        let swept = arguments
            .axes
            .iter()
            .filter(|axis| axis.key == *key)
            .flat_map(|axis| axis.values.iter().map(OsStr::new));
        let typed = arguments.matches.get_raw(flag.get_id().as_str()).into_iter().flatten();
        let new = swept
            .chain(typed)
            .filter_map(OsStr::to_str)
            .find(|value| effective::typed(flag, value.as_ref()) != *saved && *value != plain(saved));
        changes.extend(new.map(|new| (key, plain(saved), new)));
    }
    let initial = |changed: Option<&String>| {
        let values = changes
            .iter()
            .map(|(key, saved, new)| (key.as_str(), if Some(*key) == changed { *new } else { saved }));
        let matches = arguments.overridden(&Vec::from_iter(values)).ok()?;
        let built = catch_silently(|| {
            (study.kind.build)(&matches, study.flags.run.end, origin.set_up_seed.unwrap_or(0))
        })
        .ok()?
        .ok()?;
        let Settings { stack_size, max_memory, .. } = study.settings;
        let settings = Settings {
            until: f64::MIN_POSITIVE,
            executor: Executor::Sequential,
            stack_size,
            max_memory,
            ..Settings::default()
        };
        Some(built.model.execute(RunTask::new(settings, Observer::default())).ok()?.digest)
    };
    let before = changes.first().and_then(|_| initial(None));
    let differs =
        |key: &&String| before.is_some() && initial(Some(key)).is_some_and(|after| Some(after) != before);
    changes.iter().map(|(key, ..)| *key).filter(differs).cloned().collect()
}

pub(super) fn after_running(study: &Study, run: &Finished) {
    let settings = &study.settings;
    if run.stats.committed == 0 || settings.executor == Executor::Sequential {
        return;
    }
    if run.execution.lacks_costs && !study.flags.prices_events() {
        warn(format_args!(
            "the model states no cost, so the testbed charged each event a guess; \
             give --cost event=measured or --cost event=US, or call cx.cost"
        ));
    }
    let saved_period = || Calibration::load(run.stats.backend?).ok().map(|costs| costs.period);
    let period_us = settings.tick_us.or_else(saved_period).unwrap_or(Calibration::PAPER_PERIOD);
    let least_us = period_us * (1.0 + settings.alpha);
    let event_us = run.execution.spent.handlers / 1e3 / run.stats.committed as f64;
    let asks_for_ticks = settings.preempt == Preempt::Tick && study.kind.is_preemptible_anywhere;
    if asks_for_ticks && event_us < least_us && run.stats.preemptions.tick == 0 {
        warn(format_args!(
            "--preempt tick acted as poll, since ticks are on only for events of {least_us} µs or more; \
             lower --tick-us or --alpha, or use --preempt auto"
        ));
    }
}

/// Names the patterns of `--columns` that no run has a figure for.
pub(super) fn of_columns(outline: &Value, points: &Points) {
    let columns = Columns::of(outline);
    let figures = points
        .runs
        .numbers()
        .filter(|_| columns.are_chosen())
        .flat_map(|run| points.figures(points.runs.get(run).answer()));
    let names = figures.flat_map(|figures| flat(&figures)).map(|(name, _)| name).collect();
    for pattern in columns.unused(&names) {
        let near = nearest(pattern, names.iter().map(String::as_str))
            .map(|near| format!("; did you mean `{near}`?"));
        warn(format_args!("--columns: there is no figure `{pattern}`{}", near.unwrap_or_default()));
    }
}

pub(super) fn of_rounding(
    RoundedDelays { count, first: (time, delay) }: RoundedDelays,
    events: u64,
) -> Option<String> {
    (count as f64 > NOTABLE_ROUNDED_SHARE * events as f64).then(|| {
        format!(
            "rounding changed {count} delays by over 1%, the first of them {delay:e} at time {time}; \
             a time has 16 digits, so count it from a later origin"
        )
    })
}

pub(super) fn of_statistics(run: &Finished) -> Option<String> {
    let (warmup, end) = (run.statistics.span[0], run.time);
    let is_early = warmup > 0.0 && end <= warmup && !run.is_interrupted();
    let early = is_early.then(|| {
        format!(
            "the run ended at time {end}, before its warm-up to {warmup}, so its statistics hold no event"
        )
    });
    early.or(of_rounding(run.statistics.rounded_delays, run.stats.committed))
}

/// Gives the first warning of any run, and tells of replications whose averages are over different spans.
pub(super) fn of_points(study: &Study, points: &Points) {
    let mut warnings = points.runs.numbers().filter_map(|run| points.runs.get(run).warning);
    match (warnings.next(), study.is_several()) {
        (Some(text), true) => warn(format_args!("in {} of the runs, {text}", 1 + warnings.count())),
        (Some(text), false) => warn(format_args!("{text}")),
        (None, _) => {}
    }
    let is_stopped = |&run: &u64| Value::from(points.runs.get(run).answer())["end_reason"] == "stopped";
    let (stopped, all) = (points.runs.numbers().filter(is_stopped).count(), points.runs.numbers().count());
    if (1..all).contains(&stopped) {
        warn(format_args!(
            "the model stopped {stopped} of the {all} runs, so their figures cover shorter spans; runs.csv has each run's time"
        ));
    }
    let is_mixed = |runs: &[u64]| {
        let answers = runs.iter().map(|&run| points.runs.get(run).answer());
        let (mut has_drained, mut has_ended, mut has_averages) = (false, false, false);
        for mut answer in answers.map(Value::from) {
            has_drained |= answer["end_reason"] == "drained";
            has_ended |= answer["end_reason"] == "end_time";
            let mut statistics = answer["statistics"].as_object_mut().into_iter().flatten();
            has_averages |=
                statistics.any(|(_, figures)| figures.get("rate").or(figures.get("average")).is_some());
        }
        has_drained && has_ended && has_averages
    };
    if !study.settings.averages_to_end && study.replications() > 1 && points.each().any(is_mixed) {
        warn(format_args!(
            "some replications drained and others reached --end, so their averages and rates cover different spans; \
             --average-to-end takes them all to --end"
        ));
    }
}
