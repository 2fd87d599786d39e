//! The LP state: the model's state, the generator, the send count and the timers.

use crate::basics::error::Fault;
use crate::basics::event::Header;
use crate::engine::memory::copy_bytes;
use crate::model::timers::{Stamp, Timers};
use crate::model::{Context, Cursor, Model};
use crate::preempt::{catch_silently, discard, succeeds};

/// All that a handler changes in its LP, and so all that a checkpoint holds.
pub(crate) struct LpState<M: Model> {
    pub state: M::State,
    pub cursor: Cursor,
    /// Only the engine touches the timers, between handlers, so they are intact when the state is torn.
    pub timers: Timers,
}

// A derived `clone_from` would not pass the buffers of the state on for reuse.
impl<M: Model> Clone for LpState<M> {
    #[inline]
    fn clone(&self) -> Self {
        Self { state: self.state.clone(), cursor: self.cursor.clone(), timers: self.timers.clone() }
    }

    #[inline(always)]
    fn clone_from(&mut self, source: &Self) {
        self.state.clone_from(&source.state);
        self.cursor = source.cursor.clone();
        self.timers.clone_from(&source.timers);
    }
}

impl<M: Model> LpState<M> {
    /// Completes the `state` that `init` has just returned with what it left in `cx`.
    pub fn init(state: M::State, cx: &mut Context<M>) -> Self {
        let mut lp_state = Self { state, cursor: cx.cursor.clone(), timers: Timers::default() };
        lp_state.update(cx);
        lp_state
    }

    /// Moves the state to memory allocated by this thread, with no spare capacity.
    pub fn replace_by_clone(&mut self) {
        if let Ok(clone) = self.try_clone() {
            discard(std::mem::replace(self, clone));
        }
    }

    /// Fails if the state's `Clone` panics.
    pub fn try_clone(&self) -> Result<Self, Fault> {
        catch_silently(|| self.clone())
    }

    /// Becomes a copy of `source`, in its own buffers if it can.
    pub fn try_clone_from(&mut self, source: &Self) -> Result<(), Fault> {
        if !succeeds(|| self.clone_from(source)) {
            discard(std::mem::replace(self, source.try_clone()?));
        }
        Ok(())
    }

    /// The bytes that a copy of the state and its timers takes.
    pub fn copy_bytes(&self) -> u64 {
        copy_bytes(&self.state) + copy_bytes(&self.timers) - size_of::<Timers>() as u64
    }

    /// Whether this event reaches the handler, and is not that of a timer which has been cancelled or restarted.
    #[inline(always)]
    pub fn admit(&mut self, header: &Header) -> bool {
        header.timer == 0 || self.timers.expire(Stamp::of(header))
    }

    /// Whether this pending timer event is stale in this state, and so in all that follow from it.
    #[inline(always)]
    pub fn is_stale(&self, header: &Header) -> bool {
        let stamp = Stamp::of(header);
        stamp.is_among(self.cursor.sent) && !self.timers.has(stamp)
    }

    /// Copies the generator, send count and timer changes from `cx`.
    #[inline(always)]
    pub fn update(&mut self, cx: &mut Context<M>) {
        self.cursor = cx.cursor.word_by_word();
        if !cx.timer_changes.is_empty() {
            cx.timer_changes.iter().for_each(|&change| self.timers.apply(change));
            cx.timer_changes.clear();
        }
    }
}
