//! The model's own statistics in the report: histograms, series, and figures by group.

use super::svg::{self, Axis, Ink, Series};
use super::text::{figure, number, percent, precise};
use crate::cli::program::clip;
use crate::model::statistics::{Interval, Statistics, Tally};

const MOST_PLOTS: usize = 60;

/// A longer series is drawn from the means of runs of intervals.
const MOST_POINTS: usize = 300;

/// So many plots show the series of a statistic's groups. series.csv has them all.
const MOST_PLOTS_OF_GROUPS: usize = 2;
const MOST_BARS: usize = 512;

/// A histogram has about this many bins, which leave out this share of the values at each end. A sketch cannot tell
/// apart values that differ by less than the last share of their size.
const BINS: f64 = 30.0;
const TAIL: f64 = 0.001;
const LEAST_WIDTH: f64 = 0.02;

/// The main figure of one kind of statistic.
struct MainFigure {
    name: &'static str,
    in_interval: fn(&Interval) -> Option<f64>,
    in_all: fn(&Statistics, &str) -> Option<f64>,
}

const MAIN_FIGURES: [MainFigure; 3] = [
    MainFigure {
        name: "rate",
        in_interval: |interval| interval.rate,
        in_all: |all, name| {
            Some(all.count(name)).filter(|&count| count > 0).map(|count| count as f64 / all.duration())
        },
    },
    MainFigure {
        name: "mean",
        in_interval: |interval| interval.mean,
        in_all: |all, name| Some(all.tally(name)?.mean()),
    },
    MainFigure {
        name: "total",
        in_interval: |interval| interval.total,
        in_all: |all, name| Some(all.level(name)?.total),
    },
];

/// Empty if there is nothing to plot.
pub(super) fn section(statistics: &Statistics) -> String {
    let plots = |name: &str| {
        let histogram = statistics.tally(name).and_then(histogram);
        let mut plots = Vec::from_iter(histogram.map(|chart| figure(&format!("{name}: histogram"), &chart)));
        for main in &MAIN_FIGURES {
            let title = |what: &str| format!("{name}: {} {what}", main.name);
            let of_all = over_time(&[(name.into(), statistics)], name, main);
            plots.extend(of_all.map(|chart| figure(&title("over time"), &chart)));
            let groups = statistics.groups().filter(|(_, group)| group.names().contains(name));
            let groups = Vec::from_iter(groups.map(|(key, group)| (clip(key.into(), 24), group)));
            plots.extend(by_group(&groups, name, main).map(|chart| figure(&title("by group"), &chart)));
            let shown = groups.chunks(Ink::ALL.len()).take(MOST_PLOTS_OF_GROUPS);
            let part = match Ink::ALL.len() * MOST_PLOTS_OF_GROUPS {
                most if groups.len() > most => format!("over time, for {most} of {} groups", groups.len()),
                _ => "over time, by group".into(),
            };
            plots.extend(
                shown
                    .filter_map(|groups| over_time(groups, name, main))
                    .map(|chart| figure(&title(&part), &chart)),
            );
        }
        plots
    };
    match String::from_iter(statistics.names().into_iter().flat_map(plots).take(MOST_PLOTS)) {
        plots if plots.is_empty() => plots,
        plots => format!("<div class=\"charts sweep\">\n{plots}</div>\n"),
    }
}

fn histogram(tally: &Tally) -> Option<String> {
    let (low, high) = (tally.quantile(TAIL), tally.quantile(1.0 - TAIL));
    let least_width = ((high - low) / BINS).max(LEAST_WIDTH * low.abs().max(high.abs()));
    let width =
        Axis::round_step(Some(least_width).filter(|width| width.is_normal() && tally.min() < tally.max())?);
    let first = (low / width).floor();
    let edges = Vec::from_iter(
        (0..=((high / width).floor() - first) as u32 + 1).map(|bin| (first + f64::from(bin)) * width),
    );
    // An edge such as 3 × 0.1 lies just above the number that its label shows.
    let below =
        Vec::from_iter(edges.iter().map(|&edge| tally.count_below(precise(edge).parse().unwrap_or(edge))));
    let data =
        below.windows(2).map(|pair| pair[1].saturating_sub(pair[0]) as f64 / tally.count() as f64).collect();
    let labels = Vec::from_iter(edges[..edges.len() - 1].iter().map(|&edge| precise(edge)));
    let caption = format!("from this value, in bins of {}", precise(width));
    let series = Series { name: "of the values", ink: Ink::Useful, data };
    svg::bars(&[series], &labels, &caption, |most| Axis::decimal(most, percent))
}

fn over_time(parts: &[(String, &Statistics)], name: &str, main: &MainFigure) -> Option<String> {
    let points = |intervals: Vec<Interval>| {
        let point = |run: &[Interval]| {
            let values = Vec::from_iter(run.iter().filter_map(main.in_interval));
            (run[0].start.midpoint(run[run.len() - 1].end), values.iter().sum::<f64>() / values.len() as f64)
        };
        intervals.chunks(intervals.len().div_ceil(MOST_POINTS).max(1)).map(point).collect()
    };
    let lines = parts.iter().zip(Ink::ALL);
    let lines = Vec::from_iter(lines.map(|((key, part), ink)| Series {
        name: key,
        ink,
        data: points(part.series(name)),
    }));
    let least =
        lines.iter().flat_map(|line| &line.data).map(|&(_, value): &(f64, f64)| value).fold(0.0, f64::min);
    let across = Axis::decimal(parts[0].1.span[1], number);
    svg::lines(lines, &across, "simulated time", |most| Axis::spanning(least, most, number))
}

/// Bars begin at 0, so figures below that get no plot.
fn by_group(groups: &[(String, &Statistics)], name: &str, main: &MainFigure) -> Option<String> {
    let value =
        |group: &Statistics| (main.in_all)(group, name).filter(|value| value.is_finite()).unwrap_or(0.0);
    let (labels, data): (Vec<String>, Vec<f64>) =
        groups.iter().map(|(key, group)| (key.clone(), value(group))).unzip();
    let fits = (2..=MOST_BARS).contains(&data.len()) && data.iter().all(|&value| value >= 0.0);
    let series = fits.then_some(Series { name: main.name, ink: Ink::Useful, data })?;
    svg::bars(&[series], &labels, "group", |most| Axis::decimal(most, number))
}
