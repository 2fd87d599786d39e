//! A worker: one queue of LPs, its mail, its part in GVT and its policies.
//!
//! A driver calls [`Worker::service`] between events and runs what the LP set dispatches. There are three:
//! [`own_queue`], [`shared_queue`], and [`controller`] with its processing threads.

mod abort;
mod budget;
pub(crate) mod controller;
mod handover;
mod own_queue;
mod pace;
mod port;
mod processor;
mod recorder;
mod round;
mod set;
pub(crate) mod shared_queue;
mod slice;
mod tickets;

use std::sync::Arc;

use super::gvt::{End, GvtResult, Phase};
use super::lp::LpSet;
use super::mailbox::{Batch, Mailboxes, earliest_in};
use super::rank::{Rank, WorkerConfig};
use crate::basics::event::Key;
use crate::basics::settings::Throttle;
use crate::basics::stats::{Activity, Stats};
use crate::engine::running::RunningEvent;
use crate::engine::shard::Shard;
use crate::host::{Platform, Signals, Work};
use crate::model::Model;
use crate::policy::survey::Survey;
use crate::policy::throttle::{LeadLimit, Slack, Window};
use crate::preempt::policy::Triggers;
use budget::{Budget, Reclaimed};
pub(crate) use handover::{WorkerResult, logging_ns};
use pace::{Pace, Rate};
use recorder::Recorder;
pub(crate) use set::{AnyWorkerSet, WorkerSet};
use shared_queue::SharedCore;
use slice::Slice;

/// The counts that the testbed has been charged for.
#[derive(Default)]
struct Charged {
    executed: u64,
    undone: u64,
    checkpoints: u64,
    restores: u64,
    coasted: u64,
    saving_ns: f64,
    undoing_ns: f64,
    repair_ns: f64,
    /// The size of a checkpoint.
    state_bytes: u64,
}

impl Charged {
    /// Charges for the work since the last call, given the totals so far.
    fn add(
        &mut self,
        platform: &mut Platform,
        work: &Activity,
        stats: &Stats,
        (saves, restores): (u64, u64),
        pace: &Pace,
    ) {
        let copy = Work::Copy { bytes: self.state_bytes };
        let since = |count: &mut u64, total: u64| total - std::mem::replace(count, total);
        platform.spend(Work::Schedule, since(&mut self.executed, work.executed));
        let scheduled_ns = platform.now();
        platform.spend(Work::Undo, since(&mut self.undone, work.undone));
        let start_ns = platform.now();
        self.undoing_ns += (start_ns - scheduled_ns) as f64;
        platform.spend(copy, since(&mut self.checkpoints, saves));
        let saved_ns = platform.now();
        platform.spend(copy, since(&mut self.restores, restores));
        platform.spend(Work::Delay, since(&mut self.coasted, stats.coasted) * pace.grain_ns() as u64);
        self.saving_ns += (saved_ns - start_ns) as f64;
        self.repair_ns += (platform.now() - saved_ns) as f64;
    }
}

/// What a worker with nothing to do waits for.
#[derive(Clone, Copy)]
struct Wait {
    worker: usize,
    phase: Phase,
    has_mail_to_send: bool,
}

impl Wait {
    /// Idles the core until the worker has mail, GVT's phase changes, or `has_other_work`.
    fn idle(self, rank: &Rank, platform: &mut Platform, has_other_work: &dyn Fn() -> bool) {
        let alarm = rank.mailboxes.alarm(self.worker);
        let is_ready = || self.has_mail_to_send || alarm.is_raised() || rank.rounds.phase() != self.phase;
        rank.wait(platform, &|| is_ready() || has_other_work());
    }
}

struct Worker<M: Model> {
    /// The worker's number within the rank.
    index: usize,
    model: Arc<M>,
    config: Arc<WorkerConfig>,
    mailboxes: Arc<Mailboxes<M::Event>>,
    rank: Arc<Rank>,
    lps: LpSet<M>,
    /// The last phase that the worker has acted on, and the result of the last GVT round.
    phase: Phase,
    last_round: GvtResult,
    /// When the worker last reported, in time and in executed events, and whether mail has come since.
    reported_ns: u64,
    reported_executed: u64,
    is_report_stale: bool,
    /// The messages that the worker has posted, less those that it has taken in.
    mail_balance: i64,
    /// The workers of this rank that the last flush posted to.
    receivers: Vec<usize>,
    /// The count of executed events when the worker was last held back.
    held_at: Option<u64>,
    now_ns: u64,
    pace: Pace,
    restore_rate: Rate,
    triggers: Triggers,
    lead: LeadLimit,
    lead_limit: Key,
    slack: Slack,
    /// Whether the window with slack is in force.
    keeps_slack: bool,
    budget: Budget,
    /// The count of executed events when the checkpoint interval was last set.
    tuned_executed: u64,
    /// Events that were timed in bursts, and so together with their logging.
    burst_events: u64,
    /// The time of events that were stopped part-way, and that for which doomed handlers ran on.
    abandoned_ns: u64,
    doomed_ns: u64,
    charged: Charged,
    recorder: Option<Box<Recorder>>,
    /// What committed in the last round, if that was surveyed.
    survey: Option<Survey>,
    /// For a shared queue: what each core is doing.
    shared_cores: Vec<SharedCore>,
}

impl<M: Model> Worker<M> {
    fn new(index: usize, set: &WorkerSet<M>, rank: Arc<Rank>, shard: Shard<M>) -> Self {
        let config = rank.config.clone();
        let settings = &config.plan.settings;
        let mut lps =
            LpSet::new(rank.first_worker() + index, config.map.clone(), &config.plan, config.horizon);
        lps.take_over(shard, rank.first_worker() + index, config.rate);
        lps.rollback_log = settings.recording.is_on().then(Vec::new);
        let last_round = GvtResult { gvt: Key::before(config.time), ..GvtResult::START };
        let lead = LeadLimit::new(config.map.workers(), config.is_crowded, last_round);
        let mut worker = Self {
            index,
            model: set.model.clone(),
            mailboxes: set.mailboxes.clone(),
            lps,
            phase: Phase::default(),
            last_round,
            reported_ns: 0,
            reported_executed: 0,
            is_report_stale: true,
            mail_balance: 0,
            receivers: Vec::new(),
            held_at: None,
            now_ns: 0,
            pace: Pace::new(config.is_crowded),
            restore_rate: Rate::default(),
            triggers: Triggers::default(),
            lead_limit: if lead.events().is_some() { Key::after(config.time) } else { Key::NEVER },
            lead,
            slack: Slack::default(),
            keeps_slack: settings.throttle == Throttle::Window,
            budget: Budget::default(),
            tuned_executed: 0,
            burst_events: 0,
            abandoned_ns: 0,
            doomed_ns: 0,
            charged: Charged { state_bytes: size_of::<M::State>() as u64, ..Charged::default() },
            recorder: settings.recording.is_on().then(|| Recorder::new(&rank)),
            survey: None,
            shared_cores: vec![SharedCore::BetweenEvents; rank.layout.cores_of(index).len()],
            config,
            rank,
        };
        worker.update_triggers();
        worker
    }

    #[inline(never)]
    fn new_running_event(&self) -> RunningEvent<M> {
        RunningEvent::new(self.model.clone(), self.config.plan.rules, self.config.plan.is_modelled())
    }

    /// Exchanges mail and takes part in GVT. Returns false once the epoch is over.
    fn service(&mut self, platform: &mut Platform) -> bool {
        if self.last_round.end.is_some() || self.rank.failure.is_set() {
            return false;
        }
        self.rank.beat(platform.core);
        if self.rank.remote.is_some() {
            self.rank.poll_network(platform.signals());
        }
        if self.mailboxes[self.index].alarm.is_raised() {
            self.drain();
        }
        self.rank.memory.settle_if_large();
        if self.is_round_due() {
            self.rank.request_round(self.phase, platform.signals());
        }
        let sent = self.flush(platform);
        let phase =
            if sent < Key::NEVER { self.rank.rounds.phase_after_posting() } else { self.rank.rounds.phase() };
        if phase != self.phase {
            self.enter_phase(phase, sent, platform);
        }
        self.account(platform);
        let wants_prompt_mail = self.triggers.doorbell || self.triggers.tick_ns > 0;
        self.rank.publish(self.index, &self.lps.activity, wants_prompt_mail);
        self.last_round.end.is_none()
    }

    fn drain(&mut self) {
        let (lps, gvt) = (&mut self.lps, &self.last_round.gvt);
        self.mailboxes[self.index].drain(|mut batch| {
            (self.is_report_stale, self.budget.reclaimed) = (true, Reclaimed::None);
            self.mail_balance -= batch.len() as i64;
            if self.keeps_slack {
                self.slack.heard = earliest_in(&batch).time();
            }
            for message in batch.drain(..) {
                if message.header().is_before(gvt) {
                    round::gvt_was_wrong();
                }
                lps.receive(message);
            }
            lps.outbox.recycle(batch);
        });
    }

    /// Posts the outbox, and returns the earliest key that was in it.
    fn flush(&mut self, platform: &mut Platform) -> Key {
        let mut earliest = Key::NEVER;
        if self.lps.outbox.is_empty() {
            return earliest;
        }
        self.lps.outbox.receivers(&mut self.receivers);
        self.rank.prefetch_mailboxes(&self.receivers);
        while let Some((worker, batch)) = self.lps.outbox.pop() {
            let count = batch.len() as u64;
            earliest = earliest.min(earliest_in(&batch));
            self.lps.stats.worker_messages += count;
            self.lps.stats.rank_messages += if worker.is_none() { count } else { 0 };
            platform.spend(Work::Message, count);
            self.post(worker, batch, true, platform.signals());
        }
        self.rank.wake_for_mail(&self.receivers, platform.signals());
        earliest
    }

    /// Posts to the worker `to` of this rank, or else to other ranks.
    #[inline(never)]
    fn post(
        &mut self,
        to: Option<usize>,
        mut batch: Batch<M::Event>,
        may_ring: bool,
        signals: &mut dyn Signals,
    ) {
        self.mail_balance += batch.len() as i64;
        let Some(worker) = to else {
            self.rank.export(&mut *batch, signals);
            return self.lps.outbox.recycle(batch);
        };
        let undercuts = self.mailboxes[worker].post(self.index, batch);
        if may_ring {
            self.rank.ring_for_mail(worker, undercuts, signals);
        }
    }

    /// Charges the testbed for the LP set's work, and records its rollbacks.
    #[inline]
    fn account(&mut self, platform: &mut Platform) {
        let lps = &mut self.lps;
        if platform.is_modelled {
            self.charged.add(
                platform,
                &lps.activity,
                &lps.stats,
                (lps.checkpoints.taken, lps.restores),
                &self.pace,
            );
        }
        if let (Some(recorder), Some(log)) = (&mut self.recorder, &mut lps.rollback_log) {
            log.drain(..).for_each(|rollback| recorder.rollback(rollback, platform.core, platform.now()));
        }
    }

    /// The time so far that has gone into saving states, and into restoring them and coasting.
    fn saving_and_repair_ns(&self) -> (f64, f64) {
        if self.config.plan.is_modelled() {
            (self.charged.saving_ns, self.charged.repair_ns)
        } else {
            (self.lps.checkpoints.stopwatch.total_ns, self.lps.restoring_ns)
        }
    }

    fn undoing_ns(&self) -> f64 {
        if self.config.plan.is_modelled() { self.charged.undoing_ns } else { self.lps.undoing_ns() }
    }

    /// The key before which the worker may start events, and how many before the next service.
    fn allowance(&mut self) -> (Key, usize) {
        if self.is_over_limit() {
            return (Key::FIRST, 1);
        }
        let room = self.room();
        let (limit, turns) = match self.config.plan.settings.throttle {
            Throttle::Off => (Key::NEVER, 1),
            Throttle::Auto if !self.keeps_slack => (self.lead_limit, 1),
            throttle => {
                let window = Window::new(&self.last_round, self.keeps_slack.then_some(&self.slack));
                let lead_limit = if throttle == Throttle::Auto { self.lead_limit } else { Key::NEVER };
                (window.limit().min(lead_limit), window.regulator(self.local_time(), self.lps.horizon()))
            }
        };
        let count = room.min(turns * self.pace.burst());
        if count == 0 || self.rank.is_congested() {
            // The event at GVT always runs, so the run as a whole never stalls.
            return (self.last_round.gvt.next().min(self.lps.end), 1);
        }
        (limit.min(self.lps.end), count)
    }

    /// LVT: the time of the next event, or of the last if there is none.
    fn local_time(&mut self) -> f64 {
        let earliest = self.lps.earliest();
        if earliest < Key::NEVER { earliest.time() } else { f64::from_bits(self.lps.latest_time) }
    }

    /// Asks for GVT if that could give the worker something to do, or end the run.
    fn prepare_to_wait(&mut self, signals: &mut dyn Signals) -> Wait {
        let executed = self.lps.activity.executed;
        let (limit, _) = self.allowance();
        let is_throttled = self.lps.first().is_some_and(|first| !first.is_before(&limit));
        if is_throttled || self.lps.first_halt() < Key::NEVER {
            self.is_report_stale |= self.held_at.replace(executed) != Some(executed);
        }
        self.is_report_stale |= self.is_over_limit() || std::mem::take(&mut self.lps.has_dropped_events);
        if !self.phase.is_open() && (self.is_report_stale || executed != self.reported_executed) {
            self.rank.request_round(self.phase, signals);
        }
        Wait { worker: self.index, phase: self.phase, has_mail_to_send: !self.lps.outbox.is_empty() }
    }

    /// Whether an event that has run this long may be in a loop that only an earlier event can break.
    fn seems_endless(&self, running_ns: u64) -> bool {
        self.config.may_preempt() && running_ns > (16 * self.pace.grain_ns() as u64).max(20_000_000)
    }

    /// How long an aborted handler gets to end by itself.
    fn grace_ns(&self) -> u64 {
        let is_over = self.last_round.end == Some(End::Cut) || self.rank.failure.is_set();
        self.config.plan.grace_period.ns(if is_over { 0 } else { self.pace.longest_ns() })
    }

    /// Tells another core that its event is aborted.
    fn interrupt_aborted(&self, core: usize, signals: &mut dyn Signals) {
        self.rank.alarm(core).force();
        signals.wake(core);
        if self.triggers.doorbell || self.triggers.tick_ns > 0 {
            signals.ring(core);
        }
    }

    /// Takes in the timing of `events` that have just finished.
    fn sample(&mut self, events: usize, ns: u64, switches: u64) {
        let (stats, rollbacks) = (&self.lps.stats, self.lps.activity.rollbacks);
        self.pace.sample(events, ns, switches, rollbacks + stats.abandoned, stats.preemptions.total());
        self.update_triggers();
    }

    fn update_triggers(&mut self) {
        self.triggers = self.config.policy.triggers(&self.pace.timing());
        self.lps.tracks_memory = self.triggers.discards || self.lps.has_leaked;
    }
}
