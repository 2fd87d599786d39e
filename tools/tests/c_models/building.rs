//! `tickwarp cc`, and the command line of what it builds.

use super::cli_support::{fails, run};
use super::{Built, answer, record};

const OWN_NAMES: &str = "int Random(int limit) { return limit - 1; }\nint rand(void) { return 42; }\n";

/// In separate steps, as make would.
fn namesake() -> Built {
    let model = Built::folder();
    std::fs::write(model.path("own.c"), OWN_NAMES).unwrap();
    for line in
        ["-fvisibility=hidden -c own.c", "-MD -c namesake.c -o main.o", "main.o own.o -pthread -omodel"]
    {
        let ran = run(&mut model.cc(line));
        assert_eq!((ran.code, &*ran.err), (Some(0), ""), "{line}");
    }
    model
}

#[test]
fn a_model_keeps_its_own_names_its_main_and_its_exit_code() {
    let model = namesake();
    let expected = "before\nfirst call 0, with 4 and 42\nfirst call 1, with 4 and 42\ntype 2\ntype 1\nlast call 0\nlast call 1\nafter 0\n";
    let ran = run(&mut model.command(""));
    assert_eq!((ran.code, &*ran.out, &*ran.err), (Some(7), expected, ""));
    let ran = run(&mut model.with_flags("", "--json --workers 2"));
    let json: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
    assert_eq!(
        (&*ran.err, &json["committed"], &json["config"]["workers"]),
        (expected, &16.into(), &2.into())
    );
    let ran = run(&mut model.command("endless"));
    assert_eq!((ran.code, &*ran.out), (Some(7), expected));
    let needed = std::fs::read_to_string(model.path("main.d")).unwrap();
    assert!(needed.split_whitespace().any(|path| path.ends_with("ROOT-Sim.h") && model.path(path).exists()));
}

#[test]
fn each_replication_starts_from_the_same_globals() {
    let ran = run(&mut namesake().with_flags("", "--replications 3 --quiet"));
    assert_eq!(
        (ran.out.matches("first call 0").count(), ran.out.matches("first call").count()),
        (3, 6),
        "{ran:?}"
    );
    let model = Built::of("cells.c");
    let (study, _) = record(&mut model.command("--lps 4 calls 30 --replications 2 --json"));
    let (second, _) = record(&mut model.command("--lps 4 calls 30 --seed 1 --json"));
    assert_eq!(study["replications"]["runs"][1]["digest"], second["digest"]);
}

#[test]
fn a_runs_json_repeats_it_and_it_has_a_report() {
    let model = Built::of("cells.c");
    let first = record(&mut model.command(
        "load 3 --lps 4 --json --report report.html --virtual-cores 2 --cost event=measured -- calls 20",
    ));
    assert_eq!(first.0["config"]["parameter"].as_array().unwrap().len(), 4);
    std::fs::write(model.path("run.json"), first.0.to_string()).unwrap();
    assert_eq!(answer(&record(&mut model.command("--config run.json --json"))), answer(&first));
    assert!(std::fs::read_to_string(model.path("report.html")).unwrap().contains("</html>"));
}

#[test]
fn a_build_that_cannot_work_says_why_and_leaves_the_old_program() {
    let model = Built::of("cells.c");
    let program = std::fs::read(model.path("model")).unwrap();
    std::fs::write(model.path("own.c"), OWN_NAMES).unwrap();
    std::fs::write(model.path("lacking.c"), "int missing(void); int main(void) { return missing(); }")
        .unwrap();
    fails(&mut model.cc("own.c -o model"), 1, &["neither main, nor both ProcessEvent and OnGVT"]);
    std::fs::write(model.path("theirs.c"), "void __trace_input_queue(char *, int, unsigned int);").unwrap();
    assert!(run(&mut model.cc("-c theirs.c")).err.contains("own header; remove it"));
    fails(&mut model.cc(""), 2, &["no files"]);
    fails(&mut model.cc("-static cells.c"), 2, &["-static cannot be used"]);
    fails(&mut model.cc("own.c -o ./own.c"), 2, &["both an input and the output"]);
    fails(&mut model.cc("cells.c -o nowhere/model"), 1, &["cannot write nowhere/model"]);
    fails(
        model.cc("cells.c").env("TICKWARP_CC", "no-such-cc"),
        1,
        &["cannot run the C compiler `no-such-cc`"],
    );
    let ran = run(&mut model.cc("lacking.c -o model"));
    assert!(
        ran.code == Some(1) && ran.err.matches("undefined reference to `missing'").count() == 1,
        "{ran:?}"
    );
    assert!(std::fs::read(model.path("model")).unwrap() == program);
    assert!(std::process::Command::new("strip").arg(model.path("model")).status().unwrap().success());
    fails(&mut model.command("--lps 4"), 1, &["has lost its model"]);
}

#[test]
fn the_experiment_takes_the_paths_of_programs() {
    let (pcs, with_main) = (Built::of("cells.c"), Built::folder());
    std::fs::write(with_main.path("quick.c"), "int main(void) { return 0; }").unwrap();
    assert_eq!(run(&mut with_main.cc("quick.c -o quick")).code, Some(0));
    let mut command = super::cli_support::tickwarp(
        "experiment c-models --quick --repeats 1 --only side --only pcs-real --pcs",
    );
    command.arg(pcs.path("model")).arg("--phold").args([with_main.path("quick"), "/bin/true".into()]);
    let ran = run(command.current_dir(&pcs.0));
    assert!(
        ran.code == Some(0) && ran.out.contains("| phold") && ran.out.contains("| 25% utilization"),
        "{ran:?}"
    );
}
