//! Habits of C: each gives the answer of a native build, or says why it cannot.

use std::process::Command;

use super::cli_support::{Ran, fails, run};
use super::{Built, answer, record, source};

const MODES: [&str; 4] = [
    "--sequential",
    "",
    "--workers 2 --sync optimistic --preempt doorbell",
    "--virtual-cores 3 --sync optimistic --cost event=1",
];

#[test]
fn generated_habits_give_the_native_answer_under_rollback() {
    let model = Built::of("habits.c");
    let built = run(Command::new("cc")
        .args(["-DNATIVE", "-o", "native"])
        .arg(source("habits.c"))
        .arg("-lm")
        .current_dir(&model.0));
    assert_eq!(built.code, Some(0), "{built:?}");
    std::fs::write(
        model.path("trace"),
        String::from_iter((0..30).map(|line| format!("{} {line}\n", line * line))),
    )
    .unwrap();
    let take_files = || {
        let paths = (0..6).flat_map(|lp| ["part", "whole"].map(|end| model.path(&format!("{lp}.{end}"))));
        Vec::from_iter(paths.map(|path| (std::fs::read(&path).ok(), std::fs::remove_file(path).is_ok())))
    };
    let (mut rollbacks, mut abandoned) = (0, 0);
    for seed in 0..200 {
        if seed >= 6 && rollbacks > 0 && abandoned > 0 {
            break;
        }
        let seed = seed.to_string();
        let native = (run(Command::new("./native").arg(&seed).current_dir(&model.0)).out, take_files());
        let digests = MODES.map(|flags| {
            let (json, printed) = record(&mut model.with_flags(&seed, &format!("--json {flags}")));
            assert_eq!((printed, take_files()), native, "seed {seed} {flags}");
            rollbacks += json["rollbacks"].as_u64().unwrap();
            abandoned += json["abandoned"].as_u64().unwrap();
            json["digest"].clone()
        });
        assert!(digests.iter().all(|digest| *digest == digests[0]) && native.0.lines().count() > 300);
    }
    assert!(rollbacks > 0 && abandoned > 0);
    let checked = run(&mut model.with_flags("0", "check"));
    assert_eq!(checked.code, Some(0), "{checked:?}");
}

fn case(model: &Built, name: &str, flags: &str) -> Command {
    std::fs::write(model.path("input"), "abcdefghijkl").unwrap();
    drop(std::fs::remove_file(model.path("spill")));
    model.command(&format!("{flags} --lps 2 case {name}"))
}

#[test]
fn what_cannot_be_right_fails_and_names_its_file() {
    let model = Built::of("cases.c");
    for flags in MODES.into_iter().chain(["check"]) {
        let refused = |name: &str, causes: &[&str]| fails(&mut case(&model, name, flags), 1, causes);
        refused("read_back", &["LP 1 at time 3", "read ./spill, which a handler has changed"]);
        let ran = run(&mut case(&model, "exists", flags));
        assert!(ran.code == Some(1) && ran.err.contains(" spill, which a"), "{ran:?}");
        refused("command", &["LP 0 at time 0", "a command on log"]);
        refused("late_command", &["a command on log"]);
        if flags != "check" {
            refused("rename", &["cannot rename absent"]);
        }
        if flags != "check" && flags != "--sequential" {
            refused("system_fails", &["LP 0 at time 1", "system(\"exit 3\") returned 0", "exit status: 3"]);
            refused("system_read", &["read spill, which an earlier command may have changed"]);
            refused("system_link", &["read spill, which an earlier command may have changed"]);
            refused("system_tail", &["/input, which the model has open for reading"]);
        }
        if flags != "--sequential" {
            refused("shared", &["/input, through a stream that another LP reads too"]);
            refused("popen", &["popen(\"true\"), which cannot be undone"]);
            refused("once", &["LP 0 at time 1", "bad address 0x8, in trap()"]);
            refused("stdin", &["standard input"]);
            refused("strtok", &["use strtok_r"]);
        }
    }
    fails(&mut case(&model, "overwrite", "check"), 1, &["changed input, which an event has read"]);
    let in_order = |name: &str| run(&mut case(&model, name, "--sequential --quiet")).out.replace('\n', "");
    assert_eq!(
        ["shared", "strtok", "tidy", "update", "remove_again"].map(in_order),
        ["cdefghij", "bcdefghi", "0-1", "13", "0"]
    );
}

#[test]
fn files_and_commands_give_what_they_would_at_once() {
    let model = Built::of("cases.c");
    for flags in MODES {
        let printed = |name: &str| {
            let ran = run(&mut case(&model, name, &format!("{flags} --quiet")));
            assert_eq!((ran.code, &*ran.err), (Some(0), ""), "{name} {flags}");
            ran.out
        };
        assert_eq!(["remove", "append", "system"].map(printed), ["-1\n-1\n", "0\n0\n", ""]);
        assert_eq!(std::fs::read_to_string(model.path("spill")).unwrap(), "a\nb\na\nb\n");
        assert_eq!(printed("fresh"), "-1 0\n0 0\n0 0\n0 0\n0 0\n");
        assert_eq!(printed("regenerate"), "0\n");
        assert_eq!(std::fs::read_to_string(model.path("spill")).unwrap(), "made\n");
    }
    let checked = run(&mut case(&model, "fresh", "check"));
    assert_eq!(checked.code, Some(0), "{checked:?}");
}

#[test]
fn what_may_be_wrong_is_warned_of_once() {
    let model = Built::of("cases.c");
    for (name, warning, is_safe_in_order) in [
        ("clock", "called time(), which gives another result", true),
        ("tree", "called tsearch(), which keeps a state", true),
        ("mkdir", "called mkdir(), which acts at once", false),
        ("overwrite", "changed input, which an event has read", false),
        ("nobody", "LP 0 sent an event of type 2 to LP -1, which does not exist", false),
        ("remove_twice", "removed spill, which does not exist", false),
        ("votes", "it is false again for 1;", false),
    ] {
        for flags in MODES {
            let Ran { code, err, .. } = run(&mut case(&model, name, flags));
            let count = usize::from(!is_safe_in_order || flags != "--sequential");
            assert_eq!(
                (code, err.matches("warning").count(), err.matches(warning).count()),
                (Some(0), count, count),
                "{name} {flags}: {err}"
            );
        }
    }
    let zeros = run(&mut case(&model, "zeros", "--quiet"));
    assert_eq!((&*zeros.out, &*zeros.err), ("4 0\n4 0\n", ""));
}

#[test]
fn a_stack_with_no_limit_changes_no_digest() {
    let model = Built::of("cases.c");
    let mut command = Command::new("sh");
    command
        .args(["-c", "ulimit -s unlimited && exec ./model --lps 2 case stdout --json"])
        .current_dir(&model.0);
    assert_eq!(answer(&record(&mut command)), answer(&record(&mut case(&model, "stdout", "--json"))));
}

#[test]
fn memory_is_counted_as_it_is_used() {
    let model = Built::of("cases.c");
    let peak = |line: &str| record(&mut model.command(line)).0["peak_memory_bytes"].as_u64().unwrap();
    let grown = peak("--lps 1 case grow --end 4000 --sequential --json");
    assert!((4_000_000..6_000_000).contains(&grown), "{grown}");
    assert!(peak("--lps 50000 case none --end 1 --sequential --json") > 50_000 * 400);
    fails(&mut model.command("--lps 50000 case none --sequential --max-memory 16MiB"), 1, &["16 MiB"]);
}

#[test]
fn parameters_may_be_a_table_and_may_be_swept() {
    let model = Built::of("cases.c");
    std::fs::write(model.path("table.toml"), "lps = 1\n[parameter]\ncase = 'sum'\na = -1.5\nb = 10\n")
        .unwrap();
    std::fs::write(
        model.path("sweep.toml"),
        "lps = 1\nparameter = ['case', 'sum', 'a', 1]\n[sweep]\nb = [2, 3]\n",
    )
    .unwrap();
    for (line, sums) in [
        ("--config table.toml", "8.5"),
        ("--config table.toml b 20", "18.5"),
        ("--config table.toml --sweep a=1:3:1 --sweep=b=-1,0", "0 1 1 2 2 3"),
        ("--config sweep.toml", "3 4"),
    ] {
        let Ran { out, err, .. } = run(&mut model.command(&format!("{line} --quiet")));
        assert_eq!((&*Vec::from_iter(out.lines()).join(" "), &*err), (sums, ""), "{line}");
    }
    let (first, _) = record(&mut model.command("--config sweep.toml --json"));
    std::fs::write(model.path("run.json"), first.to_string()).unwrap();
    assert_eq!(run(&mut model.command("--config run.json --quiet")).out, "3\n4\n");
    fails(
        &mut model.command("--config table.toml --sweep c=1,2 --quiet"),
        2,
        &["asks for no such parameter"],
    );
}

#[test]
fn the_first_ctrl_c_ends_an_endless_loop() {
    use std::os::unix::process::ExitStatusExt;
    let model = Built::of("cases.c");
    let mut command = Command::new("./model");
    command.args("--lps 2 case loop --sequential".split(' ')).current_dir(&model.0);
    let mut child = command.stderr(std::process::Stdio::piped()).spawn().unwrap();
    let waits_for = |is_done: &mut dyn FnMut() -> bool| {
        (0..3000).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            is_done()
        })
    };
    let is_looping = waits_for(&mut || model.path("looping").exists());
    Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap();
    waits_for(&mut || child.try_wait().unwrap().is_some());
    child.kill().unwrap();
    let ended = child.wait_with_output().unwrap();
    assert!(is_looping && ended.status.signal() == Some(2), "{ended:?}");
    assert!(String::from_utf8_lossy(&ended.stderr).contains("LP 0 at time 2: the run was interrupted"));
}
