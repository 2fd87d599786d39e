//! The `check` command, which finds what would make an optimistic run of a model wrong.

mod audit;
mod cause;
mod difference;
mod finding;
mod subject;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use self::audit::{Audit, Failure};
use self::subject::{Answer, Subject};
use super::program::Program;
use crate::error::Error;
use crate::model::Rules;
use crate::observer::Observer;
use crate::outcome::EndReason;
use crate::plan::Plan;
use crate::settings::{Executor, Settings, SyncMode};
use crate::task::{SignalStack, describe_panic};

/// Unless it is given an end time, the audit stops when it has used either.
const BRIEF_EVENTS: u64 = 200_000;
const BRIEF_DURATION: Duration = Duration::from_secs(3);

/// How much of the run to check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Length {
    Brief,
    ToTheEnd,
}

/// Returns what to tell the user if the model passes. A fault that is found is an error.
pub(super) fn run<P: Program>(
    model: Arc<P>,
    settings: Settings,
    length: Length,
    interrupt: Arc<AtomicBool>,
) -> Result<String, Error> {
    let plan = Plan::new(model, settings)?;
    Check { subject: &plan, rules: plan.rules, settings: &plan.settings, length, interrupt }.verdict()
}

struct Check<'a> {
    subject: &'a dyn Subject,
    rules: Rules,
    settings: &'a Settings,
    length: Length,
    interrupt: Arc<AtomicBool>,
}

impl Check<'_> {
    fn verdict(&self) -> Result<String, Error> {
        // The model's `Clone` and `Serialize` run outside any handler, and may panic.
        let result = catch_unwind(AssertUnwindSafe(|| self.perform())).map_err(describe_panic)?;
        result.map_err(|failure| match failure {
            Failure::Found(finding) => Error::System(finding.to_string()),
            Failure::Interrupted => {
                Error::System("the check was interrupted, with no fault found so far".into())
            }
            Failure::Run(error) => error,
        })
    }

    fn perform(&self) -> Result<String, Failure> {
        let (events, cut) = self.audit()?;
        let until = cut.unwrap_or(self.rules.until);
        let base = Settings { until, ..self.settings.clone() };
        let (parallel, cores) = match &base.executor {
            Executor::Testbed(testbed) => (base.executor.clone(), format!("{} virtual cores", testbed.cores)),
            _ => (Executor::Threads(Some(base.cores().max(2))), format!("{} workers", base.cores().max(2))),
        };
        let expected = self.answer(Settings {
            until,
            seed: base.seed,
            executor: Executor::Sequential,
            max_memory: base.max_memory,
            stack_size: base.stack_size,
            ..Settings::default()
        })?;
        // Time Warp repeats events, and so shows faults that windows would let by.
        let actual =
            self.answer(Settings { executor: parallel, sync: Some(SyncMode::Optimistic), ..base })?;
        if let Some(seen) = disagreement(&expected, &actual) {
            return Err(Error::System(format!(
                "every event repeats, but {cores} do not give the sequential answer\n  seen:   {seen}\n  \
                 advice: Look for a thread-local, shared state that is seldom written, or a breach of the \
                 contract of Preemptible::anywhere, which --preempt off would hide."
            ))
            .into());
        }
        let reach =
            cut.map_or("the whole run".into(), |time| format!("up to time {time}; --end goes further"));
        Ok(format!(
            "check passed ({reach})\n  {} inits and {events} events were undone and repeated, with the same \
             effects\n  {cores} gave the sequential answer, after {} rollbacks",
            self.rules.lps, actual.rollbacks
        ))
    }

    /// The number of events audited, and the time at which a brief check stopped short.
    fn audit(&self) -> Result<(u64, Option<f64>), Failure> {
        let _signal_stack = SignalStack::install()?;
        let mut audit = Audit::start(self.subject, self.rules, self.settings.stack_size, &self.interrupt)?;
        let (start, mut events, mut now) = (Instant::now(), 0, 0.0);
        while let Some(time) = audit.next_time() {
            // Finishing the events of one time is worth a wait: it shows a zero-delay cycle for what it is.
            let patience = if time == now { 10 } else { 1 };
            let spent =
                events >= BRIEF_EVENTS * u64::from(patience) || start.elapsed() >= BRIEF_DURATION * patience;
            if spent && self.length == Length::Brief {
                break;
            }
            audit.step()?;
            (events, now) = (events + 1, time);
        }
        audit.repeat_late()?;
        Ok((events, audit.next_time()))
    }

    fn answer(&self, settings: Settings) -> Result<Answer, Failure> {
        let mut observer = Observer::default();
        observer.interrupt = Arc::clone(&self.interrupt);
        let answer = self.subject.run(settings, observer)?;
        if answer.ending.0 == EndReason::Interrupted { Err(Failure::Interrupted) } else { Ok(answer) }
    }
}

fn disagreement(sequential: &Answer, parallel: &Answer) -> Option<String> {
    let lines = sequential.output.len().max(parallel.output.len());
    let line = (0..lines).find(|&line| sequential.output.get(line) != parallel.output.get(line));
    if let Some(output) = line.and_then(|line| sequential.output.get(line).or(parallel.output.get(line))) {
        Some(format!("the output differs from LP {}'s line at time {}", output.lp, output.time))
    } else if let Some(lp) =
        sequential.digests.iter().zip(&parallel.digests).position(|(one, other)| one != other)
    {
        Some(format!("LP {lp} is the first whose final state differs"))
    } else {
        let ending = |answer: &Answer| format!("{:?} after {} events", answer.ending.0, answer.ending.1);
        (sequential.ending != parallel.ending)
            .then(|| format!("the run ended with {}, not {}", ending(parallel), ending(sequential)))
    }
}
