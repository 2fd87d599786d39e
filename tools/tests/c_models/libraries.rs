//! Today's ROOT-Sim: its configuration, its random and topology libraries, and argp.

use std::collections::{BTreeMap, HashSet};

use super::cli_support::run;
use super::{Built, answer, record};

fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().map(|word| word.parse().unwrap()).collect()
}

#[test]
fn models_in_the_collections_style_follow_the_seed_and_their_theory_on_every_executor() {
    for name in ["walkers", "stations", "averaging"] {
        let model = Built::of(&format!("collection/{name}.c"));
        let with = |flags: &str| record(&mut model.with_flags("--side 3", &format!("--json {flags}")));
        let expected = with("--seed 1 --sequential");
        for flags in ["", "--workers 2 --sync optimistic"] {
            assert_eq!(answer(&with(&format!("--seed 1 {flags}"))), answer(&expected), "{name} {flags}");
        }
        let modelled = with("--seed 1 --virtual-cores 3 --sync optimistic --cost event=1");
        assert!(answer(&modelled) == answer(&expected) && modelled.0["rollbacks"] != 0, "{name}");
        let study = with("--replications 3").0;
        let digests = Vec::from_iter((0..3).map(|run| &study["replications"]["runs"][run]["digest"]));
        assert!(digests[1] == &expected.0["digest"] && HashSet::<_>::from_iter(digests).len() == 3, "{name}");
        assert_eq!(run(&mut model.with_flags("-t 20", "check")).code, Some(0), "{name}");

        let (json, printed) = record(&mut model.with_flags("--time 30000 --serial", "--json"));
        let figures = numbers(&printed);
        let mean = figures.iter().sum::<f64>() / figures.len() as f64;
        assert!(json["config"]["sequential"] == true && figures.len() >= 16);
        assert!(figures.iter().all(|figure| (figure / mean - 1.0).abs() < 0.05), "{name}: {figures:?}");
        assert_eq!(run(&mut model.command("--version")).out, "collection 1.0\n");
        assert!(run(&mut model.command("--side 0")).err.starts_with("model: the side must be above 0"));
    }
}

#[test]
fn each_distribution_and_topology_is_as_its_definition() {
    let model = Built::of("libraries.c");
    let printed = run(&mut model.command("")).out;
    assert_ne!(printed, run(&mut model.with_flags("", "--seed 5")).out);
    let lines = printed.lines().map(|line| line.split_at(line.find(' ').unwrap_or(line.len())));
    let lines: BTreeMap<&str, Vec<f64>> = lines.map(|(name, rest)| (name, numbers(rest))).collect();
    for (name, mean, square) in [
        ("uniform", 0.5, 1.0 / 3.0),
        ("product", 0.25, 1.0 / 9.0),
        ("bits", 32.0, 1040.0),
        ("range", 0.5, 1.5),
        ("skewed", 0.75, 0.75),
        ("expent", 2.0, 8.0),
        ("normal", 0.0, 1.0),
        ("gamma", 7.0, 56.0),
        ("zipf", 18.0 / 11.0, 36.0 / 11.0),
    ] {
        let error: f64 = (square - mean * mean) / 60_000.0;
        assert!((lines[name][0] - mean).abs() < 4.0 * error.sqrt(), "{name}: {:?}", lines[name]);
        assert!((lines[name][1] / square - 1.0).abs() < 0.04, "{name}: {:?}", lines[name]);
    }
    // The directions are E, W, N, S, NE, SW, NW and SE. Each neighbour then has its share.
    for (name, expected) in [
        ("hexagon5", "6 4 -1 -1 2 9 1 10  6 .167 4 .167 2 .167 1 .167 10 .167 9 .167"),
        ("hexagon1", "2 0 -1 -1 -1 4 -1 5  2 .25 0 .25 5 .25 4 .25"),
        ("hexagon7", "-1 6 -1 -1 -1 11 3 -1  6 .333 3 .333 11 .333"),
        ("square5", "6 4 1 9 -1 -1 -1 -1  6 .25 4 .25 1 .25 9 .25"),
        ("square11", "-1 10 7 -1 -1 -1 -1 -1  10 .5 7 .5"),
        ("torus0", "1 3 8 4 -1 -1 -1 -1  1 .25 3 .25 8 .25 4 .25"),
        ("torus11", "8 10 7 3 -1 -1 -1 -1  8 .25 10 .25 7 .25 3 .25"),
        ("ring3", "0 -1 -1 -1 -1 -1 -1 -1  0 1"),
        ("bidring0", "1 3 -1 -1 -1 -1 -1 -1  1 .5 3 .5"),
        ("star0", "1 .333 2 .333 3 .333"),
        ("star2", "0 1"),
        ("mesh2", "0 .333 1 .333 3 .333"),
        ("graph0", "2 .75 1 .25"),
        ("graph2", ""),
        ("even0", "2 .5 1 .5"),
        ("sources", "2 0 1 1"),
        ("refused", "1 1 1"),
    ] {
        let (actual, expected) = (&lines[name], numbers(expected));
        let is_near = actual.iter().zip(&expected).all(|(one, other)| (one - other).abs() < 0.01);
        assert!(is_near && actual.len() == expected.len(), "{name}: {actual:?}");
    }
}

#[test]
fn the_compiler_knows_other_versions_and_names_what_it_does_not_know() {
    let model = Built::folder();
    let said = |text: &str, line: &str| {
        std::fs::write(model.path("own.c"), format!("#include <ROOT-Sim.h>\n{text}")).unwrap();
        let ran = run(&mut model.cc(line));
        (ran.code.unwrap(), ran.err)
    };
    let (code, errors) =
        said("struct argp model_argp = {0};\nint f(void) { return FindReceiver(); }", "own.c");
    assert!(
        code == 1
            && errors.starts_with("error: this model is for ROOT-Sim 2.0")
            && errors.lines().count() == 2
    );
    assert_eq!(
        said("enum { SERIAL, TIME_WARP };\nint main(void) { return TIME_WARP; }", "own.c"),
        (0, "".into())
    );
    let (code, warning) =
        said("#include <math.h>\nint main(int n) { return *ecvt(cbrtf(n), 1, &n, &n); }", "own.c");
    assert!(code == 0 && warning.starts_with("warning: tickwarp does not know ecvt\n"), "{warning}");

    // A model's own function may have the name of one that is wrapped, and lie in a static library.
    said("double link(double length) { return 2 * length; }", "-c own.c");
    assert!(
        std::process::Command::new("ar").args(["r", "own.a", "own.o"]).current_dir(&model.0).output().is_ok()
    );
    said("double link(double);\nint main(void) { return link(21); }", "own.c own.a -o model");
    assert_eq!(run(&mut model.command("")).code, Some(42));

    std::fs::create_dir(model.path("ROOT-Sim")).unwrap();
    std::fs::write(
        model.path("ROOT-Sim/random.h"),
        "struct rng_t { int n; }; void initialize_stream(unsigned, struct rng_t *);",
    )
    .unwrap();
    std::fs::write(model.path("lib.c"), "void initialize_stream(unsigned n, int *to) { *to = n; }").unwrap();
    let text = "#include <ROOT-Sim/random.h>\nint main(void) { struct rng_t r; initialize_stream(43, &r); return *(int *)&r; }";
    said(text, "-I. -fno-strict-aliasing own.c lib.c -o model");
    assert_eq!(run(&mut model.command("")).code, Some(43));

    said(
        "int main(void) {\nint n = 0;\n#pragma omp critical\nn++;\n#pragma omp parallel\nn = 44;\nreturn n; }",
        "-fopenmp own.c -o model",
    );
    assert_eq!(run(&mut model.command("")).code, Some(44));
}
