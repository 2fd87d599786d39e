//! The pending events of one worker: a calendar queue that tunes itself.
//!
//! Time is cut into buckets of about √n events. An event is appended to its bucket unsorted, and
//! a bucket is sorted when its turn comes, in linear time unless it is full of ties. Events that
//! fall before the next unopened bucket, unless due soon, or beyond the last, go to binary heaps. So a bad bucket
//! width costs at worst O(log n) an event, until the next tuning corrects it.

#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use crate::basics::event::{Event, Header, Key};
use crate::machine::containers::{Ring, give_room_back, growth, take_last};
use crate::preempt::discard;

/// Up to this many events, a heap alone is faster.
const HEAP_ONLY: usize = 24;

/// How many events ahead to prefetch.
const PREFETCH_DISTANCE: usize = 8;

/// Stale timer events are swept out if they make up one part in this many.
const STALE_PARTS: usize = 4;

/// Orders a max-heap earliest first.
struct Earliest<E>(Event<E>);

impl<E> Ord for Earliest<E> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.header.key().cmp(&self.0.header.key())
    }
}

impl<E> PartialOrd for Earliest<E> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<E> PartialEq for Earliest<E> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<E> Eq for Earliest<E> {}

pub(crate) struct Queue<E> {
    /// What is left of the open bucket, and events that have since come near its front, latest first.
    run: Vec<Event<E>>,
    /// The other events that arrived for the open bucket or an earlier one.
    near: BinaryHeap<Earliest<E>>,
    /// New events, not yet filed. Filing one is a long chain of dependent steps, and the CPU
    /// overlaps the chains of a whole batch.
    staged: Vec<Event<E>>,
    /// No event in `staged` or `near` is earlier than this.
    bypass_time: u64,
    ring: Ring<Event<E>>,
    far: BinaryHeap<Earliest<E>>,
    /// The index of the open bucket.
    cursor: i64,
    origin: f64,
    /// Buckets in a unit of time. At 0, everything is in `near`.
    scale: f64,
    /// Steps left until the next tuning: at least one for each event, which amortises the tuning.
    credit: isize,
    /// The time at the last tuning, and the events taken since.
    tuned_at: f64,
    taken: usize,
    horizon: u64,
    /// The least length since stale timer events were last looked for.
    swept_len: usize,
}

impl<E> Queue<E> {
    const MOST_STAGED: usize = 1 + 4096 / size_of::<Event<E>>();

    /// Stale timer events are looked for once the queue has doubled, and grown by so many more for each LP and in all.
    /// An event that owns heap may be of any size.
    const SWEEP_GROWTH_EACH: usize = if std::mem::needs_drop::<E>() { 0 } else { 2 };
    const LEAST_SWEEP_GROWTH: usize = if std::mem::needs_drop::<E>() { 32 } else { 8 * Self::MOST_STAGED };

    pub fn new() -> Self {
        Self {
            run: Vec::new(),
            near: BinaryHeap::new(),
            staged: Vec::with_capacity(Self::MOST_STAGED),
            bypass_time: u64::MAX,
            ring: Ring::new(),
            far: BinaryHeap::new(),
            cursor: 0,
            origin: 0.0,
            scale: 0.0,
            credit: 0,
            tuned_at: f64::INFINITY,
            taken: 0,
            horizon: 0,
            swept_len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.run.len() + self.staged.len() + self.near.len() + self.ring.len() + self.far.len()
    }

    /// The latest time that was ever filed.
    pub fn horizon(&self) -> f64 {
        f64::from_bits(self.horizon)
    }

    #[inline]
    fn index(&self, time: u64) -> i64 {
        bucket_index(time, self.origin, self.scale)
    }

    #[inline(always)]
    pub fn push(&mut self, event: Event<E>) {
        // An event with no delay, or one that was undone, is often the earliest.
        if self.run.last().is_some_and(|next| event.header.time < next.header.time) {
            return self.run.push(event);
        } else if self.staged.len() == self.staged.capacity() {
            self.file_staged();
        }
        self.bypass_time = self.bypass_time.min(event.header.time);
        self.staged.push(event);
    }

    #[inline(never)]
    fn file_staged(&mut self) {
        let (origin, scale, mut horizon) = (self.origin, self.scale, self.horizon);
        let (cursor, buckets) = (self.cursor, self.ring.buckets());
        self.ring.take_from(&mut self.staged, |event| {
            horizon = horizon.max(event.header.time);
            Some(bucket_index(event.header.time, origin, scale))
                .filter(|&index| is_in_ring(index, cursor, buckets))
        });
        self.horizon = horizon;
        while let Some(event) = self.staged.pop() {
            // Mail with no delay is due among the next few events. In `run` it is prefetched for, and needs no heap.
            match self.run.get(self.run.len().saturating_sub(Self::MOST_STAGED)) {
                Some(later) if event.header.time < later.header.time => {
                    let key = event.header.key();
                    let earlier =
                        self.run.iter().rev().take_while(|next| next.header.is_before(&key)).count();
                    self.run.insert(self.run.len() - earlier, event);
                }
                _ => self.push_outside(self.index(event.header.time), event),
            }
        }
    }

    #[inline(always)]
    fn file(&mut self, event: Event<E>) {
        self.horizon = self.horizon.max(event.header.time);
        let index = self.index(event.header.time);
        if is_in_ring(index, self.cursor, self.ring.buckets()) {
            self.ring.push(index, event);
        } else {
            self.push_outside(index, event);
        }
    }

    #[inline(never)]
    fn push_outside(&mut self, index: i64, event: Event<E>) {
        let heap = if index <= self.cursor { &mut self.near } else { &mut self.far };
        if heap.len() == heap.capacity() {
            heap.reserve_exact(growth(heap.len()));
        }
        heap.push(Earliest(event));
    }

    /// Takes the earliest event, if it is before `limit`.
    #[inline(always)]
    pub fn pop_before(&mut self, limit: &Key, fetch: impl Fn(&Header)) -> Option<Event<E>> {
        if self.has_before(limit, fetch) { self.run.pop() } else { None }
    }

    /// Whether there is an event before `limit`. If so, [`next`](Self::next) shows the earliest.
    ///
    /// Here and above, `fetch` sees most events shortly before they run, so that it can prefetch for them.
    #[inline(always)]
    pub fn has_before(&mut self, limit: &Key, fetch: impl Fn(&Header)) -> bool {
        if self.run.last().is_none_or(|next| next.header.time >= self.bypass_time.min(limit.time)) {
            let opens_bucket = self.run.is_empty();
            if !self.move_first_to_run(limit) {
                return false;
            } else if opens_bucket {
                self.run.iter().rev().take(PREFETCH_DISTANCE - 1).for_each(|event| fetch(&event.header));
            }
        }
        self.fetch_ahead(fetch);
        true
    }

    #[inline(always)]
    fn fetch_ahead(&self, fetch: impl Fn(&Header)) {
        if let Some(upcoming) = self.run.get(self.run.len().wrapping_sub(PREFETCH_DISTANCE)) {
            fetch(&upcoming.header);
        }
    }

    /// The earliest event, in place. Moving it out would cost a copy, which stalls on an enum payload.
    #[inline(always)]
    pub fn next(&self) -> &Event<E> {
        &self.run[self.run.len() - 1]
    }

    /// The event that `next` returned, until it is dropped.
    pub fn peek_next(&self) -> Option<(&Header, &E)> {
        self.run.last().map(|event| (&event.header, &event.payload))
    }

    /// Drops the event that `next` returned. Nothing may have been pushed since.
    #[inline(always)]
    pub fn drop_next(&mut self) {
        self.run.truncate(self.run.len() - 1);
    }

    /// As `drop_next`, but returns the event.
    #[inline(always)]
    pub fn take_next(&mut self) -> Event<E> {
        take_last(&mut self.run)
    }

    /// Puts the earliest event last in `run`, if it is before `limit`.
    #[inline(never)]
    fn move_first_to_run(&mut self, limit: &Key) -> bool {
        let Some(&first) = self.first().filter(|first| first.is_before(limit)) else { return false };
        if self.run.last().is_none_or(|next| next.header != first) {
            let event = self.pop_first();
            self.run.extend(event);
        }
        true
    }

    /// Takes the very event that `first` has just returned. Asking again might tune the queue,
    /// and so put another event with the same key first.
    pub fn pop_first(&mut self) -> Option<Event<E>> {
        let first = *self.front()?;
        if self.run.last().is_some_and(|next| next.header == first) {
            self.run.pop()
        } else {
            self.credit -= 1;
            self.taken += 1;
            let event = self.near.pop().map(|near| near.0);
            self.reset_bypass();
            event
        }
    }

    /// Recomputes `bypass_time`. `staged` must be empty.
    fn reset_bypass(&mut self) {
        self.bypass_time = self.near.peek().map_or(u64::MAX, |near| near.0.header.time);
    }

    /// The earliest event.
    pub fn first(&mut self) -> Option<&Header> {
        if !self.staged.is_empty() {
            self.file_staged();
        }
        if self.credit <= 0 {
            self.tune();
        }
        if self.run.is_empty() && self.near.is_empty() {
            self.open_next_bucket();
        }
        self.reset_bypass();
        self.front()
    }

    #[inline]
    fn front(&self) -> Option<&Header> {
        match (self.run.last(), self.near.peek()) {
            (Some(next), Some(near)) if near.0.header.is_before(&next.header.key()) => Some(&near.0.header),
            (Some(next), _) => Some(&next.header),
            (None, near) => near.map(|near| &near.0.header),
        }
    }

    fn open_next_bucket(&mut self) {
        let first_far = self.far.peek().map(|far| self.index(far.0.header.time));
        if self.ring.len() == 0 {
            let Some(index) = first_far else { return };
            self.cursor = index;
        } else {
            while {
                self.cursor += 1;
                self.credit -= 1;
                self.ring.is_vacant(self.cursor) && Some(self.cursor) != first_far
            } {}
        }
        while self.far.peek().is_some_and(|far| self.index(far.0.header.time) <= self.cursor) {
            if let Some(far) = self.far.pop() {
                self.ring.push(self.cursor, far.0);
            }
        }
        let (origin, scale, start) = (self.origin, self.scale, self.cursor as f64);
        let largest_cell = self.ring.open(self.cursor, &mut self.run, |event| {
            (f64::from_bits(event.header.time) - origin) * scale - start
        });
        if largest_cell > 12 {
            self.run.sort_unstable_by_key(|event| std::cmp::Reverse(event.header.key()));
        } else {
            finish_sort(&mut self.run);
        }
        self.credit -= self.run.len() as isize;
        self.taken += self.run.len();
    }

    /// Rebuilds the calendar if its bucket width or its length no longer suits the events.
    #[cold]
    fn tune(&mut self) {
        if self.run.is_empty() && self.near.is_empty() {
            self.open_next_bucket();
        }
        let len = self.len();
        let Some(now) = self.front().map(|first| f64::from_bits(first.time)) else { return };
        let taken = self.taken.saturating_sub(self.run.len());
        let rate = taken as f64 / (now - self.tuned_at);
        let rate = (rate > 0.0 && rate.is_finite()).then_some(rate);
        let suits = |wanted: f64, actual: f64| (0.4..=2.5).contains(&(wanted / actual));
        let is_tuned = if self.scale == 0.0 {
            len <= 2 * HEAP_ONLY
        } else {
            // After a long rollback the open bucket lies far ahead, and everything goes to `near`.
            let is_left_behind = self.near.len() > len / 4 && self.index(now.to_bits()) < self.cursor - 1;
            len > HEAP_ONLY
                && !is_left_behind
                && rate.is_none_or(|rate| suits(rate / bucket_events(len), self.scale))
                && suits(bucket_count(len) as f64, self.ring.buckets() as f64)
        };
        if !is_tuned {
            self.rebuild(now, rate, &mut |_| true);
        }
        (self.credit, self.tuned_at, self.taken) = (2 * len.max(256) as isize, now, self.run.len());
    }

    /// Drops the events that `keep` rejects, and gives unused memory back.
    #[inline(never)]
    pub fn retain(&mut self, keep: &mut dyn FnMut(&Header) -> bool) {
        let now = self.first().map_or(0.0, |first| f64::from_bits(first.time));
        let rate = (self.scale > 0.0).then(|| self.scale * bucket_events(self.len()));
        self.rebuild(now, rate, keep);
        self.swept_len = self.len();
        self.reset_bypass();
    }

    /// Drops the timer events that are stale, if the queue has grown enough to repay looking for them.
    #[inline]
    pub fn sweep_timers(&mut self, lps: usize, is_stale: &mut dyn FnMut(&Header) -> bool) {
        if self.is_due_a_sweep(lps) && self.has_many(is_stale) {
            self.retain(&mut |header| header.timer == 0 || !is_stale(header));
        }
    }

    #[inline]
    pub fn is_due_a_sweep(&mut self, lps: usize) -> bool {
        let len = self.len();
        let is_due = len > 2 * self.swept_len + Self::SWEEP_GROWTH_EACH * lps + Self::LEAST_SWEEP_GROWTH;
        self.swept_len = if is_due { len } else { len.min(self.swept_len) };
        is_due
    }

    /// Whether enough timer events are stale to repay a sweep.
    pub fn has_many(&self, is_stale: &mut dyn FnMut(&Header) -> bool) -> bool {
        self.count_stale(is_stale) * STALE_PARTS > self.len()
    }

    #[inline(never)]
    pub fn count_stale(&self, is_stale: &mut dyn FnMut(&Header) -> bool) -> usize {
        let mut stale = 0;
        self.for_each(|Event { header, .. }| stale += usize::from(header.timer != 0 && is_stale(header)));
        stale
    }

    /// Keeps the events in one heap until the next tuning. A calendar that is too fine for them has
    /// a mostly empty chunk for each bucket, which can take more memory than they do.
    pub fn pack(&mut self) {
        let mut events = self.take_events(1);
        // Without the usual room, a run that is growing past its limit would pack after each event.
        events.shrink_to_fit();
        events.reserve_exact(growth(events.len()));
        self.horizon = events.iter().map(|event| event.header.time).fold(self.horizon, u64::max);
        (self.credit, self.tuned_at, self.taken) = (2 * events.len().max(256) as isize, f64::INFINITY, 0);
        (self.origin, self.scale, self.cursor) = (0.0, 0.0, 0);
        self.near = events.into_iter().map(Earliest).collect();
        self.reset_bypass();
    }

    /// Empties the queue, in no order, and gives the calendar `buckets` buckets.
    fn take_events(&mut self, buckets: usize) -> Vec<Event<E>> {
        let mut events: Vec<Event<E>> =
            std::mem::take(&mut self.near).into_vec().into_iter().map(|near| near.0).collect();
        events.append(&mut self.staged);
        events.extend(std::mem::take(&mut self.run));
        events.extend(std::mem::take(&mut self.far).into_iter().map(|far| far.0));
        self.ring.reset(buckets, &mut events);
        events
    }

    pub fn into_events(mut self) -> Vec<Event<E>> {
        self.take_events(1)
    }

    /// Visits every event, in no order.
    pub fn for_each(&self, mut visit: impl FnMut(&Event<E>)) {
        let heaps = self.near.iter().chain(&self.far).map(|earliest| &earliest.0);
        heaps.chain(&self.run).chain(&self.staged).for_each(&mut visit);
        self.ring.for_each(visit);
    }

    /// A queue of `events`, tuned for `rate` of them to leave in a unit of time if that is known.
    pub fn of(events: Vec<Event<E>>, rate: Option<f64>) -> Self {
        let mut queue = Self::new();
        if let Some(earliest) = events.iter().map(|event| event.header.time).min() {
            queue.ring.reset(bucket_count(events.len()), &mut Vec::new());
            queue.lay_out(events, f64::from_bits(earliest), rate);
            queue.reset_bypass();
        }
        queue
    }

    fn rebuild(&mut self, now: f64, rate: Option<f64>, keep: &mut dyn FnMut(&Header) -> bool) {
        let mut events = self.take_events(bucket_count(self.len()));
        events.extract_if(.., |event| !keep(&event.header)).for_each(discard);
        self.lay_out(events, now, rate);
    }

    /// Fills the empty queue.
    fn lay_out(&mut self, mut events: Vec<Event<E>>, now: f64, rate: Option<f64>) {
        let scale = rate.unwrap_or_else(|| density(&events, now)) / bucket_events(events.len());
        self.scale = if events.len() > HEAP_ONLY && scale.is_finite() { scale } else { 0.0 };
        // The earliest event falls in bucket 1, the first unopened one, if rounding allows.
        self.origin = if self.scale > 0.0 { now - 1.0 / self.scale } else { now };
        if !self.origin.is_finite() {
            (self.origin, self.scale) = (now, 0.0);
        }
        self.cursor = 0;
        let fits = |event: &&Event<E>| is_in_ring(self.index(event.header.time), 0, self.ring.buckets());
        self.ring.reserve(events.iter().filter(fits).count());
        while let Some(event) = events.pop() {
            self.file(event);
            give_room_back(&mut events);
        }
    }
}

/// Never decreases with `time`, whatever the rounding, which is all that the order relies on.
#[inline(always)]
fn bucket_index(time: u64, origin: f64, scale: f64) -> i64 {
    ((f64::from_bits(time) - origin) * scale) as i64
}

#[inline(always)]
fn is_in_ring(index: i64, cursor: i64, buckets: usize) -> bool {
    index > cursor && ((index - cursor) as usize) < buckets
}

fn bucket_events(len: usize) -> f64 {
    (1.5 * (len as f64).sqrt()).clamp(4.0, 1024.0)
}

/// Enough buckets to span a dozen mean delays.
fn bucket_count(len: usize) -> usize {
    ((12.0 * len as f64 / bucket_events(len)) as usize).next_power_of_two()
}

/// Events in a unit of time near `now`, from a sample.
fn density<E>(events: &[Event<E>], now: f64) -> f64 {
    let mut times: Vec<u64> =
        events.iter().step_by(events.len() / 512 + 1).map(|event| event.header.time).collect();
    times.sort_unstable();
    let later = times.partition_point(|&time| time <= now.to_bits()).max(times.len() / 4);
    let share = (later + 1) as f64 / times.len() as f64;
    times.get(later).map_or(0.0, |&time| share * events.len() as f64 / (f64::from_bits(time) - now))
}

/// An insertion sort, latest first, for events that are nearly in place.
#[inline]
fn finish_sort<E>(run: &mut [Event<E>]) {
    for next in 1..run.len() {
        let mut place = next;
        while place > 0 && run[place - 1].header.is_before(&run[place].header.key()) {
            run.swap(place - 1, place);
            place -= 1;
        }
    }
}
