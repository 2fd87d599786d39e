//! The command line of a program that holds a C model.

use std::ffi::{OsString, c_int};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};

use clap::Command;
use tickwarp::Error;
use tickwarp::foreign::{self, Failure, lock};

use super::bridge::{Handlers, RunRequest, Runner};
use super::cc::NO_ENTRY;
use super::engine_services::Interface;
use super::parameters::{self, COMMANDS};
use super::run::{CRun, CURRENT, LoadedModel};
use crate::c_library::c_file::FIRST_OWN_STREAM;
use crate::c_library::spool;
use crate::c_library::stream_op::StreamOp;
use crate::call::services;
use crate::loader::library::Library;

/// Where a model with a `main` of its own gets the engine's flags.
const FLAGS_VARIABLE: &str = "TICKWARP_FLAGS";

/// Any of these flags chooses the executor, and so overrides what the model asks for.
const EXECUTOR_FLAGS: [&str; 7] =
    ["workers", "sequential", "virtual-cores", "config", "record-profile", "queues", "controllers"];

struct CommandLine {
    name: &'static str,
    /// The words of [`FLAGS_VARIABLE`], or `None` if they do not parse.
    flags: Option<Vec<OsString>>,
    library: &'static Library,
}

static COMMAND_LINE: OnceLock<CommandLine> = OnceLock::new();

/// `words` start with the program's path.
pub(crate) fn start(model: Vec<u8>, words: &[OsString]) -> Result<ExitCode, Error> {
    let name = words.first().and_then(|path| Path::new(path).file_name()?.to_str()).unwrap_or("model");
    let flags = std::env::var_os(FLAGS_VARIABLE).unwrap_or_default();
    let flags =
        flags.to_str().and_then(shlex::split).map(|flags| flags.into_iter().map(OsString::from).collect());
    let library = Library::load(&model)?;
    drop(model);
    let command_line =
        COMMAND_LINE.get_or_init(|| CommandLine { name: name.to_owned().leak(), flags, library });
    let seeds = command_line.flags.iter().flat_map(|flags| parameters::values_of(flags, "seed"));
    library.serve_rootsim(seeds.flat_map(str::parse).last().unwrap_or(0), command_line);
    services::connect(library, use_stream_outside_handlers);
    if let Some(code) = library.run_main(words) {
        return Ok(ExitCode::from(code as u8));
    }
    let handlers = library.named_handlers().ok_or_else(|| Error::Unavailable(NO_ENTRY.into()))?;
    let command = foreign::command::<CRun>(command_line.name, parameters::add_flags_of_2016);
    let words = parameters::flag_parameters(&command, &words[1..]);
    parameters::find_swept(&command, &words, command_line.name);
    Ok(command_line.run_words(handlers, None, words).0)
}

fn describe_variable(command: Command) -> Command {
    command.about("A C model on tickwarp. These flags go in the variable TICKWARP_FLAGS")
}

/// The files that handlers opened stay the engine's, and with `--json` standard output is the record's.
fn use_stream_outside_handlers(stream: u64, op: StreamOp, bytes: &[u8]) -> bool {
    match (stream, op) {
        (FIRST_OWN_STREAM.., _) => spool::apply_to_file(stream, op, bytes)
            .unwrap_or_else(|cause| Failure::Run(foreign::output_error(cause)).exit()),
        (spool::STANDARD_OUTPUT, StreamOp::Write) if COMMAND_LINE.wait().has_flag("json") => {
            drop(io::stderr().write_all(bytes))
        }
        _ => return false,
    }
    true
}

impl CommandLine {
    /// Runs the command line `words`. Returns the exit code and [`LoadedModel::ending`].
    fn run_words(
        &self,
        handlers: Handlers,
        request: Option<RunRequest>,
        words: Vec<OsString>,
    ) -> (ExitCode, Option<bool>) {
        let interface = request.map_or(Interface::Of2016, |_| Interface::Core3);
        let loaded = Arc::new(LoadedModel {
            library: self.library,
            handlers,
            interface,
            request,
            globals: Mutex::new(None),
            has_begun: false.into(),
            ending: Mutex::new(None),
            is_stopped: false.into(),
            interrupt: Mutex::new(None),
        });
        if lock(&CURRENT).replace(Arc::clone(&loaded)).is_some() {
            Failure::Run(Error::Unavailable("RootsimRun was called while another run was going on".into()))
                .exit();
        }
        let add_flags = if request.is_some() { describe_variable } else { parameters::add_flags_of_2016 };
        let code = foreign::run_words::<CRun>(self.name, add_flags, words);
        *lock(&CURRENT) = None;
        (code, *lock(&loaded.ending))
    }

    fn has_flag(&self, name: &str) -> bool {
        self.flags.iter().any(|flags| parameters::values_of(flags, name).next().is_some())
    }
}

impl Runner for CommandLine {
    /// Many a `main` ignores what this returns, so a run that fails ends the process.
    fn run(&self, request: RunRequest) -> c_int {
        let Some(mut words) = self.flags.clone() else {
            Failure::Usage(format!("{FLAGS_VARIABLE} has a quote that is not closed, or is not UTF-8"))
                .exit();
        };
        let is_for_a_run =
            words.first().is_none_or(|word| !COMMANDS[2..].iter().any(|command| word == command));
        if words.is_empty() && request.is_silent {
            words.push("--quiet".into());
        }
        if is_for_a_run && !EXECUTOR_FLAGS.iter().any(|flag| self.has_flag(flag)) {
            if request.is_serial {
                words.push("--sequential".into());
            } else if (1..foreign::default_cores()).contains(&(request.threads as usize)) {
                words.push(format!("--workers={}", request.threads).into());
            }
        }
        match self.run_words(request.handlers, Some(request), words) {
            (ExitCode::SUCCESS, Some(true)) => 0,
            // The rest of `main` would report totals that only rank 0 has, perhaps over that rank's files.
            (ExitCode::SUCCESS, Some(false)) => signal_hook::low_level::exit(0),
            (code, _) => {
                std::process::exit((0..=u8::MAX).find(|&number| code == number.into()).map_or(1, c_int::from))
            }
        }
    }

    fn stop(&self) {
        if let Some(loaded) = &*lock(&CURRENT) {
            loaded.is_stopped.store(true, SeqCst);
            lock(&loaded.interrupt).iter().for_each(|flag| flag.store(true, SeqCst));
        }
    }
}
