//! Sweeps, tables, names, and saving and resuming, through a user's own program.
//!
//! This binary is both the tests and, when they start it again with `ROLE` set, the program.

#[path = "../cli_support/mod.rs"]
mod cli_support;
mod designs;
mod figures;
mod model;
mod resuming;
mod saving;
mod sweeps;

use std::process::{Command, ExitCode, Stdio};

use libtest_mimic::{Arguments, Trial};
use serde_json::{Value, json};
use tempfile::TempDir;

const ROLE: &str = "TICKWARP_TEST_ROLE";

/// Where a test's runs work.
struct Folder(TempDir);

impl Folder {
    /// The shell does `before`, and then becomes the program.
    fn after(&self, before: &str, line: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{before} exec \"$0\" \"$@\"")]).arg(std::env::current_exe().unwrap());
        command.args(line.split_whitespace()).env(ROLE, "").env_remove("RUST_BACKTRACE");
        command.current_dir(&self.0).stdin(Stdio::null());
        command
    }

    fn gossip(&self, flags: &str) -> Command {
        self.after("", &format!("run gossip {flags}"))
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }
}

fn answer(run: &Value) -> Value {
    json!(["end_reason", "time", "digest", "results", "statistics", "committed"].map(|key| &run[key]))
}

type Test = (&'static str, fn(&Folder));

fn main() -> ExitCode {
    if std::env::var_os(ROLE).is_some() {
        return tickwarp::cli::App::new("studies")
            .model::<model::Gossip>()
            .model::<model::Namesake>()
            .model::<figures::Server>()
            .main();
    }
    let trial = |(name, test): &Test| {
        let test = *test;
        Trial::test(*name, move || {
            test(&Folder(tempfile::tempdir()?));
            Ok(())
        })
    };
    // Parallel runs that share their CPUs are many times slower.
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    libtest_mimic::run(
        &arguments,
        [sweeps::TESTS, saving::TESTS, resuming::TESTS, figures::TESTS, designs::TESTS]
            .concat()
            .iter()
            .map(trial)
            .collect(),
    )
    .exit_code()
}
