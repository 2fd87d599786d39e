//! Conservative synchronisation in windows, as in YAWNS: the workers run all events within the lookahead of the
//! earliest, and then wait at a barrier.
//!
//! Each core runs the [`driver`] over its [`event_loop`], the only part that knows the model. At the [`barrier`] each
//! leaves its local minimum, and the last to arrive gets their [`reduction`]. From that, or on several ranks from the
//! all-reduce in [`remote`], the [`window`] controller sets the next window bound (LBTS) and passes on the output.
//!
//! Nothing is saved or logged. A send that lands inside the open window is a lookahead violation: the shards are lost,
//! and the coordinator restores its global checkpoint. The [`watchdog`] ends handlers that such a window keeps in a
//! loop. The sequential mode is a window with no bound, and lock-step a window of one event.

mod barrier;
mod driver;
mod event_loop;
mod reduction;
mod remote;
mod watchdog;
mod window;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::basics::sharing::{AtomicBool, AtomicU64, Mutex, lock};
use crate::comm::Link;
use crate::engine::cut::Position;
use crate::engine::memory::Memory;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::engine::shard::AnyShard;
use crate::host::{Platform, Task, TaskFailure};
use crate::model::execution::TimeSpent;
use crate::model::insight::Span;
use crate::model::statistics::Accumulators;
use crate::policy::partition::LpMap;
use crate::policy::survey::Survey;
use crate::strategy::{Configuration, SurveyPlan};
use barrier::Barrier;
pub(crate) use event_loop::{AnyInboxes, Inboxes};
use reduction::Reduction;
use remote::RemoteBarrier;
pub(crate) use watchdog::{LONGEST_ROUND_NS, WindowWatchdog};
pub(crate) use window::{Ending, Invalidity, WindowController};

/// Why a running handler may have to be aborted: perhaps it should never have begun.
#[derive(Clone, Copy)]
enum AbortCause {
    /// An event of this window stopped the run or failed. The events before it still count.
    Halted = 1,
    /// Nothing of this window counts.
    Invalid = 2,
}

/// What an epoch is to do. It is the same on all ranks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct WindowConfig {
    pub configuration: Configuration,
    pub lookahead: f64,
    /// The width of the first window, where an earlier epoch has found one.
    pub width: f64,
    /// Whether the lookahead was learned, so that a shorter send lowers it.
    pub is_learned: bool,
    /// The epoch ends at the first cut after this long, or once every event before `goal` has run.
    pub ns: u64,
    pub goal: Key,
    /// The workers come to a barrier at least this often, even in the middle of a window.
    pub round_ns: u64,
    /// The output before this has been passed on already.
    pub emitted_until: Key,
    pub survey: Option<SurveyPlan>,
    /// Events in a unit of time for each worker, if known.
    pub rate: Option<f64>,
    /// The fullness of memory at which the epoch ends, so that the checkpoint is dropped or the events run in order.
    pub watermark: f64,
}

impl WindowConfig {
    #[inline]
    fn is_above_watermark(&self, memory: &Memory) -> bool {
        memory.fullness() > self.watermark || memory.is_over_limit()
    }
}

/// What a worker is given for an epoch, and gives back.
#[derive(Default)]
pub(crate) struct WindowWorker {
    /// `None` while its core runs.
    pub shard: Option<Box<dyn AnyShard>>,
    /// The worker's part of a new global checkpoint. It copies its shard into this before the first window.
    pub checkpoint: Option<Box<dyn AnyShard>>,
    /// Whether the worker goes on with the copied states. What a state allocated on another thread shares cache
    /// lines, and the allocator's locks, with that thread's own.
    pub relocates: bool,
    /// Events are traced into `spans` while there is room.
    pub span_room: usize,
    pub spans: Vec<Span>,
    pub survey: Option<Survey>,
    pub spent: TimeSpent,
    pub position: Position,
    pub accumulators: Accumulators,
    pub messages: u64,
    pub rank_messages: u64,
    /// The error of its last event, whether or not that counts.
    pub failure: Option<Error>,
    pub has_abandoned: bool,
    /// Whether a handler's memory was lost with its frames.
    pub has_leaked: bool,
}

/// One rank's windows from a cut to the next, as its workers share them.
pub(crate) struct WindowEpoch {
    plan: Arc<Plan>,
    map: Arc<LpMap>,
    config: WindowConfig,
    memory: Arc<Memory>,
    /// The number in the job of this rank's first worker.
    first_worker: usize,
    pub workers: Vec<Mutex<WindowWorker>>,
    inboxes: Box<dyn AnyInboxes>,
    barrier: Barrier<Reduction>,
    remote: Option<RemoteBarrier>,
    pub controller: CachePadded<Mutex<WindowController>>,
    /// Whether the controller has output for the first worker that finishes its window.
    has_output: CachePadded<AtomicBool>,
    /// The gravest [`AbortCause`] so far, or 0.
    abort_cause: AtomicU64,
    /// Handlers are aborted once this is 0.
    alarm: CachePadded<AtomicU64>,
    failure: TaskFailure,
}

impl WindowEpoch {
    pub fn new(
        (plan, map, memory): (Arc<Plan>, Arc<LpMap>, Arc<Memory>),
        config: WindowConfig,
        workers: Vec<WindowWorker>,
        inboxes: Box<dyn AnyInboxes>,
        observer: Observer,
        link: Option<Link>,
    ) -> Self {
        Self {
            first_worker: link.as_ref().map_or(0, |link| link.tree.rank * workers.len()),
            barrier: Barrier::new(workers.len(), Reduction::merge),
            workers: workers.into_iter().map(Mutex::new).collect(),
            remote: link.map(RemoteBarrier::new),
            controller: Mutex::new(WindowController::new(config, observer)).into(),
            has_output: CachePadded::default(),
            abort_cause: AtomicU64::new(0),
            alarm: AtomicU64::new(u64::MAX).into(),
            failure: TaskFailure::default(),
            plan,
            map,
            config,
            memory,
            inboxes,
        }
    }

    fn raise_abort_cause(&self, cause: AbortCause) {
        self.abort_cause.fetch_max(cause as u64, Relaxed);
    }

    fn has_abort_cause(&self, cause: AbortCause) -> bool {
        self.abort_cause.load(Relaxed) >= cause as u64 || self.failure.is_set()
    }
}

impl Task for WindowEpoch {
    fn run(&self, platform: &mut Platform) {
        let worker = std::mem::take(&mut *lock(&self.workers[platform.core]));
        let worker = driver::drive(self, worker, platform);
        *lock(&self.workers[platform.core]) = worker;
        self.memory.settle();
    }

    fn failure(&self) -> &TaskFailure {
        &self.failure
    }
}
