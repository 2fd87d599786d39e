//! A worker's part in a GVT round, and the housekeeping that it does once a round.

use std::sync::atomic::Ordering::Relaxed;

use super::budget::{MOST_ENTRIES, Reclaimed};
use super::{Platform, Work, Worker};
use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::basics::settings::{Checkpoint, Throttle};
use crate::basics::stats::Activity;
use crate::engine::memory::take_uncounted;
use crate::engine::plan::is_state_plain;
use crate::model::Model;
use crate::policy::checkpoint_interval::SaveCost;
use crate::policy::survey::Survey;
use crate::policy::throttle::is_undoing_dear;
use crate::preempt::fail_run;
#[cfg(test)]
use crate::timewarp::gvt::planted;
use crate::timewarp::gvt::{Phase, Report};

/// Output, progress and Ctrl-C wait at most about this long for a round.
const ROUND_PERIOD_NS: u64 = 5_000_000;

/// While events keep coming, rounds come sooner, so that checkpoints are reused from the cache.
const BUSY_PERIOD_NS: u64 = 500_000;
const BUSY_EVENTS: u64 = 32;

/// A round is asked for each time that a worker has used this part of its allowance.
const ROUNDS_PER_ALLOWANCE: usize = 8;

/// Spare checkpoints go once unused for this many events, since one of a collection keeps all later changes alive.
const SPARE_LIFE: u64 = 1 << 12;

/// Fails the run, whose result could be wrong.
#[cold]
pub(super) fn gvt_was_wrong() -> ! {
    fail_run(Error::System("internal error: GVT passed a live event".into()))
}

impl<M: Model> Worker<M> {
    #[inline]
    pub(super) fn is_round_due(&self) -> bool {
        let lead = self.lead.events().filter(|_| self.config.plan.settings.throttle == Throttle::Auto);
        let period = (MOST_ENTRIES / ROUNDS_PER_ALLOWANCE).min(lead.map_or(usize::MAX, |events| events / 3));
        let period = if self.last_round.is_anyone_held { 0 } else { period };
        let executed = self.lps.activity.executed - self.reported_executed;
        let period_ns = if executed >= BUSY_EVENTS { BUSY_PERIOD_NS } else { ROUND_PERIOD_NS };
        !self.phase.is_open() && (executed > period as u64 || self.now_ns > self.reported_ns + period_ns)
    }

    /// `sent` is the earliest message that the worker posted since it last read the phase.
    #[inline(never)]
    pub(super) fn enter_phase(&mut self, phase: Phase, sent: Key, platform: &mut Platform) {
        if std::mem::replace(&mut self.phase, phase).is_open() {
            self.apply_result(platform);
        }
        if phase.is_open() && self.last_round.end.is_none() {
            self.report(sent, platform);
        }
    }

    fn apply_result(&mut self, platform: &mut Platform) {
        let last = std::mem::replace(&mut self.last_round, self.rank.rounds.result());
        if self.last_round.merger == Some(self.index) {
            self.rank.emit_committed(platform.signals());
        }
        if self.lps.earliest() < self.last_round.gvt {
            gvt_was_wrong();
        }
        self.lps.stats.gvt_rounds += 1;
        self.is_report_stale |= !self.last_round.is_exact;
        if self.last_round.survey_room > 0 {
            let survey = self.survey.insert(Survey::new(last.gvt.time(), self.last_round.survey_room));
            let plan = &self.config.plan;
            self.lps.survey(
                &self.last_round.gvt,
                survey,
                plan.rules.show_event.filter(|_| plan.settings.recording.report),
            );
        }
        // Fossil collection.
        self.lps.commit(&self.last_round.gvt);
        if std::mem::needs_drop::<M::Event>() {
            let is_tight = self.is_memory_tight();
            self.lps.returns.exchange(&self.rank.returned, is_tight);
        }
        self.lps.sweep_timers();
        if self.last_round.end.is_none() {
            // The coasting that a fixed interval causes is its user's choice, and waiting costs more.
            let is_tuned = self.config.plan.settings.checkpoint == Checkpoint::Auto;
            let repair_ns = if is_tuned { self.saving_and_repair_ns().1 } else { 0.0 };
            let grain_ns = self.pace.grain_ns();
            self.lead_limit = self.lead.update(&self.last_round, &self.lps.activity, grain_ns, repair_ns);
            let undoing_ns =
                self.undoing_ns() - if platform.is_modelled { 0.0 } else { self.lps.outlying_undoing_ns() };
            self.keeps_slack = match self.config.plan.settings.throttle {
                Throttle::Auto => is_undoing_dear(self.lps.activity.undone, undoing_ns, grain_ns),
                throttle => throttle == Throttle::Window,
            };
            if self.keeps_slack {
                let idle_ns = self.rank.activity(self.index).idle_ns;
                let activity = Activity { idle_ns, ..self.lps.activity };
                let is_held = self.held_at.is_some_and(|executed| executed >= self.reported_executed);
                self.slack.update(&self.last_round, &activity, is_held, platform.now());
            } else {
                self.slack.skip();
            }
            self.tune_checkpoints(platform);
        }
    }

    fn report(&mut self, sent: Key, platform: &mut Platform) {
        self.rank.rounds.before_draining();
        self.drain();
        self.keep_within_memory(platform);
        let sent = sent.min(self.flush(platform));
        #[cfg(test)]
        let sent = if planted::is(planted::PlantedFault::WorkerForgetsSends) { Key::NEVER } else { sent };
        let earliest = self.lps.earliest();
        let Activity { executed, undone, executed_ns, undone_ns, .. } = self.lps.activity;
        let worker = self.rank.first_worker() + self.index;
        let report = Report {
            earliest: earliest.min(sent),
            halt: self.lps.first_halt(),
            farthest: self.local_time(),
            farthest_worker: self.index,
            pending: earliest,
            is_held: self.held_at == Some(executed),
            interrupted: self.rank.interrupt.load(Relaxed),
            has_reclaimed_all: self.budget.reclaimed == Reclaimed::Everything,
            committed: self.lps.stats.committed,
            executed,
            kept: executed - undone,
            kept_ns: executed_ns.saturating_sub(undone_ns),
            surveys: Vec::from_iter(self.survey.take().map(|survey| (worker, survey))),
            output: self.lps.take_output(&self.last_round.gvt),
            uncounted_bytes: take_uncounted(),
            ..Report::default()
        };
        self.now_ns = platform.now();
        (self.reported_ns, self.reported_executed, self.is_report_stale) = (self.now_ns, executed, false);
        platform.spend(Work::Gvt, 1);
        self.rank.report(self.index, report, platform.signals());
    }

    fn tune_checkpoints(&mut self, platform: &Platform) {
        let executed = self.lps.activity.executed;
        let are_saves_quick = self.lps.checkpoints.stopwatch.total_ns == 0.0;
        let has_cost_to_learn = !are_saves_quick || (platform.is_modelled && !is_state_plain::<M>());
        if !has_cost_to_learn || executed <= self.tuned_executed + self.tuned_executed.min(1024) {
            return;
        }
        if platform.is_modelled {
            let Some(bytes) = self.lps.sample_state_bytes() else { return };
            self.charged.state_bytes = bytes;
        }
        if executed / SPARE_LIFE != std::mem::replace(&mut self.tuned_executed, executed) / SPARE_LIFE {
            self.lps.checkpoints.drop_idle();
        }
        if self.config.plan.settings.checkpoint == Checkpoint::Auto {
            let save_ns = platform.save_ns(self.lps.checkpoints.stopwatch.mean_ns, self.charged.state_bytes);
            let rate = self.restore_rate.update(self.lps.restores, executed);
            let cost =
                SaveCost { ns: save_ns, bytes: self.lps.checkpoints.bytes_each, lps: self.lps.slots().len() };
            self.lps.checkpoints.interval = cost.best_interval(self.pace.grain_ns(), rate);
        }
    }
}
