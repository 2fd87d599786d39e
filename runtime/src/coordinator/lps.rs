//! The one seam at which the executors meet the model's types.

use std::sync::Arc;

use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::conservative::{AnyInboxes, Inboxes};
use crate::engine::cut::Position;
use crate::engine::global_steps::GlobalSteps;
use crate::engine::lines::Lines;
use crate::engine::memory::Memory;
use crate::engine::plan::Plan;
use crate::engine::running::LpState;
use crate::engine::shard::{AnyShard, Shard};
use crate::model::statistics::Accumulators;
use crate::model::{Model, name_of};
use crate::policy::partition::LpMap;
use crate::preempt::Fibers;
use crate::sequential::{ModelLoop, SequentialLoop};
use crate::timewarp::rank::Layout;
use crate::timewarp::worker::{AnyWorkerSet, WorkerSet};

/// What a worker's LPs did in `init`. The shard holds what they sent, to whichever LP.
pub(crate) struct InitResult {
    pub shard: Box<dyn AnyShard>,
    pub output: Lines,
    pub is_stopped: bool,
    pub position: Position,
    pub accumulators: Accumulators,
}

/// What all workers share while they run `init`.
pub(crate) struct InitShared {
    pub plan: Arc<Plan>,
    pub map: Arc<LpMap>,
    pub memory: Arc<Memory>,
}

/// A model with its types erased. An executor calls it once for each epoch.
pub(crate) trait Lps: GlobalSteps + Send + Sync {
    fn empty_shard(&self) -> Box<dyn AnyShard>;

    /// Runs `init` for the LPs of `worker`.
    fn init(&self, shared: &InitShared, worker: usize, fibers: &mut Fibers) -> Result<InitResult, Error>;

    fn sequential(&self, plan: &Plan) -> Box<dyn SequentialLoop + '_>;

    fn conservative(&self, workers: usize) -> Box<dyn AnyInboxes>;

    fn time_warp(&self, layout: Layout) -> Box<dyn AnyWorkerSet>;

    fn part(&self, lp: usize, parts: usize) -> usize;

    fn name_of(&self, lp: usize) -> Option<String>;
}

impl<M: Model> Lps for Arc<M> {
    fn empty_shard(&self) -> Box<dyn AnyShard> {
        Box::new(Shard::<M>::with_room(0))
    }

    fn init(&self, shared: &InitShared, worker: usize, fibers: &mut Fibers) -> Result<InitResult, Error> {
        let InitShared { plan, map, memory } = shared;
        let mut shard = Box::new(Shard::<M>::with_room(map.slots_of(worker).len()));
        let mut output = Lines::default();
        let mut is_stopped = false;
        let mut cx = plan.context();
        let mut init = || {
            for lp in map.lps_of(worker..worker + 1) {
                shard.lp_states.push(LpState::init(plan.init_state(&**self, lp, &mut cx), &mut cx));
                while let Some(event) = cx.sends.pop() {
                    shard.add_event(event);
                }
                cx.clear_sends();
                if cx.extras.is_some() {
                    let extras = cx.take_extras()?;
                    is_stopped |= extras.stop;
                    output.extend(Key::of_init(lp), lp, &extras.output);
                }
                memory.check()?;
            }
            Ok(())
        };
        let mut result = Ok(());
        let ran = fibers.ready().run_guarded(|| result = init());
        ran.map_err(|fault| cx.error(fault, None)).and(result)?;
        let position = Position { reached_end: cx.reached_end, ..Position::default() };
        Ok(InitResult { shard, output, is_stopped, position, accumulators: cx.take_accumulators() })
    }

    fn sequential(&self, plan: &Plan) -> Box<dyn SequentialLoop + '_> {
        Box::new(ModelLoop { model: &**self, cx: plan.context() })
    }

    fn conservative(&self, workers: usize) -> Box<dyn AnyInboxes> {
        Box::new(Inboxes::new(self.clone(), workers))
    }

    fn time_warp(&self, layout: Layout) -> Box<dyn AnyWorkerSet> {
        Box::new(WorkerSet::new(self.clone(), layout))
    }

    fn part(&self, lp: usize, parts: usize) -> usize {
        M::part(self, lp, parts)
    }

    fn name_of(&self, lp: usize) -> Option<String> {
        name_of(&**self)(lp)
    }
}
