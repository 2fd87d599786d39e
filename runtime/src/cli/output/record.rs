//! The JSON object of a run. The summary and the report are drawn from it too.

use serde_json::{Value, json};

use super::replications;
use crate::basics::stats::Stats;
use crate::cli::options::config::{FORMAT, Table, real};
use crate::cli::options::exact;
use crate::model::conduct::{Conduct, Way};
use crate::model::insight::Insight;
use crate::model::outcome::EndReason;

/// An outcome, with the states reduced to their digest and the model's figures.
pub(crate) struct Finished {
    pub end_reason: EndReason,
    pub time: f64,
    pub stats: Stats,
    pub conduct: Conduct,
    pub digest: u64,
    pub results: Value,
    pub insight: Option<Insight>,
}

/// What is known before the run.
pub(crate) struct Heading {
    pub model: &'static str,
    /// Given for a run on a cluster.
    pub ranks: Option<usize>,
    pub config: Table,
}

impl Heading {
    fn above(self, body: Table) -> Value {
        let mut record =
            table(json!({ "format": FORMAT, "version": env!("CARGO_PKG_VERSION"), "model": self.model }));
        record.extend(self.ranks.map(|ranks| ("ranks".into(), ranks.into())));
        record.extend(body);
        record.insert("config".into(), self.config.into());
        record.into()
    }
}

pub(crate) fn of_check(heading: Heading, verdict: &str, is_conclusive: bool) -> Value {
    heading.above(table(json!({ "verdict": verdict, "conclusive": is_conclusive })))
}

/// The top level describes the first of `runs`. `first_seed` is given for replications.
pub(crate) fn of_runs(heading: Heading, runs: &[Finished], first_seed: Option<u64>) -> Value {
    let stats = &runs[0].stats;
    let mut body = answer(&runs[0]);
    body.extend(table(json!(stats)));
    body.extend(table(json!({
        "backend": stats.backend.map_or(json!("none"), |backend| json!(backend)),
        "efficiency": stats.efficiency(),
        "rpe": stats.rpe(),
        "events_per_second": stats.events_per_second(),
    })));
    body.extend(conduct(&runs[0].conduct));
    body.retain(|key, value| !value.is_null() && (key != "final_mhz" || *value != json!([])));
    if let Some(first_seed) = first_seed {
        let is_whole = |run: &&Finished| run.end_reason != EndReason::Interrupted;
        let results: Vec<&Value> = runs.iter().filter(is_whole).map(|run| &run.results).collect();
        if results.len() < runs.len() {
            body.insert("end_reason".into(), json!(EndReason::Interrupted));
        }
        let listed = runs.iter().enumerate().map(|(index, run)| {
            let mut entry = table(json!({ "seed": first_seed + index as u64 }));
            entry.extend(exact::digits(&entry["seed"]).map(|digits| ("exact_seed".into(), digits.into())));
            entry.extend(answer(run));
            Value::from(entry)
        });
        let replications = json!({
            "count": results.len(),
            "confidence": replications::CONFIDENCE,
            "results": replications::intervals(&results),
            "runs": listed.collect::<Value>(),
        });
        body.insert("replications".into(), replications);
    }
    heading.above(body)
}

/// How the run ran, where its time went, and what that gained.
fn conduct(conduct: &Conduct) -> Table {
    let (way, spent) = (conduct.main_way(), conduct.spent);
    let (main, shares) = (conduct.share(way), &conduct.shares);
    let seconds_in = |way: Way| {
        (json!(way).as_str().unwrap_or_default().to_owned(), json!(conduct.share(way).ns as f64 / 1e9))
    };
    let ns = shares.iter().map(|share| share.ns as f64).sum::<f64>();
    let known_ns = spent.handlers + spent.saving + spent.undoing + spent.waiting;
    let other_ns = (shares.iter().map(|share| share.worker_ns).sum::<f64>() - known_ns).max(0.0);
    table(json!({
        "ran": {
            "way": way,
            "why": conduct.why,
            "workers": (main.worker_ns / main.ns.max(1) as f64).round().max(1.0) as u64,
            "chose_workers": conduct.chose_workers,
            "seconds": Way::ALL.map(seconds_in).into_iter().collect::<Table>(),
            "lookahead": conduct.lookahead.map(real),
            "windows": conduct.windows,
            "wrong_guesses": conduct.wrong_guesses,
            "switches": conduct.switches,
            "moved_lps": conduct.moved_lps,
        },
        "worker_seconds": {
            "handlers": spent.handlers / 1e9,
            "saving": spent.saving / 1e9,
            "undoing": spent.undoing / 1e9,
            "waiting": spent.waiting / 1e9,
            "other": other_ns / 1e9,
        },
        "estimated_speedup": if conduct.sequential_ns > 0.0 { conduct.sequential_ns / ns.max(1.0) } else { 1.0 },
    }))
}

/// What depends only on the model and the seed.
fn answer(run: &Finished) -> Table {
    table(json!({
        "end_reason": run.end_reason,
        "time": real(run.time),
        "digest": format!("{:016x}", run.digest),
        "results": if run.results.is_null() { json!({}) } else { run.results.clone() },
        "committed": run.stats.committed,
    }))
}

fn table(object: Value) -> Table {
    match object {
        Value::Object(table) => table,
        _ => unreachable!("only objects are passed"),
    }
}
