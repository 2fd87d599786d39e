//! Cancelback: reclaiming the memory that speculation holds, by artificial rollback.
//!
//! No message causes these rollbacks, so the worker must not have reported to a GVT round whose result it has
//! not yet seen.

use super::LpSet;
use super::history::HistoryEntry;
use crate::basics::event::{Event, Header, Key};
use crate::engine::running::RunningEvent;
use crate::model::Model;
use crate::preempt::Fibers;

impl<M: Model> LpSet<M> {
    /// Estimates the bytes that the history holds, with its sends and the next checkpoint.
    #[inline]
    pub fn speculative_bytes(&self) -> usize {
        let send_bytes = size_of::<Header>() + size_of::<Event<M::Event>>() + self.payload_bytes;
        self.backlog() * (size_of::<HistoryEntry<M::Event>>() + self.payload_bytes)
            + self.history.send_count() * send_bytes
            + self.observations.bytes()
            + self.output.bytes()
            + (self.checkpoints.in_use().min(self.backlog()) + 1) * self.checkpoints.bytes_each
    }

    /// Shrinks the history to `keep` entries, undoing the furthest speculation if it must.
    pub fn make_room(&mut self, gvt: &Key, keep: usize) {
        self.compact(gvt);
        if self.history.len() > keep {
            let mut live: Vec<(Key, u32)> =
                self.history.live().map(|entry| (entry.header.key(), entry.header.to)).collect();
            for &(key, slot) in latest(&mut live, keep) {
                self.roll_back(slot, key, None);
            }
            self.compact(gvt);
        }
    }

    /// Undoes all that is after `gvt`, running events too, and returns how many events that is.
    pub fn undo_speculation(&mut self, gvt: &Key) -> usize {
        let executed = self.history.live().filter(|entry| !entry.is_stale_timer);
        let started = executed.map(|entry| &entry.header).chain(self.running.headers());
        let undone: Vec<Header> = started.filter(|header| header.key() > *gvt).copied().collect();
        undone.iter().for_each(|header| self.roll_back(header.to, header.key(), None));
        self.compact(gvt);
        undone.len()
    }

    /// Frees the buffers that are kept only for speed.
    pub fn shrink(&mut self) {
        self.checkpoints.shrink();
        self.history.shrink();
        self.observations.shrink();
        self.output.shrink();
        self.outbox.shrink();
    }

    /// Frees all but the states and pending events of a sequential run. There must be no backlog.
    pub fn reclaim_history(&mut self, running: &mut RunningEvent<M>, fibers: &mut Fibers) {
        for slot in self.slots() {
            if self.table.lp(slot).is_stale() {
                let exact = self.restore(slot, running, fibers);
                self.checkpoints.release(exact);
            }
            self.table.lp(slot).countdown.set(0);
        }
        self.table.drop_allocation_logs();
        self.checkpoints.give_up_bases();
        self.cascade = Vec::new();
        self.sweep_queue();
        self.queue.pack();
        self.shrink();
    }

    /// Reallocates the states after `reclaim_history`, since they may keep buffers that undone events grew.
    pub fn reallocate_states(&mut self) {
        self.slots().for_each(|slot| self.table.replace_by_clone(slot));
    }
}

/// All but the first `keep`, in order. Apart, so that no model's crate compiles the sort.
#[inline(never)]
fn latest(events: &mut [(Key, u32)], keep: usize) -> &[(Key, u32)] {
    events.sort_unstable();
    &events[keep..]
}
