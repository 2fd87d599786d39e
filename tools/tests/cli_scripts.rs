//! What shell scripts and batch jobs count on.

mod cli_support;

use std::fs;
use std::io::read_to_string;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use cli_support::{Ran, Running, fails, json, run, tickwarp};
use serde_json::Value;
use tempfile::{TempDir, tempdir};

/// `$0` is tickwarp.
fn shell(folder: &TempDir, script: &str) -> Ran {
    run(Command::new("bash").args(["-c", script, env!("CARGO_BIN_EXE_tickwarp")]).current_dir(folder))
}

#[test]
fn a_file_flag_that_names_an_open_stream_adds_to_it() {
    for (flag, mark) in
        [("trace", "traceEvents"), ("report", "<html"), ("record-profile", "messages"), ("output", "")]
    {
        for target in
            ["/dev/stdout >>log", "/dev/stderr 2>>log", "/dev/fd/3 3>>log", "link >>log", "log >>log"]
        {
            let folder = tempdir().unwrap();
            let line = format!(
                "echo earlier >log; ln -s /dev/stdout link; $0 run phold --lps 4 --end 3 --{flag} {target}"
            );
            let (ran, log) = (shell(&folder, &line), fs::read_to_string(folder.path().join("log")).unwrap());
            assert!(
                ran.code == Some(0) && log.starts_with("earlier\n") && log.contains(mark),
                "{line}: {ran:?}"
            );
            assert!(log.contains("digest  ") || ran.out.contains("digest  "), "{line}");
        }
    }
    let folder = tempdir().unwrap();
    let ran = shell(&folder, "echo kept >in; $0 run phold --end 1 --trace /dev/stdin <in; echo $?; cat in");
    assert!(ran.out == "2\nkept\n" && ran.err.contains("only for reading"), "{ran:?}");
}

#[test]
fn ctrl_c_stops_a_loop_over_seeds() {
    use std::os::unix::process::CommandExt;
    let folder = tempdir().unwrap();
    let script = "for seed in 1 2; do $0 run phold --seed $seed --end $((seed == 1 ? 1000000000 : 1)); done";
    let mut command = Command::new("bash");
    command.args(["-c", script, env!("CARGO_BIN_EXE_tickwarp")]).current_dir(&folder).process_group(0);
    let mut shell = Running::start(command.stdout(Stdio::piped()).stderr(Stdio::piped()));
    let first = std::io::BufRead::lines(std::io::BufReader::new(shell.0.stderr.take().unwrap())).next();
    assert!(first.unwrap().unwrap().starts_with("progress: 0%, time "));
    // SAFETY: it takes no pointers, and the group is that of a child which has not been reaped.
    assert_eq!(unsafe { libc::killpg(shell.0.id() as i32, libc::SIGINT) }, 0);
    assert_eq!(shell.wait(|_| ()).signal(), Some(libc::SIGINT));
    let out = read_to_string(shell.0.stdout.take().unwrap()).unwrap();
    assert!(out.contains("interrupted") && !out.contains("seed 2"), "{out}");
}

#[test]
fn sigterm_while_metis_runs_is_reported() {
    let folder = tempdir().unwrap();
    let model = "run phold --lps 30000 --population 4 --remote 1";
    json(tickwarp(&format!("{model} --end 12 --record-profile p")).current_dir(&folder));
    let line = format!("{model} --end inf --virtual-cores 64 --sync optimistic --partition profile:p");
    let mut child = Running::start(tickwarp(&line).current_dir(&folder).stdout(Stdio::piped()));
    // It has begun to watch for signals once it has a second thread, and then reads the profile.
    while fs::read_dir(format!("/proc/{}/task", child.0.id())).unwrap().count() < 2 {
        std::thread::sleep(Duration::from_millis(5));
    }
    std::thread::sleep(Duration::from_millis(1500));
    child.signal(libc::SIGTERM);
    assert_eq!(child.wait(|_| ()).signal(), Some(libc::SIGTERM));
    assert!(read_to_string(child.0.stdout.take().unwrap()).unwrap().contains("interrupted"));
}

#[test]
fn quiet_leaves_the_output_to_the_model() {
    let ran = run(&mut tickwarp("run phold --end 2 --quiet"));
    assert_eq!((ran.code, &*ran.out, &*ran.err), (Some(0), "", ""));
    assert_eq!(json(&mut tickwarp("run phold --end 2 --quiet"))["config"].get("quiet"), None);
}

#[test]
fn a_large_seed_survives_a_program_that_reads_numbers_as_doubles() {
    let (folder, seed) = (tempdir().unwrap(), 9007199254740993_u64);
    let first = json(&mut tickwarp(&format!("run phold --end 2 --seed {seed} --replications 2")));
    assert_eq!(first["config"]["seed"], seed);
    assert_eq!(first["replications"]["runs"][0]["exact_seed"], seed.to_string());
    for mut saved in [first.clone(), first["config"].clone()] {
        let config: &mut Value =
            if saved.get("config").is_some() { &mut saved["config"] } else { &mut saved };
        config["seed"] = (seed as f64 as u64).into();
        saved["format"] = 1.0.into();
        fs::write(folder.path().join("run.json"), saved.to_string()).unwrap();
        let again = json(tickwarp("run phold --config run.json").current_dir(&folder));
        assert_eq!([&again["digest"], &again["config"]], [&first["digest"], &first["config"]]);
    }
}

#[test]
fn a_character_that_only_looks_plain_is_named() {
    let folder = tempdir().unwrap();
    for (text, cause) in [
        ("lps = 4\nend\u{a0}= 2", "line 2 has a no-break space (U+00A0)"),
        ("end = 2\u{a0}", "line 1 has a no-break space"),
        ("\u{200b}end = 2", "an invisible character (U+200B)"),
        ("\"end\u{a0}\" = 2", "a no-break space"),
        ("max\u{2013}memory = 2", "a typographic dash"),
        ("preempt = \u{201c}off\u{201d}", "a curly quote"),
        ("{\n\"end\":\u{a0}2}", "line 2 has a no-break space"),
    ] {
        fs::write(folder.path().join("study"), text).unwrap();
        fails(tickwarp("run phold --config study").current_dir(&folder), 2, &[cause]);
    }
}
