//! C models that were written for ROOT-Sim. Only the `tickwarp` command is meant to use this.
//!
//! `tickwarp cc` links the model and our own C into a shared object, and appends that to a copy of the command. Such a
//! copy loads the model, and runs it in place of its own commands.
//!
//! Each module imports only from those after it, and only the first knows ROOT-Sim:
//!
//! - `rootsim`: the two interfaces, the compiler's driver, and a C model as a `Model`.
//! - `call`: entering a handler, what it calls back, and its memory as a value that the engine can clone.
//! - `loader`: the shared object, its imports and its globals.
//! - `c_library`: the wrappers of the C library, and its streams.
//! - `heap`: `malloc` at fixed addresses.
//!
//! The model is trusted as any C in a process is: a stray write may damage anything. A stray read,
//! and a bad pointer that it hands to the engine, only fail the handler.

#![deny(unsafe_code)]

mod c_library;
mod call;
mod heap;
mod loader;
mod rootsim;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Command;
use tickwarp::foreign::Failure;

use loader::package;
use rootsim::{cc, command_line};

/// The `cc` entry for `--help`. [`take_over`] handles its arguments.
pub fn cc_command() -> Command {
    Command::new("cc").about("Build a C model that was written for ROOT-Sim; it takes the C compiler's flags")
}

/// Runs the embedded model, or `cc`. `None` if neither applies and the usual commands should run.
pub fn take_over() -> Option<ExitCode> {
    let words: Vec<OsString> = std::env::args_os().collect();
    let done = match package::embedded() {
        Some(model) => model.and_then(|model| command_line::start(model, &words)).map_err(Failure::from),
        None if words.get(1).is_some_and(|word| word == "cc") => cc::run(&words[2..]),
        None => return None,
    };
    Some(done.unwrap_or_else(Failure::report))
}
