//! The JSON object of a run. The summary and the report are drawn from it too.

use std::path::Path;

use serde_json::{Value, json};

use crate::basics::stats::Stats;
use crate::cli::options::config::{FORMAT, Table, real};
use crate::model::execution::{Execution, Mode};
use crate::model::insight::Insight;
use crate::model::outcome::{EndReason, SaveResult};
use crate::model::statistics::Statistics;

/// An outcome, with the states reduced to their digest and the model's figures.
pub(crate) struct Finished {
    pub end_reason: EndReason,
    pub time: f64,
    pub stats: Stats,
    pub execution: Execution,
    pub digest: u64,
    pub results: Value,
    pub statistics: Statistics,
    pub insight: Option<Insight>,
    pub saved: SaveResult,
}

impl Finished {
    pub fn is_interrupted(&self) -> bool {
        self.end_reason == EndReason::Interrupted
    }
}

/// The values of the flags that are swept, by their names.
pub(crate) type SweepPoint = Vec<(String, Value)>;

/// The fields of the JSON object that are known before the run.
pub(crate) struct RecordHeader {
    pub model: &'static str,
    /// Given for a run on a cluster.
    pub ranks: Option<usize>,
    pub config: Table,
}

impl RecordHeader {
    pub fn above(&self, body: Table) -> Value {
        let mut record =
            table(json!({ "format": FORMAT, "version": env!("CARGO_PKG_VERSION"), "model": self.model }));
        record.extend(self.ranks.map(|ranks| ("ranks".into(), ranks.into())));
        record.extend(body);
        record.insert("config".into(), self.config.clone().into());
        record.into()
    }
}

pub(crate) fn of_check(header: &RecordHeader, verdict: &str, is_conclusive: bool) -> Value {
    header.above(table(json!({ "verdict": verdict, "conclusive": is_conclusive })))
}

/// The JSON for how the engine ran.
pub(crate) fn engine(run: &Finished) -> Table {
    let stats = &run.stats;
    let mut body = table(json!(stats));
    body.extend(table(json!({
        "backend": stats.backend.map_or(json!("none"), |backend| json!(backend)),
        "efficiency": stats.efficiency(),
        "rpe": stats.rpe(),
        "events_per_second": stats.events_per_second(),
        "saved": run.saved.as_ref().ok().and_then(Option::as_deref).map(Path::to_string_lossy),
    })));
    body.extend(execution(&run.execution));
    body.retain(|key, value| !value.is_null() && (key != "final_mhz" || *value != json!([])));
    body
}

/// The JSON for the synchronisation modes used, the time breakdown and the speed-up.
fn execution(execution: &Execution) -> Table {
    let (mode, spent) = (execution.mode(), execution.spent);
    let (main, shares) = (execution.share(mode), &execution.shares);
    let name = |mode: Mode| json!(mode).as_str().unwrap_or_default().to_owned();
    let seconds_in = |mode: Mode| (name(mode), json!(execution.seconds(mode)));
    let ns = shares.iter().map(|share| share.ns as f64).sum::<f64>();
    let known_ns = spent.handlers + spent.saving + spent.undoing + spent.waiting;
    let other_ns = (shares.iter().map(|share| share.worker_ns).sum::<f64>() - known_ns).max(0.0);
    table(json!({
        "ran": {
            "way": mode,
            "why": execution.why,
            "workers": (main.worker_ns / main.ns.max(1) as f64).round().max(1.0) as u64,
            "chose_workers": execution.chose_workers,
            "seconds": Mode::ALL.map(seconds_in).into_iter().collect::<Table>(),
            "lookahead": execution.lookahead.map(real),
            "windows": execution.windows,
            "wrong_guesses": execution.lookahead_violations,
            "switches": execution.switches,
            "moved_lps": execution.moved_lps,
            "doomed_seconds": spent.doomed / 1e9,
            "controllers_waiting_seconds": spent.controllers_waiting / 1e9,
        },
        "worker_seconds": {
            "handlers": spent.handlers / 1e9,
            "saving": spent.saving / 1e9,
            "undoing": spent.undoing / 1e9,
            "waiting": spent.waiting / 1e9,
            "other": other_ns / 1e9,
        },
        "estimated_speedup": if execution.sequential_ns > 0.0 { execution.sequential_ns / ns.max(1.0) } else { 1.0 },
    }))
}

/// The JSON for the answer, which depends only on the model and the seed.
pub(crate) fn answer(run: &Finished) -> Table {
    let figures = run.statistics.figures();
    let mut answer = table(json!({
        "end_reason": run.end_reason,
        "time": real(run.time),
        "digest": format!("{:016x}", run.digest),
        "results": if run.results.is_null() { json!({}) } else { run.results.clone() },
        "statistics": figures,
        "committed": run.stats.committed,
    }));
    answer.extend((!figures.is_empty()).then(|| ("span".into(), run.statistics.span.map(real).into())));
    answer
}

pub(super) fn table(object: Value) -> Table {
    match object {
        Value::Object(table) => table,
        _ => unreachable!("only objects are passed"),
    }
}
