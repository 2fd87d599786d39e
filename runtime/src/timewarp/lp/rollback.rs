//! Rollback, cancellation and coasting forward.

use std::time::Instant;

use rustc_hash::FxHashMap;

use super::{LpSet, is_state_plain};
use crate::basics::error::Error;
use crate::basics::event::{Event, Header, Key, Message};
use crate::engine::queue::Queue;
use crate::engine::running::{Damage, NO_CHECKPOINT, RunningEvent};
use crate::model::Model;
use crate::preempt::{Fibers, Watch, discard, fail_run};

/// Cancelled events are swept out of the queue once there are this many, and they make up half of it.
const SWEEP_AT: usize = 1024;

/// One rollback, for the report.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rollback {
    pub lp: u32,
    pub time: f64,
    pub undone: u32,
    /// The sender of the straggler or the anti-message; `None` if no message caused it.
    pub culprit: Option<u32>,
}

impl<M: Model> LpSet<M> {
    /// Undoes the LP's events from `from` on, and all that follows from them on this worker.
    pub(super) fn roll_back(&mut self, slot: u32, from: Key, culprit: Option<u32>) {
        let start = self.undoing.start();
        self.undo(slot, from, culprit);
        self.run_cascade();
        self.undoing.stop(start);
    }

    pub(super) fn cancel(&mut self, anti: Header) {
        let start = self.undoing.start();
        self.cascade.push(anti);
        self.run_cascade();
        self.undoing.stop(start);
    }

    /// Drops an event that has met its anti-message. The model's `Drop` is part of the cost of undoing.
    pub(super) fn drop_cancelled(&mut self, event: Option<Event<M::Event>>) {
        if std::mem::needs_drop::<M::Event>() {
            let start = self.dropping.start();
            discard(event);
            self.dropping.stop(start);
        }
    }

    /// The real time so far that has gone into undoing events and dropping cancelled ones.
    pub fn undoing_ns(&self) -> f64 {
        self.undoing.total_ns + self.dropping.total_ns
    }

    /// The part of that which the thread may have spent off its CPU.
    pub fn outlying_undoing_ns(&self) -> f64 {
        self.undoing.outlying_ns + self.dropping.outlying_ns
    }

    fn run_cascade(&mut self) {
        while let Some(anti) = self.cascade.pop() {
            let lp = self.table.lp(anti.to);
            lp.cancelled.set(lp.cancelled.get().saturating_add(1));
            self.cancelled.insert(anti);
            if anti.time <= self.highest_time || lp.is_busy() {
                self.undo(anti.to, anti.key(), Some(anti.sender));
            }
        }
        if self.cancelled.len() >= SWEEP_AT.max(self.queue.len() / 2) {
            self.sweep_queue();
        }
    }

    /// Restoring the state is deferred to the LP's next event, since a cascade may roll it back again.
    fn undo(&mut self, slot: u32, from: Key, culprit: Option<u32>) {
        let lp = self.table.lp(slot);
        if lp.is_busy() {
            return self.defer_rollback(slot, from, culprit);
        }
        let mut undone = 0;
        let mut resume_from = None;
        while let Some(entry) =
            self.history.get_mut(lp.last_entry.get()).filter(|entry| !entry.header.is_before(&from))
        {
            let (header, first_send, send_count) = (entry.header, entry.first_send, entry.send_count);
            self.observations.undo(lp.last_entry.replace(entry.previous));
            if entry.is_stale_timer {
                let event = entry.payload.take().zip(self.history.sends(first_send, 1).next());
                event.into_iter().for_each(|(payload, header)| self.queue.push(Event { header, payload }));
                continue;
            }
            if !entry.is_skipped {
                self.checkpoints.release(resume_from.replace(entry.checkpoint).unwrap_or(NO_CHECKPOINT));
            }
            self.reached_end -= u64::from(entry.reached_end);
            self.activity.undone_ns += u64::from(entry.cost_ns);
            if entry.has_extras {
                let event = (header.key(), self.map.lp(slot));
                self.output.undo(event);
                self.first_halt = self.halts.undo(event);
            }
            if let Some(payload) = entry.payload.take() {
                self.queue.push(Event { header, payload });
            }
            for anti in self.history.sends(first_send, send_count) {
                if self.slots.contains(&anti.to) {
                    self.cascade.push(anti);
                } else {
                    self.outbox.push(self.map.worker_of_slot(anti.to), Message::Anti(anti));
                }
            }
            self.stats.anti_messages += u64::from(send_count);
            undone += 1;
        }
        if undone > 0 {
            lp.countdown.set(0);
            if let Some(checkpoint) = resume_from {
                lp.mark(Damage::Changed);
                self.checkpoints.resume_from(slot, checkpoint);
            }
            self.latest_time = self.latest_time.min(from.time);
            self.attempt = self.attempt.wrapping_add(1);
            self.count_rollback(Rollback { lp: self.map.lp(slot), time: from.time(), undone, culprit });
        }
    }

    pub(super) fn count_rollback(&mut self, rollback: Rollback) {
        self.activity.rollbacks += 1;
        self.activity.undone += u64::from(rollback.undone);
        self.rollback_log.iter_mut().for_each(|log| log.push(rollback));
    }

    /// Takes back an event that was aborted or never started, and makes it pending again.
    pub fn retract(&mut self, running: &mut RunningEvent<M>) {
        running.context().forget_effects();
        if let Some(payload) = self.table.lp(running.header.to).take_back(running) {
            self.queue.push(Event { header: running.header, payload });
        }
        let lp = self.table.lp(running.header.to);
        lp.countdown.set(0);
        lp.mark(running.damage());
        if running.checkpoint != NO_CHECKPOINT {
            // Resuming from this checkpoint keeps the rule that an event which starts an interval has one.
            lp.mark(Damage::Changed);
            self.checkpoints.resume_from(running.header.to, running.checkpoint);
        }
    }

    /// Rebuilds a stale state, coasting in the idle `running`. Returns a checkpoint of the result, if any.
    pub(super) fn restore(&mut self, slot: u32, running: &mut RunningEvent<M>, fibers: &mut Fibers) -> u32 {
        self.restores += 1;
        let start = (!is_state_plain::<M>() || self.checkpoints.interval > 1).then(Instant::now);
        let lp = self.table.lp(slot);
        let (exact, mut place) =
            (self.checkpoints.resumptions.remove(&slot).unwrap_or(NO_CHECKPOINT), lp.last_entry.get());
        let (mut checkpoint, mut replay) = (exact, Vec::new());
        while checkpoint == NO_CHECKPOINT {
            if let Some(entry) = self.history.get(place) {
                let payload = entry.payload.as_ref().filter(|_| !entry.is_stale_timer);
                push_copy(&mut replay, entry.header, payload);
                (checkpoint, place) = (entry.checkpoint, entry.previous);
            } else {
                let base = self.checkpoints.base((slot - self.slots.start) as usize);
                for &Event { header, ref payload } in base.events.iter().rev() {
                    push_copy(&mut replay, header, payload.as_ref());
                }
                checkpoint = base.checkpoint;
                break;
            }
        }
        self.has_leaked |= lp.is_lost();
        self.tracks_memory |= self.has_leaked;
        if let Err(fault) = self.table.restore(slot, self.checkpoints.get(checkpoint)) {
            let time = f64::from_bits(self.latest_time);
            fail_run(Error::model(self.map.lp(slot), time, fault.in_clone()));
        }
        self.stats.coasted += replay.len() as u64;
        replay.into_iter().rev().for_each(|event| self.coast(event, running, fibers));
        self.restoring_ns += start.map_or(0.0, |start| start.elapsed().as_nanos() as f64);
        exact
    }

    /// Runs an event again for its effect on the state alone.
    fn coast(&mut self, event: Event<M::Event>, running: &mut RunningEvent<M>, fibers: &mut Fibers) {
        let lp = self.map.lp(event.header.to);
        self.table.lend(event, lp, running);
        running.run(fibers, Watch::NEVER);
        let fault = running.context().extras.take().and_then(|extras| extras.fault);
        running.context().forget_effects();
        self.table.lp(running.header.to).take_back(running);
        if let Some(fault) = fault {
            let error = Error::model(lp, running.header.key().time(), fault);
            let cause = "the same event had succeeded, so the model is not deterministic";
            fail_run(Error::System(format!("{error}; {cause}")));
        }
    }

    /// Forgets the anti-message of an event that is leaving the queue. Returns false if it has none.
    pub(super) fn annihilate(&mut self, header: &Header) -> bool {
        let count = &self.table.lp(header.to).cancelled;
        let found = count.get() > 0 && self.cancelled.remove(header);
        if self.cancelled.is_empty() {
            count.set(0);
        } else if found && count.get() < u8::MAX {
            count.set(count.get() - 1);
        }
        found
    }

    /// Removes cancelled and stale events from the queue, where those far in the future would otherwise accumulate.
    pub(super) fn sweep_queue(&mut self) {
        let mut queue = std::mem::replace(&mut self.queue, Queue::new());
        let mut oldest = FxHashMap::default();
        queue.retain(&mut |header| !self.annihilate(header) && !self.is_stale_for_good(header, &mut oldest));
        self.queue = queue;
        self.has_dropped_events = true;
        self.cancelled.shrink_to_fit();
    }
}

fn push_copy<E: Clone>(events: &mut Vec<Event<E>>, header: Header, payload: Option<&E>) {
    if let Some(payload) = payload {
        events.push(Event { header, payload: payload.clone() });
    }
}
