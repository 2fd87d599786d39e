//! What goes wrong in a handler vanishes with its event, or names its LP.

use super::cli_support::{fails, run};
use super::{Built, answer, record};

const FAULTS: [(&str, &str); 27] = [
    ("abort", "called abort()\n  printed: daring abort"),
    ("exit", "called exit(3)"),
    ("assert", "the assertion `!is(\"assert\")` failed, in dare()"),
    ("read", "the bad address 0x40, in dare()"),
    ("write", "the bad address 0x48, in dare()"),
    (
        "strlen",
        if cfg!(target_arch = "x86_64") {
            "in a library function, probably called by dare()"
        } else {
            "in a library function"
        },
    ),
    ("print", "in a library function"),
    // ARM64 divides by zero without a word.
    (
        if cfg!(target_arch = "x86_64") { "divide" } else { "trap" },
        if cfg!(target_arch = "x86_64") { "divided by zero" } else { "" },
    ),
    ("trap", "illegal instruction"),
    ("recurse", "overflowed its stack"),
    ("deep_sends", "overflowed its stack"),
    ("deep_prints", "overflowed its stack"),
    ("hoard", "could not allocate 1000 bytes"),
    ("huge", "could not allocate 35184372088832 bytes"),
    ("twice", "freed already"),
    ("theirs", "memory of LP 0"),
    ("content", "the bad address 0x40"),
    ("past", "must be now or later"),
    ("calendar", "the bad address 0x40"),
    ("locked", "the bad address 0x40, in dare()"),
    ("locked_abort", "called abort()"),
    ("error", "gave up at"),
    ("errx", "exit(4)\n  printed: daring errx\n  printed: xmodel: no token"),
    ("smash", "overran an array on its stack"),
    ("stream", "in a library function"),
    ("ftell", "ftell() cannot be used on a file"),
    ("descriptor", "called write() on a file"),
];

#[test]
fn a_fault_that_is_undone_vanishes() {
    let model = Built::of("-fstack-protector-strong hazards.c");
    for hazard in
        FAULTS.map(|(hazard, _)| hazard).into_iter().chain(["loop", "stop", "pointer", "unreleased"])
    {
        let line = format!("--lps 2 hazard {hazard} spared --max-memory 64MiB --json");
        let expected = record(&mut model.command(&format!("{line} --sequential")));
        assert_eq!(expected.1, "done with 0\n");
        for mode in ["auto", "poll", "tick", "doorbell"] {
            let is_undone = |_| {
                let actual = record(
                    &mut model.command(&format!("{line} --workers 2 --sync optimistic --preempt {mode}")),
                );
                assert_eq!(answer(&actual), answer(&expected), "{hazard} {mode}");
                actual.0["rollbacks"].as_u64().unwrap() + actual.0["abandoned"].as_u64().unwrap() > 0
            };
            assert!((0..20).any(is_undone), "{hazard} {mode}");
        }
    }
}

#[test]
fn a_fault_that_commits_names_its_lp() {
    let model = Built::of("-fstack-protector-strong hazards.c");
    for (hazard, cause) in FAULTS {
        let line = format!("--lps 2 hazard {hazard} --max-memory 64MiB");
        for flags in ["--sequential", "", "--workers 2 --preempt doorbell", "--virtual-cores 2"] {
            fails(&mut model.command(&format!("{line} {flags}")), 1, &["LP 1 at time 2: ", cause, "type 3"]);
        }
        fails(&mut model.command(&format!("check {line}")), 1, &["LP 1 at time 2: ", cause]);
        if !["descriptor", "theirs"].contains(&hazard) {
            fails(&mut model.command(&format!("{line} at_once")), 1, &["LP 1 at time 0: ", cause]);
        }
    }
}

#[test]
fn a_lock_cannot_outlast_its_event() {
    let model = Built::of("hazards.c");
    fails(
        &mut model.command("--lps 2 hazard unreleased"),
        1,
        &["LP 1 at time 2: ", "returned with a lock held"],
    );
}

#[test]
fn sharing_between_lps_is_named_by_check_and_warned_of_by_a_parallel_run() {
    let model = Built::of("-fstack-protector-strong hazards.c");
    for (hazard, finding, warning) in [
        (
            "global",
            "wrote to the global variable `tally`, in dare()",
            "handlers changed the global variable `tally`",
        ),
        ("pointer", "sent LP 0 a pointer into its own heap", "LP 1 at time 2 sent LP 0 a pointer"),
        ("second", "sent LP 0 a pointer into its own heap", "LP 1 at time 2 sent LP 0 a pointer"),
    ] {
        fails(
            &mut model.command(&format!("check --lps 2 hazard {hazard}")),
            1,
            &["LP 1 at time 2: ", finding],
        );
        let warnings = |flags: &str| run(&mut model.command(&format!("--lps 2 hazard {hazard} {flags}"))).err;
        assert!(warnings("--workers 2").starts_with(&format!("warning: {warning}")));
        assert_eq!([warnings("--sequential"), warnings("--workers 1 spared")], ["", ""]);
    }
    let checked = run(&mut model.command("check --lps 2 hazard theirs spared")).out;
    assert!(checked.contains("the global variable `of_lp_0` points into the heap of LP 0"), "{checked}");
}

#[test]
fn bad_input_is_refused() {
    let model = Built::of("cells.c");
    fails(&mut model.command(""), 2, &["--lps"]);
    fails(&mut model.command("--lps 0"), 2, &["--lps", "from 1"]);
    fails(
        &mut model.command("--lps 400000000 --max-memory 1GiB"),
        2,
        &["--lps", "400000000 LPs need at least"],
    );
    fails(&mut model.command("--lps 4 --load 3"), 2, &["--load"]);
    fails(&mut model.command("--lps 4 load many"), 1, &["the parameter load must be a number, not \"many\""]);
    fails(&mut model.command("--lps 4 calls"), 1, &["the parameter calls needs a value"]);
    fails(&mut model.command("--lps 5"), 1, &["a square number of LPs, and 5 is not one"]);
    fails(&mut model.command("--lps 4 load -1"), 1, &["negative mean"]);
    fails(&mut model.command("--lps 4 --save run"), 2, &["a C model cannot be saved"]);
    let help = run(&mut model.command("--help")).out;
    assert!(help.contains("--warmup") && !help.contains("--save") && !help.contains("--resume"), "{help}");
    let with_main = Built::of("depots.c");
    fails(&mut with_main.with_flags("", "--wrokers 2"), 2, &["--workers"]);
    fails(&mut with_main.with_flags("", "--report 'x"), 2, &["TICKWARP_FLAGS has a quote"]);
    let heaps = Built::of("heaps.c");
    std::fs::create_dir(heaps.path("shared.log")).unwrap();
    fails(&mut heaps.command("--lps 2"), 1, &["shared.log: Is a directory"]);
}

#[test]
fn a_handler_that_is_cut_off_leaves_no_file_and_no_floating_point_state() {
    let model = Built::of("-frounding-math leftovers.c");
    let attempt = |flags: &str| {
        let mut command = std::process::Command::new("sh");
        command.args(["-c", "ulimit -n 40 && exec timeout -s KILL 100 ./model"]).current_dir(&model.0);
        record(command.env("TICKWARP_FLAGS", format!("{flags} --json")))
    };
    let expected = attempt("--sequential");
    let is_often_undone = |_| {
        let actual = attempt("--workers 2 --preempt doorbell --throttle off");
        assert_eq!(answer(&actual), answer(&expected));
        actual.0["abandoned"].as_u64().unwrap() > 40 && actual.0["rollbacks"].as_u64().unwrap() > 40
    };
    assert!((0..20).any(is_often_undone));
}

#[test]
fn a_table_that_first_calls_share_holds_and_one_that_events_change_is_warned_of() {
    let model = Built::of("table.c");
    let quietly = |words: &str| run(&mut model.command(&format!("--lps 3 --quiet {words}")));
    for flags in ["--sequential", "", "--workers 2 --sync optimistic", "--virtual-cores 3 --cost event=1"] {
        let ran = quietly(flags);
        assert_eq!((&*ran.out, &*ran.err), ("100\n101\n102\n", ""), "{flags}");
    }
    assert_eq!(quietly("counts --sequential").out, "150\n151\n152\n");
    let pointer = "the global variable `table` points into the heap of LP 0";
    assert!(quietly("counts --workers 2").err.contains(&format!("{pointer}, and that memory has changed")));
    fails(&mut model.command("check --lps 3 counts"), 1, &["does not repeat", pointer]);
    assert!(quietly("chek countz 3").err.starts_with("warning: the model did not ask for `chek countz 3`"));
    assert!(
        quietly("hangs --sequential").err.starts_with("warning: LP 1 at time 1: the handler has run for 5 s")
    );
}

#[test]
fn large_blocks_give_their_pages_back() {
    let printed =
        run(&mut Built::of("table.c").command("--lps 60 scratch --end 1.5 --sequential --quiet")).out;
    assert!((2..150).contains(&printed.lines().nth(60).unwrap().parse::<u64>().unwrap()), "{printed}");
}
