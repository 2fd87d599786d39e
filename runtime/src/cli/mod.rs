//! The ready-made command line.
//!
//! Implement [`Program`] and call [`main`]. The model then has every engine flag, config files,
//! a progress bar, JSON, replications, the report and `check`, as the bundled models do.
//!
//! ```no_run
//! use serde::Serialize;
//! use tickwarp::cli::{self, Program, clap};
//! use tickwarp::{Context, Error, Model, States};
//!
//! /// Tokens go round a ring.
//! #[derive(Clone, clap::Args)]
//! struct Ring {
//!     /// Stations on the ring
//!     #[arg(long, default_value_t = 64)]
//!     stations: usize,
//! }
//!
//! impl Model for Ring {
//!     type State = u64;
//!     type Event = ();
//!     fn lps(&self) -> usize {
//!         self.stations
//!     }
//!     fn init(&self, cx: &mut Context<Self>) -> u64 {
//!         cx.send(cx.lp(), 1.0, ());
//!         0
//!     }
//!     fn handle(&self, seen: &mut u64, _: &(), cx: &mut Context<Self>) {
//!         *seen += 1;
//!         cx.send((cx.lp() + 1) % self.stations, 1.0, ());
//!     }
//! }
//!
//! impl Program for Ring {
//!     const NAME: &'static str = "ring";
//!     type Params = Self;
//!     fn from_params(params: &Self) -> Result<Self, Error> {
//!         match params.stations {
//!             0 => Err(Error::setting("stations", "must be 1 or more")),
//!             _ => Ok(params.clone()),
//!         }
//!     }
//!     fn default_end(&self) -> f64 {
//!         1000.0
//!     }
//!     fn reduce(_: &Self, states: &States<u64>) -> impl Serialize {
//!         std::collections::BTreeMap::from([("passes", states.total(|&passes| passes))])
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     cli::main::<Ring>()
//! }
//! ```
#![allow(clippy::needless_doctest_main)]

// `options` turns flags and config files into settings, and `commands` schedules the runs. They end in one
// JSON object, from which `output` draws the summary and `report` the page, so the two cannot disagree.
pub(crate) mod app;
mod calibrate;
pub(crate) mod check;
pub(crate) mod commands;
pub(crate) mod failure;
pub(crate) mod options;
pub(crate) mod output;
pub(crate) mod program;
mod report;

pub use app::{App, main};
/// For deriving [`Program::Params`] without a dependency of your own: `use tickwarp::cli::clap;`.
#[doc(no_inline)]
pub use clap;
pub use options::csv_input::read_csv;
pub use program::Program;
