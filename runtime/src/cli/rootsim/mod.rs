//! C models that were written for ROOT-Sim. Only the `tickwarp` command is meant to use this.
//!
//! `tickwarp cc` links the model and the C in `c/` into a shared object, and appends that to a copy
//! of the command. Such a copy loads the model, and runs it in place of its own commands.

mod adapter;
mod command_line;
mod compiler;
mod content;
mod file_uses;
mod imports;
mod package;
mod parameters;
mod run;
mod spool;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Command;

use super::failure::Failure;

/// The `cc` entry for `--help`. [`take_over`] handles its arguments.
pub fn cc_command() -> Command {
    Command::new("cc").about("Build a C model that was written for ROOT-Sim; it takes the C compiler's flags")
}

/// Runs the embedded model, or `cc`. `None` if neither applies and the usual commands should run.
pub fn take_over() -> Option<ExitCode> {
    let words: Vec<OsString> = std::env::args_os().collect();
    let done = match package::embedded() {
        Some(model) => model.and_then(|model| command_line::start(model, &words)).map_err(Failure::from),
        None if words.get(1).is_some_and(|word| word == "cc") => compiler::run(&words[2..]),
        None => return None,
    };
    Some(done.unwrap_or_else(Failure::report))
}
