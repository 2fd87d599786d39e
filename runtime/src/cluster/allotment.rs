//! Sharing out each machine's CPUs and memory among the ranks on it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::basics::settings::Settings;
use crate::host::threads::Pinning;
use crate::machine::affinity::allowed_cpus;
use crate::machine::quota::{Bound, cpu_bounds, memory_bounds};
use crate::machine::topology::{HardwareThread, describe, system_root};

/// The CPUs and the limits that the launcher has given a rank.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    machine: String,
    cpus: Vec<HardwareThread>,
    cpu_bounds: Vec<Bound>,
    memory_bounds: Vec<Bound>,
}

impl Grant {
    pub fn of_this_rank() -> Self {
        // Containers with names of their own still share the CPUs of one kernel.
        let read = |name: &str| std::fs::read_to_string(format!("/proc/sys/kernel/{name}"));
        Self {
            machine: read("random/boot_id").or_else(|_| read("hostname")).unwrap_or_default(),
            cpus: describe(&system_root(), &allowed_cpus()),
            cpu_bounds: cpu_bounds(Path::new("/")),
            memory_bounds: memory_bounds(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Allotment {
    /// No other rank has any of these.
    cpus: Vec<HardwareThread>,
    /// The fewest that any rank on the machine has.
    least_on_machine: usize,
    pub memory_bytes: Option<u64>,
    /// The same for all ranks: the fewest CPUs that any rank can use, but at least 1.
    pub default_workers: usize,
}

impl Allotment {
    pub fn pinning(&self, settings: &Settings) -> Pinning {
        if settings.cores() > self.least_on_machine {
            Pinning::crowded()
        } else {
            Pinning::among(&self.cpus, settings)
        }
    }
}

pub(super) fn allot(grants: &[Grant]) -> Vec<Allotment> {
    let mut machines: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (rank, grant) in grants.iter().enumerate() {
        machines.entry(&grant.machine).or_default().push(rank);
    }
    let (mut allotments, mut default_workers) = (vec![Allotment::default(); grants.len()], usize::MAX);
    for ranks in machines.values() {
        let neighbours: Vec<&Grant> = ranks.iter().map(|&rank| &grants[rank]).collect();
        let shares = share_machine(&neighbours);
        let least_on_machine = shares.iter().map(Vec::len).min().unwrap_or(0);
        for (&rank, cpus) in ranks.iter().zip(shares) {
            let share = |bounds: fn(&Grant) -> &[Bound]| {
                let sharers =
                    |bound: &Bound| neighbours.iter().filter(|grant| bounds(grant).contains(bound)).count();
                bounds(&grants[rank]).iter().map(|bound| bound.amount / sharers(bound) as u64).min()
            };
            let quota = share(|grant| &grant.cpu_bounds)
                .map_or(usize::MAX, |thousandths| thousandths as usize / 1000);
            default_workers = default_workers.min(least_on_machine).min(quota);
            let memory_bytes = share(|grant| &grant.memory_bounds);
            allotments[rank] = Allotment { cpus, least_on_machine, memory_bytes, default_workers };
        }
    }
    allotments.iter_mut().for_each(|allotment| allotment.default_workers = default_workers.max(1));
    allotments
}

/// Each rank's CPUs, from as few NUMA nodes as can be, and then from as few L3 caches.
fn share_machine(grants: &[&Grant]) -> Vec<Vec<HardwareThread>> {
    let least = |allowed: &[Vec<HardwareThread>]| allot_cpus(allowed).iter().map(Vec::len).min();
    let granted = Vec::from_iter(grants.iter().map(|grant| grant.cpus.clone()));
    // A small node may not have a CPU for each rank that it would get.
    let by_node = Some(split_by(&granted, |cpu| cpu.node)).filter(|split| least(split) > Some(0));
    let by_node = by_node.unwrap_or(granted);
    // Every rank has as many workers as the smallest has CPUs, and a near cache is not worth one of those.
    let by_cache = split_by(&by_node, |cpu| (cpu.node, cpu.cache));
    allot_cpus(if least(&by_cache) >= least(&by_node) { &by_cache } else { &by_node })
}

/// Ranks that may use the same CPUs split those by their `domain`.
fn split_by<D: Ord>(
    allowed: &[Vec<HardwareThread>],
    domain: fn(&HardwareThread) -> D,
) -> Vec<Vec<HardwareThread>> {
    let narrow = |(index, cpus): (usize, &Vec<HardwareThread>)| {
        let alike = |others: &[Vec<HardwareThread>]| others.iter().filter(|&other| other == cpus).count();
        let domains = Vec::from_iter(BTreeSet::from_iter(cpus.iter().map(domain)));
        let border = |place: usize| place * domains.len() / alike(allowed);
        let (first, next) = (border(alike(&allowed[..index])), border(alike(&allowed[..=index])));
        let own = domains.get(first..next.max(first + 1)).unwrap_or_default();
        Vec::from_iter(cpus.iter().copied().filter(|cpu| own.contains(&domain(cpu))))
    };
    allowed.iter().enumerate().map(narrow).collect()
}

/// Each core goes to whichever of the ranks that may use it has the fewest CPUs so far, the least contested first.
/// Cores are split only if some rank would otherwise get none.
fn allot_cpus(allowed: &[Vec<HardwareThread>]) -> Vec<Vec<HardwareThread>> {
    let mut users: BTreeMap<HardwareThread, Vec<usize>> = BTreeMap::new();
    for (rank, cpus) in allowed.iter().enumerate() {
        cpus.iter().for_each(|&cpu| users.entry(cpu).or_default().push(rank));
    }
    let mut users = Vec::from_iter(users);
    users.sort_by_key(|(_, ranks)| ranks.len());
    let allot = |keeps_cores: bool| {
        let mut shares = vec![Vec::new(); allowed.len()];
        for lot in users.chunk_by(|one, next| keeps_cores && one.0.core == next.0.core && one.1 == next.1) {
            if let Some(&smallest) = lot[0].1.iter().min_by_key(|&&rank| shares[rank].len()) {
                shares[smallest].extend(lot.iter().map(|&(cpu, _)| cpu));
            }
        }
        shares
    };
    Some(allot(true)).filter(|shares| !shares.iter().any(Vec::is_empty)).unwrap_or_else(|| allot(false))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::settings::Executor;

    fn grant(machine: &str, ids: std::ops::Range<usize>) -> Grant {
        let cpus = ids.map(|id| HardwareThread { node: 0, cache: 0, core: id, id }).collect();
        Grant { machine: machine.into(), cpus, cpu_bounds: Vec::new(), memory_bounds: Vec::new() }
    }

    fn cpus_of(grants: &[Grant]) -> Vec<Vec<usize>> {
        allot(grants).iter().map(|allotment| allotment.cpus.iter().map(|cpu| cpu.id).collect()).collect()
    }

    #[test]
    fn ranks_on_a_machine_never_share_a_cpu() {
        assert_eq!(cpus_of(&[grant("a", 0..5), grant("a", 0..5)]), [&[0, 2, 4][..], &[1, 3]]);
        assert_eq!(cpus_of(&[grant("a", 0..2), grant("a", 2..4)]), [[0, 1], [2, 3]]);
        assert_eq!(cpus_of(&[grant("a", 0..4), grant("a", 0..2)]), [[2, 3], [0, 1]]);
        let sockets = [grant("a", 0..2), grant("a", 2..4), grant("a", 0..2), grant("a", 2..4)];
        assert_eq!(cpus_of(&sockets), [[0], [2], [1], [3]]);
    }

    #[test]
    fn a_rank_gets_whole_cores_of_one_node() {
        let cpus = (0..8).map(|id| HardwareThread { node: id % 2, cache: 0, core: id % 4, id }).collect();
        let server = Grant { cpus, ..grant("a", 0..0) };
        let cpus_of = |ranks| cpus_of(&vec![server.clone(); ranks]);
        assert_eq!(cpus_of(2), [[0, 4, 2, 6], [1, 5, 3, 7]]);
        assert_eq!(cpus_of(3), [&[0, 4][..], &[2, 6], &[1, 5, 3, 7]]);
        assert_eq!(cpus_of(8), [[0], [4], [2], [6], [1], [5], [3], [7]]);
        assert_eq!(cpus_of(1)[0].len(), 8);
    }

    #[test]
    fn a_rank_gets_whole_caches_unless_that_costs_workers() {
        let cpus_of = |cpus: usize, ranks| {
            let cpus = (0..cpus).map(|id| HardwareThread { node: 0, cache: id / 2, core: id, id }).collect();
            cpus_of(&vec![Grant { cpus, ..grant("a", 0..0) }; ranks])
        };
        assert_eq!(cpus_of(8, 2), [[0, 1, 2, 3], [4, 5, 6, 7]]);
        assert_eq!(cpus_of(6, 2), [[0, 2, 4], [1, 3, 5]]);
    }

    #[test]
    fn a_limit_is_divided_among_those_whom_it_binds() {
        let bounded = |machine: &str, group: u64| Grant {
            cpu_bounds: vec![Bound { amount: 4000, group }],
            memory_bounds: vec![Bound { amount: 600, group }, Bound { amount: 1500, group: 0 }],
            ..grant(machine, 0..64)
        };
        let shares = |grants: &[Grant]| {
            Vec::from_iter(allot(grants).iter().map(|one| (one.default_workers, one.memory_bytes.unwrap())))
        };
        assert_eq!(shares(&[bounded("a", 1), bounded("a", 2)]), [(4, 600); 2]);
        assert_eq!(shares(&[bounded("a", 1), bounded("b", 1)]), [(4, 600); 2]);
        assert_eq!(
            shares(&[bounded("a", 1), bounded("a", 1), bounded("a", 2)]),
            [(2, 300), (2, 300), (2, 500)]
        );
        assert_eq!(allot(&[grant("a", 0..8), grant("b", 0..2)])[0].default_workers, 2);
    }

    #[test]
    fn only_an_oversubscribed_machine_is_crowded() {
        let allotments = allot(&[grant("a", 0..2), grant("a", 0..2), grant("a", 0..2), grant("b", 0..2)]);
        let crowded = |cores| {
            let settings =
                Settings { executor: Executor::Threads(Some(cores)), pins: false, ..Settings::default() };
            Vec::from_iter(allotments.iter().map(|allotment| allotment.pinning(&settings).is_crowded))
        };
        assert_eq!(crowded(1), [true, true, true, false]);
        assert_eq!(crowded(3), [true; 4]);
        assert_eq!(allotments[0].default_workers, 1);
    }
}
