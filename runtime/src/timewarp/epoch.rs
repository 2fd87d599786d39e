//! One rank's Time Warp from a cut to the next.

use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

use crossbeam_utils::CachePadded;

use super::rank::Rank;
use super::worker::{AnyWorkerSet, WorkerResult};
use crate::basics::sharing::{AtomicU64, Mutex, lock};
use crate::engine::shard::AnyShard;
use crate::host::{Platform, Signals, Task, TaskFailure};
use crate::preempt::{free_cached_blocks, narrow_block_cache};

pub(crate) struct TimeWarpEpoch {
    pub rank: Arc<Rank>,
    set: Box<dyn AnyWorkerSet>,
    /// By worker.
    shards: Vec<Mutex<Box<dyn AnyShard>>>,
    /// How many cores are still at work: for each worker, and in all.
    running: Vec<CachePadded<AtomicU64>>,
    all_running: CachePadded<AtomicU64>,
}

impl TimeWarpEpoch {
    pub fn new(
        rank: Rank,
        set: Box<dyn AnyWorkerSet>,
        shards: impl Iterator<Item = Box<dyn AnyShard>>,
    ) -> Self {
        let layout = rank.layout;
        Self {
            rank: Arc::new(rank),
            set,
            shards: shards.take(layout.workers).map(Mutex::new).collect(),
            running: (0..layout.workers)
                .map(|worker| AtomicU64::new(layout.cores_of(worker).len() as u64).into())
                .collect(),
            all_running: AtomicU64::new(layout.cores as u64).into(),
        }
    }

    /// Once every core has returned: what the worker with this core's number leaves.
    pub fn finish(&self, platform: &mut Platform) -> WorkerResult {
        self.set.finish(platform.core, &mut platform.fibers)
    }
}

/// Replaces the states by clones in this thread's memory. All are made before any old one goes, whose blocks the next
/// clone would otherwise get.
fn relocate(shard: &mut dyn AnyShard) {
    free_cached_blocks();
    // A `Clone` that panics does so again for an event's checkpoint.
    let _ = shard.new_empty(0, 0).copy_from(shard, true);
    free_cached_blocks();
}

impl Task for TimeWarpEpoch {
    fn run(&self, platform: &mut Platform) {
        let worker = platform.core % self.shards.len();
        if self.rank.config.relocates && worker == platform.core {
            relocate(&mut **lock(&self.shards[worker]));
        }
        self.set.drive(&self.rank, &self.shards[worker], platform);
        platform.set_ticks(0);
        narrow_block_cache();
        // No event of a worker is running once its last core is here.
        if self.running[worker].fetch_sub(1, AcqRel) == 1 && !self.rank.failure.is_set() {
            self.set.roll_back_to_gvt(worker, platform.signals());
        }
        if self.all_running.fetch_sub(1, AcqRel) == 1 {
            self.rank.await_last_mail(platform);
        }
        self.rank.memory.settle();
    }

    fn failure(&self) -> &TaskFailure {
        &self.rank.failure
    }

    fn wants_prompt_mail(&self) -> bool {
        self.rank.wants_prompt_mail()
    }

    fn fetch_mail(&self, signals: &mut dyn Signals) {
        self.rank.failure.catch_in(signals, &mut |signals| self.rank.poll_network(signals));
        self.rank.memory.settle();
    }
}
