//! `tickwarp run`: what it prints, and what it refuses.

mod cli_support;

use std::fs::File;
use std::io::Read;
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};
use std::ptr;
use std::time::Duration;

use cli_support::{Running, fails, full_disk, json, run, tickwarp};

fn phold(flags: &str) -> Command {
    tickwarp(&format!("run phold --lps 16 --end 20 {flags}"))
}

#[test]
fn the_json_has_the_promised_keys_and_nothing_else_is_printed() {
    let ran = run(&mut phold("--workers 2 --json"));
    assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""));
    let record: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
    let number = |path: &str| record.pointer(path).and_then(|value| value.as_f64()).expect(path);
    assert_eq!(number("/committed"), number("/results/events"));
    assert_eq!(number("/efficiency"), number("/committed") / number("/executed"));
    assert_eq!(number("/rpe"), (number("/executed") - number("/committed")) / number("/committed"));
    assert_eq!(number("/events_per_second"), number("/committed") / number("/wall_seconds"));
    for count in ["/rollbacks", "/preemptions/tick", "/preemptions/doorbell", "/preemptions/platform_return"]
    {
        assert_eq!(number(count).fract(), 0.0);
    }
    assert_eq!((number("/format"), number("/time"), number("/config/workers")), (1.0, 20.0, 2.0));
    assert_eq!(
        [&record["version"], &record["model"], &record["end_reason"]],
        [env!("CARGO_PKG_VERSION"), "phold", "end_time"]
    );
    assert!(["signal", "kmod", "none"].contains(&record["backend"].as_str().unwrap()));
    assert!(record.get("modelled_seconds").is_none() && record.get("final_mhz").is_none());
}

#[test]
fn the_digest_follows_the_seed_and_not_the_engine() {
    let digest = |flags| json(&mut phold(flags))["digest"].as_str().unwrap().to_owned();
    let expected = digest("--sequential");
    for flags in [
        "",
        "--workers 3 --alpha -1 --max-memory 512MiB",
        "--alpha -.5e-1",
        "--virtual-cores 4 --cost tick=1",
    ] {
        assert_eq!(digest(flags), expected, "{flags}");
    }
    assert_ne!(digest("--sequential --seed 1"), expected);
    let summary = run(&mut phold("--workers 2")).out;
    for part in [&expected, "on 2 workers", "at time 20: reached the end time", "backend", "results"] {
        assert!(summary.contains(part), "no {part} in {summary}");
    }
}

#[test]
fn bad_values_are_refused_by_the_name_of_their_flag() {
    // Each would run for ever if it started.
    for flags in [
        "--lps 0",
        "--lps -1",
        "--lps 4000000000",
        "--population 1000000000000",
        "--remote 1.5",
        "--remote NaN",
        "--mean -inf",
        "--workers 0",
        "--workers -2",
        "--workers 100000",
        "--alpha -1.5",
        "--alpha NaN",
        "--tick-us 0",
        "--seed -1",
        "--seed 18446744073709551615 --replications 2",
        "--replications 0",
        "--preempt sometimes",
        "--checkpoint 0",
        "--max-memory lots",
        "--max-memory 1KiB",
        "--stack-size 2TiB",
        "--partition profile:",
        "--queues 3 --workers 2",
        "--controllers 2 --workers 2",
        "--power-cap -30",
        "--virtual-cores 0",
        "--virtual-ranks 3 --virtual-cores 4",
        "--core-speeds -1,1 --virtual-cores 2",
        "--noise 2 --virtual-cores 2",
        "--cost tock=1 --virtual-cores 2",
        "--cost tick=-1 --virtual-cores 2",
        "--cost tick=NaN --virtual-cores 2",
        "--output /no/such/folder/out",
        "--output .",
        "--report /no/such/folder/report.html",
        "--trace /proc/trace.json",
        "--record-profile /no/such/folder/profile",
    ] {
        let flag = flags.split(' ').next().unwrap();
        fails(&mut tickwarp(&format!("run phold --end 1e15 {flags}")), 2, &[flag]);
    }
    for end in ["NaN", "-1", "soon"] {
        fails(&mut tickwarp(&format!("run phold --end {end}")), 2, &["--end"]);
    }
    fails(&mut tickwarp("run phould"), 2, &["phould", "'phold'"]);
}

#[test]
fn flags_that_exclude_or_need_each_other_are_refused() {
    for (flags, other) in [
        ("--sequential --workers 2", "--workers"),
        ("--sequential --virtual-cores 2", "--virtual-cores"),
        ("--workers 2 --virtual-cores 2", "--virtual-cores"),
        ("--workers 2 --record-profile p", "--record-profile"),
        ("--noise 0.1", "--virtual-cores"),
        ("--cost tick=1", "--virtual-cores"),
        ("--schedule-seed 1 --workers 2", "--workers"),
        ("--metric rollbacks", "--governor"),
        ("--governor hybrid --power-cap 30", "--power-cap"),
        ("--governor hybrid --sequential", "--sequential"),
        ("--queues 1 --controllers 1", "--controllers"),
    ] {
        fails(&mut phold(flags), 2, &[flags.split(' ').next().unwrap(), other]);
    }
    fails(&mut tickwarp("check phold --report r.html"), 2, &["--report", "check"]);
}

#[test]
fn two_flags_cannot_name_one_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("run.toml"), "seed = 1").unwrap();
    fails(phold("--config run.toml --output ./run.toml").current_dir(&folder), 2, &["--output", "--config"]);
    fails(phold("--report new --trace ./new").current_dir(&folder), 2, &["--report", "--trace"]);
    assert_eq!(std::fs::read_to_string(folder.path().join("run.toml")).unwrap(), "seed = 1");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn replications_are_the_runs_of_consecutive_seeds() {
    let record = json(&mut phold("--seed 7 --replications 3"));
    let all = &record["replications"];
    let mut events = Vec::new();
    for index in 0..3 {
        let alone = json(&mut phold(&format!("--sequential --seed {}", 7 + index)));
        assert_eq!(all["runs"][index]["seed"], 7 + index);
        assert_eq!(all["runs"][index]["digest"], alone["digest"]);
        events.push(alone["results"]["events"].as_f64().unwrap());
    }
    let mean = events.iter().sum::<f64>() / 3.0;
    let deviation = (events.iter().map(|count| (count - mean).powi(2)).sum::<f64>() / 2.0).sqrt();
    let found = |key: &str| all["results"]["events"][key].as_f64().unwrap();
    assert!((found("mean") / mean - 1.0).abs() < 1e-12);
    assert!((found("half_width") / (4.302_653 * deviation / 3f64.sqrt()) - 1.0).abs() < 1e-5);
    assert_eq!((&all["count"], &record["digest"]), (&3.into(), &all["runs"][0]["digest"]));

    let summary = run(&mut phold("--replications 3")).out;
    assert!(summary.contains("95% confidence") && summary.contains(" ± "), "{summary}");
    assert!(
        json(&mut phold("--replications 1"))["replications"]["results"]["events"]["half_width"].is_null()
    );
}

#[test]
fn a_full_disk_or_a_closed_pipe_gives_no_panic() {
    for flags in ["", "--json", "--help"] {
        fails(phold(flags).stdout(full_disk()), 1, &["No space left"]);
        let (reader, writer) = std::io::pipe().unwrap();
        // Another test's child may hold the reader for a moment, between its fork and its exec.
        drop(reader);
        while std::io::Write::write(&mut &writer, b"x").is_ok() {
            std::thread::sleep(Duration::from_millis(10));
        }
        let ran = run(phold(flags).stdout(writer));
        assert_eq!((ran.code, ran.err.as_str()), (Some(141), ""));
    }
    assert_eq!(run(phold("--workers 0").stderr(full_disk())).code, Some(2));
}

#[test]
fn the_progress_bar_shows_on_a_terminal_only() {
    let (mut screen, mut terminal) = (0, 0);
    // SAFETY: `openpty` writes two descriptors that nothing else owns, and takes null for the rest.
    let (mut screen, terminal) = unsafe {
        assert_eq!(libc::openpty(&mut screen, &mut terminal, ptr::null_mut(), ptr::null(), ptr::null()), 0);
        (File::from_raw_fd(screen), File::from_raw_fd(terminal))
    };
    let long = || {
        let mut command = tickwarp("run phold --lps 16 --end 1e9 --json");
        command.env("TERM", "xterm").stdout(Stdio::null());
        command
    };
    let mut piped = Running::start(long().stderr(Stdio::piped()));
    let mut shown = Running::start(long().stderr(terminal));
    let (sender, drawn) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let mut bytes = [0; 256];
        while let Ok(count @ 1..) = screen.read(&mut bytes) {
            let _ = sender.send(String::from_utf8_lossy(&bytes[..count]).into_owned());
        }
    });
    let mut seen = String::new();
    while seen.matches(" events").count() < 5 {
        seen += &drawn.recv_timeout(Duration::from_secs(60)).expect("no bar was drawn");
    }
    assert!(seen.contains("0%") && seen.contains("time "), "{seen}");
    shown.signal(libc::SIGINT);
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&shown.wait(|_| ())), Some(libc::SIGINT));

    piped.signal(libc::SIGKILL);
    assert_eq!(std::io::read_to_string(piped.0.stderr.take().unwrap()).unwrap(), "");
}

#[test]
#[cfg(not(feature = "mpi"))]
fn a_build_without_mpi_refuses_to_be_one_of_several_tasks() {
    for variable in ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"] {
        fails(phold("").env(variable, "4"), 1, &["4 tasks", "--features mpi"]);
        assert_eq!(run(phold("").env(variable, "1")).code, Some(0));
    }
    // A batch script that reserves four tasks and starts the command itself.
    assert_eq!(run(phold("").env("SLURM_NTASKS", "4")).code, Some(0));
}
