//! Every figure against a plain computation from the values.

use rand::Rng;
use rand_distr::{Exp1, StandardNormal};

use super::*;
use crate::basics::random::Random;

/// Shares the observations out among three workers, by LP.
fn closed(warmup: f64, end: f64, observations: impl IntoIterator<Item = (u32, f64, Observed)>) -> Statistics {
    let mut workers = [(); 3].map(|()| Accumulators::new(&Scope::new(0.0, warmup, None)));
    for (lp, time, value) in observations {
        workers[lp as usize % 3].add(Observation { name: "x", group: None, lp, time, value });
    }
    let mut all = Accumulators::new(&Scope::new(0.0, warmup, None));
    workers.into_iter().for_each(|worker| all.append(worker));
    all.close(end, &|_| None)
}

fn tally_of(values: &[f64]) -> Tally {
    let observations = (0..).zip(values).map(|(lp, &value)| (lp, 0.0, Observed::Tally(value)));
    closed(0.0, 1.0, observations).tally("x").unwrap().clone()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, error: f64) {
    assert!((found - expected).abs() <= error, "{found}, not {expected} ± {error}");
}

#[test]
fn small_samples_have_their_exact_ranks() {
    assert_eq!(tally_of(&[1.0, 1000.0]).quantile(0.99), 1000.0);
    let ten = tally_of(&Vec::from_iter((1..=10).map(f64::from)));
    assert_eq!([0.0, 0.1, 0.91, 0.99].map(|share| ten.quantile(share)), [1.0, 1.0, 10.0, 10.0]);
    assert_near(ten.quantile(0.9), 9.0, 0.045);
    assert_near(tally_of(&Vec::from_iter((1..=100).map(f64::from))).quantile(0.07), 7.0, 0.035);
    // The digest keeps the ranks of the releases.
    assert_near(ten.digested()[5].1, 8.98, 0.01);
}

#[test]
fn the_mean_and_the_deviation_hold_at_any_offset_and_size() {
    assert_eq!(tally_of(&[1e8, 1e8 + 1.0, 1e8 + 2.0]).std_dev(), 1.0);
    let repeated = Vec::from_iter((0..3000).map(|index| 1e8 + f64::from(index % 3)));
    assert_near(tally_of(&repeated).std_dev(), (2000.0f64 / 2999.0).sqrt(), 1e-12);
    for unit in [1e-320, 1e-200, 1e200, 5e307] {
        let tally = tally_of(&[unit, 2.0 * unit, 3.0 * unit]);
        assert_near(tally.mean(), 2.0 * unit, 1e-12 * unit);
        assert_near(tally.std_dev(), unit, 1e-12 * unit);
    }
    let large = 2f64.powi(65);
    assert_eq!(
        tally_of(&[large, -large / 2.0, -large / 2.0, 1.0 + 2f64.powi(-40)]).mean(),
        0.25 + 2f64.powi(-42)
    );
    assert!(tally_of(&[7.0]).std_dev().is_nan());
}

#[test]
fn a_tally_agrees_with_its_sorted_values() {
    for seed in 0..200 {
        let random = &mut Random::new(seed, 0);
        let count = if seed < 5 { 100_000 } else { 10f64.powf(random.random_range(0.0..3.5)) as usize };
        let offset = [0.0, 0.0, 1e8, -1e13][random.random_range(0..4)];
        let mut draw = |_| {
            let (normal, tail): (f64, f64) = (random.sample(StandardNormal), random.sample(Exp1));
            offset
                + [normal, normal.round(), (2.0 * tail).exp(), -tail, normal * (9.0 * tail).exp()]
                    [seed as usize % 5]
        };
        let mut values = Vec::from_iter((0..count).map(&mut draw));
        let tally = tally_of(&values);
        values.sort_by(f64::total_cmp);
        assert_eq!((tally.count(), tally.min(), tally.max()), (count as u64, values[0], values[count - 1]));
        for percent in [1, 7, 25, 50, 90, 99] {
            let expected = values[(percent * count).div_ceil(100) - 1];
            assert_near(tally.quantile(percent as f64 / 100.0), expected, 0.005_001 * expected.abs());
        }
        let n = count as f64;
        let shifted = || values.iter().map(|value| value - offset);
        let mean = shifted().sum::<f64>() / n;
        let size = shifted().map(f64::abs).sum::<f64>() / n;
        assert_near(tally.mean(), offset + mean, 1e-10 * size + 1e-12 * offset.abs());
        if count > 1 {
            let std_dev = (shifted().map(|value| (value - mean).powi(2)).sum::<f64>() / (n - 1.0)).sqrt();
            assert_near(tally.std_dev(), std_dev, 1e-10 * std_dev);
        }
    }
}

#[test]
fn a_level_agrees_with_its_values_at_each_tick() {
    for seed in 0..200 {
        let random = &mut Random::new(seed, 1);
        let ticks = if seed < 2 { 100_000 } else { random.random_range(1..60) };
        let (lps, warmup) = (random.random_range(1..6), random.random_range(0..ticks));
        let offset = [0.0, -20.0, 1e9][random.random_range(0..3)];
        let (mut levels, mut observations) = (vec![None; lps], Vec::new());
        let (mut area, mut peaks) = (0.0, vec![f64::NEG_INFINITY; lps]);
        for tick in 0..ticks {
            for _ in 0..random.random_range(u32::from(tick == 0)..3) {
                let (lp, value) =
                    (random.random_range(0..lps), offset + f64::from(random.random_range(-3..9)));
                levels[lp] = Some(value);
                observations.push((lp as u32, f64::from(tick), Observed::Level(value)));
            }
            for (level, peak) in levels.iter().zip(&mut peaks).filter(|_| tick >= warmup) {
                area += level.unwrap_or(0.0);
                *peak = peak.max(level.unwrap_or(0.0));
            }
        }
        let level = *closed(warmup.into(), ticks.into(), observations).level("x").unwrap();
        let peaks =
            Vec::from_iter(levels.iter().zip(peaks).filter_map(|(level, peak)| level.and(Some(peak))));
        let total = area / f64::from(ticks - warmup);
        assert_eq!((level.lps, level.peak), (peaks.len(), peaks.iter().copied().fold(f64::MIN, f64::max)));
        assert_near(level.total, total, 1e-12 * total.abs());
        assert_near(level.average, total / peaks.len() as f64, 1e-12 * total.abs());
    }
}

#[test]
fn a_histograms_edges_take_the_values_that_lie_on_them() {
    let tally = tally_of(&Vec::from_iter((0..1000).map(|index| f64::from(index % 10 - 3))));
    let below = [-3.0, -2.0, 0.0, 0.5, 1.0, 6.0, 6.001].map(|edge| tally.count_below(edge));
    assert_eq!(below, [0, 100, 300, 400, 400, 900, 1000]);
}

#[test]
fn intervals_end_at_decimal_multiples_and_the_last_takes_the_rest() {
    let grid = Grid::new(0.1);
    assert_eq!([grid.edge(3), grid.edge(7)], [0.3, 0.7]);
    assert_eq!([0.3f64.next_down(), 0.3, 1e300].map(|time| grid.index(time)), [2, 3, MOST_INTERVALS - 1]);
    let third = Grid::new(1.0 / 3.0);
    assert!((1..5000).all(|index| third.index(third.edge(index)) == index));
    assert!((1..5000).all(|index| third.index(third.edge(index).next_down()) == index - 1));
}
