//! `--config`: TOML files, saved runs, and flags laid over them.

mod cli_support;

use std::process::Command;

use cli_support::{fails, json, tickwarp};
use serde_json::{Value, json};
use tempfile::TempDir;

const TOML_1: &str = include_str!("fixtures/format-1.toml");
const SAVED_RUN_1: &str = include_str!("fixtures/format-1.json");
const SAME_AS_FLAGS: &str = "run phold --lps 24 --population 2 --remote 0.5 --topology mesh --integer-time
    --end 30 --seed 5 --virtual-cores 4 --core-speeds 1,0.5 --noise 0.1 --alpha -1 --checkpoint 3
    --max-memory 512MiB --cost tick=2.5 --cost gvt=1";

fn configured(contents: impl AsRef<[u8]>, flags: &str) -> (Command, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("my.conf"), contents).unwrap();
    let mut command = tickwarp(&format!("run phold --config my.conf {flags}"));
    command.current_dir(&folder);
    (command, folder)
}

fn effective(contents: impl AsRef<[u8]>, flags: &str) -> Value {
    json(&mut configured(contents, flags).0)["config"].take()
}

#[test]
fn files_of_format_1_mean_what_the_flags_mean() {
    let expected = json(&mut tickwarp(SAME_AS_FLAGS));
    for contents in [TOML_1, &TOML_1.replace("format = 1\nmodel = \"phold\"\n", "")] {
        let found = json(&mut configured(contents, "").0);
        assert_eq!((&found["config"], &found["digest"]), (&expected["config"], &expected["digest"]));
    }
    let (saved, repeated) =
        (serde_json::from_str::<Value>(SAVED_RUN_1).unwrap(), json(&mut configured(SAVED_RUN_1, "").0));
    assert_eq!(repeated["digest"], expected["digest"]);
    for (key, value) in saved["config"].as_object().unwrap() {
        match value.as_object() {
            // A table may gain entries.
            Some(table) => table
                .iter()
                .for_each(|(name, value)| assert_eq!(&repeated["config"][key][name], value, "{name}")),
            None => assert_eq!(&repeated["config"][key], value, "{key}"),
        }
    }
    for key in saved.as_object().unwrap().keys() {
        assert!(repeated.get(key).is_some(), "the JSON has lost {key}");
    }
}

#[test]
fn the_json_of_any_run_repeats_it() {
    for flags in [
        "--end 9",
        "--end 0.30000000000000004 --sequential --seed 18446744073709551615",
        "--end 9 --workers 3 --queues 1 --tick-us 30 --partition round-robin --replications 2",
        "--end 9 --virtual-cores 4 --link-latency-us 5 --cost event=3",
        "--end 9 --virtual-cores 4 --governor hybrid --metric rollbacks",
        "--end 9 --output /dev/null",
    ] {
        let first = json(&mut tickwarp(&format!("run phold --lps 8 {flags}")));
        let second = json(&mut configured(first.to_string(), "").0);
        assert_eq!((&second["config"], &second["digest"]), (&first["config"], &first["digest"]), "{flags}");
        assert!(first["config"].get("output").is_none());
        assert_eq!(
            json(&mut configured(first.to_string(), "--sequential").0)["digest"],
            first["digest"],
            "{flags}"
        );
    }
}

#[test]
fn flags_override_the_file() {
    let config = effective(TOML_1, "--seed 6 --integer-time=false --core-speeds 2 --cost gvt=4 --lps=9");
    assert_eq!([&config["seed"], &config["lps"], &config["population"]], [6, 9, 2]);
    assert_eq!((&config["integer-time"], &config["core-speeds"]), (&json!(false), &json!([2.0])));
    assert_eq!([&config["cost"]["gvt"], &config["cost"]["tick"]], [4.0, 2.5]);
    assert_eq!(effective("end = 1\ninteger-time = false", "--integer-time")["integer-time"], true);
    assert_eq!(effective("end = 1\nvirtual-cores = 2", "--noise 0.5")["noise"], 0.5);
    assert_eq!(effective("end = 1\nnoise = 0.5", "--virtual-cores 2")["noise"], 0.5);
    assert_eq!(effective("end = 1\nworkers = 0", "--workers 1")["workers"], 1);
}

#[test]
fn a_flag_displaces_the_keys_that_it_excludes() {
    let executor = |contents: &str, flags| {
        let config = effective(format!("end = 1\n{contents}"), flags);
        json!([config["sequential"], config["workers"], config["virtual-cores"]])
    };
    assert_eq!(executor("workers = 4\nqueues = 2", "--sequential"), json!([true, null, null]));
    assert_eq!(executor("sequential = true", "--workers 3"), json!([false, 3, null]));
    assert_eq!(executor("workers = 4", "--virtual-cores 2"), json!([false, null, 2]));
    assert_eq!(
        executor("virtual-cores = 4\nnoise = 0.1\ncost.tick = 1", "--workers 1"),
        json!([false, 1, null])
    );
    assert_eq!(executor("sequential = true", "--sequential=false")[0], false);
}

#[test]
fn errors_name_the_file_and_the_key() {
    for (contents, parts) in [
        ("wrokers = 2", &["`wrokers`", "did you mean `workers`?"][..]),
        ("tick_us = 30", &["did you mean `tick-us`?"]),
        ("Populaton = 3", &["did you mean `population`?"]),
        ("version = 1", &["did you mean `format`?"]),
        ("zzz = 1", &["`zzz`", "--help"]),
        ("help = true", &["unknown key `help`"]),
        ("[engine]\nworkers = 2", &["[engine]", "top level"]),
        ("[model]\nlps = 2", &["`model`", "top level"]),
        ("workers = \"many\"", &["`workers`", "many"]),
        ("workers = 0", &["`workers`", "from 1"]),
        ("workers = [1, 2]", &["`workers`", "one number"]),
        ("remote = 1.5", &["`remote`"]),
        ("alpha = nan", &["`alpha`"]),
        ("preempt = \"ticks\"", &["`preempt`", "doorbell"]),
        ("sequential = \"yes\"", &["`sequential`", "true or false"]),
        ("sequential = true\nworkers = 2", &["sequential", "workers"]),
        ("seed = 1\nnoise = 0.1", &["`noise`", "virtual-cores"]),
        ("virtual-cores = 2\ncost.tock = 1", &["`cost`", "tock"]),
        ("output = \"/no/such/folder/out\"", &["`output`", "/no/such/folder"]),
        ("config = \"other.toml\"", &["`config`"]),
        ("seed = 1\nseed = 2", &["line 2", "duplicate"]),
        ("seed = 1\npreempt = off", &["line 2", "quoted"]),
        ("model = \"pcs\"\ncells = 4", &["\"pcs\"", "\"phold\""]),
        ("format = 2\nnovelty = 1", &["format 2", "upgrade"]),
        ("\n", &["empty"]),
        ("format = 0", &["`format`"]),
        ("{\"format\": 2, \"config\": {}}", &["format 2", "upgrade"]),
        ("{\"format\": 1, \"config\": {", &["JSON", "line 1"]),
    ] {
        fails(&mut configured(contents, "").0, 2, &[parts, &["my.conf"]].concat());
    }
    fails(&mut tickwarp("run phold --config absent.toml"), 2, &["absent.toml", "No such file"]);
    fails(&mut configured("alpha = 0", "--alpha -2").0, 2, &["invalid --alpha"]);
}

#[test]
fn files_are_read_as_people_save_them() {
    let expected = effective(TOML_1, "");
    let marked = format!("\u{feff}{}", TOML_1.replace('\n', "\r\n"));
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(effective(marked, ""), expected);
    assert_eq!(effective(utf16, ""), expected);
    let latin1: Vec<u8> = TOML_1.chars().map(|letter| letter as u8).collect();
    fails(&mut configured(latin1, "").0, 2, &["my.conf", "line 15", "code page"]);
}
