//! `--report`: one HTML page about a run, which needs no script and no network.

mod advice;
mod charts;
mod facts;
mod limits;
mod points;
mod rule;
mod statistics;
mod svg;
#[cfg(test)]
mod tests;
mod text;

use std::io::{self, Write};
use std::slice::from_ref;

use serde_json::Value;

use self::facts::Facts;
use self::text::{bytes, escape, number, percent, seconds};
use crate::cli::options::config::plain;
use crate::cli::output::columns::{Columns, FigureKey};
use crate::cli::output::summary::{counted, describe_mode, interval, statistic_rows};
use crate::model::insight::Insight;
use crate::model::statistics::Statistics;

const STYLE: &str = include_str!("style.css");

/// `run` is the run's JSON object.
pub(super) fn write(
    out: &mut dyn Write,
    run: &Value,
    insight: &Insight,
    statistics: Option<&Statistics>,
) -> io::Result<()> {
    let facts = Facts { run, insight };
    let (model, version) = (escape(&plain(&run["model"])), escape(&plain(&run["version"])));
    let basis = if facts.is_modelled() { "modelled" } else { "measured" };
    let config = format!("<section><h2>Configuration</h2>{}</section>", table(&run["config"]));
    let (summary, body) = match run["sweep"].as_array() {
        Some(points) => (
            format!("A sweep of {}.", counted(points.len(), "point")),
            format!("{}<div class=\"tables\">{config}</div>", points::section(run, points)),
        ),
        None => (
            summary(&facts),
            one_run(&facts, &config, &statistics.map(statistics::section).unwrap_or_default()),
        ),
    };
    let json = escape(&format!("{run:#}"));
    write!(
        out,
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{model}: tickwarp report</title>
<style>
{STYLE}</style>
</head>
<body>
<header><h1>{model}</h1><span class="badge {basis}">{basis}</span><p>{summary}</p></header>
{body}
<details><summary>The run as JSON</summary><pre>{json}</pre></details>
<footer>tickwarp {version}</footer>
</body>
</html>
"#
    )
}

fn one_run(facts: &Facts, config: &str, model_charts: &str) -> String {
    let (run, tiles, advice, charts) = (facts.run, tiles(facts), advice(facts), charts::all(facts));
    let section = |title: &str, rows: Value| format!("<section><h2>{title}</h2>{}</section>\n", table(&rows));
    let mut sections = section("The model's results", run["results"].clone());
    if let rows @ [_, ..] = &statistic_rows(run)[..] {
        let span = ("all of these".to_owned(), crate::cli::output::summary::span(run).replacen(", ", "", 1));
        sections += &section("Statistics", rows.iter().cloned().chain([span]).collect());
    }
    let intervals = run.get("replications").map_or(String::new(), |all| {
        let row = |(kind, name): FigureKey| Some((name.to_owned(), interval(&all[kind][name])?));
        let rows = Columns::of(run).figures(from_ref(all)).into_iter().filter_map(row).collect();
        let section = section(&format!("Over {} replications: mean and 95% confidence interval", all["count"]), rows);
        format!("<div class=\"tables\">{section}</div>\n<p class=\"key\">All below is of the first seed alone.</p>\n")
    });
    format!(
        r#"{intervals}<dl class="tiles">{tiles}</dl>
<section class="advice"><h2>What to change</h2><ul>{advice}</ul></section>
{model_charts}<div class="charts">
{charts}</div>
<div class="tables">
{sections}{config}
</div>"#
    )
}

fn summary(facts: &Facts) -> String {
    let executor = match (facts.is_sequential(), facts.is_modelled()) {
        (true, _) => "run sequentially".into(),
        (_, true) => format!("on {} of the testbed", counted(facts.cores(), "virtual core")),
        _ if facts.run["ran"]["chose_workers"] == true => {
            format!("on up to {}", counted(facts.cores(), "worker"))
        }
        _ => format!("on {}", counted(facts.cores(), "worker")),
    };
    let how = match facts.run["ran"]["why"].as_str().filter(|_| !facts.is_sequential()) {
        Some(why) => escape(&format!(" It ran {}: {why}.", describe_mode(facts.run))),
        None => String::new(),
    };
    let ending = match facts.run["end_reason"].as_str() {
        Some("interrupted") => "Interrupted",
        Some("drained") => "Ran out of events",
        Some("stopped") => "Stopped by the model",
        _ => "Reached the end",
    };
    let (lps, digest) = (counted(facts.lps(), "LP"), escape(&plain(&facts.run["digest"])));
    let time = facts.run["time"].as_f64().unwrap_or(f64::INFINITY);
    format!("{lps} {executor}.{how} {ending} at time {time}. Digest <code>{digest}</code>.")
}

fn tiles(facts: &Facts) -> String {
    let committed = facts.figure("committed");
    let rate = if facts.seconds() > 0.0 { committed / facts.seconds() } else { 0.0 };
    let (per_second, time) =
        if facts.is_modelled() { ("per modelled s", "modelled time") } else { ("per second", "wall time") };
    [
        ("events committed", number(committed)),
        (per_second, number(rate)),
        (time, seconds(facts.seconds())),
        ("speed-up, estimated", format!("{}×", number(facts.figure("estimated_speedup")))),
        ("efficiency", percent(facts.figure("efficiency"))),
        ("rollbacks", number(facts.figure("rollbacks"))),
        ("preemptions", number(facts.preemptions().iter().sum())),
        ("peak heap", bytes(facts.figure("peak_memory_bytes"))),
    ]
    .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"))
    .concat()
}

fn advice(facts: &Facts) -> String {
    let mark_code = |(index, piece): (usize, &str)| match index % 2 {
        0 => escape(piece),
        _ => format!("<code>{}</code>", escape(piece)),
    };
    let item = |advice: rule::Advice| {
        let remedy: String = advice.remedy.split('`').enumerate().map(mark_code).collect();
        format!("<li><b>{}</b> {remedy}</li>", escape(&advice.finding))
    };
    advice::all(facts).into_iter().map(item).collect()
}

fn table(value: &Value) -> String {
    match rows("", value) {
        rows if rows.is_empty() => "<p>None.</p>".into(),
        rows => format!("<dl>{rows}</dl>"),
    }
}

fn rows(name: &str, value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Object(fields) => {
            fields.iter().map(|(key, field)| rows(format!("{name} {key}").trim_start(), field)).collect()
        }
        Value::Array(items) if name == "sweep" => items.iter().map(|item| rows(name, item)).collect(),
        _ => format!("<div><dt>{}</dt><dd>{}</dd></div>", escape(name), escape(&plain(value))),
    }
}
