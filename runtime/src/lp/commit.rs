//! Fossil collection, and the other ways to give memory back.

use super::Store;
use crate::event::Key;
use crate::memory::copy_bytes;
use crate::model::Model;
use crate::outcome::Output;
use crate::survey::{Hop, Survey};

impl<M: Model> Store<M> {
    /// Frees the history before `gvt`, as far as the first entry that has to stay.
    pub fn commit(&mut self, gvt: &Key) {
        let (mut latest, mut committed, checkpoints, first_slot) =
            (self.last_committed_time, 0, &mut self.checkpoints, self.slots.start);
        self.history.sweep(|entry| {
            let is_live = entry.payload.is_some();
            if is_live && !entry.header.is_before(gvt) {
                return false;
            } else if is_live {
                checkpoints.retire(first_slot, entry);
                (latest, committed) = (latest.max(entry.header.time), committed + 1);
            }
            true
        });
        self.history.drop_old_sends();
        self.last_committed_time = latest;
        self.stats.committed += committed;
    }

    /// All the output before `gvt`.
    pub fn take_output(&mut self, gvt: &Key) -> Vec<(Key, Output)> {
        let mut lines = Vec::new();
        while let Some(first) = self.output.first_entry().filter(|first| first.key().0 < *gvt) {
            let ((key, lp), texts) = first.remove_entry();
            lines.extend(
                texts.into_iter().map(|text| (key, Output { time: key.time(), lp: lp as usize, text })),
            );
        }
        lines
    }

    /// Commits all that an early, far-future entry keeps `commit` from reaching.
    fn compact(&mut self, gvt: &Key) {
        let first_new_place = self.history.next_place();
        for _ in 0..self.history.len() {
            let Some(mut entry) = self.history.pop() else { break };
            if entry.payload.is_none() {
                continue;
            } else if entry.header.is_before(gvt) {
                self.checkpoints.retire(self.slots.start, &mut entry);
                self.last_committed_time = self.last_committed_time.max(entry.header.time);
                self.stats.committed += 1;
            } else {
                let previous = self.table.lp(entry.header.to).last_entry.replace(self.history.next_place());
                entry.previous = if previous >= first_new_place { previous } else { 0 };
                self.history.push_again(entry);
            }
        }
        self.history.drop_old_sends();
    }

    /// Shrinks the history to `keep` entries, undoing the furthest speculation if it must.
    ///
    /// This goes back in time of its own accord, so no GVT that the worker has not seen may be
    /// under way from its earlier reports.
    pub fn make_room(&mut self, gvt: &Key, keep: usize) {
        self.compact(gvt);
        if self.history.len() > keep {
            let mut live: Vec<(Key, u32)> =
                self.history.live().map(|entry| (entry.header.key(), entry.header.to)).collect();
            live.sort_unstable();
            for &(key, slot) in &live[keep..] {
                self.roll_back(slot, key, None);
            }
            self.compact(gvt);
        }
    }

    /// Frees buffers that are kept only for speed; `thoroughly`, those of the queue too.
    pub fn shed(&mut self, thoroughly: bool) {
        self.checkpoints.shed();
        self.history.shed();
        if thoroughly {
            self.sweep_cancelled();
        }
    }

    /// The bytes that saving one LP's state takes.
    pub fn sample_state_bytes(&mut self) -> Option<u64> {
        let slot = Some(self.latest_slot).filter(|slot| self.slots.contains(slot))?;
        if self.table.lp(slot).is_busy() || self.table.lp(slot).is_stale() {
            return None;
        }
        Some(self.table.lp(slot).with_core(|core| copy_bytes(&core.state)))
    }

    pub fn drop_idle_checkpoints(&mut self) {
        self.checkpoints.drop_idle();
    }

    /// Notes what `commit` is about to free.
    pub fn survey(&self, gvt: &Key, survey: &mut Survey) {
        for entry in self.history.live().take_while(|entry| entry.header.is_before(gvt)) {
            if survey.is_full() {
                return;
            }
            let (key, from) = (entry.header.key(), self.placement.lp(entry.header.to));
            survey.step(key, from, entry.cost_ns.into());
            for send in self.history.sends(entry.first_send, entry.send_count) {
                survey.hop(Hop {
                    from,
                    to: self.placement.lp(send.to),
                    delay: send.key().time() - key.time(),
                });
            }
        }
    }
}
