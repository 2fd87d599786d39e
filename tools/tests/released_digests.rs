//! Every bundled model still gives the answers that the release gave.
//!
//! `digests.rs` compares the executors with each other, so it misses a change that they all share.

mod cli_support;

use cli_support::{json, run, tickwarp};
use serde_json::Value;

const RELEASED_MODELS: [&str; 9] =
    ["phold", "datastore", "pcs", "pipeline", "timeshared", "traffic", "epidemic", "airport", "straggler"];

/// The arguments of `tickwarp run`, and the answer that the release gave.
fn cases() -> impl Iterator<Item = (&'static str, Value)> {
    let lines = include_str!("fixtures/released-digests.txt").lines();
    lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(|line| {
        let (arguments, answer) = line.split_once(" => ").expect(line);
        (arguments, serde_json::from_str(answer).expect(line))
    })
}

#[test]
fn every_released_model_is_listed_and_has_cases() {
    let help = run(&mut tickwarp("run --help")).out;
    let starts_with = |line: &str, model| line.split_whitespace().next() == Some(model);
    for model in RELEASED_MODELS {
        assert!(help.lines().any(|line| starts_with(line, model)), "{model} is missing from:\n{help}");
        assert!(cases().any(|(arguments, _)| starts_with(arguments, model)), "{model} has no recorded case");
    }
}

// One test, since parallel runs that share their CPUs are many times slower.
#[test]
fn every_answer_is_the_released_one() {
    let mut changed = Vec::new();
    for (arguments, released) in cases() {
        for executor in ["--sequential", "", "--workers 2"] {
            let line = format!("run {arguments} {executor}");
            let report = json(&mut tickwarp(&line));
            let answer = serde_json::json!([report["digest"], report["committed"], report["time"]]);
            if answer != released {
                changed.push(format!("tickwarp {line}\n  gives {answer}, not {released}"));
            }
        }
    }
    assert!(changed.is_empty(), "{} answers differ from the release:\n{}", changed.len(), changed.join("\n"));
}
