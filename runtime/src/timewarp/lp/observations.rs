//! Holds the observations of speculative events until they commit to the accumulators.

use std::collections::VecDeque;

use crate::model::statistics::{Accumulators, Observation, Scope};

pub(super) struct Observations {
    /// Each with its event's index in the history, and so sorted. `None` once undone.
    waiting: VecDeque<(u64, Option<Observation>)>,
    pub accumulators: Accumulators,
}

impl Observations {
    pub fn new(scope: &Scope) -> Self {
        Self { waiting: VecDeque::new(), accumulators: Accumulators::new(scope) }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.waiting.len() * size_of::<(u64, Option<Observation>)>()
    }

    pub fn add(&mut self, place: u64, observations: &mut Vec<Observation>) {
        self.waiting.extend(observations.drain(..).map(|observation| (place, Some(observation))));
    }

    pub fn undo(&mut self, place: u64) {
        if self.waiting.back().is_some_and(|(last, _)| *last >= place) {
            let first = self.waiting.partition_point(|(other, _)| *other < place);
            let undone = self.waiting.range_mut(first..).take_while(|(other, _)| *other == place);
            undone.for_each(|(_, observation)| *observation = None);
        }
    }

    fn pop_before(&mut self, place: u64) -> Option<Option<Observation>> {
        self.waiting.front().filter(|(first, _)| *first < place)?;
        self.waiting.pop_front().map(|(_, observation)| observation)
    }

    /// Accumulates the observations of the events before `place`, which have committed or been undone.
    pub fn commit(&mut self, place: u64) {
        while let Some(observation) = self.pop_before(place) {
            observation.into_iter().for_each(|observation| self.accumulators.add(observation));
        }
    }

    /// Moves the observations of the events before `place` to the last event, at `new_place`.
    pub fn move_to_end(&mut self, place: u64, new_place: u64) {
        while let Some(observation) = self.pop_before(place) {
            self.waiting.extend(observation.map(|observation| (new_place, Some(observation))));
        }
    }

    pub fn shrink(&mut self) {
        self.waiting.shrink_to(2 * self.waiting.len());
    }
}
