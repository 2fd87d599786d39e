//! The useful-work metrics and the governors of Child and Wilsey, "Using DVFS to Optimize Time
//! Warp Simulations" (2012).

use crate::basics::settings::{Governor, Metric};
use crate::basics::stats::Activity;

/// Half the width of the band around the mean in which a core is left alone.
const MARGIN: f64 = 0.1;

/// How useful one interval's work was; more is better. A core that finished no event has no
/// rating, since it may as well be inside a long event as idle.
fn usefulness(metric: Metric, work: &Activity) -> Option<f64> {
    let kept = |undone: u64, done: u64| (done > 0).then(|| 1.0 - undone as f64 / done as f64);
    match metric {
        Metric::Efficiency => kept(work.undone, work.executed),
        Metric::Utilization => kept(work.undone_ns, work.executed_ns),
        Metric::Rollbacks => (work.executed > 0).then(|| -(work.rollbacks as f64)),
    }
}

/// The cores below the band, worst first, and those above it, best first.
fn outliers(metric: Metric, work: &[Activity]) -> (Vec<usize>, Vec<usize>) {
    let mut rated: Vec<(usize, f64)> =
        work.iter().enumerate().filter_map(|(core, work)| Some((core, usefulness(metric, work)?))).collect();
    rated.sort_by(|a, b| a.1.total_cmp(&b.1));
    let mean = rated.iter().map(|&(_, rating)| rating).sum::<f64>() / rated.len().max(1) as f64;
    let margin = if metric == Metric::Rollbacks { MARGIN * mean.abs() } else { MARGIN };
    let wasteful = rated.iter().filter(|&&(_, rating)| rating < mean - margin);
    let useful = rated.iter().rev().filter(|&&(_, rating)| rating > mean + margin);
    (wasteful.map(|&(core, _)| core).collect(), useful.map(|&(core, _)| core).collect())
}

/// Moves each of `levels` by at most one step within `0..=top`, given one interval's `work`.
pub(super) fn govern(
    governor: Governor,
    metric: Metric,
    work: &[Activity],
    levels: &mut [usize],
    top: usize,
) {
    let (mut wasteful, mut useful) = outliers(metric, work);
    // Every governor acts only while there are cores on both sides of the band.
    if useful.is_empty() {
        return;
    }
    wasteful.retain(|&core| levels[core] > 0);
    useful.retain(|&core| levels[core] < top);
    let pairs = wasteful.len().min(useful.len());
    let (slowed, sped) = match governor {
        Governor::Fixed => (0, 0),
        Governor::Performance => (pairs, pairs),
        Governor::LowPower => (wasteful.len(), 0),
        Governor::Hybrid => (wasteful.len(), pairs),
    };
    wasteful[..slowed].iter().for_each(|&core| levels[core] -= 1);
    useful[..sped].iter().for_each(|&core| levels[core] += 1);
}

#[cfg(test)]
mod tests {
    use super::super::chip::Chip;
    use super::*;
    use Governor::*;

    /// 100 events of equal length on each core, of which so many were undone one at a time.
    fn undoing(counts: &[u64]) -> Vec<Activity> {
        let work = |&undone: &u64| Activity {
            executed: 100,
            undone,
            rollbacks: undone,
            executed_ns: 100_000,
            undone_ns: undone * 1000,
            idle_ns: 0,
        };
        counts.iter().map(work).collect()
    }

    fn after_one_step(governor: Governor, undone: &[u64], levels: &[usize]) -> Vec<usize> {
        let mut levels = levels.to_vec();
        govern(governor, Metric::Efficiency, &undoing(undone), &mut levels, 2);
        levels
    }

    fn steady_mhz(governor: Governor, metric: Metric, points: usize) -> Vec<u32> {
        let ladder = Chip::phenom().points.split_off(4 - points);
        let mut levels = vec![points - 2; 6];
        for _ in 0..10 {
            govern(governor, metric, &undoing(&[1, 90, 86, 88, 85, 87]), &mut levels, points - 1);
        }
        levels.iter().map(|&level| ladder[level].mhz).collect()
    }

    #[test]
    fn a_hot_spot_leads_to_the_papers_table_1() {
        for metric in [Metric::Efficiency, Metric::Utilization, Metric::Rollbacks] {
            assert_eq!(steady_mhz(Performance, metric, 3), [2800, 1500, 2200, 2200, 2200, 2200]);
            assert_eq!(steady_mhz(LowPower, metric, 3), [2200, 1500, 1500, 1500, 1500, 1500]);
            assert_eq!(steady_mhz(Hybrid, metric, 3), [2800, 1500, 1500, 1500, 1500, 1500]);
            assert_eq!(steady_mhz(Fixed, metric, 3), [2200; 6]);
        }
    }

    #[test]
    fn with_all_four_points_slowed_cores_reach_the_lowest() {
        assert_eq!(steady_mhz(LowPower, Metric::Efficiency, 4), [2200, 800, 800, 800, 800, 800]);
    }

    #[test]
    fn the_metrics_follow_their_equations() {
        let work =
            Activity { executed: 8, undone: 2, rollbacks: 1, executed_ns: 100, undone_ns: 150, idle_ns: 7 };
        assert_eq!(usefulness(Metric::Efficiency, &work), Some(0.75));
        assert_eq!(usefulness(Metric::Utilization, &work), Some(-0.5));
        assert_eq!(usefulness(Metric::Rollbacks, &work), Some(-1.0));
    }

    #[test]
    fn the_band_is_a_tenth_for_shares_and_ten_percent_for_rollbacks() {
        assert_eq!(outliers(Metric::Efficiency, &undoing(&[41, 50, 59])), (vec![], vec![]));
        assert_eq!(outliers(Metric::Efficiency, &undoing(&[39, 50, 61])), (vec![2], vec![0]));
        assert_eq!(outliers(Metric::Rollbacks, &undoing(&[46, 50, 54])), (vec![], vec![]));
        assert_eq!(outliers(Metric::Rollbacks, &undoing(&[44, 50, 56])), (vec![2], vec![0]));
        assert_eq!(outliers(Metric::Rollbacks, &undoing(&[0, 0, 0])), (vec![], vec![]));
    }

    #[test]
    fn a_core_that_finished_no_event_is_left_out() {
        let mut work = undoing(&[0, 80]);
        work.push(Activity::default());
        for metric in [Metric::Efficiency, Metric::Utilization, Metric::Rollbacks] {
            assert_eq!(outliers(metric, &work), (vec![1], vec![0]));
            assert_eq!(outliers(metric, &work[2..]), (vec![], vec![]));
        }
    }

    #[test]
    fn cores_at_the_ends_of_the_ladder_pass_their_turn_on() {
        let undone = [0, 10, 80, 90];
        assert_eq!(after_one_step(Performance, &undone, &[2, 1, 1, 0]), [2, 2, 0, 0]);
        assert_eq!(after_one_step(Performance, &undone, &[2, 2, 1, 1]), [2, 2, 1, 1]);
        assert_eq!(after_one_step(Hybrid, &undone, &[2, 2, 1, 1]), [2, 2, 0, 0]);
        assert_eq!(after_one_step(Hybrid, &undone, &[1, 1, 1, 0]), [2, 1, 0, 0]);
        assert_eq!(after_one_step(Hybrid, &undone, &[1, 1, 0, 0]), [1, 1, 0, 0]);
        assert_eq!(after_one_step(LowPower, &undone, &[1, 1, 2, 0]), [1, 1, 1, 0]);
    }

    #[test]
    fn nothing_moves_without_a_core_above_the_band() {
        assert_eq!(after_one_step(LowPower, &[0, 0, 0, 0, 0, 50], &[1; 6]), [1; 6]);
    }
}
