//! How a command ends badly: its message and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::basics::error::Error;
use crate::basics::text::Printable;
use crate::machine::files::print_note;

/// Why a command did not succeed.
pub enum Failure {
    /// The parser's own message. A request for help ends this way too.
    Parser(clap::Error),
    /// The flags or the config file make no sense.
    Usage(String),
    /// The command itself failed.
    Run(Error),
    /// The run was interrupted, and what had committed has been reported.
    Interrupted,
    /// The reader closed the pipe, as `head` does.
    ClosedPipe,
}

impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Self {
        Self::Parser(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Run(error)
    }
}

impl Failure {
    /// A failed write to standard output or standard error.
    pub(crate) fn of_stream(cause: &io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Error::unwritten(cause).into(),
        }
    }

    pub(crate) fn code(&self) -> u8 {
        match self {
            Self::Parser(error) => error.exit_code() as u8,
            Self::Usage(_) | Self::Run(Error::Setting { .. }) => 2,
            Self::Run(_) => 1,
            // What a shell shows for death by SIGINT and by SIGPIPE.
            Self::Interrupted => 130,
            Self::ClosedPipe => 141,
        }
    }

    /// Says what went wrong, and ends the process.
    #[cfg(feature = "rootsim")]
    pub fn exit(self) -> ! {
        let code = self.code();
        self.report();
        std::process::exit(code.into())
    }

    /// Says what went wrong, and gives the exit code.
    pub fn report(self) -> ExitCode {
        let code = ExitCode::from(self.code());
        let message = match self {
            Self::Parser(error) if error.use_stderr() && has_control_codes(&error) => {
                error.render().to_string().trim_start_matches("error: ").trim_end().to_owned()
            }
            Self::Parser(error) => {
                return match error.print() {
                    Err(cause) if !error.use_stderr() => Self::of_stream(&cause).report(),
                    _ => code,
                };
            }
            Self::Usage(message) => message,
            Self::Run(Error::Setting { name, reason }) => format!("invalid --{name}: {reason}"),
            Self::Run(error) => format!("{error}\n{}", error.backtrace()).trim_end().to_owned(),
            Self::Interrupted | Self::ClosedPipe => return code,
        };
        print_note(format_args!("error: {message}"));
        code
    }
}

/// Whether the parser would print a control code that came from the user's words.
fn has_control_codes(error: &clap::Error) -> bool {
    let words = error.context().filter_map(|(_, value)| match value {
        clap::error::ContextValue::String(word) => Some(word.clone()),
        _ => None,
    });
    let cause = std::error::Error::source(error).map(ToString::to_string);
    words.chain(cause).any(|text| Printable(&text).to_string() != text)
}

/// Writes a line to standard output, with control codes escaped. Unlike `println!`, it does not panic on a closed pipe or a full disk.
pub fn print_line(text: &str) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    out.write_all(format!("{}\n", Printable(text.trim_end())).as_bytes())
        .and_then(|()| out.flush())
        .map_err(|cause| Failure::of_stream(&cause))
}
