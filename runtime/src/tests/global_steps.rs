//! Models drawn from a seed that have global steps, groups and series, against a computation from their output.

use std::collections::BTreeMap;

use rand::Rng;

use super::generated::{END, mix};
use super::script::*;
use super::timed::{WARMUP, oracle, run_anyhow};
use super::{random_strategy, schedules};
use crate::model::execution::Mode;
use crate::*;

const PRICE: u64 = 1;

/// Each event emits what it has observed, and each step the sum of the LPs' counts of events. A step sends that sum to
/// some LPs, and may stop the run.
pub fn model(seed: u64) -> Script<false> {
    let mut random = Random::new(seed, 1);
    let (lps, has_ties) = ([1, 2, 5, 12][random.random_range(0..4)], random.random_bool(0.5));
    let (least, quiet_from) = ([0.0, 0.5][random.random_range(0..2)], random.random_range(0.4..1.6) * END);
    let stops_at = if random.random_bool(0.2) { random.random_range(20..200) } else { u64::MAX };
    let halts_at = if random.random_bool(0.1) { random.random_range(0.0..END) } else { f64::INFINITY };
    let (gap, first) = ([0.25, 1.0, 3.7][random.random_range(0..3)], random.random_range(0..2));
    let step_times = (first..random.random_range(1..60)).map(|number| f64::from(number) * gap).collect();
    let init = |state: &mut State, cx: &mut Cx<false>| {
        state.items = vec![0];
        (0..2).for_each(|_| cx.send_drawn(cx.lp(), 0.0..1.0, note(0)));
    };
    let handle = move |state: &mut State, event: &Note, cx: &mut Cx<false>| {
        state.items[0] += 1;
        state.count = event
            .data
            .iter()
            .fold(mix(state.count, cx.now().to_bits()), |hash, &byte| mix(hash, byte.into()));
        let (group, value) = (state.count % 3, f64::from((state.count >> 8) as i8) / 4.0);
        cx.cost(if state.count.is_multiple_of(7) { 40.0 } else { 2.0 });
        cx.count_by("x", group, state.count % 5);
        cx.tally_by("x", group, value);
        cx.level_by("x", group, value);
        cx.emit(format_args!("{} {group} {} {value}", event.kind, state.count % 5));
        cx.set_timer(0, 5.0 * END, note(0));
        if cx.now() > halts_at {
            cx.stop();
        } else if cx.now() >= quiet_from {
            cx.cancel_timer(0);
        } else if event.kind != PRICE {
            let (to, delay) = (cx.rng().random_range(0..lps), cx.rng().random_range(0.0..2.0f64));
            cx.send(to, if has_ties { least + (2.0 * delay).floor() / 2.0 } else { least + delay }, note(0));
        }
    };
    script(lps, init, handle).stepping(step_times, move |states, step| {
        let events = states.total(|state| state.items[0]);
        // A branch counts only its own events.
        assert!(states.committed() <= events && states.time() == step.now());
        step.emit(format_args!("step {events}"));
        let hash = states.each(|state| state.count).into_iter().fold(0, mix);
        let price = Note { kind: PRICE, data: hash.to_le_bytes().into() };
        if hash.is_multiple_of(2) {
            step.publish(price)
        } else {
            step.send(hash as usize % lps, price)
        }
        if events >= stops_at {
            step.stop();
        }
    })
}

/// A line of an event: its time, LP, group, count and value.
type Seen = (f64, usize, u64, u64, f64);

fn events_of(outcome: &Outcome<State>) -> Vec<Seen> {
    let parse = |line: &Output| {
        let words: Vec<f64> = line.text.split(' ').map(|word| word.parse().ok()).collect::<Option<_>>()?;
        Some((line.time, line.lp, words[1] as u64, words[2] as u64, words[3]))
    };
    outcome.output.iter().filter_map(parse).collect()
}

/// The figures of the events from `start` up to `end`, and with `is_last` at the end too.
fn by_hand(events: &[Seen], (start, end): (f64, f64), is_last: bool) -> Interval {
    let inside = || events.iter().filter(|seen| seen.0 >= start && (seen.0 < end || is_last));
    let values = Vec::from_iter(inside().map(|seen| seen.4));
    let (mut held, mut area) = (BTreeMap::new(), 0.0);
    let overlap = |from: f64, to: f64| (to.min(end) - from.max(start)).max(0.0);
    for &(time, lp, group, _, value) in events {
        area += held
            .insert((lp, group), (time, value))
            .map_or(0.0, |(since, level)| level * overlap(since, time));
    }
    area += held.values().map(|&(since, level)| level * overlap(since, end)).sum::<f64>();
    let (count, total) = (inside().map(|seen| seen.3).sum(), (end > start).then(|| area / (end - start)));
    Interval {
        start,
        end,
        count: Some(count),
        rate: (end > start).then(|| count as f64 / (end - start)),
        n: Some(values.len() as u64),
        mean: (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64),
        min: values.iter().copied().reduce(f64::min),
        max: values.iter().copied().reduce(f64::max),
        average: total.map(|total| total / held.len() as f64),
        total,
    }
}

#[track_caller]
fn assert_alike(found: &Interval, expected: &Interval) {
    let reals = |one: &Interval| [one.rate, one.mean, one.min, one.max, one.average, one.total];
    let is_near = |(one, other): (Option<f64>, Option<f64>)| {
        one.zip(other).map_or(one == other, |(one, other)| (one - other).abs() <= 1e-9 * (1.0 + other.abs()))
    };
    let are_near = reals(found).into_iter().zip(reals(expected)).all(is_near);
    assert!(
        are_near && (found.count, found.n) == (expected.count, expected.n),
        "{found:?}, not {expected:?}"
    );
}

#[track_caller]
fn check_statistics(found: &Statistics, events: &[Seen], period: f64, end: f64) {
    let series = found.series("x");
    let has_event_at_end = series.len() as f64 * period > end;
    assert!(series.len() as f64 * period >= end && (series.len() - 1) as f64 * period <= end);
    for (index, interval) in series.iter().enumerate() {
        let span = (index as f64 * period, ((index + 1) as f64 * period).min(end));
        assert_eq!((interval.start, interval.end), span);
        assert_alike(interval, &by_hand(events, span, has_event_at_end && index + 1 == series.len()));
    }
    assert_eq!(series.iter().filter_map(|interval| interval.n).sum::<u64>(), events.len() as u64);
    if end > WARMUP {
        let (expected, tally, level) =
            (by_hand(events, (WARMUP, end), true), found.tally("x").unwrap(), found.level("x").unwrap());
        let (count, n, mean) =
            (Some(found.count("x")), Some(tally.count()), Some(tally.mean()).filter(|mean| !mean.is_nan()));
        let (average, total) = (Some(level.average), Some(level.total));
        assert_alike(&Interval { count, n, mean, average, total, ..expected }, &expected);
    }
}

fn period(seed: u64) -> f64 {
    [0.125, 1.0, 5.0][seed as usize % 3]
}

#[test]
fn steps_series_and_groups_agree_with_a_computation_from_the_output() {
    let mut endings = Vec::new();
    for seed in 0..300 {
        let outcome = oracle(&model(seed), seed).sample_every(period(seed)).run().unwrap();
        let mut events_before = 0;
        for (place, line) in outcome.output.iter().enumerate() {
            let Some(events) = line.text.strip_prefix("step ") else {
                events_before += 1;
                continue;
            };
            assert_eq!(events.parse(), Ok(events_before), "seed {seed}");
            assert!(outcome.output[..place].last().is_none_or(|last| last.time < line.time));
            let next = outcome.output.get(place + 1);
            assert!(
                next.is_none_or(|next| next.time == line.time && next.text.starts_with("1 ")),
                "seed {seed}"
            );
        }
        let events = events_of(&outcome);
        if !events.is_empty() {
            check_statistics(&outcome.statistics, &events, period(seed), outcome.time);
        }
        for (name, group) in outcome.statistics.groups() {
            let own = Vec::from_iter(events.iter().copied().filter(|seen| seen.2.to_string() == name));
            check_statistics(group, &own, period(seed), outcome.time);
        }
        assert_eq!(
            outcome.statistics.groups().count(),
            BTreeMap::from_iter(events.iter().map(|seen| (seen.2, ()))).len()
        );
        endings.push(outcome.end_reason);
    }
    assert!(
        [EndReason::Drained, EndReason::EndTime, EndReason::Stopped].iter().all(|end| endings.contains(end))
    );
}

#[test]
fn every_executor_takes_the_sequential_steps() {
    let (mut rollbacks, mut violations) = (0, 0);
    for seed in 0..case_count(400) {
        let (model, sampled) = (model(seed), |run: Run<false>| run.sample_every(period(seed)));
        let found = match seed % 8 {
            0 => {
                let ranks = model.by_default().testbed(Testbed { ranks: Some(2), ..Testbed::new(4) });
                random_strategy::run_on_ranks(
                    sampled(ranks).seed(seed).until(END).warmup(WARMUP),
                    &[0.4, 1.0],
                )
            }
            _ => run_anyhow(&model, (seed, seed), sampled),
        };
        let found = found.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_same(&sampled(oracle(&model, seed)).run().unwrap(), &found, &seed);
        rollbacks += found.stats.anti_messages;
        violations += found.execution.lookahead_violations;
    }
    assert!(rollbacks > 0 && violations > 0, "{rollbacks} {violations}");
}

#[test]
fn a_run_that_is_saved_anywhere_takes_each_step_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for seed in 0..case_count(120) {
        let (model, middle) = (model(seed), [3.7, 5.0, 5.1][seed as usize % 3]);
        let first = |run: Run<false>| run.until(middle).sample_every(period(seed)).save(file.path(), ());
        run_anyhow(&model, (seed, seed + 1), first).unwrap();
        let found = run_anyhow(&model, (seed, seed + 2), |run| run.resume(file.path(), ())).unwrap();
        assert_same(&oracle(&model, seed).sample_every(period(seed)).run().unwrap(), &found, &seed);
    }
}

#[test]
fn frequent_steps_leave_a_model_with_a_lookahead_in_windows() {
    let init =
        |_: &mut State, cx: &mut Cx<false>| (0..8).for_each(|_| cx.send_drawn(cx.lp(), 0.0..1.0, note(0)));
    let model = script(64, init, |_, _, cx| {
        cx.cost(1.0);
        cx.tally("x", 1.0);
        let to = cx.rng().random_range(0..64);
        cx.send_drawn(to, 1.0..2.0, note(0));
    });
    let model = model.stepping((1..500).map(|number| f64::from(number) * 2.0).collect(), |_, _| {});
    let run = model.by_default().testbed(Testbed::new(4)).until(1000.0).sample_every(10.0);
    assert_eq!(run.run().unwrap().execution.mode(), Mode::Conservative);
}

#[test]
fn a_bad_step_names_its_cause() {
    let model = || script::<false>(2, one_each, |_, _, _| {});
    let cases = [
        (
            model().stepping(vec![1.0, 1.0], |_, _| {}),
            "the time of global step 1: it is 1, and must be later",
        ),
        (model().stepping(vec![f64::NAN], |_, _| {}), "it is NaN, and must be 0 or more"),
        (
            model().stepping(vec![2.0], |_, step| step.send(2, note(0))),
            "step at time 2: sent an event to LP 2",
        ),
        (model().stepping(vec![2.0], |_, _| panic!("no price")), "no price"),
    ];
    for (model, cause) in cases {
        for run in [model.sequential(), model.by_default(), schedules::scheduled(&model, 1)] {
            let error = error_of(run);
            assert!(error.contains(cause), "{error}");
        }
    }
}
