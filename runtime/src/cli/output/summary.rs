//! The text summary of a run, drawn from its JSON object so that the two cannot disagree.

use std::collections::BTreeMap;

use serde_json::Value;

use super::columns::{Columns, whole_of};
use super::replications::flat;
use crate::cli::options::config::plain;
use crate::cli::options::names::engine_setting;

type SummaryRow = (String, String);

/// From this share of the workers' time on, stopping doomed handlers gains more than the noise.
const NOTABLE_DOOMED_SHARE: f64 = 0.03;

/// A statistic with more groups than this gets one row for them all.
const MOST_GROUPS: usize = 12;

fn setting<'a>(run: &'a Value, name: &str) -> &'a Value {
    engine_setting(&run["config"], name)
}

pub(crate) fn of(run: &Value) -> String {
    let (model, seed) = (figure(&run["model"]), &run["config"]["seed"]);
    let title = format!("{model}, seed {seed}, {}", machine(run));
    let sections = match run.get("replications") {
        None => vec![
            (title, engine_rows(run)),
            ("results".into(), result_rows(run)),
            (format!("statistics{}{}", after_warmup(run), span(run)), statistic_rows(run)),
        ],
        Some(all) => {
            let mut first = run.clone();
            first["end_reason"] = all["runs"][0]["end_reason"].clone();
            vec![
                (format!("{title}: the first of the replications"), engine_rows(&first)),
                replication_section(run, all),
            ]
        }
    };
    let rows = sections.iter().flat_map(|(_, rows)| rows);
    let width = rows.map(|(label, _)| label.chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    for (title, rows) in sections.iter().filter(|(_, rows)| !rows.is_empty()) {
        text += &format!("{title}\n");
        text.extend(rows.iter().map(|(label, value)| format!("  {label:width$}  {value}\n")));
    }
    text
}

/// Such as ", from time 0 to 6".
pub(crate) fn span(run: &Value) -> String {
    match [0, 1].map(|end| run["span"][end].as_f64()) {
        [Some(from), Some(to)] if from < to => {
            format!(", from time {} to {}", significant(from, 6), significant(to, 6))
        }
        _ => ", over no time".into(),
    }
}

fn after_warmup(run: &Value) -> String {
    let has_statistics = run["statistics"].as_object().is_some_and(|statistics| !statistics.is_empty());
    let warmup = Some(setting(run, "warmup")).filter(|time| has_statistics && time.as_f64() > Some(0.0));
    warmup.map_or(String::new(), |time| format!(", after a warm-up to time {}", figure(time)))
}

/// The line above a sweep's table.
pub(crate) fn sweep_title(run: &Value) -> String {
    let (model, seed) = (figure(&run["model"]), &run["config"]["seed"]);
    let end = run["config"].get("end").map_or(String::new(), |end| format!(", to time {}", figure(end)));
    let title = match setting(run, "replications").as_u64() {
        _ if !setting(run, "precision").is_null() => {
            format!("{model}{end}, mean and 95% confidence interval of seeds from {seed} up")
        }
        Some(count @ 2..) => {
            format!("{model}{end}, mean and 95% confidence interval of {count} seeds from {seed} up")
        }
        _ => format!("{model}{end}, seed {seed}"),
    };
    format!("{title}{}\n", after_warmup(run))
}

/// The line above the table of differences.
pub(crate) fn differences_title(run: &Value) -> String {
    format!("Differences from {}, seed by seed", plain(setting(run, "baseline")))
}

pub(crate) fn interval(interval: &Value) -> Option<String> {
    let mean = figure(Some(&interval["mean"]).filter(|mean| mean.is_number())?);
    let half_width = interval["half_width"].as_f64();
    Some(half_width.map_or(mean.clone(), |half| format!("{mean} ± {}", significant(half, 3))))
}

/// One row for each statistic, with all its figures or those of `--columns`.
pub(crate) fn statistic_rows(run: &Value) -> Vec<SummaryRow> {
    let (columns, Some(statistics)) = (Columns::of(run), run["statistics"].as_object()) else {
        return Vec::new();
    };
    let describe = |(statistic, figures): (&String, &Value)| {
        let is_shown = |name: &str| {
            !columns.are_chosen() || columns.place(&format!("{statistic}.{name}"), true).is_some()
        };
        let part = |(name, value): (&String, &Value)| match (&**name, value.as_f64()) {
            ("count", _) => figure(value),
            (_, Some(real)) if value.is_f64() => format!("{name} {}", significant(real, 4)),
            _ => format!("{name} {}", figure(value)),
        };
        let parts = Vec::from_iter(figures.as_object()?.iter().filter(|(name, _)| is_shown(name)).map(part));
        (!parts.is_empty()).then(|| (statistic.clone(), parts.join(", ")))
    };
    let whole =
        |name| whole_of(name, |whole| statistics.contains_key(whole)).filter(|_| !columns.are_chosen());
    let mut groups = BTreeMap::<&str, usize>::new();
    statistics.keys().filter_map(|name| whole(name)).for_each(|whole| *groups.entry(whole).or_default() += 1);
    groups.retain(|_, count| *count > MOST_GROUPS);
    let is_listed = |name| whole(name).is_none_or(|whole| !groups.contains_key(whole));
    let mut rows = Vec::from_iter(statistics.iter().filter(|(name, _)| is_listed(name)).filter_map(describe));
    let advice = "in the JSON, or by --columns";
    rows.extend(
        groups.iter().map(|(whole, count)| (format!("{whole}[*]"), format!("{count} groups, {advice}"))),
    );
    rows.sort_by(|one, other| one.0.cmp(&other.0));
    rows
}

/// "1 worker", "2 workers".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn running_on(count: u64, noun: &str) -> String {
    format!("on {}", counted(count as usize, noun))
}

fn machine(run: &Value) -> String {
    match (setting(run, "virtual-cores").as_u64(), setting(run, "workers").as_u64()) {
        _ if *setting(run, "sequential") == true => "sequential".into(),
        (Some(cores), _) => running_on(cores, "virtual core") + " (modelled)",
        (_, Some(workers)) => match run["ranks"].as_u64() {
            Some(ranks) => running_on(workers, "worker") + &format!(" in each of {ranks} ranks"),
            None if run["ran"]["chose_workers"] == true && workers > 1 => {
                format!("on up to {workers} workers")
            }
            None => running_on(workers, "worker"),
        },
        _ => "sequential".into(),
    }
}

/// Such as "in conservative windows on 2 workers, for 98% of the time".
pub(crate) fn describe_mode(run: &Value) -> String {
    let (ran, workers) = (&run["ran"], run["ran"]["workers"].as_u64().unwrap_or(1));
    let mode = ran["way"].as_str().unwrap_or_default();
    let on = running_on(workers, "worker");
    let how = match mode {
        "windows" => format!("in conservative windows {on}"),
        "time_warp" => format!("by Time Warp {on}"),
        "in_turn" => format!("in lock-step {on}"),
        _ => "sequentially".into(),
    };
    let all: f64 =
        ran["seconds"].as_object().into_iter().flatten().filter_map(|(_, seconds)| seconds.as_f64()).sum();
    match ran["seconds"][mode].as_f64().unwrap_or(all) / all {
        share @ ..0.995 => format!("{how}, for {:.0}% of the time", 100.0 * share),
        _ => how,
    }
}

/// Each entry of `worker_seconds` as a share of their sum.
pub(crate) fn time_shares(run: &Value) -> Vec<(&str, f64)> {
    let parts = run["worker_seconds"].as_object().into_iter().flatten();
    let parts: Vec<(&str, f64)> =
        parts.map(|(what, seconds)| (&**what, seconds.as_f64().unwrap_or(0.0))).collect();
    let all = parts.iter().map(|(_, seconds)| seconds).sum::<f64>().max(f64::MIN_POSITIVE);
    parts.into_iter().map(|(what, seconds)| (what, seconds / all)).collect()
}

/// The share of the workers' time for which handlers ran on after their events were doomed.
pub(crate) fn doomed_share(run: &Value) -> f64 {
    let parts = run["worker_seconds"].as_object().into_iter().flatten();
    let all: f64 = parts.filter_map(|(_, seconds)| seconds.as_f64()).sum();
    run["ran"]["doomed_seconds"].as_f64().unwrap_or(0.0) / all.max(f64::MIN_POSITIVE)
}

/// A model that has a backend is preemptible anywhere already.
pub(crate) fn would_gain_by_unwinding(run: &Value) -> bool {
    doomed_share(run) >= NOTABLE_DOOMED_SHARE && run["backend"] == "none"
}

fn engine_rows(run: &Value) -> Vec<SummaryRow> {
    let show = |key: &str| figure(&run[key]);
    let real = |key: &str| run[key].as_f64().unwrap_or(f64::NAN);
    let rough = |key: &str| significant(real(key), 3);
    let is_modelled = run.get("modelled_seconds").is_some();
    let modelled = if is_modelled { " (modelled)" } else { "" };
    let mut rows = Vec::new();
    let mut row = |label: &str, value: String| rows.push((label.to_owned(), value));

    let why = match run["end_reason"].as_str() {
        Some("end_time") => "reached the end time",
        Some("drained") => "no event is left",
        Some("stopped") => "the model stopped the run",
        _ => "interrupted; these figures cover what had committed",
    };
    row("ended", format!("at time {}: {why}", show("time")));
    row("committed", format!("{} events", show("committed")));
    if is_modelled {
        row("modelled time", format!("{} s", rough("modelled_seconds")));
        row("wall time", format!("{} s, to run the testbed", rough("wall_seconds")));
    } else {
        let rate = grouped(real("events_per_second") as u64);
        row("wall time", format!("{} s, {rate} events/s", rough("wall_seconds")));
    }
    if *setting(run, "sequential") != true {
        row("ran", describe_mode(run));
        row("why", figure(&run["ran"]["why"]));
        let speed_up = significant(real("estimated_speedup"), 2);
        row("speed-up", format!("about {speed_up} times a sequential run (estimated)"));
        let shares = time_shares(run).into_iter().filter(|(_, share)| *share >= 0.005);
        let shares: Vec<String> =
            shares.map(|(what, share)| format!("{:.0}% {what}", 100.0 * share)).collect();
        row("workers' time", format!("{}{modelled}", shares.join(", ")));
        let percent = 100.0 * real("efficiency");
        let [executed, rollbacks] = ["executed", "rollbacks"].map(show);
        row("efficiency", format!("{percent:.1}% of {executed} executed, {rollbacks} rollbacks{modelled}"));
        let [tick, doorbell, polled] =
            ["tick", "doorbell", "platform_return"].map(|key| figure(&run["preemptions"][key]));
        let triggers = format!("{tick} by tick, {doorbell} by doorbell, {polled} on platform return");
        row("preemptions", triggers + modelled);
        if doomed_share(run) >= 0.005 {
            let percent = 100.0 * doomed_share(run);
            let advice =
                if would_gain_by_unwinding(run) { "; Preemptible::BY_UNWINDING stops them" } else { "" };
            row(
                "doomed handlers",
                format!("ran on for {percent:.0}% of the workers' time{modelled}{advice}"),
            );
        }
        row("backend", show("backend"));
    }
    if real("rank_messages") > 0.0 {
        row("messages", format!("{} between ranks{modelled}", show("rank_messages")));
    }
    if real("peak_memory_bytes") > 0.0 {
        row("peak heap", format!("{} MiB", significant(real("peak_memory_bytes") / 1048576.0, 3)));
    }
    for (key, label, unit) in [
        ("modelled_joules", "modelled energy", "J"),
        ("modelled_peak_watts", "modelled peak power", "W"),
        ("measured_joules", "measured energy", "J"),
    ] {
        if run.get(key).is_some() {
            row(label, format!("{} {unit}", rough(key)));
        }
    }
    if let Some(cores) = run["final_mhz"].as_array() {
        let each: Vec<String> = cores.iter().map(Value::to_string).collect();
        row("final frequencies", format!("{} MHz{modelled}", each.join(" ")));
    }
    row("digest", show("digest"));
    if run.get("saved").is_some() {
        row("saved", format!("in {}, for --resume", show("saved")));
    }
    rows
}

fn result_rows(run: &Value) -> Vec<SummaryRow> {
    let (columns, row) = (Columns::of(run), |(name, value): (&String, &Value)| (name.clone(), figure(value)));
    match &run["results"] {
        results if columns.are_chosen() => {
            flat(results).iter().filter(|(name, _)| columns.place(name, true).is_some()).map(row).collect()
        }
        Value::Object(table) => table.iter().map(row).collect(),
        other => vec![("value".into(), figure(other))],
    }
}

fn replication_section(run: &Value, all: &Value) -> (String, Vec<SummaryRow>) {
    let extent = match run["end_reason"] == "interrupted" {
        true if setting(run, "replications").is_null() => format!("{}, then interrupted", all["count"]),
        true => format!("{} of {}, then interrupted", all["count"], setting(run, "replications")),
        false => format!("{}, from seed {} up", all["count"], run["config"]["seed"]),
    };
    let mut rows = vec![("replications".to_owned(), extent)];
    for (kind, name) in Columns::of(run).figures(std::slice::from_ref(all)) {
        let (found, count) = (&all[kind][name], &all[kind][name]["count"]);
        let text = match interval(found) {
            None => "not a finite number in any of them".into(),
            Some(text) if *count != all["count"] => format!("{text} (defined in {count} of them)"),
            Some(text) => text,
        };
        rows.push((name.to_owned(), text));
    }
    let percent = 100.0 * all["confidence"].as_f64().unwrap_or(f64::NAN);
    (format!("results: mean and {percent:.0}% confidence interval{}", after_warmup(run)), rows)
}

fn figure(value: &Value) -> String {
    match (value, value.as_u64(), value.as_f64()) {
        (_, Some(count), _) => grouped(count),
        (_, _, Some(real)) if value.is_f64() => significant(real, 6),
        (Value::String(text), ..) => text.clone(),
        (Value::Null, ..) => "undefined".into(),
        _ => value.to_string(),
    }
}

/// With commas between the thousands.
pub(crate) fn grouped(count: u64) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}

/// Rounded to `digits` digits, but never to fewer than the whole part has.
fn significant(real: f64, digits: usize) -> String {
    let scientific = format!("{real:.*e}", digits - 1);
    let rounded = match real.abs() {
        size if size != 0.0 && !(1e-4..1e15).contains(&size) => return scientific,
        size if size >= 10f64.powi(digits as i32) => size.round(),
        size => scientific.parse().map_or(size, f64::abs),
    };
    let plain = rounded.to_string();
    let fraction = plain.find('.').map_or("", |point| &plain[point..]);
    format!("{}{}{fraction}", if real < 0.0 { "-" } else { "" }, grouped(rounded as u64))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn figures_are_short_and_keep_their_size() {
        let values = json!([1_002_003, -7, 0.012345678, -12345678.9, 2.5e-9, 100.0]);
        let figures: Vec<String> = values.as_array().unwrap().iter().map(figure).collect();
        assert_eq!(figures, ["1,002,003", "-7", "0.0123457", "-12,345,679", "2.50000e-9", "100"]);
    }

    #[test]
    fn every_figure_from_the_testbed_is_labelled_modelled() {
        let run = json!({
            "model": "m", "config": {"seed": 0, "virtual-cores": 4}, "results": {}, "efficiency": 0.5,
            "modelled_seconds": 1.25, "modelled_joules": 77.0, "final_mhz": [1200],
        });
        let text = of(&run);
        for figure in ["4 virtual cores", "50.0%", "by tick", "1.25 s", "77 J", "1200 MHz"] {
            let is_labelled = |line: &str| line.contains(figure) && line.contains("modelled");
            assert!(text.lines().any(is_labelled), "{figure}: {text}");
        }
    }
}
