//! `--precision`: a point gets replications in waves, until its intervals are narrow enough.
//!
//! A wave's size depends only on the runs before it, so the seeds that are run do not depend on the cores.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::basics::error::Error;
use crate::cli::options::arguments::nearest;
use crate::cli::options::values::Precision;
use crate::cli::output::sweep_table::point_name;
use crate::machine::files::warn;

/// With fewer runs, an interval is too often narrow by chance.
pub(super) const FIRST_WAVE: u64 = 10;

/// A wave adds at least this many runs, and at most as many as there are.
const LEAST_WAVE: u64 = 2;

fn interval<'a>(point: &'a Value, figure: &str) -> Option<&'a Value> {
    point["results"].get(figure).or(point["statistics"].get(figure))
}

/// How many times too wide the figure's interval is. `None` if the point has no such figure.
fn excess(point: &Value, Precision { figure, width, is_relative }: &Precision) -> Option<f64> {
    let interval = interval(point, figure)?;
    let scale = if *is_relative { interval["mean"].as_f64().unwrap_or(0.0).abs() } else { 1.0 };
    Some(match interval["half_width"].as_f64() {
        Some(0.0) => 0.0,
        Some(half_width) => half_width / (width * scale),
        None => f64::INFINITY,
    })
}

/// How many runs a point should have in all, given its JSON after `done` of them.
pub(super) fn wanted_runs(point: &Value, done: u64, precisions: &[Precision]) -> u64 {
    match precisions.iter().filter_map(|precision| excess(point, precision)).fold(0.0, f64::max) {
        ..=1.0 => done,
        excess => {
            ((done as f64 * excess * excess).ceil() as u64).clamp(done + LEAST_WAVE, 2 * done + LEAST_WAVE)
        }
    }
}

/// Warns of each precision that a point has missed. Fails if no point has one of the figures.
pub(super) fn report_misses(
    points: impl Iterator<Item = Value>,
    precisions: &[Precision],
) -> Result<(), Error> {
    let (mut unseen, mut figures) = (Vec::from_iter(precisions), BTreeSet::new());
    for point in points.filter(|point| point["count"] != 0) {
        let kinds = ["results", "statistics"].into_iter().filter_map(|kind| point[kind].as_object());
        figures.extend(kinds.flat_map(|figures| figures.keys().cloned()));
        unseen.retain(|precision| interval(&point, &precision.figure).is_none());
        let place =
            Some(point_name(&point, 0)).filter(|name| !name.is_empty()).map(|name| format!(" at {name}"));
        let (place, count) = (place.unwrap_or_default(), &point["count"]);
        let is_missed = |precision: &&Precision| excess(&point, precision).is_some_and(|excess| excess > 1.0);
        for Precision { figure, .. } in precisions.iter().filter(is_missed) {
            warn(format_args!(
                "{figure}{place} lacks its precision after {count} replications; --replications allows more"
            ));
        }
    }
    let Some(Precision { figure, .. }) = unseen.first().filter(|_| !figures.is_empty()) else {
        return Ok(());
    };
    let mean = figures.get(&format!("{figure}.mean")).map(String::as_str);
    let near = mean.or_else(|| nearest(figure, figures.iter().map(String::as_str)));
    let hint = near.map_or("runs.csv and --json list them".into(), |near| format!("did you mean `{near}`?"));
    Err(Error::Unavailable(format!("--precision: there is no figure `{figure}`; {hint}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_that_a_point_lacks_leaves_the_others_in_force() {
        let point = |figure: &str| serde_json::json!({"count": 10, "statistics": {figure: {"mean": 1.0, "half_width": 0.0125}}});
        let precisions =
            ["drops", "wait"].map(|name| Precision { figure: name.into(), width: 0.01, is_relative: true });
        assert_eq!(wanted_runs(&point("wait"), 10, &precisions), 16);
        assert!(report_misses([point("wait"), point("drops")].into_iter(), &precisions).is_ok());
        assert!(report_misses([point("wait")].into_iter(), &precisions).is_err());
    }
}
