//! Sends and timers.

use super::Context;
use crate::basics::error::Fault;
use crate::basics::event::{Event, Header, MAX_DEPTH, SEND_BITS, earliest_arrival, tie_order};
use crate::model::Model;
use crate::model::delay::Delay;
use crate::model::statistics::Observed;
use crate::model::timers::{Stamp, TimerChange, tag_of};
use crate::preempt::discard;

/// A chain that is too long gets this much further with true zeros, in case it also has a delay
/// that rounding loses. That is the likelier cause.
const EXTRA_DEPTH: u64 = 5040;

/// Rounding changes a delay by under 0.4% if it takes the time beyond this multiple. Shorter ones are looked at.
const WELL_RESOLVED: f64 = 1.0 + 128.0 * f64::EPSILON;
const NOTABLE_ROUNDING: f64 = 0.01;

impl<M: Model> Context<M> {
    /// Schedules `event` for the LP `to`, `delay` from now.
    ///
    /// A delay of 0 is allowed: the event then runs after this one. Events at one time run by their
    /// depth in such chains, then by [priority](Model::priority), then by how many sends their senders
    /// had made, then by sender.
    /// A negative or NaN delay, or an LP that does not exist, fails the run if this event commits.
    #[inline(always)]
    pub fn send(&mut self, to: usize, delay: f64, event: M::Event) {
        self.schedule(to, (self.now + delay, delay), None, event);
    }

    /// As [`send`](Self::send), with a delay that is drawn from this LP's generator, such as `Exponential(2.5)`.
    #[inline(always)]
    pub fn send_drawn(&mut self, to: usize, delay: impl Delay, event: M::Event) {
        let delay = self.drawn(delay);
        self.send(to, delay, event);
    }

    #[inline(always)]
    pub(crate) fn drawn(&mut self, delay: impl Delay) -> f64 {
        delay.draw(&mut self.cursor.random)
    }

    /// Schedules `event` for the LP `to` at exactly `time`, which a delay can miss by rounding.
    ///
    /// A time before now fails the run if this event commits.
    #[inline(always)]
    pub fn send_at(&mut self, to: usize, time: f64, event: M::Event) {
        let (delay, lookahead) = (time - self.now, self.rules.lookahead);
        if time >= self.now {
            let is_far = time >= self.now + lookahead;
            let delay = if is_far { delay.max(lookahead) } else { delay.min(lookahead.next_down()) };
            // Adding zero turns -0.0, whose bits would sort last, into 0.0.
            self.schedule(to, (time + 0.0, delay), None, event);
        } else {
            let guard = self.platform_guard();
            drop(event);
            self.fail(Fault::BadTime(time));
            guard.end();
        }
    }

    /// Starts this LP's timer `id`, which sends it `event` after `delay`. A timer that is running starts over.
    ///
    /// The ids are the model's to choose, and each LP has its own. This costs about as much as a send.
    #[inline(always)]
    pub fn set_timer(&mut self, id: u64, delay: f64, event: M::Event) {
        self.schedule(self.lp(), (self.now + delay, delay), Some(id), event);
    }

    /// Stops this LP's timer `id`, if it is running. Its event never arrives, and does not prolong the run.
    #[inline]
    pub fn cancel_timer(&mut self, id: u64) {
        let guard = self.platform_guard();
        self.timer_changes.push(TimerChange { id, stamp: None });
        guard.end();
    }

    #[inline(always)]
    fn schedule(&mut self, to: usize, (time, delay): (f64, f64), timer_id: Option<u64>, event: M::Event) {
        let priority = M::priority(&event);
        let guard = self.platform_guard();
        self.cursor.sent += 1;
        let tag = timer_id.map_or(0, tag_of);
        if let Some(id) = timer_id {
            self.timer_changes.push(TimerChange { id, stamp: Some(Stamp::new(tag, self.cursor.sent)) });
        }
        let has_room = self.sends.len() < self.sends.capacity();
        let is_plain = time > self.now * WELL_RESOLVED && time < self.rules.until && to < self.rules.lps;
        if is_plain && has_room && (delay >= self.rules.lookahead || to == self.lp()) {
            let event = self.address(to, (time, tag), (0, priority), event);
            self.sends.push(event);
        } else {
            self.schedule_unusual(to, (time, delay), (tag, priority), event);
        }
        guard.end();
    }

    #[inline(never)]
    fn schedule_unusual(
        &mut self,
        to: usize,
        (time, delay): (f64, f64),
        (tag, priority): (u32, i8),
        event: M::Event,
    ) {
        let Some(depth) = self.depth_if_allowed(to, time, delay) else { return };
        if (time - self.now - delay).abs() > NOTABLE_ROUNDING * delay {
            self.record("", None, Observed::RoundedDelay(delay));
        }
        if time < self.rules.until {
            let event = self.address(to, (time, tag), (depth, priority), event);
            self.sends.push(event);
        } else if tag == 0 {
            self.reached_end = true;
        } else {
            // A timer that is cancelled in time must not fail for its event's `Drop`.
            discard(event);
        }
    }

    #[inline(always)]
    fn address(
        &self,
        to: usize,
        (time, timer): (f64, u32),
        (depth, priority): (u64, i8),
        mut payload: M::Event,
    ) -> Event<M::Event> {
        if Self::ANYWHERE && std::mem::needs_drop::<M::Event>() && self.cpu.has_allocation_log() {
            // The event outlives the handler, so it must own nothing that a discard would free.
            payload = payload.clone();
        }
        let order = depth << SEND_BITS | tie_order(priority, self.cursor.sent);
        let header =
            Header { time: time.to_bits(), order, sender: self.lp, to: to as u32, attempt: 0, timer };
        Event { header, payload }
    }

    /// The zero-delay depth of a send, unless it fails the handler.
    fn depth_if_allowed(&mut self, to: usize, time: f64, delay: f64) -> Option<u64> {
        let depth = if time > self.now { 0 } else { (self.order >> SEND_BITS) + 1 };
        let bytes = (size_of_val(self.sends.as_slice()) + size_of_val(self.timer_changes.as_slice())) as u64;
        let is_init = self.order == 0;
        let lookahead = self.rules.lookahead;
        let is_near =
            delay < lookahead && (delay < lookahead / 2.0 || time < earliest_arrival(self.now, lookahead));
        let fault = if delay.is_nan() || delay < 0.0 {
            Fault::BadDelay(delay)
        } else if to >= self.rules.lps {
            Fault::BadDestination(to)
        } else if is_near && to != self.lp() && !is_init {
            Fault::BelowLookahead { to, delay, lookahead }
        } else if depth > MAX_DEPTH && delay > 0.0 {
            Fault::DelayLost(delay)
        } else if depth > MAX_DEPTH + EXTRA_DEPTH {
            Fault::ZeroDelayCycle
        } else if bytes > self.rules.memory_limit / 4 {
            Fault::TooManySends
        } else {
            return Some(depth);
        };
        self.fail(fault);
        None
    }
}
