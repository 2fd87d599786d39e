//! The figures of one run, from which the charts and the advice are both drawn.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::Value;

use crate::cli::options::names::engine_setting;
use crate::cli::options::values;
use crate::cli::output::summary::time_shares;
use crate::model::insight::{Insight, WorkerInsight};

pub(super) struct Facts<'a> {
    /// The run's JSON object.
    pub run: &'a Value,
    pub insight: &'a Insight,
}

impl Facts<'_> {
    /// A number of the run's JSON, or 0.
    pub fn figure(&self, key: &str) -> f64 {
        self.run[key].as_f64().unwrap_or(0.0)
    }

    /// The effective value of a flag.
    pub fn setting(&self, flag: &str) -> &Value {
        engine_setting(&self.run["config"], flag)
    }

    /// `--max-memory` in bytes, if it was given.
    pub fn memory_limit(&self) -> Option<f64> {
        let limit = self.setting("max-memory");
        limit.as_f64().or_else(|| Some(values::size(limit.as_str()?).ok()? as f64))
    }

    pub fn workers(&self) -> &[WorkerInsight] {
        &self.insight.workers
    }

    pub fn is_sequential(&self) -> bool {
        *self.setting("sequential") == true
    }

    /// Whether a flag forced Time Warp.
    pub fn is_optimistic(&self) -> bool {
        self.run["ran"]["way"] == "time_warp" && *self.setting("sync") == "optimistic"
    }

    pub fn keeps_lps_in_place(&self) -> bool {
        self.is_optimistic() || self.has_ranks()
    }

    pub fn has_ranks(&self) -> bool {
        self.figure("ranks") > 1.0 || self.figure("rank_messages") > 0.0
    }

    /// Whether the main mode was sequential or lock-step.
    pub fn is_ordered(&self) -> bool {
        self.run["ran"]["way"] == "alone" || self.run["ran"]["way"] == "in_turn"
    }

    /// The share of the workers' time that went into a key of `worker_seconds`.
    pub fn share(&self, what: &str) -> f64 {
        time_shares(self.run).into_iter().find(|(key, _)| *key == what).map_or(0.0, |(_, share)| share)
    }

    pub fn is_modelled(&self) -> bool {
        self.run["modelled_seconds"].is_number()
    }

    /// The length of the run on its own clock.
    pub fn seconds(&self) -> f64 {
        self.figure(if self.is_modelled() { "modelled_seconds" } else { "wall_seconds" })
    }

    /// There are more cores than workers where cores share a queue or a controller.
    pub fn cores(&self) -> usize {
        let given = self.setting("virtual-cores").as_u64().or(self.setting("workers").as_u64());
        self.workers().len().max((given.unwrap_or(1) * self.figure("ranks").max(1.0) as u64) as usize)
    }

    /// For each worker, the share of its cores' time that they had nothing to run or were held back.
    pub fn idle_shares(&self) -> Vec<f64> {
        let available_ns = self.seconds() * 1e9 * self.cores() as f64 / self.workers().len() as f64;
        self.workers().iter().map(|worker| (worker.idle_ns as f64 / available_ns.max(1.0)).min(1.0)).collect()
    }

    /// The mean length of an event, in seconds.
    pub fn grain(&self) -> f64 {
        let events = |worker: &WorkerInsight| worker.stats.executed as f64;
        let total_ns: f64 = self.workers().iter().map(|worker| worker.grain_ns * events(worker)).sum();
        total_ns / 1e9 / self.workers().iter().map(events).sum::<f64>().max(1.0)
    }

    /// The time to save a state, in seconds.
    pub fn save_seconds(&self) -> f64 {
        let saving_seconds = self.run["worker_seconds"]["saving"].as_f64().unwrap_or(0.0);
        (saving_seconds / self.figure("checkpoints").max(1.0)).max(self.insight.save_ns / 1e9)
    }

    /// Whether saving is dear enough to be advised against, whatever the speed-up.
    pub fn has_costly_states(&self) -> bool {
        self.save_seconds() > f64::max(10e-6, 20.0 * self.grain())
    }

    pub fn lps(&self) -> usize {
        self.workers().iter().map(|worker| worker.lps).sum()
    }

    /// The platform returns, doorbells and ticks that preempted an event.
    pub fn preemptions(&self) -> [f64; 3] {
        ["platform_return", "doorbell", "tick"]
            .map(|key| self.run["preemptions"][key].as_f64().unwrap_or(0.0))
    }

    /// The LPs that caused the most rollbacks, worst first, with how many.
    pub fn culprits(&self, most: usize) -> Vec<(u32, u64)> {
        let mut totals = BTreeMap::new();
        for &(lp, count) in self.workers().iter().flat_map(|worker| &worker.culprits) {
            *totals.entry(lp).or_insert(0) += count;
        }
        let mut ranking: Vec<(u32, u64)> = totals.into_iter().collect();
        ranking.sort_by_key(|&(_, count)| Reverse(count));
        ranking.truncate(most);
        ranking
    }
}
