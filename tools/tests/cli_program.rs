//! A user's own program, built on `cli::main`: emitted lines, signals and failures.
//!
//! This binary is both the tests and, when they start it again with `ROLE` set, the program.

mod cli_support;

use std::fs;
use std::io::{BufRead, BufReader, read_to_string};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, Stdio};

use cli_support::{Running, fails, full_disk, json, run};
use libtest_mimic::{Arguments, Trial};
use serde::Serialize;
use serde_json::{Value, json};
use tickwarp::cli::{self, Program, clap};
use tickwarp::{Context, Error, Model, Outcome};

const ROLE: &str = "TICKWARP_TEST_ROLE";

/// A clock that says each hour
#[derive(Clone, clap::Args)]
struct Clock {
    #[arg(long, default_value = "hour")]
    word: String,
    #[arg(long, default_value_t = 1.0)]
    step: f64,
    #[arg(long)]
    quiet: bool,
    #[arg(long)]
    break_at: Option<u64>,
    #[arg(long)]
    hang: bool,
    #[arg(long)]
    overflow_at: Option<u64>,
    // The engine gained a flag of this name after the first release.
    #[arg(long, default_value_t = 60)]
    sync: u32,
    #[arg(long, num_args = 2)]
    span: Vec<i32>,
    #[arg(long)]
    tag: Vec<String>,
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
}

fn recurse(depth: u64) -> u64 {
    if std::hint::black_box(depth) == u64::MAX { 0 } else { std::hint::black_box(recurse(depth + 1)) + 1 }
}

impl Model for Clock {
    type State = u64;
    type Event = ();

    fn lps(&self) -> usize {
        1
    }

    fn init(&self, cx: &mut Context<Self>) -> u64 {
        cx.send(0, self.step, ());
        0
    }

    fn handle(&self, hours: &mut u64, _: &(), cx: &mut Context<Self>) {
        *hours += 1;
        assert!(Some(*hours) != self.break_at, "the spring broke");
        if Some(*hours) == self.overflow_at {
            recurse(0);
        }
        if self.hang {
            println!("stuck");
            loop {
                std::thread::park();
            }
        }
        if !self.quiet {
            cx.emit(format_args!("{} {hours}", self.word));
        }
        cx.send(0, self.step, ());
    }
}

impl Program for Clock {
    const NAME: &'static str = "clock";
    type Params = Self;

    fn from_params(params: &Self) -> Result<Self, Error> {
        if params.word.is_empty() {
            Err(Error::setting("word", "must not be empty"))
        } else {
            Ok(params.clone())
        }
    }

    fn default_end(&self) -> f64 {
        3.5
    }

    fn results(&self, outcome: &Outcome<u64>) -> impl Serialize {
        let mut results = json!({ "hours": outcome.states[0] });
        if self.sync != 60 {
            results["sync"] = self.sync.into();
        }
        results
    }
}

/// Its flag is one of the engine's that cannot yield.
#[derive(clap::Args)]
struct Clash {
    #[arg(long)]
    seed: Option<f64>,
}

impl Model for Clash {
    type State = ();
    type Event = ();

    fn lps(&self) -> usize {
        1
    }

    fn init(&self, _: &mut Context<Self>) {}

    fn handle(&self, _: &mut (), _: &(), _: &mut Context<Self>) {}
}

impl Program for Clash {
    const NAME: &'static str = "clash";
    type Params = Self;

    fn from_params(params: &Self) -> Result<Self, Error> {
        Ok(Self { seed: params.seed })
    }

    fn default_end(&self) -> f64 {
        1.0
    }

    fn results(&self, _: &Outcome<()>) -> impl Serialize {}
}

fn clock(line: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env(ROLE, "clock").args(line.split_whitespace());
    command
}

const THREE_HOURS: &str = "hour 1\nhour 2\nhour 3\n";

fn one_call_gives_the_whole_command_line() {
    let bare = json(&mut clock(""));
    assert_eq!(
        (&bare["model"], &bare["results"], &bare["config"]["end"]),
        (&json!("clock"), &json!({"hours": 3}), &json!(3.5))
    );
    assert_eq!(json(&mut clock("run --sequential"))["digest"], bare["digest"]);
    assert!(run(&mut clock("")).out.contains(bare["digest"].as_str().unwrap()));
    let help = run(&mut clock("--help")).out;
    for part in ["A clock that says each hour", "Usage: clock", "--word", "--virtual-cores", "check"] {
        assert!(help.contains(part), "no {part} in {help}");
    }
    fails(&mut clock("--word="), 2, &["invalid --word: must not be empty"]);
    fails(&mut clock("chekc"), 2, &["'check'"]);
    fails(clock("").env(ROLE, "clash"), 1, &["`seed`", "rename"]);
}

fn the_models_flag_wins_over_a_later_flag_of_the_engine() {
    let first = json(&mut clock("--sync 5 --throttle off"));
    assert_eq!(json!([first["results"]["sync"], first["config"]["sync"]]), json!([5, 5]));
    fails(&mut clock("--sync optimistic"), 2, &["invalid digit"]);
    assert!(run(&mut clock("--help")).out.contains("--engine-sync"));
    let file = tempfile::NamedTempFile::new().unwrap();
    for saved in [first.to_string(), "sync = 5".into()] {
        fs::write(&file, saved).unwrap();
        assert_eq!(json(clock("--config").arg(file.path()))["results"], first["results"]);
    }
}

fn every_kind_of_flag_survives_a_saved_run() {
    let first = json(&mut clock("--word 007 --span -1 2 --tag a=b --tag 1.10 --tag=--json -vv --quiet"));
    let config = &first["config"];
    assert_eq!(
        json!([config["word"], config["span"], config["tag"], config["verbose"], config["quiet"]]),
        json!(["007", [-1, 2], ["a=b", "1.10", "--json"], 2, true])
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, first.to_string()).unwrap();
    assert_eq!(&json(clock("--config").arg(file.path()))["config"], config);
    assert_eq!(json(clock("-v --config").arg(file.path()))["config"]["verbose"], 1);
}

fn emitted_lines_go_where_they_are_asked_to() {
    assert!(run(&mut clock("")).out.starts_with(&format!("{THREE_HOURS}clock, ")));
    let ran = run(&mut clock("--json --replications 2"));
    assert!(ran.out.starts_with('{'));
    assert_eq!(ran.err, THREE_HOURS.repeat(2));

    let file = tempfile::NamedTempFile::new().unwrap();
    let ran = run(clock("--end 50000 --output").arg(file.path()));
    assert!(ran.out.starts_with("clock, "), "{ran:?}");
    assert!(fs::read_to_string(&file).unwrap().lines().eq((1..50_000).map(|hour| format!("hour {hour}"))));
}

fn a_failed_run_or_write_keeps_the_old_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    fs::write(&path, "good").unwrap();
    fails(
        clock("--end inf --break-at 30000 --output").arg(&path),
        1,
        &["LP 0 at time 30000", "the spring broke"],
    );

    // A limit on file size stands in for a disk that fills up.
    let mut limited = Command::new("sh");
    limited.args(["-c", "trap '' XFSZ; ulimit -f 8; exec \"$0\" --end inf --output \"$1\""]);
    fails(limited.arg(clock("").get_program()).arg(&path).env(ROLE, "clock"), 1, &["out: File too large"]);

    assert_eq!(fs::read_to_string(&path).unwrap(), "good");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

fn a_full_disk_ends_the_run_and_loses_no_result() {
    fails(&mut clock("--end inf --output /dev/full"), 1, &["/dev/full", "No space left"]);
    fails(clock("--end inf").stdout(full_disk()), 1, &["No space left"]);
    let ran = run(&mut clock("--output /dev/full"));
    assert!(
        ran.code == Some(1) && ran.out.contains("digest") && ran.err.contains("No space left"),
        "{ran:?}"
    );
}

fn a_closed_pipe_ends_the_run_quietly() {
    let mut child = Running::start(clock("--end inf").stdout(Stdio::piped()).stderr(Stdio::piped()));
    assert_eq!(BufReader::new(child.0.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "hour 1");
    assert_eq!(child.wait(|_| ()).code(), Some(141));
    assert_eq!(read_to_string(child.0.stderr.take().unwrap()).unwrap(), "");
}

fn a_zero_delay_cycle_hits_its_limit() {
    fails(&mut clock("--step 0 --quiet"), 1, &["LP 0 at time 0", "zero-delay"]);
}

fn a_signal_reports_what_had_committed() {
    // Two that arrive together, as from `timeout`, are one request.
    let together = [libc::SIGSTOP, libc::SIGINT, libc::SIGTERM, libc::SIGCONT];
    for (flags, signals) in [
        ("--sequential", &[libc::SIGINT][..]),
        ("--workers 2", &[libc::SIGTERM]),
        ("--replications 5", &together),
        ("", &[libc::SIGHUP]),
        ("", &[libc::SIGUSR1]),
        ("", &[libc::SIGUSR2]),
        ("", &[libc::SIGXCPU]),
    ] {
        let mut command = clock(&format!("--end inf --json {flags}"));
        let mut child = Running::start(command.stdout(Stdio::piped()).stderr(Stdio::piped()));
        let mut lines = BufReader::new(child.0.stderr.take().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "hour 1");
        signals.iter().for_each(|&signal| child.signal(signal));
        let emitted = 1 + lines.count();
        assert!(child.wait(|_| ()).signal().is_some_and(|signal| signals.contains(&signal)), "{flags}");
        let record: Value = serde_json::from_reader(child.0.stdout.take().unwrap()).unwrap();
        assert_eq!([&record["end_reason"], &record["config"]["end"]], ["interrupted", "inf"]);
        // Replications go side by side, so several are cut short.
        let runs = record["replications"]["runs"].as_array().cloned().unwrap_or(vec![record.clone()]);
        assert!(runs.iter().all(|run| run["committed"] == run["results"]["hours"]), "{flags}");
        assert_eq!(
            runs.iter().map(|run| run["committed"].as_u64().unwrap()).sum::<u64>(),
            emitted as u64,
            "{flags}"
        );
        if let Some(all) = record.get("replications") {
            assert_eq!((&all["count"], &all["results"]), (&json!(0), &json!({})));
        }
    }

    let mut child = Running::start(clock("--end inf").stdout(Stdio::piped()));
    let mut lines = BufReader::new(child.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.next();
    child.signal(libc::SIGINT);
    assert!(lines.any(|line| line.contains("interrupted")));
}

fn nohup_is_obeyed_and_a_kill_leaves_no_draft() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("sh");
    command
        .args(["-c", "trap '' HUP; exec \"$0\" --end inf --quiet --output out"])
        .arg(clock("").get_program());
    let mut child = Running::start(command.env(ROLE, "clock").current_dir(&folder).stderr(Stdio::piped()));
    let mut log = BufReader::new(child.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(log.next().unwrap().starts_with("progress: time "));
    child.signal(libc::SIGHUP);
    assert!(log.next().unwrap().contains("events, after 10 seconds"));
    child.signal(libc::SIGKILL);
    child.wait(|_| ());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

fn a_fault_shows_its_event_and_its_backtrace() {
    for flags in ["--sequential", "", "--throttle off", "check"] {
        let mut command = clock(&format!("{flags} --quiet --break-at 2"));
        fails(command.env_remove("RUST_BACKTRACE"), 1, &["the spring broke", "\n  event: null, from LP 0"]);
        let ran = run(command.env("RUST_BACKTRACE", "1"));
        assert!(
            ran.err.contains("backtrace of the panic in LP 0") && ran.err.contains("Model>::handle"),
            "{ran:?}"
        );
    }
}

fn an_overflow_loses_no_earlier_line() {
    let ran = run(&mut clock("--sequential --end 9 --overflow-at 4"));
    assert_eq!((ran.code, &*ran.out), (Some(1), THREE_HOURS));
    assert!(ran.err.starts_with("error: LP 0 at time 4: the handler overflowed"), "{ran:?}");
}

fn a_second_signal_kills_a_run_that_is_stuck() {
    let mut child = Running::start(clock("--hang --sequential").stdout(Stdio::piped()));
    assert_eq!(BufReader::new(child.0.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "stuck");
    assert_eq!(child.wait(|child| child.signal(libc::SIGINT)).signal(), Some(libc::SIGINT));
}

macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || {
            $test();
            Ok(())
        })),*]
    };
}

fn main() -> ExitCode {
    let tests = trials![
        one_call_gives_the_whole_command_line,
        the_models_flag_wins_over_a_later_flag_of_the_engine,
        every_kind_of_flag_survives_a_saved_run,
        emitted_lines_go_where_they_are_asked_to,
        a_failed_run_or_write_keeps_the_old_file,
        a_full_disk_ends_the_run_and_loses_no_result,
        a_closed_pipe_ends_the_run_quietly,
        a_zero_delay_cycle_hits_its_limit,
        a_signal_reports_what_had_committed,
        a_second_signal_kills_a_run_that_is_stuck,
        nohup_is_obeyed_and_a_kill_leaves_no_draft,
        a_fault_shows_its_event_and_its_backtrace,
        an_overflow_loses_no_earlier_line,
    ];
    match std::env::var(ROLE).as_deref() {
        Ok("clock") => cli::main::<Clock>(),
        Ok("clash") => cli::main::<Clash>(),
        _ => libtest_mimic::run(&Arguments::from_args(), tests).exit_code(),
    }
}
