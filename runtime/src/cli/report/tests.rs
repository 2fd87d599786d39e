use serde_json::json;

use super::*;
use crate::model::insight::{Sample, ShortSend, WorkerInsight};

/// A run of one second on four workers, about which there is nothing to say.
fn healthy() -> (Value, Insight) {
    let run = json!({
        "model": "m", "end_reason": "end_time", "time": 9.0, "committed": 4000, "executed": 4000,
        "estimated_speedup": 3.6, "efficiency": 1.0, "wall_seconds": 1.0, "rollbacks": 100, "preemptions": {"tick": 0},
        "config": {"workers": 4, "throttle": "off", "partition": "block", "preempt": "off", "checkpoint": "auto"},
    });
    let mut worker = WorkerInsight { lps: 100, grain_ns: 1000.0, ..WorkerInsight::default() };
    (worker.stats.committed, worker.stats.executed) = (1000, 1000);
    (run, Insight { workers: vec![worker; 4], ..Insight::default() })
}

fn page(run: &Value, insight: &Insight) -> String {
    let mut out = Vec::new();
    write(&mut out, run, insight, None).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn a_run_that_loses_is_never_called_healthy() {
    let findings = |change: fn(&mut Value)| {
        let (mut run, insight) = healthy();
        change(&mut run);
        let advice = advice::all(&Facts { run: &run, insight: &insight });
        Vec::from_iter(advice.into_iter().map(|one| one.finding))
    };
    assert_eq!(findings(|_| {}), ["Nothing stands out."]);
    let slow = findings(|run| run["estimated_speedup"] = (1.0 / 47.0).into());
    assert_eq!(slow, ["The run took about 47 times as long as a sequential one."]);
    assert!(findings(|run| run["estimated_speedup"] = 1.0.into())[0].contains("about 1 times as fast"));
    assert!(findings(|run| run["end_reason"] = "interrupted".into())[0].contains("interrupted"));
}

#[test]
fn a_run_that_gains_little_is_told_only_its_own_limits() {
    let limits = |change: fn(&mut Insight)| {
        let (mut run, mut insight) = healthy();
        run["estimated_speedup"] = 1.2.into();
        insight.findings.most_pending = 1000;
        change(&mut insight);
        let advice = advice::all(&Facts { run: &run, insight: &insight });
        assert_eq!(advice.len(), 1);
        advice[0]
            .finding
            .strip_prefix("The run was about 1.2 times as fast as a sequential one. ")
            .unwrap()
            .to_owned()
    };
    assert!(limits(|_| {}).starts_with("Its workers waited"));
    assert!(
        limits(|insight| insight.findings.busiest_lps = vec![(1, 0.9), (2, 0.1), (3, 0.1)])
            .starts_with("Its workers")
    );
    assert!(
        limits(|insight| insight.findings.busiest_lps = vec![(7, 0.5)])
            .starts_with("LP 7 has 50% of the work")
    );
    assert!(limits(|insight| insight.findings.most_pending = 5).ends_with("its pending events number 5."));
    assert!(limits(|insight| insight.findings.emitted = 3_000_000).starts_with("It emitted 3M lines"));
    assert!(
        limits(|insight| insight.save_ns = 4000.0).starts_with("Saving a state for Time Warp takes 4 µs")
    );
    let sends = limits(|insight| {
        for (json, from, delay) in [
            (r#"{"van":1}"#, 1, 0.5),
            (r#""Ping""#, 2, 0.0),
            (r#"{"Job":[1]}"#, 3, 0.0),
            (r#""Ping""#, 4, 0.0),
        ] {
            ShortSend { kind: ShortSend::kind_of(json), from, to: 9, delay }
                .add_to(&mut insight.findings.short_sends);
        }
        insight.names.insert(9, "the hub".into());
    });
    assert!(
        sends.ends_with(
            ": Ping from LP 2 to the hub, with no delay; Job from LP 3 to the hub, with no delay."
        ),
        "{sends}"
    );
}

#[test]
fn markup_stays_text() {
    let (mut run, insight) = healthy();
    let markup = "</title><img src=x>&amp;";
    (run["model"], run["config"]["partition"], run["results"][markup]) =
        (markup.into(), markup.into(), 1.into());
    let page = page(&run, &insight);
    assert!(!page.contains("<img"));
    assert!(page.contains("<h1>&lt;/title&gt;&lt;img src=x&gt;&amp;amp;</h1>"));
}

#[test]
fn charts_sum_over_workers_and_skip_what_is_not_finite() {
    let (run, mut insight) = healthy();
    insight.workers.iter_mut().for_each(|worker| worker.rollback_lengths = vec![5, 0, 2]);
    for (second, gvt) in [(1, 4.0), (2, f64::INFINITY)] {
        insight.timeline.record(Sample { at_ns: second * 1_000_000_000, gvt, ..Sample::default() });
    }
    let page = page(&run, &insight);
    assert!(page.contains("<title>1: 20 rollbacks</title>"));
    assert!(page.contains("<title>4–7: 8 rollbacks</title>"));
    assert!(page.contains(r#"points="54.0,140.0 199.0,8.0 ""#));
    assert!(!page.contains("NaN") && !page.contains("inf"));
}

#[test]
fn a_thousand_workers_make_a_small_page() {
    let (run, mut insight) = healthy();
    insight.workers = vec![insight.workers[0].clone(); 1024];
    assert!((50_000..200_000).contains(&page(&run, &insight).len()));
}

#[test]
fn numbers_carry_their_units() {
    assert_eq!([0.0, 0.25, 999.7, 1_234_567.0, 1e20].map(number), ["0", "0.25", "1k", "1.23M", "1e20"]);
    assert_eq!([0.0, 2.5e-7, 0.03, 90.0].map(seconds), ["0 s", "250 ns", "30 ms", "90 s"]);
    assert_eq!([512.0, 1_572_864.0].map(bytes), ["512 B", "1.5 MiB"]);
}
