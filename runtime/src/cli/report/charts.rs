//! What the report plots.

use super::facts::Facts;
use super::svg::{self, Axis, Ink, Scale, Series};
use super::text::{bytes, figure, number, percent, seconds};
use crate::cli::output::summary::time_shares;
use crate::cli::program::clip;
use crate::model::insight::{Sample, WorkerInsight};

/// Rates are taken over about this many intervals, since events commit in bursts.
const INTERVALS: usize = 48;
const CULPRITS: usize = 8;

const COUNT: Scale = |most| Axis::whole(most, number);
const QUANTITY: Scale = |most| Axis::decimal(most, number);
const SHARE: Scale = |_| Axis::decimal(1.0, percent);

const TOO_SHORT: &str = "The run was too short to sample.";
const NO_ROLLBACKS: &str = "Nothing was rolled back.";

/// Each chart as a `figure` element.
pub(super) fn all(facts: &Facts) -> String {
    let memory = levels(facts, "heap in use", Ink::Useful, |sample| sample.memory_bytes as f64);
    [
        ("Where the time went", time_spent(facts), "No time passed."),
        ("Global virtual time (GVT)", progress(facts), TOO_SHORT),
        ("Event rate", event_rate(facts), TOO_SHORT),
        ("Efficiency", efficiency(facts), TOO_SHORT),
        ("Rollback lengths", rollback_lengths(facts), NO_ROLLBACKS),
        ("Preemptions by trigger", preemptions(facts), "No event was preempted."),
        ("LPs that cause most rollbacks", culprits(facts), NO_ROLLBACKS),
        ("Balance between workers", balance(facts), "No event ran."),
        ("Idle time", idleness(facts), "No worker waited."),
        ("Memory", over_time(facts, vec![memory], |most| Axis::binary(most, bytes)), TOO_SHORT),
    ]
    .into_iter()
    .map(|(title, chart, otherwise)| {
        let body = chart.unwrap_or_else(|| format!(r#"<p class="none">{otherwise}</p>"#));
        figure(title, &body)
    })
    .collect()
}

fn over_time(facts: &Facts, series: Vec<Series<(f64, f64)>>, up: Scale) -> Option<String> {
    let caption = if facts.is_modelled() { "modelled time" } else { "wall time" };
    let length = facts.insight.timeline.samples.last().map(moment)?;
    svg::lines(series, &Axis::decimal(length, seconds), caption, up)
}

fn moment(sample: &Sample) -> f64 {
    sample.at_ns as f64 / 1e9
}

fn levels(
    facts: &Facts,
    name: &'static str,
    ink: Ink,
    read: fn(&Sample) -> f64,
) -> Series<'static, (f64, f64)> {
    let data = facts.insight.timeline.samples.iter().map(|sample| (moment(sample), read(sample))).collect();
    Series { name, ink, data }
}

/// For each interval, the growth of `amount` over the growth of `per`.
fn ratios(facts: &Facts, amount: fn(&Sample) -> f64, per: fn(&Sample) -> f64) -> Vec<(f64, f64)> {
    let samples = &facts.insight.timeline.samples;
    let spacing = samples.last().map_or(0.0, moment) / INTERVALS as f64;
    let (mut from, mut points) = (Sample::default(), Vec::new());
    for to in samples {
        if moment(to) - moment(&from) >= spacing && to.committed > from.committed {
            let ratio = (amount(to) - amount(&from)) / (per(to) - per(&from));
            if points.is_empty() {
                // The first interval can be long, and would otherwise look like a gap.
                points.push((0.0, ratio));
            }
            points.push((moment(to), ratio));
            from = *to;
        }
    }
    points
}

fn committed(sample: &Sample) -> f64 {
    sample.committed as f64
}

fn executed(sample: &Sample) -> f64 {
    sample.executed as f64
}

fn time_spent(facts: &Facts) -> Option<String> {
    let (labels, data): (Vec<String>, Vec<f64>) =
        time_shares(facts.run).into_iter().map(|(what, share)| (what.to_owned(), share)).unzip();
    svg::bars(&[Series { name: "share of the workers' time", ink: Ink::Plain, data }], &labels, "", SHARE)
}

fn progress(facts: &Facts) -> Option<String> {
    let mut series = vec![levels(facts, "GVT, in simulated time", Ink::Useful, |sample| sample.gvt)];
    if !facts.is_sequential() {
        series.push(levels(facts, "farthest worker", Ink::Wasted, |sample| sample.farthest));
    }
    series.iter_mut().for_each(|line| line.data.insert(0, (0.0, 0.0)));
    over_time(facts, series, QUANTITY)
}

fn event_rate(facts: &Facts) -> Option<String> {
    let mut series =
        vec![Series { name: "committed/s", ink: Ink::Useful, data: ratios(facts, committed, moment) }];
    if !facts.is_sequential() {
        series.push(Series { name: "executed/s", ink: Ink::Wasted, data: ratios(facts, executed, moment) });
    }
    over_time(facts, series, QUANTITY)
}

fn efficiency(facts: &Facts) -> Option<String> {
    let data = ratios(facts, committed, executed);
    over_time(facts, vec![Series { name: "committed / executed", ink: Ink::Useful, data }], SHARE)
}

fn rollback_lengths(facts: &Facts) -> Option<String> {
    let histograms = || facts.workers().iter().map(|worker| &worker.rollback_lengths);
    let classes = histograms().filter_map(|counts| counts.iter().rposition(|&count| count > 0)).max()? + 1;
    let total = |class: usize| histograms().filter_map(|counts| counts.get(class)).sum::<u64>() as f64;
    let label = |class: usize| match class {
        0 => "1".into(),
        _ if classes <= 6 => format!("{}–{}", 1u64 << class, (2u64 << class) - 1),
        _ => format!("{}+", 1u64 << class),
    };
    let series = Series { name: "rollbacks", ink: Ink::Wasted, data: (0..classes).map(total).collect() };
    svg::bars(&[series], &(0..classes).map(label).collect::<Vec<_>>(), "events undone", COUNT)
}

fn preemptions(facts: &Facts) -> Option<String> {
    let series = Series { name: "preemptions", ink: Ink::Useful, data: facts.preemptions().into() };
    svg::bars(&[series], &["platform return", "doorbell", "tick"].map(String::from), "trigger", COUNT)
}

fn culprits(facts: &Facts) -> Option<String> {
    let label = |lp: u32| facts.insight.names.get(&lp).map_or(lp.to_string(), |name| clip(name.clone(), 20));
    let (labels, data): (Vec<String>, Vec<f64>) =
        facts.culprits(CULPRITS).into_iter().map(|(lp, count)| (label(lp), count as f64)).unzip();
    // Every bar here needs its label, so long ones leave room for fewer.
    let shown = labels.len().min(290 / (labels.iter().map(|label| label.chars().count()).max()? * 6 + 5));
    let series = Series { name: "rollbacks caused", ink: Ink::Wasted, data: data[..shown].into() };
    svg::bars(&[series], &labels[..shown], "LP", COUNT)
}

fn by_worker(facts: &Facts, series: &[Series<f64>], up: Scale) -> Option<String> {
    let labels: Vec<String> = (0..facts.workers().len()).map(|worker| worker.to_string()).collect();
    svg::bars(series, &labels, "worker", up)
}

fn balance(facts: &Facts) -> Option<String> {
    let each =
        |read: fn(&WorkerInsight) -> u64| facts.workers().iter().map(|worker| read(worker) as f64).collect();
    let undone = each(|worker| worker.stats.executed.saturating_sub(worker.stats.committed));
    let series = [
        Series { name: "events committed", ink: Ink::Useful, data: each(|worker| worker.stats.committed) },
        Series { name: "undone", ink: Ink::Wasted, data: undone },
    ];
    by_worker(facts, &series, COUNT)
}

fn idleness(facts: &Facts) -> Option<String> {
    let series = Series { name: "without work or held back", ink: Ink::Plain, data: facts.idle_shares() };
    by_worker(facts, &[series], SHARE)
}
