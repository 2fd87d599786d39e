//! Sharing out each node's CPUs among the ranks on it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::engine::executor::threads::Seating;
use crate::machine::affinity::allowed_cpus;

/// What the launcher left a rank.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    node: String,
    cpus: Vec<usize>,
    /// The CPUs' worth of time that its control group allows, if that is less.
    quota: Option<usize>,
}

impl Claim {
    pub fn of_this_rank() -> Self {
        // Containers with names of their own still share the CPUs of one kernel.
        let read = |name: &str| std::fs::read_to_string(format!("/proc/sys/kernel/{name}"));
        let node = read("random/boot_id").or_else(|_| read("hostname")).unwrap_or_default();
        let cpus = allowed_cpus();
        let quota = std::thread::available_parallelism().ok().map(usize::from);
        Self { node, quota: quota.filter(|&quota| quota < cpus.len()), cpus }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct NodeShare {
    /// No other rank has any of these.
    cpus: Vec<usize>,
    /// The size of the smallest share on the node.
    least_on_node: usize,
    pub ranks_on_node: usize,
    /// The same for all ranks: the smallest share anywhere, but at least 1.
    pub default_workers: usize,
}

impl NodeShare {
    pub fn seating(&self, cores: usize) -> Seating {
        let is_crowded = cores > self.least_on_node;
        Seating { cpus: if is_crowded { Vec::new() } else { self.cpus[..cores].to_vec() }, is_crowded }
    }
}

/// Each CPU goes to whichever of its claimants has the fewest so far, the least contested CPUs first.
/// Dealing in turn gives each rank whole cores before any gets a second hardware thread.
pub(super) fn deal(claims: &[Claim]) -> Vec<NodeShare> {
    let mut nodes: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    claims.iter().enumerate().for_each(|(rank, claim)| nodes.entry(&claim.node).or_default().push(rank));
    let mut shares = vec![NodeShare::default(); claims.len()];
    let mut default_workers = usize::MAX;
    for ranks in nodes.values() {
        let mut claimants: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for &rank in ranks {
            claims[rank].cpus.iter().for_each(|&cpu| claimants.entry(cpu).or_default().push(rank));
        }
        let mut claimants = Vec::from_iter(claimants);
        claimants.sort_by_key(|(_, ranks)| ranks.len());
        for (cpu, ranks) in claimants {
            if let Some(poorest) = ranks.into_iter().min_by_key(|&rank| shares[rank].cpus.len()) {
                shares[poorest].cpus.push(cpu);
            }
        }
        let least = ranks.iter().map(|&rank| shares[rank].cpus.len()).min().unwrap_or(0);
        for &rank in ranks {
            (shares[rank].least_on_node, shares[rank].ranks_on_node) = (least, ranks.len());
            let quota = claims[rank].quota.map_or(least, |quota| quota / ranks.len());
            default_workers = default_workers.min(least).min(quota);
        }
    }
    shares.iter_mut().for_each(|share| share.default_workers = default_workers.max(1));
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(node: &str, cpus: std::ops::Range<usize>) -> Claim {
        Claim { node: node.into(), cpus: cpus.collect(), quota: None }
    }

    fn seats(claims: &[Claim]) -> Vec<Vec<usize>> {
        deal(claims).iter().map(|share| share.seating(share.default_workers).cpus).collect()
    }

    #[test]
    fn ranks_on_a_node_never_share_a_cpu() {
        assert_eq!(seats(&[claim("a", 0..5), claim("a", 0..5)]), [[0, 2], [1, 3]]);
        assert_eq!(seats(&[claim("a", 0..2), claim("a", 2..4)]), [[0, 1], [2, 3]]);
        assert_eq!(seats(&[claim("a", 0..4), claim("a", 0..2)]), [[2, 3], [0, 1]]);
        let sockets = [claim("a", 0..2), claim("a", 2..4), claim("a", 0..2), claim("a", 2..4)];
        assert_eq!(seats(&sockets), [[0], [2], [1], [3]]);
    }

    #[test]
    fn the_smallest_share_sets_the_workers_of_all() {
        assert_eq!(seats(&[claim("a", 0..8), claim("b", 0..2)]), [[0, 1], [0, 1]]);
        let limited = Claim { quota: Some(4), ..claim("a", 0..64) };
        assert_eq!(seats(&[limited.clone(), limited]), [[0, 2], [1, 3]]);
    }

    #[test]
    fn only_an_oversubscribed_node_is_crowded() {
        let shares = deal(&[claim("a", 0..2), claim("a", 0..2), claim("a", 0..2), claim("b", 0..2)]);
        let crowded = |cores| Vec::from_iter(shares.iter().map(|share| share.seating(cores).is_crowded));
        assert_eq!(crowded(1), [true, true, true, false]);
        assert_eq!(crowded(3), [true; 4]);
        assert_eq!((shares[0].default_workers, shares[0].seating(1).cpus), (1, vec![]));
    }
}
