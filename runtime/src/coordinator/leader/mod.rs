//! Rank 0 merges the ranks' epoch results and picks the next step: the strategy's plan, unless the run is to end, to be
//! saved, to take a global step, or to recover from an invalid epoch.

mod meter;
mod pause;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::global_checkpoint::{CheckpointPolicy, HIGH_WATERMARK, has_room};
use super::statistics::EngineStatistics;
use super::step::{CheckpointAction, EpochStats, Step, TimeWarpStep, WindowStep};
use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::basics::stats::Stats;
use crate::conservative::{Ending, Invalidity, LONGEST_ROUND_NS, WindowConfig, WindowController};
use crate::engine::cut::Position;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::machine::affinity::ThreadId;
use crate::model::execution::{Execution, Mode};
use crate::model::insight::Insight;
use crate::policy::partition::LpMap;
use crate::policy::survey::Survey;
use crate::strategy::{Configuration, EpochPlan, Limits, Measurement, Situation, Strategy, Throughput};
use crate::timewarp::gvt::{End, GvtResult};
use meter::RunMeter;
pub(super) use meter::remap_estimate_ns;
use pause::PausedPlan;

/// An epoch of windows has at least this many barriers, at which it can end on time. A replay has no time limit, so
/// its barriers are at least this far apart.
const LEAST_ROUNDS: u64 = 8;
const LEAST_REPLAY_ROUND_NS: u64 = 10_000_000;

/// Windows are worth having in a replay unless they have shrunk to less than this share since the checkpoint.
const LEAST_REPLAY_LOOKAHEAD: f64 = 0.5;

/// Reads the run's clock, in ns.
pub(super) type RunClock<'a> = &'a dyn Fn() -> u64;

/// How a step ended, as rank 0 has seen it. The overhead of windows is the time before their first barrier and after
/// their last. Time Warp comes with the `next` plan if it ended for one.
pub(super) enum EpochEnd {
    Start,
    Windows { ending: Ending, controller: Box<WindowController>, overhead_ns: f64 },
    TimeWarp { result: GvtResult, steady: Throughput, next: Option<EpochPlan> },
    Restored(Arc<LpMap>),
    Saved { goes_on: bool, took: Duration },
    Stepped { took_ns: u64 },
}

impl EpochEnd {
    /// Whether the shards hold what a sequential run would after the events whose output has been emitted.
    pub fn leaves_a_cut(&self) -> bool {
        match self {
            Self::Windows { ending, .. } => matches!(ending, Ending::Cut | Ending::Stopped),
            other => !matches!(other, Self::Restored(_)),
        }
    }
}

/// The recovery from an invalid epoch: the run goes back, and runs again what had committed.
struct Replay {
    goal: Key,
    /// The lookahead, if the replay is to be in windows and not in the base mode.
    lookahead: Option<f64>,
    /// The events that had run when the epoch ended, and those of the cut that the run went back to.
    lost: u64,
    restored: u64,
}

pub(super) struct Leader {
    pub run: Arc<Plan>,
    pub limits: Arc<Limits>,
    pub strategy: Box<dyn Strategy>,
    pub meter: RunMeter,
    checkpoints: CheckpointPolicy,
    /// The strategy's last plan, and the map that the processes have.
    pub plan: EpochPlan,
    map: Arc<LpMap>,
    /// How things stood at the last cut.
    pub situation: Situation,
    pub position: Position,
    /// What an epoch of windows did, until the run is at a cut again.
    measurement: Option<Measurement>,
    pause: Option<PausedPlan>,
    /// The width of the last window, with which a paused plan goes on.
    width: f64,
    replay: Option<Replay>,
    aborts: u32,
    /// What only the leader counts. `executed` has the events that replays did not reach again.
    stats: Stats,
    /// When the run began, less the time of its saves.
    start: Instant,
}

impl Leader {
    pub fn new(run: Arc<Plan>, limits: Arc<Limits>, mut strategy: Box<dyn Strategy>) -> Self {
        Self {
            meter: RunMeter::default(),
            checkpoints: CheckpointPolicy::default(),
            plan: strategy.next(),
            map: limits.base_map().clone(),
            situation: Situation::default(),
            position: Position::default(),
            measurement: None,
            pause: None,
            width: 0.0,
            replay: None,
            aborts: 0,
            stats: Stats::default(),
            start: Instant::now(),
            run,
            limits,
            strategy,
        }
    }

    pub fn begin(&mut self, threads: Vec<ThreadId>, position: Position) {
        self.start = Instant::now();
        self.checkpoints.has_end_time = self.run.settings.until.is_finite();
        self.meter.begin(threads, position);
    }

    pub fn wall_seconds(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    pub fn replay_goal(&self) -> Option<Key> {
        self.replay.as_ref().map(|replay| replay.goal)
    }

    pub fn decide(
        &mut self,
        mut stats: EpochStats,
        end: EpochEnd,
        observer: &mut Observer,
        now: RunClock,
    ) -> Result<Step, Error> {
        stats.output.pass_on(&Key::NEVER, observer)?;
        stats.failure.take().map_or(Ok(()), Err)?;
        self.checkpoints.current.take_if(|_| stats.lacks_checkpoint);
        self.meter.remap_ns = stats.remap_ns.or(self.meter.remap_ns);
        self.position = stats.position;
        observer.committed = self.meter.since_start(stats.position.committed);
        observer.undone = stats.undone + self.stats.executed;
        let mut next = None;
        // However short the period, an epoch comes between two saves.
        let has_saved = matches!(end, EpochEnd::Saved { .. });
        let has_stepped = matches!(end, EpochEnd::Stepped { .. });
        // GVT passes the horizon once all before it has run, but a global step sends events for that very time.
        let horizon = self.horizon(&stats);
        match end {
            EpochEnd::Start => {}
            EpochEnd::Stepped { took_ns } => self.pause.iter_mut().for_each(|pause| pause.leave_out(took_ns)),
            EpochEnd::Saved { goes_on, took } => {
                stats.is_interrupted |= !goes_on;
                self.start += took;
                // The save counts for no interval.
                self.meter.closed_ns = now();
            }
            EpochEnd::Restored(map) => {
                self.map = map;
                self.replay.iter_mut().for_each(|replay| replay.restored = stats.position.committed);
                return Ok(self.replay(&stats, observer, now()));
            }
            EpochEnd::Windows { ending, controller, overhead_ns } => {
                observer.emitted_until = observer.emitted_until.max(controller.committed().min(horizon));
                self.meter.record_overhead(overhead_ns - stats.checkpoint_ns.unwrap_or(0) as f64);
                self.record_windows(&ending, &controller, &mut stats);
                match ending {
                    Ending::Cut | Ending::Stopped => stats.is_stopped = matches!(ending, Ending::Stopped),
                    Ending::Failed(error) => return Err(error),
                    Ending::Invalid { goal, cause } => {
                        return Ok(self.recover(goal, cause, controller.lookahead, &stats));
                    }
                }
            }
            EpochEnd::TimeWarp { result, steady, next: planned } => {
                observer.emitted_until = observer.emitted_until.max(result.gvt.min(horizon));
                next = planned;
                let has_failed = result.end == Some(End::OutOfMemory);
                if has_failed && self.limits.base.mode == Mode::TimeWarp {
                    return Err(Error::OutOfMemory { limit: self.limits.memory_limit });
                } else if stats.mail_balance != 0 {
                    // A lost anti-message would leave no other trace than a wrong answer.
                    let text = "internal error: a message was lost at the end of an epoch";
                    return Err(Error::System(text.into()));
                }
                self.measurement.get_or_insert(Measurement { steady, has_failed, ..Measurement::default() });
            }
        }
        let is_step_due = !stats.is_stopped && !stats.has_work && stats.step_time < self.run.settings.until;
        let global_step = Step::Global { committed: stats.position.committed };
        match self.replay_goal() {
            Some(goal) if is_step_due && horizon < goal => return Ok(global_step),
            Some(_) if has_stepped => return Ok(self.replay(&stats, observer, now())),
            _ => {}
        }
        if let Some(Replay { lost, restored, .. }) = self.replay.take() {
            self.stats.executed += lost.saturating_sub(stats.position.committed);
            self.stats.coasted += stats.position.committed - restored;
        }
        self.situation = self.situation_at_cut(&stats, now());
        self.meter.findings.most_pending = self.meter.findings.most_pending.max(stats.pending);
        // The strategy chose while Time Warp ran, and there may be no room for a checkpoint after all.
        let lacks_room = self.limits.declared.is_none() && !self.situation.has_room;
        if next.take_if(|next| next.mode == Mode::Conservative && lacks_room).is_some() {
            self.measurement = Some(Measurement { has_failed: true, ..Measurement::default() });
        }
        let measurement = self.measurement.take();
        let is_over = stats.is_stopped || !(stats.has_work || is_step_due);
        // Only the strategy may let windows go on that have no room for their checkpoint.
        let ends_plan =
            is_over || stats.is_interrupted || (lacks_room && self.plan.mode == Mode::Conservative);
        if let Some(next) = next {
            self.close_interval(stats.position, now());
            self.plan = next;
        } else if let Some(measurement) = self.unless_paused(measurement, is_step_due, ends_plan, now()) {
            self.plan = self.next_plan(measurement, Position::default(), now);
        }
        Ok(if is_over || stats.is_interrupted {
            Step::End { is_stopped: stats.is_stopped, is_interrupted: !is_over }
        } else if observer.is_past_deadline() && !has_saved {
            Step::Save
        } else if is_step_due {
            global_step
        } else {
            self.step(&self.plan.clone(), &stats, observer, now())
        })
    }

    fn horizon(&self, stats: &EpochStats) -> Key {
        Key::before(stats.step_time.min(self.run.settings.until))
    }

    fn record_windows(&mut self, ending: &Ending, controller: &WindowController, stats: &mut EpochStats) {
        let mode = controller.config.configuration.mode;
        self.width = controller.width;
        if let Some(took_ns) = stats.checkpoint_ns {
            self.checkpoints.took_ns = took_ns.max(1);
            self.stats.checkpoints += self.limits.lps as u64;
        }
        if mode == Mode::Conservative {
            self.meter.execution.windows += controller.windows;
            self.meter.execution.lookahead = Some(controller.lookahead);
        }
        self.stats.gvt_rounds += if mode == Mode::Sequential { 0 } else { controller.windows };
        self.measurement.get_or_insert_with(|| Measurement {
            steady: controller.steady(),
            loads: std::mem::take(&mut stats.loads),
            survey: Survey::merge(std::mem::take(&mut stats.surveys)),
            shortest: Some(controller.shortest).filter(|_| mode == Mode::Conservative),
            has_failed: matches!(ending, Ending::Invalid { cause, .. } if *cause != Invalidity::Overshoot),
            ..Measurement::default()
        });
    }

    /// Plans the replay of an invalid epoch, whose `lookahead` held for all that committed. Returns the step back.
    fn recover(&mut self, goal: Key, cause: Invalidity, lookahead: f64, stats: &EpochStats) -> Step {
        self.aborts += u32::from(cause == Invalidity::Aborted);
        if cause == Invalidity::LookaheadViolation {
            self.checkpoints.has_seen_violation = true;
            self.meter.execution.lookahead_violations += 1;
            self.stats.rollbacks += 1;
        }
        // The same windows will most likely hold again, but if they do not the base mode takes over.
        let checkpoint = self.checkpoints.current.take();
        let is_wide = checkpoint.is_none_or(|(_, first)| lookahead >= LEAST_REPLAY_LOOKAHEAD * first);
        let is_first_try = self.replay.is_none() && self.plan.mode == Mode::Conservative;
        let lookahead = (is_first_try && is_wide && cause != Invalidity::Aborted).then_some(lookahead);
        let lost = self.replay.as_ref().map_or(0, |replay| replay.lost).max(stats.position.committed);
        self.replay = Some(Replay { goal, lookahead, lost, restored: 0 });
        Step::Restore { has_checkpoint: checkpoint.is_some() }
    }

    fn situation_at_cut(&self, stats: &EpochStats, now_ns: u64) -> Situation {
        let Limits { lps, ranks, .. } = *self.limits;
        let estimate_ns = stats.save_ns * lps as f64 + remap_estimate_ns(stats.pending) / 2.0;
        // The states that were timed are the busy ones, which may be the large ones. No copy takes over 1 ns a byte.
        let most_ns =
            if self.run.is_modelled() { f64::INFINITY } else { stats.memory_bytes as f64 * ranks as f64 };
        let action = self.checkpoints.action(Mode::Conservative, &self.limits, stats, now_ns);
        // The workers have yet to queue the events after a change of map, which takes about as long.
        let remap_ns = self.meter.remap_ns.map(|ns| 2.0 * ns as f64);
        Situation {
            pending: stats.pending,
            bytes_per_lp: stats.memory_bytes as usize / lps.div_ceil(ranks),
            has_room: has_room(stats.fullness, self.checkpoints.current.is_some()),
            is_full: stats.fullness >= 1.0,
            has_leaked: stats.has_leaked,
            save_ns: stats.save_ns,
            checkpoint_ns: if action == CheckpointAction::Take { estimate_ns.min(most_ns) } else { 0.0 },
            remap_ns: remap_ns.unwrap_or(remap_estimate_ns(lps + stats.pending) / self.map.workers() as f64),
            ..Situation::default()
        }
    }

    fn replay(&mut self, stats: &EpochStats, observer: &Observer, now_ns: u64) -> Step {
        let replay = self.replay.as_ref().expect("a run goes back only for a replay");
        let lookahead = replay.lookahead.unwrap_or(0.0);
        let mut plan = EpochPlan { survey: None, lookahead, ..self.plan.clone() };
        if replay.lookahead.is_none() {
            plan.mode = self.limits.base.mode;
            if plan.map.workers() != self.limits.base.workers {
                plan.map = self.limits.base_map().clone();
            }
        }
        self.step(&plan, stats, observer, now_ns)
    }

    fn step(&mut self, plan: &EpochPlan, stats: &EpochStats, observer: &Observer, now_ns: u64) -> Step {
        let map = (std::mem::replace(&mut self.map, plan.map.clone()) != plan.map).then(|| plan.map.clone());
        let rate = self.meter.density.map(|density| density / plan.map.workers() as f64);
        let is_replay = self.replay.is_some();
        if plan.mode == Mode::TimeWarp {
            return Step::TimeWarp(map, TimeWarpStep { time: stats.position.time, rate, is_replay });
        }
        let lookahead = self.limits.declared.unwrap_or(plan.lookahead);
        let checkpoint = self.checkpoints.action(plan.mode, &self.limits, stats, now_ns);
        if checkpoint == CheckpointAction::Take {
            self.checkpoints.current = Some((now_ns, lookahead));
        }
        let goal = self.replay_goal();
        let least_round_ns = if is_replay { LEAST_REPLAY_ROUND_NS } else { 1 };
        let (ns, survey) = self.rest_of(plan, now_ns);
        let config = WindowConfig {
            configuration: Configuration { mode: plan.mode, workers: plan.map.workers() },
            lookahead,
            width: if self.pause.is_some() { self.width } else { 0.0 },
            is_learned: self.limits.declared.is_none(),
            ns: if is_replay { u64::MAX } else { ns },
            goal: goal.unwrap_or(Key::NEVER).min(self.horizon(stats)),
            round_ns: (plan.ns / LEAST_ROUNDS).clamp(least_round_ns, LONGEST_ROUND_NS),
            emitted_until: observer.emitted_until,
            survey,
            rate,
            watermark: match plan.mode {
                _ if checkpoint != CheckpointAction::Drop => HIGH_WATERMARK,
                Mode::Conservative => 1.0,
                _ => f64::INFINITY,
            },
        };
        let event_ns = self.strategy.sequential_event_ns().unwrap_or(0.0) as u64;
        Step::Conservative(map, WindowStep { config, checkpoint, is_replay, event_ns, aborts: self.aborts })
    }

    /// Takes the statistics of all processes. The result's `executed` has only the events that were undone.
    pub fn finish(mut self, mut all: EngineStatistics) -> (Stats, Execution, Insight) {
        let gvt_rounds = self.stats.gvt_rounds + all.stats.gvt_rounds;
        let executed = self.stats.executed + all.undone();
        self.stats.add(&all.stats);
        let stats = Stats { executed, gvt_rounds, wall_seconds: self.wall_seconds(), ..self.stats };
        let committed = self.meter.since_start(self.position.committed) as f64;
        let mut execution = self.meter.execution;
        execution.why = self.strategy.explain(execution.mode());
        execution.spent = all.spent;
        execution.sequential_ns =
            self.strategy.sequential_event_ns().map_or(all.spent.handlers, |ns| ns * committed);
        execution.chose_workers = !self.limits.is_count_given;
        let is_truncated = all.workers.iter().any(|worker| worker.truncated);
        all.workers.iter_mut().for_each(|worker| worker.truncated = is_truncated);
        (
            stats,
            execution,
            Insight { workers: all.workers, findings: self.meter.findings, ..Insight::default() },
        )
    }
}
