//! Every executor gives the sequential answer, and that agrees with theory.

use std::collections::BTreeMap;

use super::cli_support::run;
use super::{Built, answer, record};

/// Each with whether it is sure to roll back.
const EXECUTORS: [(&str, bool); 10] = [
    ("", false),
    ("--workers 3", false),
    ("--workers 2 --preempt off", false),
    ("--workers 2 --preempt poll --checkpoint 7", false),
    ("--workers 2 --preempt tick --alpha -1 --tick-us 200", false),
    ("--workers 3 --preempt doorbell --partition round-robin", false),
    ("--workers 3 --queues 1", false),
    ("--workers 3 --controllers 1", false),
    ("--virtual-cores 4 --sync optimistic --cost event=20", true),
    (
        "--virtual-cores 4 --virtual-ranks 2 --link-latency-us 30 --preempt tick --alpha -1 --cost event=1",
        true,
    ),
];

fn agrees_everywhere(
    mut attempt: impl FnMut(&str) -> (serde_json::Value, String),
) -> (serde_json::Value, String) {
    let (expected, mut real_rollbacks) = (attempt("--sequential --json"), 0);
    for (flags, rolls_back) in EXECUTORS {
        let actual = attempt(&format!("{flags} --json"));
        assert_eq!(answer(&actual), answer(&expected), "{flags}");
        let rollbacks = actual.0["rollbacks"].as_u64().unwrap();
        assert!(rollbacks > 0 || !rolls_back, "{flags}");
        real_rollbacks += if rolls_back { 0 } else { rollbacks };
    }
    assert!(real_rollbacks > 0);
    expected
}

/// What 70648a4 gave. To change what an example does, first keep a copy of it for this.
#[track_caller]
fn assert_released(json: &serde_json::Value, digest: &str, committed: u64) {
    assert_eq!((json["digest"].as_str(), json["committed"].as_u64()), (Some(digest), Some(committed)));
}

#[test]
fn the_example_for_core_3_agrees_everywhere() {
    let model = Built::of("-Wall -Wextra -pedantic -Werror depots.c");
    let (json, printed) = agrees_everywhere(|flags| record(&mut model.with_flags("16 60", flags)));
    assert_eq!(json["end_reason"], "stopped");
    assert_released(&json, "a0f34e0138d2ec2a", 22414);
    // A parcel has at most 40 stops, and goes on from each with the chance 0.9.
    let printed = format!("{printed}{}", run(&mut model.with_flags("16 2000", "--quiet")).out);
    let stops: f64 = printed.rsplit(' ').nth(2).unwrap().parse().unwrap();
    assert!((stops - 10.0 * (1.0 - 0.9f64.powi(40))).abs() < 0.2, "{printed}");
    assert!(run(&mut model.with_flags("8 20", "check")).out.starts_with("check passed"));
}

#[test]
fn the_example_of_2016_agrees_everywhere_and_ends_with_its_last_cell() {
    let model = Built::of("-Wall -Wextra -pedantic -Werror cells.c");
    let (json, printed) =
        agrees_everywhere(|flags| record(&mut model.command(&format!("--lps 16 calls 100 {flags}"))));
    assert_released(&json, "66742d53569297df", 4766);
    assert_eq!(printed.lines().count(), 16);
    // An event at the end time does not run, so the last cell says nothing.
    let (earlier, printed) =
        record(&mut model.command(&format!("--lps 16 calls 100 --json --end {}", json["time"])));
    assert_eq!(
        (printed.lines().count(), earlier["committed"].as_u64().unwrap() + 1),
        (15, json["committed"].as_u64().unwrap())
    );
    assert!(run(&mut model.command("check --lps 4 calls 50")).out.starts_with("check passed"));
}

#[test]
fn cells_lose_calls_as_erlang_says() {
    let model = Built::of("cells.c");
    let printed = run(&mut model.command("--lps 4 moves 0 channels 10 load 8 calls 50000 --quiet")).out;
    let lost: f64 =
        printed.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() / 4.0).sum();
    let erlang = (1..=10).fold(1.0, |loss, channels| 8.0 * loss / (f64::from(channels) + 8.0 * loss));
    assert!((lost - erlang).abs() < 0.005, "{lost} against {erlang}");
}

#[test]
fn ticks_and_doorbells_preempt_the_models_own_code() {
    let model = Built::of("cells.c");
    let line = "--lps 4 calls 40 moves 2 work 60000 --json";
    let expected = record(&mut model.command(&format!("{line} --sequential")));
    for trigger in ["tick", "doorbell"] {
        // Whether a straggler meets a running event depends on the machine.
        let preempts = |_| {
            let actual = record(
                &mut model
                    .command(&format!("{line} --workers 2 --preempt {trigger} --alpha -1 --throttle off")),
            );
            assert_eq!(answer(&actual), answer(&expected));
            actual.0["preemptions"][trigger].as_u64().unwrap() > 0
        };
        assert!((0..40).any(preempts), "{trigger}");
    }
}

#[test]
fn heaps_messages_and_files_are_rolled_back() {
    let model = Built::of("heaps.c");
    let mut first = None;
    agrees_everywhere(|flags| {
        let record = record(&mut model.command(&format!("--lps 6 {flags}")));
        let files = ["lp0.log", "lp1.log", "shared.log"].map(|name| std::fs::read(model.path(name)).unwrap());
        assert_eq!(
            files[2].split(|&byte| byte == b'\n').count() as u64,
            record.0["committed"].as_u64().unwrap() + 1
        );
        assert!(files[0].len() >= 300 * 8 && *first.get_or_insert(files.clone()) == files, "{flags}");
        record
    });
    let checked = run(&mut model.command("check --lps 3 largest 5000"));
    assert!(checked.out.starts_with("check passed"), "{checked:?}");
}

#[test]
fn short_messages_arrive_whole_and_small_heaps_are_rolled_back() {
    let model = Built::of("messages.c");
    let attempt = |flags: &str| record(&mut model.command(&format!("--lps 256 {flags}")));
    let expected = agrees_everywhere(attempt);
    let saving_often = attempt("--workers 8 --sync optimistic --throttle off --checkpoint 1 --json");
    assert_eq!(answer(&saving_often), answer(&expected));
    assert!(saving_often.0["rollbacks"].as_u64().unwrap() > 0);
}

#[test]
fn only_small_heaps_are_saved_before_every_event_unless_the_interval_is_fixed() {
    let model = Built::of("messages.c");
    let share_saved = |words: &str| {
        let (json, _) =
            record(&mut model.command(&format!("--lps 64 --workers 1 --sync optimistic --json {words}")));
        json["checkpoints"].as_f64().unwrap() / json["executed"].as_f64().unwrap()
    };
    // The notices that LPs are ready to end are saved for too, but are no events of the model.
    assert!(share_saved("") >= 1.0);
    assert!(share_saved("--checkpoint 8") < 0.2);
    // LP 0's heap alone is large.
    assert!((0.95..0.99).contains(&share_saved("ballast 4000000")));
}

#[test]
fn the_digest_follows_the_contents_and_not_the_addresses() {
    let digest = |model: &Built, words: &str| {
        record(&mut model.command(&format!("--lps 3 largest 900 --json {words}"))).0["digest"].clone()
    };
    let (model, unoptimised) = (Built::of("heaps.c"), Built::of("-O0 heaps.c"));
    let plain = digest(&model, "");
    assert_eq!([&plain; 2], [&digest(&model, "shift"), &digest(&unoptimised, "")]);
    assert_ne!(plain, digest(&model, "--seed 1"));
    assert_ne!(digest(&model, "--end 50"), digest(&model, "--end 52"));
}

#[test]
fn small_lps_stay_small() {
    let (json, _) = record(
        &mut Built::of("cells.c").command("--lps 40000 moves 0 load 0.01 --end 1 --sequential --json"),
    );
    assert!((40_000 * 400..40_000 * 700).contains(&json["peak_memory_bytes"].as_u64().unwrap()), "{json}");
}

#[test]
fn measured_costs_follow_the_handlers_work() {
    let model = Built::of("cells.c");
    for mode in ["--sync optimistic", "--virtual-cores 1"] {
        let cores = if mode.contains("cores") { "" } else { "--virtual-cores 2" };
        let modelled = |cost: &str| {
            let (json, _) =
                record(&mut model.command(&format!(
                    "--lps 4 calls 20 work 200000 {mode} {cores} --cost event={cost} --json"
                )));
            assert_eq!(json["config"]["cost"]["event"] == "measured", cost == "measured");
            json["modelled_seconds"].as_f64().unwrap()
        };
        assert!(modelled("measured") > 20.0 * modelled("1"), "{mode}");
    }
}

#[test]
fn draws_and_topologies_are_what_they_are_called() {
    let printed = run(&mut Built::of("draws.c").command("--lps 9 --quiet")).out;
    let parse = |line: &str| {
        let (name, numbers) = line.split_once(' ').unwrap();
        (name.to_owned(), numbers.split(' ').map(|number| number.parse().unwrap()).collect())
    };
    let lines: BTreeMap<String, Vec<f64>> = printed.lines().map(parse).collect();
    let zipf = |skew: f64| {
        let moment = |power: f64| [1.0f64, 2.0, 3.0].iter().map(|rank| rank.powf(power - skew)).sum::<f64>();
        (moment(1.0) / moment(0.0), moment(2.0) / moment(0.0) - (moment(1.0) / moment(0.0)).powi(2))
    };
    let uniform = (0.5, 1.0 / 12.0);
    for (name, (mean, variance)) in [
        ("Random", uniform),
        ("drand48", uniform),
        ("rand", uniform),
        ("RandomRange", (0.5, 35.0 / 12.0)),
        ("NonUniform", (0.75, 3.0 / 16.0)),
        ("Expent", (3.0, 9.0)),
        ("Poisson", (1.0, 1.0)),
        ("Normal", (2.0, 1.0)),
        ("Gamma1", (1.0, 1.0)),
        ("Gamma9", (9.0, 9.0)),
        ("Zipf1", zipf(1.0)),
        ("Zipf2", zipf(2.0)),
    ] {
        let drawn = &lines[name];
        assert!(
            (drawn[0] - mean).abs() < 0.01 * variance.sqrt() && (drawn[1] / variance - 1.0).abs() < 0.03,
            "{name}: {drawn:?}"
        );
    }
    for (name, expected) in [
        ("found-1000-4", &[1, 2, 3, 5, 7, 8][..]),
        ("found-1000-0", &[1, 3]),
        ("found-1001-0", &[1, 3]),
        ("found-1001-4", &[1, 3, 5, 7]),
        ("found-1002-5", &[0, 1, 2, 3, 4, 5, 6, 7, 8]),
        ("found-1003-5", &[0]),
        ("found-1004-8", &[0]),
        ("found-1005-0", &[1, 8]),
        ("found-1006-0", &[1, 2, 3, 6]),
        ("get-1000-4", &[-1, -1, 5, 3, 1, 7, 8, 2]),
        ("get-1000-7", &[-1, -1, 8, 6, 3, -1, -1, 4]),
        ("get-1001-2", &[-1, 5, -1, 1, -1, -1, -1, -1]),
        ("get-1006-2", &[8, 5, 0, 1, -1, -1, -1, -1]),
        ("get-1005-0", &[-1, -1, 1, 8, -1, -1, -1, -1]),
    ] {
        assert_eq!(lines[name], expected.iter().copied().map(f64::from).collect::<Vec<_>>(), "{name}");
    }
}
