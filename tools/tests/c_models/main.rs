//! C models: building them, their answers on every executor, and their faults.

mod answers;
mod building;
#[path = "../cli_support/mod.rs"]
mod cli_support;
mod faults;
mod habits;
mod libraries;
mod streams;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use cli_support::{Ran, run};
use serde_json::Value;
use tempfile::TempDir;

/// A model that has been built, in a folder of its own.
struct Built(TempDir);

fn source(name: &str) -> PathBuf {
    let folders =
        ["examples/c", "tests/c_models"].map(|folder| Path::new(env!("CARGO_MANIFEST_DIR")).join(folder));
    folders.into_iter().map(|folder| folder.join(name)).find(|path| path.exists()).unwrap_or(name.into())
}

impl Built {
    fn folder() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// `tickwarp cc`, with the words of `line`.
    fn cc(&self, line: &str) -> Command {
        let mut command = cli_support::tickwarp("cc");
        command
            .args(line.split_whitespace().map(source))
            .current_dir(&self.0)
            .env("XDG_CACHE_HOME", self.0.path());
        command
    }

    #[track_caller]
    fn of(line: &str) -> Self {
        let built = Self::folder();
        let ran = run(&mut built.cc(&format!("{line} -o model")));
        assert_eq!(ran.code, Some(0), "{ran:?}");
        built
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// For the interface of 2016, `words` are all that there is.
    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("timeout");
        command.args(["--kill-after=1", "100", "./model"]).args(words.split_whitespace());
        command.current_dir(&self.0).stdin(Stdio::null());
        command
    }

    fn with_flags(&self, words: &str, flags: &str) -> Command {
        let mut command = self.command(words);
        command.env("TICKWARP_FLAGS", flags);
        command
    }
}

/// The JSON, and what the model printed.
#[track_caller]
fn record(command: &mut Command) -> (Value, String) {
    let Ran { code, out, err } = run(command);
    assert_eq!(code, Some(0), "{command:?}: {err}");
    // On a busy machine a run may last long enough to report its progress.
    let printed = err.split_inclusive('\n').filter(|line| !line.starts_with("progress: ")).collect();
    (serde_json::from_str(&out).unwrap(), printed)
}

fn answer((json, printed): &(Value, String)) -> ([&Value; 4], &str) {
    (["digest", "committed", "end_reason", "time"].map(|key| &json[key]), printed)
}
