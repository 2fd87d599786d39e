//! The tree of commands, and which of them a command line asks for.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{ArgMatches, Command};

use super::calibrate;
use super::failure::Failure;
use super::program::Program;
use crate::basics::error::Error;
use crate::cli::commands::run::{self, Verb};
use crate::cli::commands::runnable::ModelKind;
use crate::cli::commands::{checking, doctor, launcher, signals};
use crate::cli::options::arguments::Arguments;
use crate::cli::options::config::HEADER_KEYS;
use crate::cli::options::flags::Flags;
use crate::cli::options::later::SAVING_HEADING;
use crate::cli::options::names;

type Action = fn(&ArgMatches) -> Result<(), Error>;
type Perform<'a> = dyn Fn(Verb, &ModelKind, &Arguments) -> Result<(), Failure> + 'a;

/// The whole `main` of a program with one model.
///
/// It serves `PROGRAM [run] [flags]`, `PROGRAM check [flags]`, `PROGRAM calibrate` and
/// `PROGRAM doctor`. Return its exit code from `main`. After Ctrl-C or another signal that ends a
/// run, the process dies by that signal as it exits.
pub fn main<P: Program>() -> ExitCode {
    App::of_one(ModelKind::of::<P>()).main()
}

/// A command line for several models: `NAME run MODEL [flags]` and `NAME check MODEL [flags]`,
/// beside `calibrate`, `doctor` and any commands of your own.
#[must_use]
pub struct App {
    name: String,
    models: Vec<ModelKind>,
    commands: Vec<(Command, Action)>,
    /// False where there is one model, whose name is left out.
    names_models: bool,
}

impl App {
    /// A program called `name`, with no models yet.
    pub fn new(name: &str) -> Self {
        let commands: Vec<(Command, Action)> =
            vec![(calibrate::command(), calibrate::run), (doctor::command(), doctor::run)];
        Self { name: name.to_owned(), models: Vec::new(), commands, names_models: true }
    }

    pub(crate) fn of_one(model: ModelKind) -> Self {
        let named = Self::new(model.name);
        Self { names_models: false, models: vec![model], ..named }
    }

    /// Adds a model under its [`Program::NAME`].
    pub fn model<P: Program>(mut self) -> Self {
        self.models.push(ModelKind::of::<P>());
        self
    }

    /// Adds a subcommand. An [`Error::Setting`] from `action` exits with 2, and any other with 1.
    pub fn command(mut self, command: Command, action: fn(&ArgMatches) -> Result<(), Error>) -> Self {
        self.commands.push((command, action));
        self
    }

    /// Does what the process's arguments ask. Return its exit code from `main`, as for [`main`].
    pub fn main(self) -> ExitCode {
        self.run_words(std::env::args_os().skip(1).collect())
    }

    pub(crate) fn run_words(self, words: Vec<OsString>) -> ExitCode {
        #[cfg(feature = "mpi")]
        if self.asks_for_help(&words) {
            if !launcher::is_first_task() {
                return ExitCode::SUCCESS;
            }
        } else if let Some(code) = crate::cli::commands::ranks::main(|cluster| {
            use crate::cli::commands::ranks::perform;
            self.dispatch(&words, &|verb, model, arguments| perform(cluster, verb, model, arguments))
        }) {
            return code;
        }
        let code = self.dispatch(&words, &run::perform).map_or_else(Failure::report, |()| ExitCode::SUCCESS);
        signals::pass_on_at_exit();
        code
    }

    /// Help and the version need no MPI, which may be slow to start, or unable to.
    #[cfg(feature = "mpi")]
    fn asks_for_help(&self, words: &[OsString]) -> bool {
        let parse = || self.tree().try_get_matches_from([OsString::from(&self.name)].iter().chain(words));
        launcher::tasks().is_some()
            && self.models.iter().try_for_each(check_flags).is_ok()
            && parse().is_err_and(|error| !error.use_stderr())
    }

    fn dispatch(&self, words: &[OsString], perform: &Perform) -> Result<(), Failure> {
        self.models.iter().try_for_each(check_flags)?;
        if let Some((verb, model, used)) = self.find_model(words) {
            let command = if used == 0 { self.tree() } else { model_command(model, verb) };
            let mut path = self.name.clone();
            path.extend(words[..used].iter().map(|word| format!(" {}", word.display())));
            let arguments = Arguments::parse(command.bin_name(path), model.name, &words[used..])?;
            return perform(verb, model, &arguments).map_err(|failure| arguments.locate(failure));
        }
        let mut tree = self.tree();
        let matches = tree.try_get_matches_from_mut([OsString::from(&self.name)].iter().chain(words))?;
        for (command, action) in &self.commands {
            if let Some(matches) = matches.subcommand_matches(command.get_name()) {
                launcher::require_one_task(command.get_name())?;
                return Ok(action(matches)?);
            }
        }
        Err(tree.error(ErrorKind::MissingSubcommand, "expected a command, then a model, then flags").into())
    }

    /// The verb and the model that `words` start with, and how many words that took.
    fn find_model(&self, words: &[OsString]) -> Option<(Verb, &ModelKind, usize)> {
        let verb = Verb::ALL.into_iter().find(|verb| words.first().is_some_and(|word| word == verb.name()));
        if self.names_models {
            let name = words.get(1)?;
            return Some((verb?, self.models.iter().find(|model| name == model.name)?, 2));
        }
        let has_no_verb = words.first().is_none_or(|word| word.as_encoded_bytes().starts_with(b"-"));
        let (verb, used) = verb.map(|verb| (verb, 1)).or(has_no_verb.then_some((Verb::Run, 0)))?;
        Some((verb, self.models.first()?, used))
    }

    fn tree(&self) -> Command {
        let root = match &self.models[..] {
            [model] if !self.names_models => model_command(model, Verb::Run)
                .args_conflicts_with_subcommands(true)
                .subcommand_negates_reqs(true)
                .subcommands(Verb::ALL.map(|verb| {
                    model_command(model, verb).name(verb.name()).about(verb.about()).long_about(None)
                })),
            models => Command::new(&self.name)
                .about("A preemptive Time Warp simulator: the sequential answer, from all your cores")
                .subcommand_required(true)
                .arg_required_else_help(true)
                .subcommands(Verb::ALL.map(|verb| {
                    Command::new(verb.name())
                        .about(verb.about())
                        .subcommand_required(true)
                        .arg_required_else_help(true)
                        .disable_help_subcommand(true)
                        .subcommand_value_name("MODEL")
                        .subcommand_help_heading("Models")
                        .subcommands(models.iter().map(|model| model_command(model, verb)))
                })),
        };
        let engine = if self.name == "tickwarp" { "" } else { "on tickwarp " };
        root.version(format!("{engine}{}", env!("CARGO_PKG_VERSION")))
            .subcommands(self.commands.iter().map(|(command, _)| command.clone()))
    }
}

pub(crate) fn model_command(model: &ModelKind, verb: Verb) -> Command {
    let command = Flags::add_to((model.add_flags)(Command::new(model.name).next_help_heading("Model")));
    command.next_help_heading(None).allow_negative_numbers(true).max_term_width(120).mut_args(|flag| {
        let is_idle = verb == Verb::Check && checking::is_run_only(&flag);
        let is_refused = !model.can_be_saved && flag.get_help_heading() == Some(SAVING_HEADING);
        if is_idle || is_refused { flag.hide(true) } else { flag }
    })
}

/// Catches what clap would panic on in a debug build, and would misread in a release build.
fn check_flags(model: &ModelKind) -> Result<(), Error> {
    for flag in model.command().get_arguments() {
        let id = flag.get_id();
        let is_taken = |key| names::FIXED.contains(&key) || HEADER_KEYS.contains(&key);
        let has_taken_id = names::FIXED.contains(&id.as_str());
        let problem = match flag.get_long() {
            None => "needs a long flag, which is also its key in config files; add #[arg(long)]",
            Some(key) if is_taken(key) || has_taken_id => "has a name that the engine uses; rename it",
            Some(_) => continue,
        };
        let name = model.name;
        return Err(Error::Unavailable(format!("the parameter `{id}` of the model {name} {problem}")));
    }
    Ok(())
}
