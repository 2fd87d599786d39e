//! Which worker has which LP, in a table that is small enough to stay in the cache.

use super::Placement;

/// Where a group's LPs are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Home {
    worker: u32,
    /// An LP's number less its index among its worker's.
    gap: u32,
}

/// LPs are dealt out in groups of `1 << shift` neighbours, and keep their order within a worker.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Assignment {
    lps: usize,
    workers: usize,
    shift: u32,
    /// The first LP in the table, which is 0 unless this is [`of_rank`](Self::of_rank).
    first: u32,
    homes: Vec<Home>,
}

impl Assignment {
    /// `owners` has the worker of each group.
    pub fn new(lps: usize, workers: usize, shift: u32, owners: impl IntoIterator<Item = u32>) -> Self {
        let mut sizes = vec![0usize; workers];
        let home = |(group, worker): (usize, u32)| {
            let (first, size) = (group << shift, &mut sizes[worker as usize]);
            let gap = (first - *size) as u32;
            *size += 1 << shift;
            Home { worker, gap }
        };
        let homes: Vec<Home> = owners.into_iter().enumerate().map(home).collect();
        assert_eq!(homes.len(), lps.div_ceil(1 << shift));
        Self { lps, workers, shift, first: 0, homes }
    }

    /// The shift that leaves a few thousand groups, and many for each worker.
    pub fn usual_shift(lps: usize, workers: usize) -> u32 {
        lps.div_ceil((16 * workers).max(4096)).next_power_of_two().ilog2()
    }

    pub fn blocks(lps: usize, workers: usize) -> Self {
        let shift = if workers == 1 { 31 } else { Self::usual_shift(lps, workers) };
        let groups = lps.div_ceil(1 << shift);
        Self::new(lps, workers, shift, (0..groups).map(|group| (group * workers / groups) as u32))
    }

    pub fn of(placement: &Placement, lps: usize) -> Self {
        let worker = |lp: usize| placement.worker(placement.slot(lp as u32)) as u32;
        let borders = (1..lps).filter(|&lp| worker(lp) != worker(lp - 1));
        let shift = borders.map(usize::trailing_zeros).min().unwrap_or(31);
        Self::new(lps, placement.workers(), shift, (0..lps).step_by(1 << shift).map(worker))
    }

    /// The same for a placement that does not renumber, with a table of only one rank's LPs. Any other LP has
    /// a worker that is not that rank's. It serves only `worker` and `index`.
    pub fn of_rank(placement: &Placement, rank: usize) -> Self {
        let slots = placement.slots_of_rank(rank);
        let borders = placement.workers_of(rank).map(|worker| placement.slots_of(worker).end - slots.start);
        let shift = borders.map(u32::trailing_zeros).fold(31, u32::min);
        let home = |lp: u32| {
            let worker = placement.worker(lp);
            Home { worker: worker as u32, gap: placement.slots_of(worker).start }
        };
        let homes = slots.clone().step_by(1 << shift).map(home).collect();
        Self { lps: slots.len(), workers: placement.workers(), shift, first: slots.start, homes }
    }

    pub fn placement(&self) -> Placement {
        let owners: Vec<u32> = (0..self.lps as u32).map(|lp| self.home(lp).worker).collect();
        Placement::from_owners(&owners, 1, self.workers)
    }

    pub fn lps(&self) -> usize {
        self.lps
    }

    pub fn workers(&self) -> usize {
        self.workers
    }

    #[inline(always)]
    fn home(&self, lp: u32) -> Home {
        const ELSEWHERE: Home = Home { worker: u32::MAX, gap: 0 };
        self.homes.get((lp.wrapping_sub(self.first) >> self.shift) as usize).copied().unwrap_or(ELSEWHERE)
    }

    #[inline(always)]
    pub fn worker(&self, lp: u32) -> usize {
        self.home(lp).worker as usize
    }

    /// The LP's place among those of its worker.
    #[inline(always)]
    pub fn index(&self, lp: u32) -> usize {
        (lp - self.home(lp).gap) as usize
    }

    pub fn lps_of(&self, worker: usize) -> impl Iterator<Item = u32> {
        let groups = (0usize..).zip(&self.homes).filter(move |(_, home)| home.worker as usize == worker);
        groups.flat_map(|(group, _)| {
            (group << self.shift) as u32..((group + 1) << self.shift).min(self.lps) as u32
        })
    }

    /// How many LPs each worker has.
    pub fn sizes(&self) -> Vec<usize> {
        let mut sizes = vec![0; self.workers];
        for (group, home) in self.homes.iter().enumerate() {
            sizes[home.worker as usize] += (self.lps - (group << self.shift)).min(1 << self.shift);
        }
        sizes
    }

    /// How many LPs have another worker in `other`.
    pub fn distance(&self, other: &Self) -> usize {
        (0..self.lps as u32).filter(|&lp| self.worker(lp) != other.worker(lp)).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_worker_numbers_its_lps_from_0_as_its_placement_does() {
        let assignment = Assignment::new(11, 3, 1, [2, 0, 0, 2, 0, 2]);
        assert_eq!(assignment.sizes(), [6, 0, 5]);
        assert_eq!(Vec::from_iter((0..11).map(|lp| assignment.index(lp))), [0, 1, 0, 1, 2, 3, 2, 3, 4, 5, 4]);
        let placement = assignment.placement();
        for lp in 0..11 {
            let first = placement.slots_of(assignment.worker(lp)).start;
            assert_eq!((placement.slot(lp) - first) as usize, assignment.index(lp));
        }
        assert_eq!(Assignment::of(&placement, 11), assignment);
    }

    #[test]
    fn a_rank_knows_its_own_lps_alone() {
        let placement = Placement::from_owners(&[0, 1, 1, 2, 2, 3, 3, 3, 3, 5], 3, 2);
        let middle = Assignment::of_rank(&placement, 1);
        assert_eq!(middle.homes.len(), 3);
        let place = |lp| (middle.worker(lp) < 6).then(|| (middle.worker(lp), middle.index(lp)));
        assert_eq!(
            [0, 2, 3, 4, 8, 9].map(place),
            [None, None, Some((2, 0)), Some((2, 1)), Some((3, 3)), None]
        );
    }
}
