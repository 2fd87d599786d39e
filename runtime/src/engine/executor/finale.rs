//! Making a sitting from what the workers of all ranks leave.

use std::sync::Arc;

use super::handout::{Handout, pending_events};
use crate::basics::error::Error;
use crate::basics::stats::Stats;
use crate::engine::cut::Mark;
use crate::engine::gvt::{End, Judge};
use crate::engine::memory::Memory;
use crate::engine::sitting::{Effort, Sitting};
use crate::engine::snapshot::Snapshot;
use crate::engine::worker::{Blueprint, Remains};
use crate::model::Model;
use crate::model::conduct::{Conduct, Way};
use crate::model::statistics::Accounts;

/// What belongs to no worker. Only that of rank 0 is used.
pub(crate) struct Finale<M: Model> {
    pub blueprint: Arc<Blueprint<M>>,
    memory: Arc<Memory>,
    /// What earlier sittings left.
    mark: Mark,
    accounts: Accounts,
    judge: Judge,
    /// Without its times. `None` for a run that was held to Time Warp.
    pub(super) conduct: Option<Conduct>,
    /// Events of earlier sittings that this one ran again.
    pub(super) repeated: u64,
}

impl<M: Model> Finale<M> {
    pub(super) fn new(
        blueprint: Arc<Blueprint<M>>,
        memory: Arc<Memory>,
        handout: Option<&Handout<M>>,
        judge: Judge,
    ) -> Self {
        let earlier = handout.map(|handout| (handout.mark, handout.accounts.clone()));
        let (mark, accounts) =
            earlier.unwrap_or((Mark::default(), Accounts::new(blueprint.plan.settings.warmup)));
        Self { blueprint, memory, mark, accounts, judge, conduct: None, repeated: 0 }
    }

    /// `remains` are in the workers' order, and `stats` holds what only the executor knows.
    pub fn assemble(self, mut remains: Vec<Remains<M>>, mut stats: Stats) -> Result<Sitting<M>, Error> {
        let Self { blueprint, mut mark, mut accounts, mut judge, .. } = self;
        let (output, failure) = Remains::take_last_words(&mut remains);
        judge.settle(output, failure)?;
        let (is_stopped, is_interrupted) = match remains[0].end {
            Some(End::OutOfMemory) => return Err(self.memory.exhausted()),
            Some(End::OutputFailed) | None => {
                return Err(Error::System("internal error: the run ended without a verdict".into()));
            }
            Some(end) => (end == End::Halted, end == End::Interrupted),
        };
        let (settings, placement) = (&blueprint.plan.settings, &blueprint.placement);
        let events = pending_events(&mut remains, placement)?;
        let others = remains[1..].iter().map(|worker| worker.cores.len()).sum();
        remains[0].cores.reserve_exact(others);
        let mut all = remains.into_iter().reduce(Remains::merge).unwrap_or_default();
        all.advance(&mut mark, &mut accounts);
        stats.add(&all.stats);
        stats.committed -= self.repeated;
        let (threads, why) =
            (settings.ranks() * settings.cores(), settings.why_optimistic().unwrap_or_default());
        let conduct = match self.conduct {
            Some(conduct) => Conduct { spent: all.spent, sequential_ns: all.spent.handlers, ..conduct },
            None => Conduct::in_one_way(Way::TimeWarp, threads, &stats, all.spent, why),
        };
        let effort = Effort::new(stats, conduct, &mut judge.observer, all.insights, 0.0);
        let snapshot = Snapshot { cores: placement.unshuffle(all.cores), events, mark, accounts, is_stopped };
        Ok(Sitting { snapshot, is_interrupted, observer: judge.observer, effort })
    }
}
