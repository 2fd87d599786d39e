//! What the workers of one rank share in an epoch.

mod remote;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::gvt::{GvtMaster, GvtResult, Phase, Report, Rounds};
use super::mailbox::{Alarm, AnyMailboxes};
use super::returns::ReturnedBlocks;
use crate::basics::event::Key;
use crate::basics::settings::{Preempt, Settings};
use crate::basics::sharing::{AtomicBool, AtomicU64, Mutex, lock};
use crate::basics::stats::Activity;
use crate::comm::Link;
use crate::engine::memory::Memory;
use crate::engine::observer::{InterruptFlag, Observer};
use crate::engine::plan::Plan;
use crate::host::{Platform, Signals, TaskFailure};
use crate::machine::containers::TreiberStack;
use crate::policy::partition::LpMap;
use crate::policy::survey::Survey;
use crate::preempt::policy::Policy;
use remote::Remote;

/// Runs a core of a [`WorkerSet`] whose workers have several cores each. Only a run that asks for those has a
/// driver, so that no other program compiles it.
pub(crate) type Driver = fn(&dyn Any, &Rank, &mut Platform);

/// What all the workers of an epoch are built from.
pub(crate) struct WorkerConfig {
    pub plan: Plan,
    pub map: Arc<LpMap>,
    pub policy: Policy,
    pub driver: Option<Driver>,
    pub is_crowded: bool,
    /// Whether the run has no other mode to fall back on.
    pub is_base_mode: bool,
    /// No event at or after this runs in the epoch.
    pub horizon: Key,
    /// The time of the last event before the cut, and each worker's events in a unit of time if that is known.
    pub time: f64,
    pub rate: Option<f64>,
    /// Whether the workers go on with clones of the states, which are then in their own threads' memory.
    pub relocates: bool,
    /// How many spans each worker may trace.
    pub span_room: usize,
}

impl WorkerConfig {
    #[inline]
    pub fn may_preempt(&self) -> bool {
        self.policy.mode != Preempt::Off
    }
}

/// How cores are put to work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    /// Each core has a queue of its own.
    OwnQueue,
    /// Several cores share each queue.
    SharedQueue,
    /// The first core of each queue is its controller, and the others only run events.
    Controlled,
}

/// The cores and workers (queues) of one rank. Core `c` serves worker `c % workers`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub style: Style,
    pub cores: usize,
    pub workers: usize,
}

impl Layout {
    pub fn new(settings: &Settings, workers: usize) -> Self {
        let cores = settings.cores();
        if settings.controllers > 0 && 2 * workers <= cores {
            Self { style: Style::Controlled, cores, workers }
        } else if settings.queues.is_some() && workers < cores {
            Self { style: Style::SharedQueue, cores, workers }
        } else {
            Self { style: Style::OwnQueue, cores: workers, workers }
        }
    }

    /// Each core has an alarm. Unless queues are shared, a worker's first core has that of its mailbox.
    pub fn alarms(&self) -> usize {
        self.cores + if self.style == Style::SharedQueue { self.workers } else { 0 }
    }

    pub fn cores_of(&self, worker: usize) -> impl ExactSizeIterator<Item = usize> + use<> {
        (worker..self.cores).step_by(self.workers)
    }

    pub fn is_controller(&self, core: usize) -> bool {
        self.style == Style::Controlled && core < self.workers
    }
}

/// The counters that a core publishes for its supervisor. Each field has one writer at a time.
#[derive(Default)]
struct CoreCounters {
    /// Counts up whenever the core gets back to the engine, and is odd while it waits.
    heartbeat: AtomicU64,
    idle_ns: AtomicU64,
    /// These belong to the worker with the core's number.
    work: [AtomicU64; 5],
    wants_prompt_mail: AtomicBool,
}

/// The workers' surveys as their parts reach rank 0, and the events that each is to hold; 0 for no survey.
#[derive(Default)]
struct OpenSurvey {
    by_worker: BTreeMap<usize, Survey>,
    room: usize,
}

pub(crate) struct Rank {
    pub index: usize,
    pub config: Arc<WorkerConfig>,
    pub layout: Layout,
    pub(super) mailboxes: Arc<dyn AnyMailboxes>,
    pub(super) returned: ReturnedBlocks,
    counters: Vec<CachePadded<CoreCounters>>,
    pub rounds: Rounds,
    pub(super) remote: Option<Remote>,
    pub memory: Arc<Memory>,
    pub interrupt: InterruptFlag,
    pub failure: TaskFailure,
    /// These three are used only on rank 0.
    pub master: CachePadded<Mutex<GvtMaster>>,
    pub wants_cut: AtomicBool,
    survey: CachePadded<Mutex<OpenSurvey>>,
}

impl Rank {
    pub fn new(
        config: Arc<WorkerConfig>,
        layout: Layout,
        mailboxes: Arc<dyn AnyMailboxes>,
        memory: Arc<Memory>,
        observer: Observer,
        link: Option<Link>,
    ) -> Self {
        Self {
            index: link.as_ref().map_or(0, |link| link.tree.rank),
            config,
            layout,
            mailboxes,
            returned: (0..layout.workers).map(|_| TreiberStack::new().into()).collect(),
            counters: (0..layout.cores).map(|_| CachePadded::default()).collect(),
            rounds: Rounds::new(layout.workers),
            remote: link.map(Remote::new),
            memory,
            interrupt: observer.interrupt.clone(),
            failure: TaskFailure::default(),
            master: Mutex::new(GvtMaster::new(observer)).into(),
            wants_cut: AtomicBool::new(false),
            survey: Mutex::new(OpenSurvey::default()).into(),
        }
    }

    /// The number in the job of the rank's first worker.
    pub fn first_worker(&self) -> usize {
        self.index * self.layout.workers
    }

    /// The alarm that the core's handlers watch.
    pub fn alarm(&self, core: usize) -> &Alarm {
        self.mailboxes.alarm(self.layout.alarms() - self.layout.cores + core)
    }

    /// Starts fetching these workers' mailboxes, so that the misses of posting to each overlap.
    pub fn prefetch_mailboxes(&self, workers: &[usize]) {
        workers.iter().for_each(|&worker| self.mailboxes.alarm(worker).prefetch());
    }

    /// Rings a worker of this rank if its new mail `undercuts` its running event, or that is overdue.
    pub fn ring_for_mail(&self, worker: usize, undercuts: bool, signals: &mut dyn Signals) {
        let is_overdue = self.mailboxes.alarm(worker).preempt_if_overdue(|| signals.now());
        if undercuts || (is_overdue && self.config.policy.for_overdue_event().doorbell) {
            signals.ring(worker);
        }
    }

    /// Wakes the cores of these workers, which have new mail.
    pub fn wake_for_mail(&self, workers: &[usize], signals: &mut dyn Signals) {
        match self.layout.style {
            Style::SharedQueue => {
                workers
                    .iter()
                    .flat_map(|&worker| self.layout.cores_of(worker))
                    .for_each(|core| signals.wake(core));
            }
            _ => signals.wake_each(workers),
        }
    }

    /// Asks for the round after the closed phase `seen`.
    pub fn request_round(&self, seen: Phase, signals: &mut dyn Signals) {
        if let Some(remote) = &self.remote {
            self.request_remote_round(remote, seen, signals);
        } else if self.rounds.open(seen) {
            signals.wake_all();
        }
    }

    pub fn report(&self, worker: usize, report: Report, signals: &mut dyn Signals) {
        let Some(mut merged) = self.rounds.report(worker, report) else { return };
        self.memory.add(std::mem::take(&mut merged.uncounted_bytes));
        merged.memory_bytes = self.memory.used();
        merged.fullness = self.memory.fullness();
        merged.is_over_limit = self.memory.is_over_limit();
        if let Some(remote) = &self.remote {
            return self.report_remotely(remote, merged, signals);
        }
        let mut master = lock(&self.master);
        master.output.append(&mut merged.output);
        if self.layout.workers == 1 || !master.output.is_long() {
            master.emit(signals);
        }
        let mut result = self.decide(&mut master, &mut merged, signals.now());
        if result.end.is_some() {
            master.emit(signals);
        }
        // The worker that is furthest ahead holds up nobody while it writes. No round ends until it has reported again,
        // so a reader that stalls stops the run, and memory does not grow.
        result.merger = (!master.output.is_empty()).then_some(merged.farthest_worker);
        drop(master);
        self.rounds.close(result);
        signals.wake_all();
    }

    pub fn emit_committed(&self, signals: &mut dyn Signals) {
        lock(&self.master).emit(signals);
    }

    /// Decides a round on the reports of all ranks, and takes their surveys.
    pub(super) fn decide(&self, master: &mut GvtMaster, merged: &mut Report, now_ns: u64) -> GvtResult {
        let result = master.decide(merged, self.wants_cut.load(Relaxed), now_ns);
        let OpenSurvey { by_worker, room } = &mut *lock(&self.survey);
        for (worker, part) in merged.surveys.drain(..).filter(|_| *room > 0) {
            by_worker.entry(worker).or_insert_with(|| Survey::new(part.since, *room)).append(part);
        }
        // The survey is of the stretch that all workers' parts cover, so it ends with the first that is full.
        GvtResult { survey_room: if by_worker.values().any(Survey::is_full) { 0 } else { *room }, ..result }
    }

    /// Idles the core until `is_ready`. It may return sooner.
    pub fn wait(&self, platform: &mut Platform, is_ready: &dyn Fn() -> bool) {
        let counters = &self.counters[platform.core];
        let start = platform.now();
        platform.set_ticks(0);
        counters.heartbeat.store(counters.heartbeat.load(Relaxed) + 1, Relaxed);
        platform.wait(&|| is_ready() || self.failure.is_set());
        counters.heartbeat.store(counters.heartbeat.load(Relaxed) + 1, Relaxed);
        counters.idle_ns.store(counters.idle_ns.load(Relaxed) + platform.now() - start, Relaxed);
    }

    #[inline]
    pub fn beat(&self, core: usize) {
        let heartbeat = &self.counters[core].heartbeat;
        heartbeat.store(heartbeat.load(Relaxed) + 2, Relaxed);
    }

    /// A value that stays the same while the core is inside one handler; `None` while it waits.
    pub(super) fn heartbeat(&self, core: usize) -> Option<u64> {
        Some(self.counters[core].heartbeat.load(Relaxed)).filter(|heartbeat| heartbeat % 2 == 0)
    }

    #[inline]
    pub fn publish(&self, worker: usize, activity: &Activity, wants_prompt_mail: bool) {
        let Activity { executed, undone, rollbacks, executed_ns, undone_ns, .. } = *activity;
        let CoreCounters { work, wants_prompt_mail: wants, .. } = &*self.counters[worker];
        for (field, value) in work.iter().zip([executed, undone, rollbacks, executed_ns, undone_ns]) {
            field.store(value, Relaxed);
        }
        wants.store(wants_prompt_mail, Relaxed);
    }

    /// The core's own idle time, with the counts of the worker that it serves.
    pub fn activity(&self, core: usize) -> Activity {
        let work = &self.counters[core % self.layout.workers].work;
        let [executed, undone, rollbacks, executed_ns, undone_ns] =
            work.each_ref().map(|field| field.load(Relaxed));
        let idle_ns = self.counters[core].idle_ns.load(Relaxed);
        Activity { executed, undone, rollbacks, executed_ns, undone_ns, idle_ns }
    }

    /// Returns the last survey, and has all workers together note about `events` of those that commit next.
    pub fn restart_survey(&self, events: usize) -> Option<Survey> {
        let room = events.div_ceil(self.config.map.workers());
        let last = std::mem::replace(&mut *lock(&self.survey), OpenSurvey { room, ..OpenSurvey::default() });
        Survey::merge(last.by_worker.into_values().collect())
    }

    /// Whether some worker runs events so long that mail from other ranks should be fetched for it.
    pub fn wants_prompt_mail(&self) -> bool {
        self.remote.is_some() && self.counters.iter().any(|counters| counters.wants_prompt_mail.load(Relaxed))
    }
}
