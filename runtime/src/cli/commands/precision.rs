//! `--precision`: a point gets replications in waves, until its intervals are narrow enough.
//!
//! A wave's size depends only on the runs before it, so the seeds that are run do not depend on the cores.

use serde_json::Value;

use crate::basics::error::Error;
use crate::cli::options::arguments::nearest;
use crate::cli::options::values::Precision;
use crate::cli::output::sweep_table::point_name;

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
    let excesses: Option<Vec<f64>> = precisions.iter().map(|precision| excess(point, precision)).collect();
    match excesses.into_iter().flatten().fold(0.0, f64::max) {
        ..=1.0 => done,
        excess => {
            ((done as f64 * excess * excess).ceil() as u64).clamp(done + LEAST_WAVE, 2 * done + LEAST_WAVE)
        }
    }
}

/// A warning for each precision that a point has missed. Fails if it has no such figure.
pub(super) fn misses(point: &Value, precisions: &[Precision]) -> Result<Vec<String>, Error> {
    let mut warnings = Vec::new();
    for precision @ Precision { figure, .. } in precisions.iter().filter(|_| point["count"] != 0) {
        let excess = excess(point, precision).ok_or_else(|| {
            let kinds = ["results", "statistics"].into_iter().filter_map(|kind| point[kind].as_object());
            let near = nearest(figure, kinds.flat_map(|figures| figures.keys().map(String::as_str)));
            let hint =
                near.map_or("runs.csv and --json list them".into(), |near| format!("did you mean `{near}`?"));
            Error::setting("precision", format!("there is no figure `{figure}`; {hint}"))
        })?;
        let place =
            Some(point_name(point, 0)).filter(|name| !name.is_empty()).map(|name| format!(" at {name}"));
        let (place, count) = (place.unwrap_or_default(), &point["count"]);
        let warning = || {
            format!(
                "{figure}{place} lacks its precision after {count} replications; --replications allows more"
            )
        };
        warnings.extend((excess > 1.0).then(warning));
    }
    Ok(warnings)
}
