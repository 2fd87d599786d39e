//! The command line of a program that holds a C model.

use std::ffi::{OsString, c_int};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};

use clap::{ArgMatches, Command};

use super::adapter::{CModel, Interface};
use super::compiler::NO_ENTRY;
use super::parameters::{self, COMMANDS};
use super::run::{CRun, LoadedModel};
use super::spool;
use crate::basics::error::Error;
use crate::basics::settings::{Settings, require};
use crate::basics::sync::lock;
use crate::cli::app::{App, model_command};
use crate::cli::commands::run::Verb;
use crate::cli::commands::runnable::{Built, ModelKind};
use crate::cli::failure::Failure;
use crate::cli::options::flags::Flags;
use crate::cli::options::later;
use crate::cli::program::show_whole;
use crate::foreign::{FIRST_OWN_STREAM, Handlers, Library, RunRequest, Runner, StreamOp};

/// Where a model with a `main` of its own gets the engine's flags.
const FLAGS_VARIABLE: &str = "TICKWARP_FLAGS";

/// Any of these flags chooses the executor, and so overrides what the model asks for.
const EXECUTOR_FLAGS: [&str; 7] =
    ["workers", "sequential", "virtual-cores", "config", "record-profile", "queues", "controllers"];

struct CommandLine {
    name: &'static str,
    /// The words of [`FLAGS_VARIABLE`], or `None` if they do not parse.
    flags: Option<Vec<OsString>>,
    library: OnceLock<&'static Library>,
    /// The state of the command in progress, and the model's request if its `main` made one.
    current: Mutex<Option<(Arc<LoadedModel>, Option<RunRequest>)>>,
}

static COMMAND_LINE: OnceLock<CommandLine> = OnceLock::new();

/// `words` start with the program's path.
pub(super) fn start(model: Vec<u8>, words: &[OsString]) -> Result<ExitCode, Error> {
    let name = words.first().and_then(|path| Path::new(path).file_name()?.to_str()).unwrap_or("model");
    let flags = std::env::var_os(FLAGS_VARIABLE).unwrap_or_default();
    let flags =
        flags.to_str().and_then(shlex::split).map(|flags| flags.into_iter().map(OsString::from).collect());
    let command_line = COMMAND_LINE.get_or_init(|| CommandLine {
        name: name.to_owned().leak(),
        flags,
        library: OnceLock::new(),
        current: Mutex::new(None),
    });
    let seeds = command_line.flags.iter().flat_map(|flags| parameters::values_of(flags, "seed"));
    let library = Library::open(model, seeds.flat_map(str::parse).last().unwrap_or(0), command_line)?;
    command_line.library.get_or_init(|| library);
    if let Some(code) = library.run_main(words) {
        return Ok(ExitCode::from(code as u8));
    }
    let handlers = library.named_handlers().ok_or_else(|| Error::Unavailable(NO_ENTRY.into()))?;
    let command = model_command(&command_line.kind(Interface::Of2016), Verb::Run);
    let words = parameters::flag_parameters(&command, &words[1..]);
    parameters::find_swept(&command, &words, command_line.name);
    Ok(command_line.run_words(handlers, None, words).0)
}

fn build(matches: &ArgMatches, end: Option<f64>, _: u64) -> Result<Built, Failure> {
    let current = COMMAND_LINE.get().and_then(|command_line| lock(&command_line.current).clone());
    let (loaded, request) = current.expect("a command line is running");
    let flags = Flags::read(matches)?;
    flags.later.refuse_saving("a C model cannot be saved, since its globals and open files would be lost")?;
    let lps = request
        .map_or_else(|| matches.get_one::<u64>("lps").copied().unwrap_or_default(), |request| request.lps);
    require((1..u32::MAX.into()).contains(&lps), "lps", "a model must have from 1 to 4294967294 LPs")?;
    let (parameters, swept_words) = parameters::words_for_model(matches);
    let is_one_of_several = flags.replications().is_some() || later::is_given(matches, later::SWEEP);
    let end = end.or(request.map(|request| request.end).filter(|&end| end != 0.0)).unwrap_or(f64::INFINITY);
    let model = Arc::new(CRun { loaded, lps: lps as u32, parameters, swept_words, is_one_of_several });
    Ok(Built { model, end, is_seeded: false, bytes: 0 })
}

impl CommandLine {
    fn kind(&self, interface: Interface) -> ModelKind {
        let add_flags = match interface {
            Interface::Of2016 => parameters::add_flags_of_2016,
            Interface::Core3 => |command: Command| {
                command.about("A C model on tickwarp. These flags go in the variable TICKWARP_FLAGS")
            },
        };
        ModelKind {
            name: self.name,
            add_flags,
            build,
            show: show_whole::<CModel>,
            can_be_saved: false,
            is_preemptible_anywhere: true,
        }
    }

    /// Runs the command line `words`. Returns the exit code and [`LoadedModel::ending`].
    fn run_words(
        &self,
        handlers: Handlers,
        request: Option<RunRequest>,
        words: Vec<OsString>,
    ) -> (ExitCode, Option<bool>) {
        let interface = request.map_or(Interface::Of2016, |_| Interface::Core3);
        let loaded = Arc::new(LoadedModel {
            library: self.library.wait(),
            handlers,
            interface,
            globals: Mutex::new(None),
            has_begun: false.into(),
            ending: Mutex::new(None),
            is_stopped: false.into(),
            interrupt: Mutex::new(None),
        });
        if lock(&self.current).replace((Arc::clone(&loaded), request)).is_some() {
            Failure::Run(Error::Unavailable("RootsimRun was called while another run was going on".into()))
                .exit();
        }
        let code = App::of_one(self.kind(interface)).run_words(words);
        *lock(&self.current) = None;
        (code, *lock(&loaded.ending))
    }

    fn has_flag(&self, name: &str) -> bool {
        let is_it = |word: &OsString| {
            word.to_str().and_then(|word| word.strip_prefix("--")?.split('=').next()) == Some(name)
        };
        self.flags.iter().flatten().any(is_it)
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
            } else if (1..Settings::default().cores()).contains(&(request.threads as usize)) {
                words.push(format!("--workers={}", request.threads).into());
            }
        }
        match self.run_words(request.handlers(), Some(request), words) {
            (ExitCode::SUCCESS, Some(true)) => 0,
            // The rest of `main` would report totals that only rank 0 has, perhaps over that rank's files.
            (ExitCode::SUCCESS, Some(false)) => signal_hook::low_level::exit(0),
            (code, _) => {
                std::process::exit((0..=u8::MAX).find(|&number| code == number.into()).map_or(1, c_int::from))
            }
        }
    }

    fn stop(&self) {
        if let Some((loaded, _)) = &*lock(&self.current) {
            loaded.is_stopped.store(true, SeqCst);
            lock(&loaded.interrupt).iter().for_each(|flag| flag.store(true, SeqCst));
        }
    }

    fn stream(&self, stream: u64, op: StreamOp, bytes: &[u8]) -> bool {
        match (stream, op) {
            (FIRST_OWN_STREAM.., _) => spool::apply_to_file(stream, op, bytes)
                .unwrap_or_else(|cause| Failure::Run(Error::unwritten(cause)).exit()),
            (spool::STANDARD_OUTPUT, StreamOp::Write) if self.has_flag("json") => {
                drop(io::stderr().write_all(bytes))
            }
            _ => return false,
        }
        true
    }
}
