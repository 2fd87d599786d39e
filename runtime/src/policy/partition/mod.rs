//! Which worker owns which LP.
//!
//! LPs are renumbered into slots so that each worker owns one run of them. A routed event then
//! finds its worker by a range check and its LP by a subtraction, whatever the partition.

mod assignment;
pub(crate) mod candidates;
mod graph;
mod profile;

use std::ops::Range;

use crate::basics::error::Error;
use crate::basics::settings::Partition;
use crate::model::Model;
pub(crate) use assignment::Assignment;
pub(crate) use profile::{Profile, workers_from_profile};

pub(crate) struct Placement {
    /// Worker `w` owns the slots from `bounds[w]` up to `bounds[w + 1]`.
    bounds: Vec<u32>,
    workers_in_a_rank: usize,
    /// Both are empty where slots and LP numbers are the same.
    slots: Vec<u32>,
    lps: Vec<u32>,
}

impl Placement {
    /// Workers are numbered rank by rank, with `workers` in each.
    pub fn new<M: Model>(
        model: &M,
        lps: usize,
        partition: &Partition,
        ranks: usize,
        workers: usize,
    ) -> Result<Self, Error> {
        let parts = ranks * workers;
        let owners: Vec<u32> = match partition {
            Partition::Block => {
                let bounds = (0..=parts).map(|part| (part * lps).div_ceil(parts) as u32).collect();
                return Ok(Self { bounds, workers_in_a_rank: workers, slots: Vec::new(), lps: Vec::new() });
            }
            Partition::RoundRobin => {
                (0..lps).map(|lp| (lp % ranks * workers + lp / ranks % workers) as u32).collect()
            }
            Partition::Profile(path) => workers_from_profile(path, lps, ranks, workers)?,
            Partition::Model => {
                let owner = |lp: usize| match model.part(lp, parts) {
                    part if part < parts => Ok(part as u32),
                    part => Err(Error::setting(
                        "partition",
                        format!("the model puts LP {lp} in part {part} of {parts}"),
                    )),
                };
                (0..lps).map(owner).collect::<Result<_, _>>()?
            }
        };
        Ok(Self::from_owners(&owners, ranks, workers))
    }

    /// `owners` has each LP's worker.
    pub fn from_owners(owners: &[u32], ranks: usize, workers_in_a_rank: usize) -> Self {
        let parts = ranks * workers_in_a_rank;
        let mut lps: Vec<u32> = (0..owners.len() as u32).collect();
        lps.sort_by_key(|&lp| owners[lp as usize]);
        let bounds = (0..=parts as u32)
            .map(|part| lps.partition_point(|&lp| owners[lp as usize] < part) as u32)
            .collect();
        if owners.is_sorted() {
            return Self { bounds, workers_in_a_rank, slots: Vec::new(), lps: Vec::new() };
        }
        let mut slots = vec![0; lps.len()];
        for (slot, &lp) in lps.iter().enumerate() {
            slots[lp as usize] = slot as u32;
        }
        Self { bounds, workers_in_a_rank, slots, lps }
    }

    pub fn workers(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn workers_in_a_rank(&self) -> usize {
        self.workers_in_a_rank
    }

    pub fn workers_of(&self, rank: usize) -> Range<usize> {
        rank * self.workers_in_a_rank..(rank + 1) * self.workers_in_a_rank
    }

    pub fn slots_of_rank(&self, rank: usize) -> Range<u32> {
        let workers = self.workers_of(rank);
        self.bounds[workers.start]..self.bounds[workers.end]
    }

    #[inline]
    pub fn rank(&self, slot: u32) -> usize {
        self.worker(slot) / self.workers_in_a_rank
    }

    /// Whether slots differ from LP numbers.
    pub fn renumbers(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn slots_of(&self, worker: usize) -> Range<u32> {
        self.bounds[worker]..self.bounds[worker + 1]
    }

    #[inline]
    pub fn slot(&self, lp: u32) -> u32 {
        self.slots.get(lp as usize).copied().unwrap_or(lp)
    }

    #[inline]
    pub fn lp(&self, slot: u32) -> u32 {
        self.lps.get(slot as usize).copied().unwrap_or(slot)
    }

    #[inline]
    pub fn worker(&self, slot: u32) -> usize {
        self.bounds.partition_point(|&bound| bound <= slot) - 1
    }

    /// Puts values that are in slot order into LP order.
    pub fn unshuffle<T>(&self, by_slot: Vec<T>) -> Vec<T> {
        if self.slots.is_empty() || by_slot.is_empty() {
            return by_slot;
        }
        let mut by_slot: Vec<Option<T>> = by_slot.into_iter().map(Some).collect();
        self.slots.iter().filter_map(|&slot| by_slot[slot as usize].take()).collect()
    }
}
