//! Taking a global step at a cut.

use std::any::Any;
use std::sync::Arc;

use super::cut::Cut;
use super::observer::Observer;
use super::plan::Plan;
use super::shard::{AnyShard, Shard};
use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::comm::Communicator;
use crate::model::global_step::{GlobalStep, StepEffects};
use crate::model::outcome::Output;
use crate::model::states::{OwnStates, Peers, States};
use crate::model::{Model, Rules};

/// A model's global steps, with its types erased.
pub(crate) trait GlobalSteps {
    fn step_time(&self, number: u64) -> Option<f64>;

    /// Takes the cut's next step, after `committed` events in all processes. Returns its output.
    fn step(
        &self,
        cut: &mut Cut,
        committed: u64,
        rules: Rules,
        peers: Option<&dyn Peers>,
    ) -> Result<Vec<String>, Error>;
}

impl<M: Model> GlobalSteps for Arc<M> {
    fn step_time(&self, number: u64) -> Option<f64> {
        M::global_step_time(self, number)
    }

    fn step(
        &self,
        cut: &mut Cut,
        committed: u64,
        rules: Rules,
        peers: Option<&dyn Peers>,
    ) -> Result<Vec<String>, Error> {
        let (map, workers) = (cut.map.clone(), cut.workers());
        let mut own = Vec::new();
        visit_own_lps(cut, &mut |shard, index| {
            let shard: &Shard<M> = (shard as &dyn Any).downcast_ref().expect("a shard of this model");
            own.push(&shard.lp_states[index].state);
        });
        let states =
            States { own: OwnStates::InShards(&own), lps: map.lps(), time: cut.steps.next, committed, peers };
        let is_own = |lp: u32| workers.contains(&map.worker(lp));
        let StepEffects { sends, output, stop } = GlobalStep::take(&**self, &states, rules, &is_own)?;
        for event in sends {
            let shard = cut.shard_of(event.header.to).expect("a step keeps only the sends to this process");
            Shard::<M>::of(shard).add_own_event(event, &map);
        }
        cut.is_stopped |= stop;
        Ok(output)
    }
}

/// Gives each of the process's LPs in order, as its shard and its index there.
fn visit_own_lps<'a>(cut: &'a Cut, visit: &mut dyn FnMut(&'a dyn AnyShard, usize)) {
    let (map, workers) = (&cut.map, cut.workers());
    map.lps_of(workers.clone())
        .for_each(|lp| visit(&*cut.shards[map.worker(lp) - workers.start], map.index(lp)));
}

impl dyn GlobalSteps + '_ {
    pub fn seek(&self, cut: &mut Cut) -> Result<(), Error> {
        cut.steps.seek(&|number| self.step_time(number))
    }

    /// Every process calls this once all events before the step have run.
    pub fn take(
        &self,
        (cut, committed): (&mut Cut, u64),
        plan: &Plan,
        comm: &dyn Communicator,
        observer: &mut Observer,
    ) -> Result<(), Error> {
        let time = cut.steps.next;
        let output = match comm.processes() {
            #[cfg(feature = "mpi")]
            Some(_) => {
                let map = cut.map.clone();
                let peers = super::gather::ScatteredStates::new(comm, &map);
                let output = self.step(cut, committed, plan.rules, Some(&peers));
                // A reduction that has failed gives values that the step may not expect.
                peers.finish_after(output)?
            }
            _ => self.step(cut, committed, plan.rules, None)?,
        };
        // A replay repeats the step, but not its output.
        if comm.is_root() && observer.emitted_until <= Key::before(time) {
            output.into_iter().try_for_each(|text| observer.emit(&Output { time, lp: 0, text }))?;
            observer.emitted_until = Key::before(time).next();
        }
        (cut.position.time, cut.steps.done_until) = (time, time);
        self.seek(cut)
    }
}
