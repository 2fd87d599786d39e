//! When a model's global steps are due.

use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::preempt::catch_silently;

/// How far the global steps have come. It is the same in every process.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StepClock {
    /// No step at or before this time is still to come.
    pub done_until: f64,
    /// The number of the first step that has not been asked for, and the time of the one before.
    number: u64,
    pub next: f64,
}

impl StepClock {
    pub const START: Self = Self::after(-1.0);

    /// It has yet to [seek](Self::seek) its next step.
    pub const fn after(done_until: f64) -> Self {
        Self { done_until, number: 0, next: -1.0 }
    }

    /// Moves on to the first step after `done_until`, whose time is infinite if there is none.
    pub fn seek(&mut self, time_of: &dyn Fn(u64) -> Option<f64>) -> Result<(), Error> {
        while self.next <= self.done_until {
            let Self { number, next: last, .. } = *self;
            let refuse = |cause: String| Error::System(format!("the time of global step {number}: {cause}"));
            let time = catch_silently(|| time_of(number)).map_err(|fault| refuse(fault.to_string()))?;
            self.next = time.unwrap_or(f64::INFINITY) + 0.0;
            if !(self.next >= 0.0 && self.next > last) {
                let rule =
                    if number == 0 { "0 or more".into() } else { format!("later than the last, {last}") };
                return Err(refuse(format!("it is {}, and must be {rule}", self.next)));
            }
            self.number += 1;
        }
        Ok(())
    }

    /// No event at or after this runs before the next step, or at all.
    pub fn horizon(&self, until: f64) -> Key {
        Key::before(self.next.min(until))
    }
}
