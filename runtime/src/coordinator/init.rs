//! The first cut: that of a saved run, or else every LP's `init`, run on all the workers.

use std::sync::Arc;

use super::Coordinator;
use super::lps::InitShared;
use crate::basics::error::Error;
use crate::engine::cut::Cut;
use crate::engine::global_steps::GlobalSteps;
use crate::engine::lines::Backlog;
use crate::host::Platform;

impl Coordinator<'_> {
    /// Puts the run at its start, under the base map, and returns what `init` emitted.
    pub(super) fn initialise(&mut self) -> Result<Backlog, Error> {
        let base_map = self.limits.base_map().clone();
        self.cut = Cut::new(base_map.clone(), self.comm.own_ranks(), &self.plan.scope);
        self.memory.settle();
        let is_loaded = self.restart.load(&mut self.cut, &*self.lps.empty_shard())?;
        (&**self.lps as &dyn GlobalSteps).seek(&mut self.cut)?;
        if is_loaded {
            self.needs_relocation = true;
            return self.memory.check().map(|()| Backlog::default());
        }
        let map =
            self.limits.worker_counts.first().map_or(base_map.clone(), |&most| self.limits.first_map(most));
        let lps = self.lps.clone();
        let shared = InitShared { plan: self.plan.clone(), map: map.clone(), memory: self.memory.clone() };
        let init =
            move |worker: usize, (), platform: &mut Platform| lps.init(&shared, worker, &mut platform.fibers);
        let mut output = Backlog::default();
        for done in self.on_workers(vec![(); map.workers_of(&self.cut.ranks).len()], Arc::new(init))? {
            self.cut.push(Some(done.shard), done.position, done.accumulators);
            self.cut.is_stopped |= done.is_stopped;
            output.append(&mut Backlog::of(done.output));
        }
        self.needs_relocation = map != base_map;
        self.cut.map = map;
        self.regroup_cut(&base_map)?;
        Ok(output)
    }
}
