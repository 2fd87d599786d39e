//! Fossil collection.

use super::LpSet;
use crate::basics::event::Key;
use crate::engine::lines::Backlog;
use crate::engine::running::LpState;
use crate::model::statistics::Accumulators;
use crate::model::{Model, ShowEvent};
use crate::policy::survey::{Hop, Survey};
use crate::preempt::{discard, peek_heap_change};
use crate::timewarp::returns::{Returns, drop_payload};

impl<M: Model> LpSet<M> {
    /// Frees the history before `gvt`, as far as the first entry that has to stay.
    pub fn commit(&mut self, gvt: &Key) {
        let mut latest = self.last_committed_time;
        let first_slot = self.slots.start;
        let in_use = |returns: &Returns| peek_heap_change() - returns.held_bytes() as i64;
        let heap_before = if std::mem::needs_drop::<M::Event>() { in_use(&self.returns) } else { 0 };
        let mut returns = (self.payload_bytes > 0 && !self.returns.is_tight).then_some(&mut self.returns);
        let mut committed = 0;
        let mut freed = 0;
        self.history.sweep(|entry| {
            let is_live = entry.payload.is_some();
            if is_live && !entry.header.is_before(gvt) {
                return false;
            } else if is_live && !entry.is_stale_timer {
                self.checkpoints.retire(first_slot, entry, &mut returns);
                drop_payload(entry.header.sender, &mut entry.payload, &mut returns);
                committed += 1;
                latest = latest.max(entry.header.time);
            }
            freed += usize::from(is_live);
            true
        });
        self.history.reuse_room();
        self.last_committed_time = latest;
        self.stats.committed += committed;
        if std::mem::needs_drop::<M::Event>() && freed > 0 {
            let freed_each = (heap_before - in_use(&self.returns)).max(0) as usize / freed;
            self.payload_bytes = freed_each.max(self.payload_bytes - self.payload_bytes / 8);
        }
        self.observations.commit(self.history.first_place());
    }

    pub fn take_accumulators(&mut self) -> Accumulators {
        std::mem::take(&mut self.observations.accumulators)
    }

    /// Takes all the output before `gvt`.
    pub fn take_output(&mut self, gvt: &Key) -> Backlog {
        Backlog::of(self.output.take_before(gvt))
    }

    /// Commits the entries that `commit` cannot reach because a far-future entry precedes them in the log.
    pub fn compact(&mut self, gvt: &Key) {
        let first_new_place = self.history.next_place();
        for _ in 0..self.history.len() {
            let Some(mut entry) = self.history.pop() else { break };
            if entry.payload.is_none() || (entry.is_stale_timer && entry.header.is_before(gvt)) {
                discard(entry);
                self.observations.commit(self.history.first_place());
            } else if entry.header.is_before(gvt) {
                self.checkpoints.retire(self.slots.start, &mut entry, &mut None);
                self.observations.commit(self.history.first_place());
                self.last_committed_time = self.last_committed_time.max(entry.header.time);
                self.stats.committed += 1;
            } else {
                self.observations.move_to_end(self.history.first_place(), self.history.next_place());
                let previous = self.table.lp(entry.header.to).last_entry.replace(self.history.next_place());
                entry.previous = if previous >= first_new_place { previous } else { 0 };
                self.history.push_again(entry);
            }
        }
        self.history.reuse_room();
    }

    /// The bytes that saving one LP's state takes.
    pub fn sample_state_bytes(&mut self) -> Option<u64> {
        let slot = Some(self.latest_slot).filter(|slot| self.slots.contains(slot))?;
        if self.table.lp(slot).is_busy() || self.table.lp(slot).is_stale() {
            return None;
        }
        Some(self.table.lp(slot).with_state(LpState::copy_bytes))
    }

    /// Records in `survey` the events that `commit` is about to free. With `show`, it names those that came with no delay.
    pub fn survey(&self, gvt: &Key, survey: &mut Survey, show: Option<ShowEvent>) {
        let committing = self.history.live().take_while(|entry| entry.header.is_before(gvt));
        for entry in committing.filter(|entry| !entry.is_stale_timer) {
            if survey.is_full() {
                return;
            }
            let (key, from) = (entry.header.key(), self.map.lp(entry.header.to));
            survey.step(key, from, entry.cost_ns.into());
            if let Some((show, payload)) = show.zip(entry.payload.as_ref()).filter(|_| key.depth() > 0) {
                survey.name_hop(Hop { from: key.sender, to: from, delay: 0.0 }, &|| show(payload));
            }
            for send in self.history.sends(entry.first_send, entry.send_count) {
                survey.hop(Hop { from, to: self.map.lp(send.to), delay: send.key().time() - key.time() });
            }
        }
    }
}
