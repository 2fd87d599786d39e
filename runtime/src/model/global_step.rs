//! What a model may do in a global step.

use std::fmt::Display;

use serde::Serialize;

use super::rows::{fields_of, pack_line, pack_row};
use super::states::States;
use super::{Model, Rules};
use crate::basics::error::{Error, Fault};
use crate::basics::event::{Event, Header};
use crate::preempt::catch_silently;

/// How [`Model::global_step`] acts on the simulation.
pub struct GlobalStep<'a, M: Model> {
    pub(super) model: &'a M,
    now: f64,
    rules: Rules,
    is_own: &'a dyn Fn(u32) -> bool,
    /// The sends so far, those to other processes too.
    sent: u64,
    fault: Option<Fault>,
    effects: StepEffects<M::Event>,
}

/// What a global step has done. Every process takes the same step, and keeps the events of its own LPs.
pub(crate) struct StepEffects<E> {
    pub sends: Vec<Event<E>>,
    pub output: Vec<String>,
    pub stop: bool,
}

impl<'a, M: Model> GlobalStep<'a, M> {
    pub(crate) fn take(
        model: &'a M,
        states: &States<M::State>,
        rules: Rules,
        is_own: &'a dyn Fn(u32) -> bool,
    ) -> Result<StepEffects<M::Event>, Error> {
        let effects = StepEffects { sends: Vec::new(), output: Vec::new(), stop: false };
        let mut step = Self { model, now: states.time, rules, is_own, sent: 0, fault: None, effects };
        let panic = catch_silently(|| M::global_step(model, states, &mut step)).err();
        match step.fault.or(panic) {
            Some(fault) => Err(Error::System(format!("the global step at time {}: {fault}", step.now))),
            None => Ok(step.effects),
        }
    }

    /// The time of the step.
    pub fn now(&self) -> f64 {
        self.now
    }

    /// Gives the LP `to` an event at this time. The step's events run in the order of its calls, before all others.
    pub fn send(&mut self, to: usize, event: M::Event) {
        self.send_with(to, || event);
    }

    /// [Sends](Self::send) `event` to every LP. An `Arc` spares copying a large value.
    pub fn publish(&mut self, event: M::Event) {
        (0..self.rules.lps).for_each(|to| self.send_with(to, || event.clone()));
    }

    fn send_with(&mut self, to: usize, event: impl FnOnce() -> M::Event) {
        self.sent += 1;
        if to >= self.rules.lps {
            self.fault.get_or_insert(Fault::BadDestination(to));
        } else if (self.is_own)(to as u32) {
            let header = Header::of_global_step(self.now, self.sent, to as u32);
            self.effects.sends.push(Event { header, payload: event() });
        }
    }

    /// Ends the run at this time, before any of its events.
    pub fn stop(&mut self) {
        self.effects.stop = true;
    }

    /// As [`Context::emit`](super::Context::emit). The line counts as one of LP 0.
    pub fn emit(&mut self, line: impl Display) {
        self.effects.output.push(pack_line(line.to_string()));
    }

    /// As [`Context::row`](super::Context::row). The row counts as one of LP 0.
    pub fn row(&mut self, table: &str, row: impl Serialize) {
        match self.rules.wants_table(table).then(|| pack_row(table, fields_of(&row))) {
            Some(Ok(text)) => self.effects.output.push(text),
            Some(Err(cause)) => _ = self.fault.get_or_insert(Fault::BadRecord(cause)),
            None => {}
        }
    }
}
