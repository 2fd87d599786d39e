//! One worker's LPs and their pending events, at rest.

use std::any::Any;

use crate::basics::error::Fault;
use crate::basics::event::{Event, Header, Key};
use crate::engine::queue::Queue;
use crate::engine::running::LpState;
use crate::machine::containers::{give_room_back, growth};
use crate::machine::hints::advise_huge_pages;
use crate::model::Model;
use crate::policy::partition::LpMap;
use crate::preempt::{catch_silently, discard};

/// Headers name their receivers by LP number.
pub(crate) struct Shard<M: Model> {
    /// In the order of the LPs' numbers.
    pub lp_states: Vec<LpState<M>>,
    pub queue: Queue<M::Event>,
    /// Pending events that are not in the queue yet. After `init`, a rank's first shard also has here the
    /// events that its LPs sent to other ranks; the next epoch forwards them.
    pub unqueued: Vec<Event<M::Event>>,
}

/// A [`Shard`] with its types erased. All the shards of a run are of one model.
pub(crate) trait AnyShard: Any + Send {
    /// An empty shard, with room for so many states and events.
    fn new_empty(&self, lps: usize, events: usize) -> Box<dyn AnyShard>;

    fn pending(&self) -> usize;

    fn for_each_header(&self, visit: &mut dyn FnMut(&Header));

    fn has_event_before(&mut self, limit: &Key) -> bool;

    /// The earliest queued event, which may be a stale one of a timer.
    fn first_queued(&mut self) -> Option<(&Header, &dyn Any)>;

    fn state(&self, index: usize) -> &dyn Any;

    /// Whether an event or a timer is still to come.
    fn has_future(&self) -> bool;

    /// Queues the unqueued events of `worker`. `rate` is how many fall in a unit of time, if that is known.
    fn queue_events(&mut self, map: &LpMap, worker: usize, rate: Option<f64>);

    /// Gives back the spare memory of the queue and the states.
    fn pack(&mut self);

    /// Drops the queue's stale timer events, however few.
    fn sweep_timers(&mut self, map: &LpMap);

    fn drop_events(&mut self);

    /// Moves the pending events to `shards`, each to the one that `place` gives for its receiver.
    fn move_events(&mut self, shards: &mut [Box<dyn AnyShard>], place: &dyn Fn(u32) -> usize);

    /// Moves the last `count` states to the end of `shard`, last first.
    fn move_states(&mut self, count: usize, shard: &mut dyn AnyShard);

    fn reverse_states(&mut self);

    /// Becomes a copy of `source`, in the buffers of an earlier copy. With `swaps`, the source gets the new
    /// states. Fails if a `Clone` panics.
    fn copy_from(&mut self, source: &mut dyn AnyShard, swaps: bool) -> Result<(), Fault>;

    /// Copies the state at `index` to learn its size.
    fn copy_bytes(&self, index: usize) -> u64;

    /// Clones the state at `index`, and has `measure` save it into that buffer as often as it likes.
    fn with_save(&self, index: usize, measure: &mut dyn FnMut(&mut dyn FnMut()));
}

impl<M: Model> Shard<M> {
    pub fn with_room(lps: usize) -> Self {
        let lp_states = Vec::with_capacity(lps);
        advise_huge_pages(&lp_states);
        Self { lp_states, queue: Queue::new(), unqueued: Vec::new() }
    }

    pub fn of(shard: &mut dyn AnyShard) -> &mut Self {
        (shard as &mut dyn Any).downcast_mut().expect("a shard of this model")
    }

    /// Leaves `shard` empty.
    pub fn take(shard: &mut dyn AnyShard) -> Self {
        std::mem::replace(Self::of(shard), Self::with_room(0))
    }

    /// Grows by a small share at a time, since the memory limit counts spare room.
    #[inline]
    pub fn add_event(&mut self, event: Event<M::Event>) {
        if self.unqueued.len() == self.unqueued.capacity() {
            self.unqueued.reserve_exact(growth(self.unqueued.len()));
        }
        self.unqueued.push(event);
    }

    /// Adds an event for one of its own LPs, in a way that does not make the next epoch lay the queue out anew.
    pub fn add_own_event(&mut self, mut event: Event<M::Event>, map: &LpMap) {
        event.header.attempt = map.index(event.header.to) as u32;
        if self.unqueued.is_empty() { self.queue.push(event) } else { self.add_event(event) }
    }

    #[inline(never)]
    pub fn take_events(&mut self) -> Vec<Event<M::Event>> {
        let mut queued = std::mem::replace(&mut self.queue, Queue::new()).into_events();
        if queued.is_empty() {
            return std::mem::take(&mut self.unqueued);
        }
        queued.append(&mut std::mem::take(&mut self.unqueued));
        queued
    }

    pub fn for_each_event(&self, visit: &mut dyn FnMut(&Event<M::Event>)) {
        self.unqueued.iter().for_each(&mut *visit);
        self.queue.for_each(visit);
    }

    /// Takes out the unqueued events that are not for `worker`.
    #[inline(never)]
    pub fn take_remote_events(&mut self, map: &LpMap, worker: usize) -> Vec<Event<M::Event>> {
        self.unqueued.extract_if(.., |event| map.worker(event.header.to) != worker).collect()
    }
}

impl<M: Model> AnyShard for Shard<M> {
    fn new_empty(&self, lps: usize, events: usize) -> Box<dyn AnyShard> {
        let mut shard = Self::with_room(lps);
        shard.unqueued.reserve_exact(events);
        Box::new(shard)
    }

    fn pending(&self) -> usize {
        self.queue.len() + self.unqueued.len()
    }

    fn for_each_header(&self, visit: &mut dyn FnMut(&Header)) {
        self.for_each_event(&mut |event| visit(&event.header));
    }

    fn has_event_before(&mut self, limit: &Key) -> bool {
        self.queue.first().is_some_and(|first| first.is_before(limit))
            || self.unqueued.iter().any(|event| event.header.is_before(limit))
    }

    fn first_queued(&mut self) -> Option<(&Header, &dyn Any)> {
        self.queue.has_before(&Key::NEVER, |_| ());
        self.queue.peek_next().map(|(header, payload)| (header, payload as _))
    }

    fn state(&self, index: usize) -> &dyn Any {
        &self.lp_states[index].state
    }

    fn has_future(&self) -> bool {
        let mut has_future = self.lp_states.iter().any(|lp_state| !lp_state.timers.is_empty());
        self.for_each_header(&mut |header| has_future |= header.timer == 0);
        has_future
    }

    fn queue_events(&mut self, map: &LpMap, worker: usize, rate: Option<f64>) {
        let remote = self.take_remote_events(map, worker);
        if !self.unqueued.is_empty() {
            for Event { header, .. } in &mut self.unqueued {
                header.attempt = map.index(header.to) as u32;
            }
            self.queue = Queue::of(self.take_events(), rate);
        }
        self.unqueued = remote;
    }

    fn pack(&mut self) {
        self.queue.pack();
        self.lp_states.iter_mut().for_each(LpState::replace_by_clone);
    }

    fn sweep_timers(&mut self, map: &LpMap) {
        let lp_states = &self.lp_states;
        let is_stale =
            |header: &Header| header.timer != 0 && lp_states[map.index(header.to)].is_stale(header);
        if self.queue.count_stale(&mut |header| is_stale(header)) > 0 {
            self.queue.retain(&mut |header| !is_stale(header));
        }
    }

    fn drop_events(&mut self) {
        if std::mem::needs_drop::<M::Event>() {
            self.take_events().into_iter().for_each(discard);
        }
        self.queue = Queue::new();
        self.unqueued = Vec::new();
    }

    fn move_events(&mut self, shards: &mut [Box<dyn AnyShard>], place: &dyn Fn(u32) -> usize) {
        let mut events = self.take_events();
        if let [only] = shards
            && only.pending() == 0
        {
            return std::mem::swap(&mut Self::of(&mut **only).unqueued, &mut events);
        }
        while let Some(event) = events.pop() {
            Self::of(&mut *shards[place(event.header.to)]).add_event(event);
            give_room_back(&mut events);
        }
    }

    fn move_states(&mut self, count: usize, shard: &mut dyn AnyShard) {
        let moved = &mut Self::of(shard).lp_states;
        for _ in 0..count {
            moved.push(self.lp_states.pop().expect("the shard has the LPs that its map gives it"));
            give_room_back(&mut self.lp_states);
        }
    }

    fn reverse_states(&mut self) {
        self.lp_states.reverse();
    }

    fn copy_from(&mut self, source: &mut dyn AnyShard, swaps: bool) -> Result<(), Fault> {
        let source = Self::of(source);
        for (copy, lp_state) in self.lp_states.iter_mut().zip(&source.lp_states) {
            copy.try_clone_from(lp_state)?;
        }
        while let Some(event) = self.unqueued.pop() {
            discard(event);
        }
        self.unqueued.reserve_exact(source.pending());
        catch_silently(|| {
            self.lp_states.extend_from_slice(&source.lp_states[self.lp_states.len()..]);
            source.for_each_event(&mut |event| self.unqueued.push(event.clone()));
        })?;
        if swaps {
            std::mem::swap(&mut self.lp_states, &mut source.lp_states);
        }
        Ok(())
    }

    fn copy_bytes(&self, index: usize) -> u64 {
        self.lp_states[index].copy_bytes()
    }

    fn with_save(&self, index: usize, measure: &mut dyn FnMut(&mut dyn FnMut())) {
        let lp_state = &self.lp_states[index];
        if let Ok(mut buffer) = lp_state.try_clone() {
            measure(&mut || drop(std::hint::black_box(&mut buffer).try_clone_from(lp_state)));
            discard(buffer);
        }
    }
}

/// What a shard still has when it is dropped is a copy, or was never part of the run.
impl<M: Model> Drop for Shard<M> {
    fn drop(&mut self) {
        self.lp_states.drain(..).for_each(discard);
        self.drop_events();
    }
}
