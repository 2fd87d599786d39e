//! What the crate `tickwarp-c` needs beyond the public interface. It may change in any release.
//!
//! [`code`] lets a handler enter foreign code. A [`Caller`] calls handlers before and after a run, and a
//! [`ForeignProgram`] gets the command line. Nothing here knows C or ROOT-Sim.

mod caller;
mod long_calls;
mod program;

pub use caller::{Caller, HandlerEffects, HeapLimit, RunTerms};
pub use program::{ForeignCheck, ForeignProgram, ForeignRun, PassedCheck, Summarised, command, run_words};

pub use crate::basics::digest::{UNHASHED, of as digest_of};
pub use crate::basics::sync::lock;
pub use crate::cli::failure::{Failure, print_line};
pub use crate::cli::options::config::read as read_config;
pub use crate::cli::options::spelling::{PAIRED_WORDS, find_flag, is_switch};
pub use crate::cli::program::{NoFlags, clip};
pub use crate::machine::files::{resolve, warn};
pub use crate::machine::hints::page_bytes;
pub use crate::preempt::{exclusive, foreign_code as code};

use crate::basics::error::{Error, Fault};
use crate::basics::settings::Settings;
use crate::model::{Context, Model};

/// Fails the running handler, and unwinds it.
pub fn fail<M: Model>(cx: &mut Context<M>, fault: Fault) {
    cx.fail(fault);
}

/// The lines that the running handler has emitted.
pub fn emitted<M: Model>(cx: &Context<M>) -> &[String] {
    cx.extras.as_ref().map_or(&[], |extras| &extras.output)
}

pub fn handler_error(lp: usize, time: f64, cause: String) -> Error {
    Error::model(lp as u32, time, Fault::Foreign(cause))
}

pub fn output_error(cause: std::io::Error) -> Error {
    Error::unwritten(cause)
}

/// How many workers a run has at most by default.
pub fn default_cores() -> usize {
    Settings::default().cores()
}
