//! Several runs from one command line, and what they write.

use std::fs;

use serde_json::{Value, json};

use crate::cli_support::{fails, json, run};
use crate::{Folder, Test, answer};

pub const TESTS: &[Test] = &[
    ("a sweep is its single runs, side by side or not", sweep_is_its_runs),
    ("a sweep comes from a config file, and repeats from its JSON", sweep_in_a_file),
    ("a range stands for its values, but only for a numeric flag", ranges),
    ("a failed point does not lose the others", failed_point),
    ("runs that do not fit side by side go one at a time", short_of_memory),
    ("a bad sweep is refused before any run", bad_sweeps),
    ("check covers set-up and tables", checked),
    ("LPs go by their names", names),
    ("a model's flags win over the engine's", namesakes),
];

fn runs(record: &Value) -> Vec<&Value> {
    record["sweep"].as_array().unwrap().iter().flat_map(|point| point["runs"].as_array().unwrap()).collect()
}

fn went_side_by_side(record: &Value) -> bool {
    record["ran"]["why"].as_str().unwrap().contains("side by side")
}

fn sweep_is_its_runs(folder: &Folder) {
    let (mut answers, mut lines, mut rows) =
        (Vec::new(), String::new(), "time,lp,seed,gap,silent,urgency,delay,label\n".to_owned());
    for (gap, silent, seed) in (0..8).map(|run| (["1.0", "0.5"][run / 4], run / 2 % 2 == 1, 5 + run % 2)) {
        let flags = format!(
            "--end 2000 --warmup 3 --gap {gap} --silent={silent} --seed {seed} --sequential --output one --tables single"
        );
        answers.push(answer(&json(&mut folder.gossip(&flags))));
        lines += &folder.read("one");
        for row in folder.read("single/tokens.csv").lines().skip(1) {
            let cells: Vec<&str> = row.splitn(4, ',').collect();
            rows += &format!("{},{gap},{silent},{}\n", cells[..3].join(","), cells[3]);
        }
    }
    assert_ne!(answers[0][3], answers[1][3], "the set-up ignores the seed");
    for how in ["", "--workers 2"] {
        let flags =
            "--end 2000 --warmup 3 --sweep gap=1,0.5 --sweep silent=false,true --seed 5 --replications 2";
        let record = json(
            &mut folder.gossip(&format!("{flags} {how} --output all --tables out --report out/page.html")),
        );
        assert_eq!(
            went_side_by_side(&record),
            how.is_empty() && std::thread::available_parallelism().unwrap().get() > 1
        );
        assert_eq!(runs(&record).into_iter().map(answer).collect::<Vec<_>>(), answers);
        assert!(folder.read("all") == lines && folder.read("out/tokens.csv") == rows);

        let (point, mean) =
            (&record["sweep"][2], |run: usize| answers[run][4]["delay"]["mean"].as_f64().unwrap());
        assert_eq!(point["values"], json!({"gap": 0.5, "silent": false}));
        let interval = &point["statistics"]["delay.mean"];
        assert!(
            (interval["mean"].as_f64().unwrap() - (mean(4) + mean(5)) / 2.0).abs() < 1e-12
                && interval["count"] == 2
        );
        let listed: Vec<std::collections::BTreeMap<String, String>> =
            csv::Reader::from_path(folder.path("out/runs.csv"))
                .unwrap()
                .deserialize()
                .map(Result::unwrap)
                .collect();
        assert_eq!((listed.len(), &*listed[5]["gap"], &*listed[5]["seed"]), (8, "0.5", "6"));
        assert_eq!(listed[5]["delay.mean"].parse(), Ok(mean(5)));
        let page = folder.read("out/page.html");
        assert!(
            page.contains("<figcaption>delay.mean</figcaption>") && page.contains("</i>silent=true</span>")
        );
    }
    let summary = run(&mut folder.gossip("--silent --sweep gap=1,0.5 --replications 2")).out;
    assert!(
        summary.contains("delay.p99")
            && summary.lines().any(|line| line.starts_with("  0.5") && line.contains('±')),
        "{summary}"
    );
}

fn sweep_in_a_file(folder: &Folder) {
    let values = |record: &Value| {
        record["sweep"].as_array().unwrap().iter().map(|point| point["values"].clone()).collect::<Value>()
    };
    fs::write(folder.path("study.toml"), "silent = true\ngap = 9\n[sweep]\ngap = [1, 2.5]\nnodes = [3]\n")
        .unwrap();
    let record = json(&mut folder.gossip("--config study.toml"));
    assert_eq!(values(&record), json!([{"gap": 1.0, "nodes": 3}, {"gap": 2.5, "nodes": 3}]));
    assert_eq!(runs(&record).iter().map(|run| run["time"].clone()).collect::<Value>(), json!([20.0, 50.0]));
    fs::write(folder.path("order.toml"), "silent = true\n[sweep]\nnodes = [3]\ngap = [1]\n").unwrap();
    assert_eq!(
        values(&json(&mut folder.gossip("--config order.toml"))).to_string(),
        r#"[{"nodes":3,"gap":1.0}]"#
    );
    assert!(record["config"].get("gap").is_none());
    fs::write(folder.path("study.json"), record.to_string()).unwrap();
    assert_eq!(json(&mut folder.gossip("--config study.json"))["sweep"], record["sweep"]);
    assert_eq!(values(&json(&mut folder.gossip("--config study.toml --gap 3"))), json!([{"nodes": 3}]));
    assert_eq!(
        values(&json(&mut folder.gossip("--config study.toml --sweep gap=4"))),
        json!([{"nodes": 3, "gap": 4.0}])
    );
    assert!(run(&mut folder.after("", "check gossip --config study.toml")).out.starts_with("check passed"));
}

fn ranges(folder: &Folder) {
    let points = |flags: &str| {
        let ran = run(&mut folder.gossip(&format!("--silent --end 2 {flags}")));
        assert_eq!(ran.code, Some(0), "{ran:?}");
        ran.err.lines().next().unwrap().to_owned()
    };
    let listed = points("--sweep gap=0.1:0.3:0.1,2 --sweep label=1:3:1");
    assert!(listed.ends_with("4 points: gap = 0.1 | 0.2 | 0.3 | 2; label = 1:3:1"), "{listed}");
    std::fs::write(folder.path("study.toml"), "[sweep]\nnodes = \"2:6:2\"").unwrap();
    assert!(points("--config study.toml").ends_with("nodes = 2 | 4 | 6"));
}

fn failed_point(folder: &Folder) {
    let ran = run(&mut folder.gossip(
        "--sweep gap=-1,1 --sweep twist=panic,none --json --output lines --tables out --report page.html",
    ));
    assert!(ran.code == Some(1) && ran.err.contains("3 of 4 runs failed"), "{ran:?}");
    let record: Value = serde_json::from_str(&ran.out).unwrap();
    let runs = runs(&record);
    assert!(
        runs[0]["error"].as_str().unwrap().contains("must be above 0")
            && runs[2]["error"].as_str().unwrap().contains("gossip hurts")
    );
    assert_eq!(answer(runs[3]), answer(&json(&mut folder.gossip("--output one"))));
    assert!(folder.read("lines").ends_with(&folder.read("one")));
    assert_eq!(folder.read("out/runs.csv").matches(",failed,").count(), 3);
    assert!(folder.read("page.html").contains("gossip hurts"));
    // The second seed would never end.
    fails(
        &mut folder.gossip("--silent --twist first-seed-panics --seed 1 --end inf --replications 2"),
        1,
        &["gossip hurts"],
    );
    fails(&mut folder.gossip("--gap 0 --sweep nodes=2,3"), 2, &["--gap", "must be above 0"]);
}

fn short_of_memory(folder: &Folder) {
    let flags = "--twist grow --max-memory 20MiB --replications 4 --output";
    let (tight, one_by_one) = (
        json(&mut folder.gossip(&format!("{flags} a"))),
        json(&mut folder.gossip(&format!("{flags} b --sequential"))),
    );
    assert!(!went_side_by_side(&tight));
    assert_eq!(tight["replications"], one_by_one["replications"]);
    assert_eq!(folder.read("a"), folder.read("b"));
    assert!(!went_side_by_side(&json(
        &mut folder.gossip("--twist large-model --max-memory 20MiB --replications 4 --silent")
    )));
    assert!(!went_side_by_side(&json(&mut folder.gossip("--trace trace.json --replications 4 --silent"))));
}

fn bad_sweeps(folder: &Folder) {
    for (flags, cause) in [
        ("--sweep gap", "FLAG=LIST"),
        ("--sweep gap=1,,2", "empty"),
        ("--sweep gap=1:5", "FIRST:LAST:STEP"),
        ("--sweep nodes=2:3:0.5", "invalid value '2.5'"),
        ("--sweep gapp=1", "did you mean `gap`"),
        ("--sweep seed=1,2", "--replications"),
        ("--sweep workers=1,2", "these can: nodes, gap"),
        ("--sweep nodes=2,x", "invalid value 'x'"),
        ("--sweep silent=maybe", "maybe"),
        ("--sweep gap=0,3,0,5", "decimal point"),
        ("--sweep gap=1 --sweep gap=2", "given twice"),
        ("--sweep gap=1 --gap 2", "given twice"),
        ("--sweep gap=1,2 --replications 1000000", "over 1000000 runs"),
        ("--sweep gap=1,2 --save-every 1s", "needs a file"),
        ("--tables /dev/null/out", "cannot make the folder"),
    ] {
        fails(&mut folder.gossip(flags), 2, &[cause]);
    }
}

fn checked(folder: &Folder) {
    fails(&mut folder.after("", "check gossip --twist unsteady-set-up"), 1, &["a second set-up"]);
    for verb in ["check gossip", "run gossip --tables out"] {
        fails(
            &mut folder.after("", &format!("{verb} --silent --twist columns")),
            1,
            &["node 111 (LP 11)", "has the columns"],
        );
    }
    assert!(
        run(&mut folder.gossip("--tables out --end 0.5"))
            .err
            .contains("tokens.csv is left from an earlier run")
    );
}

fn names(folder: &Folder) {
    for how in ["--sequential", "--workers 2", "--sync optimistic"] {
        fails(
            &mut folder.gossip(&format!("--silent --twist panic {how}")),
            1,
            &["node 111 (LP 11) at time", ", from node 1"],
        );
        fails(
            &mut folder.gossip(&format!("--silent --twist overflow {how}")),
            1,
            &["node 111 (LP 11) at time"],
        );
    }
    fails(&mut folder.after("", "check gossip --twist clock"), 1, &["node 111 (LP 11) at time", "\"clock\""]);
    json(&mut folder.gossip(
        "--label <b> --end 200 --virtual-cores 4 --throttle off --report page.html --trace trace.json",
    ));
    let page = folder.read("page.html");
    assert!(page.contains(">&lt;b&gt; 1") && !page.contains("<b> 1") && page.contains("<h2>Statistics</h2>"));
    assert!(folder.read("trace.json").contains("\"name\":\"<b> 111\""));
}

fn namesakes(folder: &Folder) {
    let record = json(
        &mut folder.after("", "run namesake --sweep needed=1,2 --warmup 3 --tables 4 --save 5 --resume 6"),
    );
    assert_eq!(
        runs(&record)[1]["results"],
        json!({"needed": 2, "warmup": 3, "tables": 4, "save": 5, "resume": 6, "trace": 0, "output": 0, "workers": 0, "config": 0})
    );
    assert_eq!(["warmup", "tables", "save", "resume"].map(|key| &record["config"][key]), [3, 4, 5, 6]);
    assert_eq!(folder.0.path().read_dir().unwrap().count(), 0);
    assert!(run(&mut folder.after("", "check namesake --needed 1 --save 5")).out.starts_with("check"));
}
