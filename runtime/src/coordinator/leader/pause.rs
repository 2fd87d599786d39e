//! A plan that global steps divide among several epochs.
//!
//! The strategy hears of them as one, with the cost of their cuts. So frequent steps neither shorten its trials nor hide
//! that Time Warp's cuts are dear.

use super::Leader;
use crate::model::execution::Mode;
use crate::strategy::{EpochPlan, LOOKAHEAD_MARGIN, Measurement, SurveyPlan, Throughput};

/// A later epoch of a plan gets at least one part in this many of its time, which its survey needs.
const LEAST_PART: u64 = 4;

/// A plan that has yet to get its survey lasts up to this many times as long.
const MOST_OVERRUN: u64 = 2;

pub(super) struct PausedPlan {
    so_far: Measurement,
    /// When the first epoch ended, and the events by then. That one has the cost of entering the mode.
    since_ns: u64,
    committed: u64,
}

impl PausedPlan {
    pub fn leave_out(&mut self, ns: u64) {
        self.since_ns += ns;
    }

    fn add(&mut self, later: Measurement) {
        let Measurement { steady, loads, survey, shortest, has_failed, .. } = &mut self.so_far;
        steady.ns += later.steady.ns;
        steady.events += later.steady.events;
        steady.useful_ns += later.steady.useful_ns;
        loads.iter_mut().zip(later.loads).for_each(|(load, more)| *load += more);
        *survey = survey.take().into_iter().chain(later.survey).max_by_key(|survey| survey.steps.len());
        *shortest =
            shortest.take().into_iter().chain(later.shortest).reduce(|one, other| one.or_shorter(other));
        *has_failed |= later.has_failed;
    }

    fn close(mut self, committed: u64, now_ns: u64) -> Measurement {
        let events = committed.saturating_sub(self.committed) as f64;
        if events > 0.0 {
            let (ns, event_ns) = (now_ns.saturating_sub(self.since_ns) as f64, self.so_far.steady.event_ns());
            self.so_far.steady = Throughput { ns, events, useful_ns: events * event_ns };
        }
        self.so_far
    }
}

impl Leader {
    /// Adds what an epoch has `measured`, if one has just ended. Returns all that came of the plan, unless that goes on.
    pub(super) fn unless_paused(
        &mut self,
        measured: Option<Measurement>,
        is_step_due: bool,
        is_ending: bool,
        now_ns: u64,
    ) -> Option<Measurement> {
        let (committed, has_run) = (self.position.committed, measured.is_some());
        match (&mut self.pause, measured) {
            (Some(pause), Some(later)) => pause.add(later),
            (None, Some(so_far)) => self.pause = Some(PausedPlan { so_far, since_ns: now_ns, committed }),
            (_, None) => {}
        }
        let so_far = &self.pause.as_ref()?.so_far;
        let lacks_survey =
            self.plan.survey.is_some() && self.plan.mode != Mode::TimeWarp && so_far.survey.is_none();
        let length_ns = self.plan.ns.saturating_mul(if lacks_survey { MOST_OVERRUN } else { 1 });
        let has_time = now_ns - self.meter.closed_ns < length_ns;
        if is_ending || (has_run && !(is_step_due && has_time && !so_far.has_failed)) {
            return self.pause.take().map(|pause| pause.close(committed, now_ns));
        }
        let shortest = so_far.shortest.map_or(f64::INFINITY, |hop| hop.delay);
        self.plan.lookahead = self.plan.lookahead.min(LOOKAHEAD_MARGIN * shortest);
        None
    }

    /// How long the plan's next epoch of windows is to last, and its survey.
    pub(super) fn rest_of(&self, plan: &EpochPlan, now_ns: u64) -> (u64, Option<SurveyPlan>) {
        if self.pause.is_none() {
            return (plan.ns, plan.survey);
        }
        let left_ns = plan.ns.saturating_sub(now_ns - self.meter.closed_ns);
        let at_once =
            |survey: SurveyPlan| SurveyPlan { is_throughout: survey.is_throughout || left_ns == 0, ..survey };
        (left_ns.max(plan.ns / LEAST_PART), plan.survey.map(at_once))
    }
}
