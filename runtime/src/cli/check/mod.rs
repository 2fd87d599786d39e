//! The `check` command, which finds what would make an optimistic run of a model wrong.

mod audit;
mod call;
mod cause;
mod comparison;
mod difference;
mod finding;
mod kind;
mod sample;
mod subject;
#[cfg(test)]
mod tests;
mod twins;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use self::audit::{Audit, Coverage, Setback};
use self::comparison::WholeRun;
use self::subject::{ModelSubject, Subject};
use super::program::{Program, show_event};
use crate::basics::error::Error;
use crate::basics::settings::{Executor, Settings, SyncMode};
use crate::cli::output::summary::grouped;
use crate::engine::plan::Plan;
use crate::model::Rules;
use crate::model::outcome::EndReason;
use crate::model::statistics::RoundedDelays;
use crate::preempt::{ThreadSetup, describe_panic};

/// Unless it is given an end time, the audit stops after this long; sooner if the run has no end time.
const LONGEST_AUDIT: Duration = Duration::from_secs(120);
const LONGEST_ENDLESS_AUDIT: Duration = Duration::from_secs(10);

/// Time Warp gets this long, and twice what the sequential run took.
const TIME_WARP_PATIENCE: Duration = Duration::from_secs(2);

pub(super) const INTERRUPTED: &str = "the check was interrupted, with no fault found so far";

/// How much of the run to check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Length {
    /// To the model's own end time, if that does not take too long.
    Default,
    /// To the user's.
    Given,
}

/// What to tell the user if no fault was found.
#[derive(Debug, PartialEq)]
pub(crate) struct Assessment {
    pub text: String,
    pub is_conclusive: bool,
    /// The time up to which it checked.
    pub until: f64,
    pub rounded_delays: RoundedDelays,
    pub events: u64,
}

/// All that a check needs besides its model.
pub(crate) struct CheckTask {
    pub settings: Settings,
    pub length: Length,
    pub interrupt: Arc<AtomicBool>,
    pub can_be_saved: bool,
}

/// A fault that is found is an error. `advice` replaces the causes and remedies, which are those of Rust.
pub(crate) fn run<P: Program>(
    model: Arc<P>,
    task: CheckTask,
    advice: Option<&str>,
) -> Result<Assessment, Error> {
    let CheckTask { settings, length, interrupt, can_be_saved } = task;
    let mut plan = Plan::new(&*model, settings)?;
    plan.rules.show_event = Some(show_event::<P>);
    plan.rules.wants_rows = true;
    let subject = &ModelSubject { model, plan: plan.clone(), can_be_saved };
    Check { subject, rules: plan.rules, settings: &plan.settings, length, advice, interrupt }.verdict()
}

struct Check<'a> {
    subject: &'a dyn Subject,
    rules: Rules,
    settings: &'a Settings,
    length: Length,
    advice: Option<&'a str>,
    interrupt: Arc<AtomicBool>,
}

impl Check<'_> {
    fn verdict(&self) -> Result<Assessment, Error> {
        // The model's `Clone` and `Serialize` run outside any handler, and may panic.
        let result = catch_unwind(AssertUnwindSafe(|| self.perform())).map_err(describe_panic)?;
        let name_of = |lp| self.subject.name_of(lp);
        result.map_err(|failure| match failure {
            Setback::Found(finding) => Error::System(finding.describe(&name_of, self.advice)),
            Setback::Interrupted => Error::System(INTERRUPTED.into()),
            Setback::Run(error) => error.named(&name_of),
        })
    }

    fn perform(&self) -> Result<Assessment, Setback> {
        let coverage = self.audit()?;
        let until = coverage.cut.unwrap_or(self.rules.until);
        let (expected, mut agreed) = (self.sequential_run(until)?, Vec::new());
        let given = Settings {
            until,
            warmup: 0.0,
            sample_period: None,
            averages_to_end: false,
            ..self.settings.clone()
        };
        if given.executor != Executor::Sequential && given.why_optimistic().is_none() {
            self.require_agreement(&expected, &self.whole_run(given.clone())?, "the default run")?;
            agreed.push("the default run gave the sequential answer".to_owned());
        }
        agreed.push(self.compare_time_warp(given, &expected)?);

        let Coverage { sample, audited_inits, audited_events, cut } = coverage;
        let rounded_delays = expected.answer.statistics.rounded_delays;
        let is_local = self.rules.lps > 1 && sample.remote_events == 0;
        let is_cut_by_user = self.length == Length::Given && expected.answer.ending.0 == EndReason::EndTime;
        let doubt = match cut {
            Some(time) => Some(format!("it stopped at time {time}, and --end goes further")),
            None if sample.events == 0 => Some("no event ran".into()),
            None if is_local && is_cut_by_user => {
                Some("no event went from one LP to another before the end time".into())
            }
            None => None,
        };
        let headline = match &doubt {
            Some(doubt) => format!("check inconclusive: it found no fault, but {doubt}"),
            None => "check passed (the whole run)".into(),
        };
        let [events, remote, inits, audited] =
            [sample.events, sample.remote_events, audited_inits, audited_events].map(grouped);
        let text = format!(
            "{headline}\n  {events} events, {remote} of them between LPs, did the same in two runs in step\n  \
             {inits} inits and {audited} events were undone and repeated, with some of each kind of event ({})\n  {}",
            sample.kinds(),
            agreed.join("\n  ")
        );
        Ok(Assessment { text, is_conclusive: doubt.is_none(), until, rounded_delays, events: sample.events })
    }

    fn audit(&self) -> Result<Coverage, Setback> {
        let _thread_setup = ThreadSetup::new()?;
        let length = match self.length {
            Length::Given => Duration::MAX,
            Length::Default if self.rules.until.is_finite() => LONGEST_AUDIT,
            Length::Default => LONGEST_ENDLESS_AUDIT,
        };
        Audit::new(self.subject, self.rules, self.settings.stack_size, &self.interrupt)?.perform(length)
    }

    fn whole_run(&self, settings: Settings) -> Result<WholeRun, Setback> {
        WholeRun::of(self.subject, settings, &self.interrupt, Duration::MAX)
    }

    fn sequential_run(&self, until: f64) -> Result<WholeRun, Setback> {
        self.whole_run(self.settings.sequential(until))
    }

    /// Time Warp repeats events, and so shows faults that windows would let by. It may be far slower.
    fn compare_time_warp(&self, given: Settings, expected: &WholeRun) -> Result<String, Setback> {
        let workers = given.cores().max(2);
        let (executor, cores) = match &given.executor {
            Executor::Testbed(testbed) => {
                (given.executor.clone(), format!("{} virtual cores", testbed.cores))
            }
            _ => (Executor::Threads(Some(workers)), format!("{workers} workers")),
        };
        let name = format!("Time Warp on {cores}");
        let patience =
            given.why_optimistic().map_or(TIME_WARP_PATIENCE + 2 * expected.duration, |_| Duration::MAX);
        let settings = Settings { executor, sync: Some(SyncMode::Optimistic), ..given };
        let mut actual = WholeRun::of(self.subject, settings.clone(), &self.interrupt, patience)?;
        let mut reach = String::new();
        if actual.is_whole() {
            self.require_agreement(expected, &actual, &name)?;
        } else {
            // No other run can be stopped at the very same event.
            let until = actual.answer.time;
            actual = self.whole_run(Settings { until, ..settings })?;
            reach = format!(" up to time {until:.4}");
            self.require_agreement(&self.sequential_run(until)?, &actual, &name)?;
        }
        Ok(format!("{name} gave the sequential answer{reach}, after {} rollbacks", actual.answer.rollbacks))
    }

    fn require_agreement(&self, expected: &WholeRun, actual: &WholeRun, name: &str) -> Result<(), Error> {
        expected.disagreement(actual, &|lp| self.subject.name_of(lp)).map_or(Ok(()), |seen| {
            let advice = self.advice.unwrap_or(
                "Look for a thread-local, a slow clock, shared state that is seldom written, or a breach \
                 of the contract of Preemptible::anywhere, which --preempt off would hide.",
            );
            Err(Error::System(format!(
                "every event repeats, but {name} does not give the sequential answer\n  seen:   {seen}\n  advice: {advice}"
            )))
        })
    }
}
