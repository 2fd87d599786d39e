//! Series, branches, precision, differences, chosen columns and tables, and the event log.

use serde_json::{Value, json};

use crate::cli_support::{fails, json, run};
use crate::{Folder, Test, answer};

pub const TESTS: &[Test] = &[
    ("series.csv has every run's intervals, and keys stay text", series),
    ("a resumed run writes the whole series anew", resumed_series),
    ("branches share the warm-up and its set-up", branches),
    ("replications go on until a figure is precise", precision),
    ("differences are taken seed by seed", differences),
    ("the summary's columns and the tables can be chosen", choices),
    ("the event log has the committed events of chosen LPs", event_log),
    ("an engine flag that has yielded is still there", yielded),
];

fn rows(folder: &Folder, file: &str) -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_path(folder.path(file)).unwrap();
    reader.records().map(|row| row.unwrap().iter().map(String::from).collect()).collect()
}

fn series(folder: &Folder) {
    let flags = "--silent --twist groups --end 30 --replications 3";
    let record = json(&mut folder.gossip(&format!("{flags} --sample-every 7 --tables out")));
    assert_eq!(record["digest"], json(&mut folder.gossip(flags))["digest"]);
    let rows = rows(folder, "out/series.csv");
    assert_eq!(
        rows[0].join(" "),
        "time lp seed statistic group start count rate n mean min max average total"
    );
    for (seed, run) in record["replications"]["runs"].as_array().unwrap().iter().enumerate() {
        for (group, name) in [("", "delay"), ("'=1+1,<b>", "delay[=1+1,<b>]")] {
            let own =
                Vec::from_iter(rows.iter().filter(|row| row[2..5] == [&*seed.to_string(), "delay", group]));
            assert_eq!(
                Vec::from_iter(own.iter().map(|row| &*row[0])),
                ["7.0", "14.0", "21.0", "28.0", "30.0"]
            );
            assert_eq!(
                own.iter().map(|row| row[8].parse::<u64>().unwrap()).sum::<u64>(),
                run["statistics"][name]["n"]
            );
        }
    }
    run(&mut folder.gossip("--silent --twist series --sample-every 7 --tables own"));
    assert!(folder.read("own/series.csv").starts_with("time,lp,seed,own\n"));
    assert!(folder.read("own/series_.csv").contains(",urgency,"));
    assert!(run(&mut folder.gossip("--silent --sample-every 7")).err.contains("only with --tables"));
    fails(&mut folder.gossip("--sample-every 0"), 2, &["--sample-every", "above 0"]);
    fails(
        &mut folder.gossip("--sample-every 1e-9 --tables fresh"),
        2,
        &["--sample-every", "over 100000 intervals"],
    );
}

fn resumed_series(folder: &Folder) {
    json(&mut folder.gossip("--end 30 --sample-every 4 --tables whole"));
    json(&mut folder.gossip("--end 10 --sample-every 4 --tables out --save run"));
    json(&mut folder.gossip("--resume run --end 30 --workers 2"));
    assert_eq!(folder.read("out/series.csv"), folder.read("whole/series.csv"));
    fails(&mut folder.gossip("--resume run --end 30 --sample-every 5"), 2, &["sampling period 4, not 5"]);
}

fn branches(folder: &Folder) {
    let warm = json(&mut folder.gossip("--nodes 9 --seed 4 --end 10 --save warm"));
    let whole = json(&mut folder.gossip("--nodes 9 --seed 4 --end 30 --warmup 10"));
    let study = "--from warm --end 30 --sweep gap=1,2 --replications 3";
    let record = json(&mut folder.gossip(&format!("{study} --save study")));
    let runs = Vec::from_iter(
        [0, 1].into_iter().flat_map(|point| record["sweep"][point]["runs"].as_array().unwrap()),
    );
    assert_eq!((&runs[0]["digest"], &runs[0]["span"]), (&whole["digest"], &json!([10.0, 30.0])));
    assert_eq!(std::collections::HashSet::<_>::from_iter(runs.iter().map(|run| &run["digest"])).len(), 6);
    assert!(runs.iter().all(|run| run["results"] == warm["results"]), "the set-up was drawn anew");
    let resumed = run(&mut folder.gossip("--resume study --json"));
    assert!(resumed.err.contains("6 of the 6 runs came from"), "{}", resumed.err);

    json(&mut folder.gossip("--from warm --seed 6 --gap 2 --end 20 --save branch"));
    assert_eq!(answer(&json(&mut folder.gossip("--resume branch --end 30"))), answer(runs[5]));
    let warnings =
        |flags: &str| run(&mut folder.gossip(&format!("--from warm --end 12 --quiet {flags}"))).err;
    assert_eq!(warnings("--sweep gap=1,2 --label other"), "");
    assert!(
        warnings("--gap 2 --sweep twist=none,head-start")
            .starts_with("warning: --twist changes what `init` builds")
    );
    assert!(warnings("--sweep twist=none,stop").starts_with("warning: the model stopped 1 of the 2 runs"));
    fails(&mut folder.gossip("--from warm"), 2, &["end", "later than the saved run's time, 10"]);
    let smaller = run(&mut folder.gossip("--from warm --end 30 --nodes 8"));
    assert!(
        smaller.code == Some(2) && smaller.err.contains("--from: warm: it has 9 LPs, not 8"),
        "{smaller:?}"
    );
    fails(&mut folder.gossip("--from study --end 30"), 2, &["--from", "holds a study"]);
    fails(&mut folder.gossip("--from nothing"), 2, &["--from", "nothing"]);
    fails(&mut folder.gossip("--resume warm --end 30 --gap 2"), 2, &["saved with --gap 1"]);
}

fn precision(folder: &Folder) {
    let flags = "--sweep end=10,200 --precision delay.mean=1% --output lines";
    let record = json(&mut folder.gossip(flags));
    let lines = folder.read("lines");
    assert_eq!(json(&mut folder.gossip(&format!("{flags} --sequential")))["sweep"], record["sweep"]);
    assert_eq!(folder.read("lines"), lines);
    let points = record["sweep"].as_array().unwrap();
    for point in points {
        let figure = |key: &str| point["statistics"]["delay.mean"][key].as_f64().unwrap();
        assert!(figure("half_width") <= 0.01 * figure("mean"), "{point}");
    }
    let counts = Vec::from_iter(points.iter().map(|point| point["count"].as_u64().unwrap()));
    assert!((50..200).contains(&counts[0]) && counts[1] == 10, "{counts:?}");
    let capped = run(&mut folder.gossip("--silent --precision delay.mean=1e-6 --replications 13"));
    assert!(capped.code == Some(0) && capped.err.contains("lacks its precision after 13"), "{capped:?}");
    let unknown = run(&mut folder.gossip("--silent --precision delay.maen=1%"));
    assert!(
        unknown.code == Some(1)
            && unknown.err.contains("did you mean `delay.mean`")
            && unknown.out.contains("10, from seed")
    );
    fails(&mut folder.gossip("--precision delay.mean=0"), 2, &["above 0"]);
}

fn differences(folder: &Folder) {
    let flags = "--silent --end 20 --sweep nodes=5,7 --sweep gap=0.5,1,2 --replications 4 --baseline gap=1.0";
    let points = json(&mut folder.gossip(flags))["sweep"].clone();
    let means = |point: usize| {
        [0, 1, 2, 3].map(|run| points[point]["runs"][run]["statistics"]["delay"]["mean"].as_f64().unwrap())
    };
    for (point, baseline) in [(0, 1), (2, 1), (3, 4), (5, 4)] {
        let gaps =
            Vec::from_iter(means(point).into_iter().zip(means(baseline)).map(|(own, base)| own - base));
        let mean = gaps.iter().sum::<f64>() / 4.0;
        let half_width = 3.182446 * (gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f64>() / 12.0).sqrt();
        let found = &points[point]["differences"];
        assert_eq!(found["baseline"], points[baseline]["values"]);
        for (key, expected) in [("mean", mean), ("half_width", half_width)] {
            assert!(
                (found["statistics"]["delay.mean"][key].as_f64().unwrap() - expected).abs() < 1e-6,
                "{found}"
            );
        }
    }
    assert_eq!(points[1]["differences"], Value::Null);
    assert!(run(&mut folder.gossip(flags)).out.contains("Differences from gap=1.0"));
    fails(&mut folder.gossip("--sweep gap=1,2 --baseline gap=3"), 2, &["--baseline", "1 | 2"]);
    fails(&mut folder.gossip("--baseline gap=3"), 2, &["`gap` is not swept"]);
}

fn choices(folder: &Folder) {
    let sweep = "--silent --twist groups --end 30 --sweep gap=1,2";
    let heading = |flags: &str| {
        let out = run(&mut folder.gossip(&format!("{sweep} {flags}"))).out;
        Vec::from_iter(out.lines().nth(1).unwrap().split_whitespace()).join(" ")
    };
    assert_eq!(
        heading("--columns urgency.peak,friends,delay"),
        "gap urgency.peak friends delay.mean delay.p50 delay.p99"
    );
    assert_eq!(heading("--columns many[*9].count"), "gap many[19].count many[9].count");
    assert!(!heading("").contains('['));
    assert!(
        run(&mut folder.gossip(&format!("{sweep} --columns delay.man")))
            .err
            .contains("no figure `delay.man`")
    );
    let single = run(&mut folder.gossip("--silent --twist groups --end 30")).out;
    assert!(
        single.contains("20 groups") && single.contains("delay[=1+1,<b>]") && !single.contains("many[3]"),
        "{single}"
    );

    let files = |flags: &str, out: &str| {
        let ran =
            run(&mut folder
                .gossip(&format!("--silent --twist series --replications 2 --tables {out} {flags}")));
        let mut names =
            Vec::from_iter(folder.path(out).read_dir().unwrap().map(|file| file.unwrap().file_name()));
        names.sort();
        (names.join(" ".as_ref()).into_string().unwrap(), ran.err.contains("no row to a table"))
    };
    assert_eq!(files("--only-tables runs", "a"), ("runs.csv".into(), false));
    assert_eq!(files("--only-tables tokens", "b"), ("runs.csv tokens.csv".into(), false));
    assert_eq!(files("--only-tables token", "c"), ("runs.csv".into(), true));
}

fn event_log(folder: &Folder) {
    let log = |flags: &str| run(&mut folder.gossip(&format!("--silent --quiet --end 40 {flags}"))).out;
    let all = log("--log-events *");
    assert_eq!(all.lines().count(), json(&mut folder.gossip("--end 40"))["committed"]);
    assert!(
        all.starts_with("1 node 100 (LP 0) from node 100 (LP 0): 0 -> [4607182418800017408,[]]\n"),
        "{all}"
    );
    assert!(all.contains("from a timer: null -> "));
    let is_chosen = |line: &&str| {
        let (time, rest) = line.split_once(' ').unwrap();
        (5.0..=20.0).contains(&time.parse::<f64>().unwrap())
            && ["node 101", "node 102", "node 110"].contains(&&rest[..8])
    };
    let chosen = log("--log-events 1-2,*110 --log-span 5:20 --workers 2 --sync optimistic");
    assert!(chosen.lines().count() > 20 && chosen.lines().eq(all.lines().filter(is_chosen)), "{chosen}");
    fails(&mut folder.gossip("--log-events 12"), 2, &["--log-events", "from 0 to 11", "node 100"]);
    fails(&mut folder.gossip("--log-events 1 --log-span 5:4"), 2, &["rising times"]);
}

fn yielded(folder: &Folder) {
    let namesake = |flags: &str| folder.after("", &format!("run namesake {flags}"));
    let record = json(&mut namesake(
        "--needed 1 --trace 7 --output 8 --workers 9 --alpha 3 --engine-workers 2 --engine-trace t",
    ));
    assert_eq!(["trace", "output", "workers", "config"].map(|key| &record["results"][key]), [7, 8, 9, 3]);
    assert!(record["config"]["engine-workers"] == 2 && folder.path("t").exists());
    std::fs::write(folder.path("run.json"), record.to_string()).unwrap();
    assert_eq!(json(&mut namesake("--config run.json"))["config"], record["config"]);
    assert!(run(&mut namesake("--needed 1 --workers 9 --sequential")).out.contains(", sequential\n"));
    fails(&mut namesake("--needed 1 --engine-workers 0"), 2, &["--engine-workers"]);
}
