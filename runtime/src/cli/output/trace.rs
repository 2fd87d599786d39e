//! `--trace`: the start of a run as a timeline, in the Chrome JSON format that Perfetto opens.

use std::collections::BTreeSet;
use std::io::{self, Write};

use serde_json::{Value, json};

use crate::basics::stats::Trigger;
use crate::model::insight::{Insight, Sample, Span, SpanKind};

const FORMAT: u32 = 1;
const PROCESS: u32 = 1;

/// `run` is the run's JSON object.
pub(crate) fn write(out: &mut dyn Write, run: &Value, insight: &Insight) -> io::Result<()> {
    let clock = if run["modelled_seconds"].is_number() { "modelled" } else { "measured" };
    let name = format!("{} ({clock} time)", run["model"].as_str().unwrap_or_default());
    let spans = || insight.workers.iter().flat_map(|worker| &worker.spans);
    let cores: BTreeSet<u32> = spans().map(|span| span.core).collect();
    let cuts =
        insight.workers.iter().filter(|worker| worker.truncated).filter_map(|worker| worker.spans.last());
    // Counters that ran on past the spans would squeeze those into a sliver of the first view.
    let horizon = cuts.clone().map(|span| span.end_ns).max().unwrap_or(u64::MAX);
    let samples = insight.timeline.samples.iter().filter(|sample| sample.at_ns <= horizon);
    let records = cores
        .into_iter()
        .map(|core| json!({"ph": "M", "name": "thread_name", "tid": track(core), "args": {"name": format!("core {core}")}}))
        .chain(spans().map(|span| record(span, insight)))
        .chain(cuts.clone().map(|last| {
            json!({"ph": "i", "s": "t", "name": "trace limit", "cat": "limit", "tid": track(last.core), "ts": micros(last.end_ns)})
        }))
        .chain(samples.flat_map(counters));

    let process = json!({"ph": "M", "name": "process_name", "pid": PROCESS, "args": {"name": name}});
    write!(out, "{{\"traceEvents\":[\n{process}")?;
    for mut record in records {
        record["pid"] = PROCESS.into();
        write!(out, ",\n{record}")?;
    }
    let about = json!({"format": FORMAT, "truncated": cuts.count() > 0, "run": run});
    writeln!(out, "\n],\"displayTimeUnit\":\"ns\",\"otherData\":{about}}}")
}

/// Viewers take thread 0 for the idle task, and the process's own number for its main thread.
fn track(core: u32) -> u32 {
    PROCESS + 1 + core
}

fn micros(nanos: u64) -> f64 {
    nanos as f64 / 1e3
}

fn record(span: &Span, insight: &Insight) -> Value {
    let (category, name) = match span.kind {
        SpanKind::Event => ("event", insight.name(span.lp)),
        SpanKind::Preemption(Trigger::Tick) => ("preemption", "preemption: tick".into()),
        SpanKind::Preemption(Trigger::Doorbell) => ("preemption", "preemption: doorbell".into()),
        SpanKind::Preemption(Trigger::PlatformReturn) => ("preemption", "preemption: platform return".into()),
        SpanKind::Abandoned => ("abandoned", "abandoned".into()),
        SpanKind::Rollback { .. } => ("rollback", "rollback".into()),
    };
    let mut record = json!({
        "name": name, "cat": category, "tid": track(span.core), "ts": micros(span.start_ns),
        "args": {"lp": span.lp, "time": span.time},
    });
    if span.kind == SpanKind::Event || span.end_ns > span.start_ns {
        (record["ph"], record["dur"]) =
            ("X".into(), micros(span.end_ns.saturating_sub(span.start_ns)).into());
    } else {
        (record["ph"], record["s"]) = ("i".into(), "t".into());
    }
    if let SpanKind::Rollback { undone } = span.kind {
        record["args"]["undone"] = undone.into();
    }
    record
}

fn counters(sample: &Sample) -> impl Iterator<Item = Value> {
    [("GVT", "time", sample.gvt), ("committed", "events", sample.committed as f64), ("heap", "bytes", sample.memory_bytes as f64)]
        .into_iter()
        .filter(|(.., value)| value.is_finite())
        .map(|(name, unit, value)| json!({"ph": "C", "name": name, "ts": micros(sample.at_ns), "args": {unit: value}}))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::insight::WorkerInsight;

    fn trace(run: Value, insight: &Insight) -> Value {
        let mut out = Vec::new();
        write(&mut out, &run, insight).unwrap();
        serde_json::from_slice(&out).unwrap()
    }

    #[test]
    fn spans_become_slices_and_instants_on_their_cores() {
        let span = |kind, core, start_ns, end_ns| Span { kind, core, lp: 7, time: 2.5, start_ns, end_ns };
        let spans = vec![
            span(SpanKind::Event, 0, 1500, 4000),
            span(SpanKind::Preemption(Trigger::Doorbell), 0, 4000, 4000),
            span(SpanKind::Rollback { undone: 3 }, 1, 5000, 5000),
        ];
        let mut insight = Insight::default();
        insight.workers.push(WorkerInsight { spans, truncated: true, ..WorkerInsight::default() });
        for at_ns in [2000, 9000] {
            insight.timeline.record(Sample { at_ns, gvt: f64::INFINITY, ..Sample::default() });
        }
        let trace = trace(json!({"model": "a\"b"}), &insight);
        let records = trace["traceEvents"].as_array().unwrap();
        let named = |name: &str| records.iter().filter(|record| record["name"] == name).collect::<Vec<_>>();
        let (event, rollback) = (named("LP 7")[0], named("rollback")[0]);
        assert_eq!(json!([event["ph"], event["ts"], event["dur"]]), json!(["X", 1.5, 2.5]));
        assert_eq!(named("preemption: doorbell")[0]["tid"], event["tid"]);
        assert_eq!(json!([rollback["ph"], rollback["args"]["undone"]]), json!(["i", 3]));
        assert_eq!(named("thread_name")[1]["tid"], rollback["tid"]);
        assert_ne!(event["tid"], rollback["tid"]);
        assert_eq!(named("process_name")[0]["args"]["name"], "a\"b (measured time)");
        assert_eq!(["trace limit", "heap", "GVT"].map(|name| named(name).len()), [1, 1, 0]);
        assert_eq!(trace["otherData"]["truncated"], true);
    }

    #[test]
    fn an_empty_run_gives_a_valid_file() {
        let trace = trace(json!({"model": "m", "modelled_seconds": 0.0}), &Insight::default());
        assert_eq!(trace["traceEvents"][0]["args"]["name"], "m (modelled time)");
    }
}
