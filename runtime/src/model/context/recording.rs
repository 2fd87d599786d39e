//! Lines, rows and statistics. None of them is part of a state, and each counts only if its event commits.

use std::fmt::Display;

use serde::Serialize;

use super::Context;
use crate::basics::error::Fault;
use crate::model::Model;
use crate::model::rows::{fields_of, pack_line, pack_row};
use crate::model::statistics::{By, GroupKey, Observation, Observed};

impl<M: Model> Context<M> {
    /// Emits a line of output. It appears once this event has committed, in event order.
    pub fn emit(&mut self, line: impl Display) {
        // Formatting is the model's own code and may be speculative nonsense, so it stays preemptible.
        self.pass_on(Ok(pack_line(line.to_string())));
    }

    /// Adds a row to `table`, with a column for each field of `row`, after the time, the LP and the seed.
    ///
    /// This does nothing unless the run has a [folder for tables](crate::Simulation::tables). A run's first row
    /// sets the table's columns. Later rows may leave some out, and give the rest in any order.
    pub fn row(&mut self, table: &str, row: impl Serialize) {
        if self.rules.wants_table(table) {
            self.pass_on(pack_row(table, fields_of(&row)));
        }
    }

    fn pass_on(&mut self, text: Result<String, String>) {
        let guard = self.platform_guard();
        match if self.cpu.has_allocation_log() { text.clone() } else { text } {
            Ok(text) => self.extras.get_or_insert_default().output.push(text),
            Err(cause) => self.fail(Fault::BadRecord(cause)),
        }
        guard.end();
    }

    /// Adds `amount` to the counter `name`, which all LPs share. See [`Statistics`](crate::Statistics).
    pub fn count(&mut self, name: &'static str, amount: u64) {
        self.observe(name, None, Observed::Count(amount));
    }

    /// Adds `value` to the sample `name`, for its mean and quantiles. See [`Tally`](crate::Tally).
    ///
    /// A value that is not finite fails the run if this event commits.
    pub fn tally(&mut self, name: &'static str, value: f64) {
        self.observe(name, None, Observed::Tally(value + 0.0));
    }

    /// Says that this LP's level `name`, such as the length of a queue, is `value` from now on.
    /// Until the first call it is 0. See [`Level`](crate::Level).
    ///
    /// A value that is not finite fails the run if this event commits.
    pub fn level(&mut self, name: &'static str, value: f64) {
        self.observe(name, None, Observed::Level(value + 0.0));
    }

    /// As [`count`](Self::count), and also for the `group` alone.
    pub fn count_by<'a>(&mut self, name: &'static str, group: impl Into<By<'a>>, amount: u64) {
        self.observe(name, Some(group.into()), Observed::Count(amount));
    }

    /// As [`tally`](Self::tally), and also for the `group` alone: [`By::Lp`], a whole number or a string.
    pub fn tally_by<'a>(&mut self, name: &'static str, group: impl Into<By<'a>>, value: f64) {
        self.observe(name, Some(group.into()), Observed::Tally(value + 0.0));
    }

    /// As [`level`](Self::level), and also for the `group` alone. An LP has a level of its own in each group.
    pub fn level_by<'a>(&mut self, name: &'static str, group: impl Into<By<'a>>, value: f64) {
        self.observe(name, Some(group.into()), Observed::Level(value + 0.0));
    }

    #[inline]
    pub(crate) fn observe(&mut self, name: &'static str, group: Option<By>, value: Observed) {
        let guard = self.platform_guard();
        match value {
            Observed::Tally(value) | Observed::Level(value) if !value.is_finite() => {
                self.fail(Fault::BadRecord(format!(
                    "gave {value} to the statistic {name:?}; it must be finite"
                )));
            }
            _ => self.record(name, group.map(|by| GroupKey::new(by, self.lp).into()), value),
        }
        guard.end();
    }

    /// The caller is in platform mode.
    pub(super) fn record(&mut self, name: &'static str, group: Option<Box<GroupKey>>, value: Observed) {
        let observation = Observation { name, group, lp: self.lp, time: self.now, value };
        match &mut self.accumulators {
            Some(accumulators) => accumulators.add(observation),
            None => self.observations.push(observation),
        }
    }
}
