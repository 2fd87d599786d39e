//! The LP set: one worker's LPs, with their states, pending events and history.
//!
//! A worker runs short events [`forward`] in chains. Otherwise it calls `dispatch` to load an event, runs it, and calls
//! `finish` or `retract`. It calls `receive` with what other workers send, and `commit` for the [`fossil_collection`]
//! below GVT. An anti-message causes its [`rollback`] at once, and a straggler when its turn comes.

mod cancelback;
mod forward;
mod fossil_collection;
mod halts;
mod handover;
mod history;
mod observations;
mod output;
mod rollback;
mod running_events;
mod stale_timers;
mod state_saving;
mod stopwatch;

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::basics::error::{Error, Fault, Scene};
use crate::basics::event::{Event, Header, Key, Message};
use crate::basics::stats::{Activity, Stats};
use crate::engine::plan::{Plan, is_state_plain};
use crate::engine::queue::Queue;
use crate::engine::running::{Lp, LpTable, NO_CHECKPOINT, RunningEvent};
use crate::model::Model;
use crate::policy::partition::LpMap;
use crate::preempt::{Fibers, take_backtrace};
use crate::timewarp::mailbox::Outbox;
use crate::timewarp::returns::Returns;
#[cfg(all(test, not(loom)))]
pub(crate) use forward::CHAINED_EVENTS;
use halts::Halts;
use history::{History, HistoryEntry};
use observations::Observations;
use output::SpeculativeOutput;
pub(crate) use rollback::Rollback;
pub(crate) use running_events::DriverRequest;
use running_events::RunningEvents;
use state_saving::Checkpoints;
use stopwatch::Stopwatch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dispatch {
    /// The event is ready to run.
    Loaded,
    /// The next event caused a rollback or a request, or was stale. Send the anti-messages, and come back.
    Again,
    Nothing,
}

pub(crate) struct LpSet<M: Model> {
    table: LpTable<M>,
    slots: Range<u32>,
    map: Arc<LpMap>,
    is_renumbered: bool,
    queue: Queue<M::Event>,
    /// Pending events whose anti-messages have come. Each is dropped when its turn comes, so
    /// cancelling never searches.
    cancelled: FxHashSet<Header>,
    history: History<M::Event>,
    pub checkpoints: Checkpoints<M>,
    running: RunningEvents<M::Event>,
    /// Anti-messages for this worker's own LPs that are yet to be applied.
    cascade: Vec<Header>,
    /// Changes with every rollback.
    attempt: u32,
    output: SpeculativeOutput,
    observations: Observations,
    /// No event at or after this runs.
    pub end: Key,
    halts: Halts,
    /// The earliest of them. Nothing after it is worth running.
    first_halt: Key,
    pub outbox: Outbox<M::Event>,
    pub returns: Returns,
    /// About the heap that an event owns.
    payload_bytes: usize,
    /// Whether LPs get allocation logs, so that their handlers can be discarded without a leak.
    pub tracks_memory: bool,
    /// Whether a handler has been discarded without one. From then on they all get one.
    pub has_leaked: bool,
    /// The time of the last event to finish, or to be rolled back to, and the LP of the last to finish.
    pub latest_time: u64,
    latest_slot: u32,
    /// No event that has run is later, so only an event at or before this can be a straggler.
    highest_time: u64,
    pub last_committed_time: u64,
    /// Whether pending events have gone without running, so that GVT may advance. The worker clears this.
    pub has_dropped_events: bool,
    /// Executed events, undone ones apart, with a send past the end time.
    pub reached_end: u64,
    pub stats: Stats,
    pub activity: Activity,
    pub restores: u64,
    /// The real time that has gone into restoring states and coasting.
    pub restoring_ns: f64,
    undoing: Stopwatch,
    dropping: Stopwatch,
    /// Filled only if the run is recorded.
    pub rollback_log: Option<Vec<Rollback>>,
}

impl<M: Model> LpSet<M> {
    pub fn new(worker: usize, map: Arc<LpMap>, plan: &Plan, end: Key) -> Self {
        let rank = worker / map.workers_in_a_rank();
        let slots = map.slots_of(worker);
        Self {
            table: LpTable::new(slots.clone()),
            queue: Queue::new(),
            cancelled: FxHashSet::default(),
            history: History::new(),
            checkpoints: Checkpoints::new(plan.settings.checkpoint),
            running: RunningEvents::new(),
            cascade: Vec::new(),
            attempt: 0,
            output: SpeculativeOutput::default(),
            observations: Observations::new(&plan.scope),
            end,
            halts: Halts::default(),
            first_halt: Key::NEVER,
            outbox: Outbox::new(map.workers_of(&(rank..rank + 1))),
            returns: Returns::new(
                map.clone(),
                worker,
                plan.rules.memory_limit / plan.settings.cores() as u64,
            ),
            payload_bytes: 0,
            tracks_memory: false,
            has_leaked: false,
            latest_time: 0,
            highest_time: 0,
            latest_slot: slots.start,
            last_committed_time: 0,
            has_dropped_events: false,
            reached_end: 0,
            stats: Stats::default(),
            activity: Activity::default(),
            restores: 0,
            restoring_ns: 0.0,
            undoing: Stopwatch::default(),
            dropping: Stopwatch::default(),
            rollback_log: None,
            slots,
            is_renumbered: map.renumbers(),
            map,
        }
    }

    pub fn slots(&self) -> Range<u32> {
        self.slots.clone()
    }

    /// Loads the earliest event before `limit` into `running`.
    #[inline(never)]
    pub fn dispatch(&mut self, limit: &Key, running: &mut RunningEvent<M>, fibers: &mut Fibers) -> Dispatch {
        let limit = self.first_halt.min(*limit);
        while let Some(event) = self.queue.pop_before(&limit, fetcher(&self.table, self.is_renumbered)) {
            if !self.annihilate(&event.header) {
                return self.examine(event, running, fibers);
            }
            self.drop_cancelled(Some(event));
        }
        Dispatch::Nothing
    }

    /// Logs an event as failed without running it, since its LP's state cannot be cloned. Like any
    /// fault, this vanishes if the state was speculative.
    #[cold]
    fn skip(&mut self, Event { header, payload }: Event<M::Event>, fault: Fault) -> Dispatch {
        let (lp, number) = (self.table.lp(header.to), self.map.lp(header.to));
        self.highest_time = self.highest_time.max(header.time);
        self.history.push(HistoryEntry {
            header,
            payload: Some(payload),
            previous: lp.last_entry.replace(self.history.next_place()),
            first_send: self.history.next_send(),
            send_count: 0,
            checkpoint: NO_CHECKPOINT,
            cost_ns: 0,
            ends_interval: false,
            reached_end: false,
            has_extras: true,
            is_skipped: true,
            is_stale_timer: false,
        });
        self.activity.executed += 1;
        let (time, scene) = (header.key().time(), Scene::new(None, take_backtrace()));
        let error = Error::Model { lp: number as usize, time, fault: fault.in_clone(), scene };
        self.halt(header.key(), number, Some(error));
        Dispatch::Again
    }

    fn halt(&mut self, key: Key, lp: u32, error: Option<Error>) {
        self.halts.add((key, lp), error);
        self.first_halt = self.first_halt.min(key);
    }

    /// The key of the LP's last executed event, unless that has committed.
    #[inline]
    fn last_executed(&self, lp: &Lp<M>) -> Option<Key> {
        self.history.get(lp.last_entry.get()).map(|last| last.header.key())
    }

    #[inline]
    fn is_straggler(&self, lp: &Lp<M>, header: &Header) -> bool {
        header.time <= self.highest_time && self.last_executed(lp) > Some(header.key())
    }

    /// Readies the LP for `event` and loads it, or else deals with what is in the way.
    fn examine(
        &mut self,
        event: Event<M::Event>,
        running: &mut RunningEvent<M>,
        fibers: &mut Fibers,
    ) -> Dispatch {
        let header = event.header;
        let lp = self.table.lp(header.to);
        if lp.is_busy() {
            return self.examine_busy(event, running);
        }
        if self.is_straggler(lp, &header) {
            self.queue.push(event);
            self.roll_back(header.to, header.key(), Some(header.sender));
            return Dispatch::Again;
        }
        let saved = if lp.is_stale() { self.restore(header.to, running, fibers) } else { NO_CHECKPOINT };
        if Self::is_stale_timer(self.table.lp(header.to), &header) {
            self.checkpoints.release(saved);
            self.set_aside(event);
            return Dispatch::Again;
        }
        if let Err(fault) = self.table.track(header.to, self.tracks_memory, fibers.ready()) {
            self.checkpoints.release(saved);
            return self.skip(event, fault);
        }
        self.load(event, saved, running)
    }

    #[inline]
    pub fn receive(&mut self, message: Message<M::Event>) {
        match message {
            Message::Event(event) => {
                // Mail is often due at once, too soon for the queue to prefetch for it.
                self.table.prefetch(event.header.to);
                self.queue.push(event);
            }
            Message::Anti(header) => self.cancel(header),
        }
    }

    /// The earliest pending event before the end.
    pub fn first(&mut self) -> Option<Header> {
        loop {
            let first = *self.queue.first()?;
            if !self.annihilate(&first) {
                return Some(first).filter(|first| first.is_before(&self.end));
            }
            let cancelled = self.queue.pop_first();
            self.drop_cancelled(cancelled);
        }
    }

    /// The earliest event that this worker may yet run or undo.
    pub fn earliest(&mut self) -> Key {
        self.first().map_or(Key::NEVER, |first| first.key()).min(self.running.earliest(|_| true))
    }

    /// No pending event is later than this.
    pub fn horizon(&self) -> f64 {
        self.queue.horizon()
    }

    pub fn first_halt(&self) -> Key {
        self.first_halt
    }

    /// The error of the earliest halt, if it is a failure.
    pub fn failure(&self) -> Option<Error> {
        self.halts.failure()
    }

    /// The entries that have ever been logged.
    #[inline]
    pub fn logged(&self) -> u64 {
        self.history.next_place()
    }

    /// The entries that the history holds, and those that running events will add.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.history.len() + self.running.len()
    }
}

/// Starts fetching what an upcoming event needs.
#[inline(always)]
fn fetcher<M: Model>(table: &LpTable<M>, is_renumbered: bool) -> impl Fn(&Header) {
    move |upcoming| {
        table.prefetch(upcoming.to);
        if !is_renumbered {
            M::prefetch_beyond_state(upcoming.to);
        }
    }
}
