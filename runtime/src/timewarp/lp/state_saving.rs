//! State saving: periodic checkpoints by `Clone`, in buffers that are reused.

use rustc_hash::FxHashMap;

use super::history::HistoryEntry;
use super::stopwatch::Stopwatch;
use crate::basics::error::Fault;
use crate::basics::event::Event;
use crate::basics::settings::Checkpoint;
use crate::engine::plan::is_state_plain;
use crate::engine::running::{Lp, LpState, NO_CHECKPOINT};
use crate::machine::containers::make_room;
use crate::machine::hints::prefetch_whole;
use crate::model::Model;
use crate::preempt::{Cpu, catch_silently, discard, peek_heap_change, succeeds};
use crate::timewarp::returns::{Returns, drop_payload};

/// How many saves ahead to prefetch a buffer.
const PREFETCH_DISTANCE: usize = 4;

/// An LP's last committed checkpoint and the committed events since, kept while a rollback might
/// have to coast forward from there.
pub(super) struct Base<E> {
    pub checkpoint: u32,
    /// Each has its payload. Unwrapping that would stall, as `take_last` explains.
    pub events: Vec<Event<Option<E>>>,
}

pub(crate) struct Checkpoints<M: Model> {
    slots: Vec<Option<LpState<M>>>,
    free: Vec<u32>,
    /// How many at the bottom of `free` have gone unused since `drop_idle`.
    idle: usize,
    /// How many at the bottom of `free` the last `drop_idle` emptied.
    emptied: usize,
    /// By the LP's index within its worker. Empty while every event takes a checkpoint.
    bases: Vec<Base<M::Event>>,
    /// The approximate size of a checkpoint, from those that got a new buffer lately.
    pub bytes_each: usize,
    /// Events from one checkpoint to the next.
    pub interval: u16,
    /// Whether the interval is the engine's to choose, and so 1 for a state that is quick to save.
    is_interval_tuned: bool,
    /// While memory is tight this is 1, so that nothing is kept to coast from once it has committed.
    pub longest_interval: u16,
    /// See `resume_from`.
    pub resumptions: FxHashMap<u32, u32>,
    fault: Option<Fault>,
    pub taken: u64,
    /// The real time of the saves that are not quick.
    pub stopwatch: Stopwatch,
}

impl<M: Model> Checkpoints<M> {
    pub fn new(setting: Checkpoint) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            idle: 0,
            emptied: 0,
            bases: Vec::new(),
            bytes_each: size_of::<LpState<M>>(),
            interval: if let Checkpoint::Every(interval) = setting { interval } else { 1 },
            is_interval_tuned: setting == Checkpoint::Auto,
            longest_interval: u16::MAX,
            resumptions: FxHashMap::default(),
            fault: None,
            taken: 0,
            stopwatch: Stopwatch::default(),
        }
    }

    /// Counts an event of the LP, and takes a checkpoint first if that is due and is not `saved` already. Returns the
    /// event's checkpoint, and whether the next event takes another. Fails if the state's `Clone` panics: see `take_fault`.
    #[inline(always)]
    pub fn save_if_due(&mut self, lp: &Lp<M>, mut saved: u32) -> Option<(u32, bool)> {
        let mut countdown = lp.countdown.get();
        if countdown == 0 {
            let is_quick = lp.with_state(
                #[inline(always)]
                |LpState { state, timers, .. }| {
                    (is_state_plain::<M>() || M::is_quick_to_save(state)) && timers.is_inline()
                },
            );
            if saved == NO_CHECKPOINT {
                saved = lp.with_state(
                    #[inline(always)]
                    |lp_state| if is_quick { self.save(lp_state) } else { self.save_slowly(lp_state) },
                );
                if saved == NO_CHECKPOINT {
                    return None;
                }
                self.taken += 1;
            }
            if is_quick && self.is_interval_tuned {
                return Some((saved, true));
            }
            countdown = self.interval;
        }
        countdown = countdown.min(self.longest_interval);
        lp.countdown.set(countdown - 1);
        Some((saved, countdown == 1))
    }

    /// Times the save, and makes it on the engine's stack, since a clone may be deep.
    #[inline(never)]
    fn save_slowly(&mut self, lp_state: &LpState<M>) -> u32 {
        let start = self.stopwatch.start();
        let mut saved = NO_CHECKPOINT;
        Cpu::current().on_engine_stack(|| saved = self.save(lp_state));
        self.stopwatch.stop(start);
        saved
    }

    #[inline(always)]
    fn save(&mut self, lp_state: &LpState<M>) -> u32 {
        let Some(checkpoint) = self.free.pop() else {
            self.idle = 0;
            make_room(&mut self.slots);
            self.slots.push(None);
            return self.save_afresh(self.slots.len() as u32 - 1, lp_state);
        };
        self.idle = self.idle.min(self.free.len());
        if let Some(&upcoming) = self.free.get(self.free.len().wrapping_sub(PREFETCH_DISTANCE)) {
            prefetch_whole(self.slots.as_ptr().wrapping_add(upcoming as usize));
        }
        if let Some(buffer) = &mut self.slots[checkpoint as usize]
            && succeeds(
                #[inline(always)]
                || buffer.clone_from(lp_state),
            )
        {
            return checkpoint;
        }
        self.save_afresh(checkpoint, lp_state)
    }

    /// Saves into a new buffer. A panic while reusing one may have come from dropping its old contents.
    #[inline(never)]
    fn save_afresh(&mut self, checkpoint: u32, lp_state: &LpState<M>) -> u32 {
        discard(self.slots[checkpoint as usize].take());
        let heap_before = peek_heap_change();
        if let Err(fault) = catch_silently(|| self.slots[checkpoint as usize] = Some(lp_state.clone())) {
            self.free.push(checkpoint);
            self.fault = Some(fault);
            return NO_CHECKPOINT;
        }
        let bytes = size_of::<LpState<M>>() + (peek_heap_change() - heap_before).max(0) as usize;
        self.bytes_each = bytes.max(self.bytes_each - self.bytes_each / 8);
        checkpoint
    }

    /// Why the last save failed. A save does not return this itself, since moving it would stall every event.
    pub fn take_fault(&mut self) -> Fault {
        self.fault.take().expect("a save has failed")
    }

    /// Notes the checkpoint that holds exactly the state from which a stale LP is to go on, if there is one.
    pub fn resume_from(&mut self, slot: u32, checkpoint: u32) {
        let earlier = self.resumptions.insert(slot, checkpoint);
        self.release(earlier.unwrap_or(NO_CHECKPOINT));
    }

    pub fn in_use(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn get(&self, checkpoint: u32) -> &LpState<M> {
        self.slots[checkpoint as usize].as_ref().expect("a checkpoint in use is never freed")
    }

    #[inline]
    pub fn release(&mut self, checkpoint: u32) {
        if checkpoint != NO_CHECKPOINT {
            self.free.push(checkpoint);
        }
    }

    pub(super) fn base(&self, index: usize) -> &Base<M::Event> {
        &self.bases[index]
    }

    pub fn base_checkpoint(&self, index: usize) -> u32 {
        self.bases.get(index).map_or(NO_CHECKPOINT, |base| base.checkpoint)
    }

    /// Takes over a committed event, and the checkpoint before it if it has one.
    #[inline]
    pub(super) fn retire(
        &mut self,
        first_slot: u32,
        entry: &mut HistoryEntry<M::Event>,
        returns: &mut Option<&mut Returns>,
    ) {
        if entry.checkpoint != NO_CHECKPOINT && entry.ends_interval && self.bases.is_empty() {
            self.free.push(entry.checkpoint);
        } else {
            self.retire_into_base((entry.header.to - first_slot) as usize, entry, returns);
        }
    }

    #[inline(never)]
    fn retire_into_base(
        &mut self,
        index: usize,
        entry: &mut HistoryEntry<M::Event>,
        returns: &mut Option<&mut Returns>,
    ) {
        let HistoryEntry { header, checkpoint, ends_interval, .. } = *entry;
        if index >= self.bases.len() {
            self.bases.resize_with(index + 1, || Base { checkpoint: NO_CHECKPOINT, events: Vec::new() });
        }
        if checkpoint != NO_CHECKPOINT || ends_interval {
            if std::mem::needs_drop::<M::Event>() && returns.is_some() {
                for Event { header, payload } in &mut self.bases[index].events {
                    drop_payload(header.sender, payload, returns);
                }
            }
            self.bases[index].events.clear();
            let old = std::mem::replace(&mut self.bases[index].checkpoint, checkpoint);
            self.release(old);
        }
        if ends_interval {
            let needless = std::mem::replace(&mut self.bases[index].checkpoint, NO_CHECKPOINT);
            self.release(needless);
        } else {
            self.bases[index].events.push(Event { header, payload: entry.payload.take() });
        }
    }

    /// Frees the bases. Each LP's next event must take a checkpoint, and none may be stale or have history.
    pub fn give_up_bases(&mut self) {
        std::mem::take(&mut self.bases).into_iter().for_each(|base| self.release(base.checkpoint));
    }

    /// Empties the buffers that have gone unused since the last call.
    pub fn drop_idle(&mut self) {
        let idle = std::mem::replace(&mut self.idle, self.free.len());
        for &checkpoint in self.free.iter().take(idle).skip(std::mem::replace(&mut self.emptied, idle)) {
            discard(self.slots[checkpoint as usize].take());
        }
    }

    /// Frees the heap that unused buffers hold.
    pub fn shrink(&mut self) {
        for &checkpoint in &self.free {
            discard(self.slots[checkpoint as usize].take());
        }
        while self.slots.pop_if(|slot| slot.is_none()).is_some() {}
        let len = self.slots.len();
        self.free.retain(|&checkpoint| (checkpoint as usize) < len);
        (self.idle, self.emptied) = (0, 0);
        self.slots.shrink_to_fit();
        self.free.shrink_to_fit();
        self.resumptions.shrink_to_fit();
    }
}

impl<M: Model> Drop for Checkpoints<M> {
    fn drop(&mut self) {
        self.slots.drain(..).for_each(discard);
    }
}
