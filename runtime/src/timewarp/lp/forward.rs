//! Forward execution: saving an LP's state, logging its event and routing the sends.
//!
//! Nearly every short event goes through [`LpSet::run_chain`]. One that has something in its way, or is timed alone,
//! goes through `dispatch` and `finish`, which take the same steps.

use std::mem::MaybeUninit;

use super::history::HistoryEntry;
use super::{Dispatch, LpSet, fetcher};
use crate::basics::event::{Event, Header, Key, Message};
use crate::engine::running::{ChainedEvent, EventSource, NO_CHECKPOINT, Ran, RunningEvent};
use crate::model::{Context, Model};
use crate::preempt::{Cpu, Fibers, Watch};

/// Lets tests assert that they reached the chains.
#[cfg(test)]
pub(crate) static CHAINED_EVENTS: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);

/// An event that has left the queue, and the checkpoint before it.
#[derive(Clone, Copy, Default)]
pub(super) struct Started {
    pub header: Header,
    pub checkpoint: u32,
    pub ends_interval: bool,
}

struct Burst<'a, M: Model> {
    lps: &'a mut LpSet<M>,
    cpu: &'static Cpu,
    limit: Key,
    left: usize,
    executed: u64,
    cost_ns: u32,
    started: Started,
}

impl<M: Model> EventSource<M> for Burst<'_, M> {
    #[inline(always)]
    fn next(&mut self, place: &mut MaybeUninit<Option<M::Event>>) -> Option<ChainedEvent<'_, M>> {
        let lps = &mut *self.lps;
        let lp = loop {
            if self.left == 0 || !lps.queue.has_before(&self.limit, fetcher(&lps.table, lps.is_renumbered)) {
                return None;
            }
            let header = &lps.queue.next().header;
            let lp = lps.table.lp(header.to);
            let is_suspect = header.time <= lps.highest_time || lp.cancelled.get() != 0;
            if !lp.is_idle() || (is_suspect && lps.is_straggler_or_cancelled(header)) {
                return None;
            } else if !LpSet::is_stale_timer(lp, header) {
                break lps.table.lp(header.to);
            }
            let event = lps.queue.take_next();
            lps.set_aside(event);
            self.left -= 1;
        };
        // A `Clone` that panics does so again for `dispatch`, which deals with that.
        let (checkpoint, ends_interval) = lps.checkpoints.save_if_due(lp, NO_CHECKPOINT)?;
        let Event { header, payload } = lps.queue.take_next().word_by_word();
        place.write(Some(payload));
        self.started = Started { header, checkpoint, ends_interval };
        let number = if lps.is_renumbered { lps.map.lp(header.to) } else { header.to };
        Some(ChainedEvent { header, lp, number })
    }

    #[inline(always)]
    fn finish(&mut self, payload: Option<M::Event>, cx: &mut Context<M>) {
        if self.lps.log(&self.started, payload, self.cost_ns, cx) {
            self.limit = self.limit.min(self.lps.first_halt);
        }
        self.executed += 1;
        self.left = if self.cpu.has_grown() { 0 } else { self.left - 1 };
    }
}

impl<M: Model> LpSet<M> {
    /// Runs up to `count` events before `limit`, as long as they have nothing in their way and the heap does not grow
    /// much. If a handler pauses or fails, `running` has its event. The set must not be tracking memory.
    #[inline(never)]
    pub fn run_chain(
        &mut self,
        (limit, count): (&Key, usize),
        cost_ns: u32,
        running: &mut RunningEvent<M>,
        (fibers, watch): (&mut Fibers, Watch),
    ) -> Option<Ran> {
        let limit = self.first_halt.min(*limit);
        let mut burst = Burst {
            lps: self,
            cpu: Cpu::current(),
            limit,
            left: count,
            executed: 0,
            cost_ns,
            started: Started::default(),
        };
        let ran = running.chain(&mut burst, fibers, watch);
        let Burst { started: Started { header, checkpoint, ends_interval }, executed, .. } = burst;
        self.count_executed(executed, cost_ns);
        #[cfg(test)]
        CHAINED_EVENTS.fetch_add(executed, std::sync::atomic::Ordering::Relaxed);
        if ran.is_some() {
            running.header = header;
            running.lp = self.map.lp(header.to);
            running.checkpoint = checkpoint;
            running.ends_interval = ends_interval;
        }
        ran
    }

    #[inline(never)]
    fn is_straggler_or_cancelled(&self, header: &Header) -> bool {
        let lp = self.table.lp(header.to);
        self.is_straggler(lp, header) || (lp.cancelled.get() > 0 && self.cancelled.contains(header))
    }

    /// Loads an event that has nothing in its way. `saved` is a checkpoint of the LP's present state, if there is one.
    pub(super) fn load(
        &mut self,
        event: Event<M::Event>,
        saved: u32,
        running: &mut RunningEvent<M>,
    ) -> Dispatch {
        let slot = event.header.to;
        match self.checkpoints.save_if_due(self.table.lp(slot), saved) {
            Some(saved) => (running.checkpoint, running.ends_interval) = saved,
            None => {
                let fault = self.checkpoints.take_fault();
                return self.skip(event, fault);
            }
        }
        self.table.lend(event, self.map.lp(slot), running);
        Dispatch::Loaded
    }

    /// Records an event that ran to its end, and lets its sends go.
    #[inline(never)]
    pub fn finish(&mut self, running: &mut RunningEvent<M>, cost_ns: u32) {
        let RunningEvent { header, checkpoint, ends_interval, .. } = *running;
        let payload = self.table.lp(header.to).take_back(running);
        self.log(&Started { header, checkpoint, ends_interval }, payload, cost_ns, running.context());
        self.count_executed(1, cost_ns);
    }

    fn count_executed(&mut self, events: u64, cost_ns: u32) {
        self.activity.executed += events;
        self.activity.executed_ns += events * u64::from(cost_ns);
        if let Some(last) = self.history.get(self.history.next_place() - 1).filter(|_| events > 0) {
            self.latest_time = last.header.time;
            self.latest_slot = last.header.to;
        }
    }

    /// Returns true if the event may have halted the run.
    #[inline(always)]
    fn log(
        &mut self,
        &Started { header, checkpoint, ends_interval }: &Started,
        payload: Option<M::Event>,
        cost_ns: u32,
        cx: &mut Context<M>,
    ) -> bool {
        let lp = self.table.lp(header.to);
        self.highest_time = self.highest_time.max(header.time);
        self.history.push(HistoryEntry {
            header,
            payload,
            previous: lp.last_entry.replace(self.history.next_place()),
            first_send: self.history.next_send(),
            send_count: cx.sends.len() as u32,
            checkpoint,
            cost_ns,
            ends_interval,
            reached_end: false,
            has_extras: false,
            is_skipped: false,
            is_stale_timer: false,
        });
        self.route_sends(cx);
        if !cx.observations.is_empty() {
            self.observations.add(self.history.next_place() - 1, &mut cx.observations);
        }
        let is_unusual = cx.reached_end || cx.extras.is_some();
        if is_unusual {
            self.keep_extras(cx);
        }
        is_unusual
    }

    #[inline(always)]
    fn route_sends(&mut self, cx: &mut Context<M>) {
        while !cx.sends.is_empty() {
            let mut event = cx.take_send();
            if self.is_renumbered {
                event.header.to = self.map.slot(event.header.to);
            }
            event.header.attempt = self.attempt;
            self.history.push_send(event.header);
            if self.table.has(event.header.to) {
                if event.header.time == self.highest_time {
                    self.table.prefetch(event.header.to);
                }
                self.queue.push(event);
            } else {
                self.outbox.push(self.map.worker_of_slot(event.header.to), Message::Event(event));
            }
        }
    }

    /// Takes the rarer effects of the event that has just been logged.
    #[cold]
    fn keep_extras(&mut self, cx: &mut Context<M>) {
        let entry = self.history.get_mut(self.history.next_place() - 1).expect("the event has been logged");
        let key = entry.header.key();
        entry.reached_end = std::mem::take(&mut cx.reached_end);
        entry.has_extras = cx.extras.is_some();
        self.reached_end += u64::from(entry.reached_end);
        if cx.extras.is_none() {
            return;
        }
        match cx.take_extras() {
            Err(error) => self.halt(key, cx.lp, Some(error)),
            Ok(extras) => {
                self.output.add((key, cx.lp), &extras.output);
                if extras.stop {
                    self.halt(key, cx.lp, None);
                }
            }
        }
    }
}
