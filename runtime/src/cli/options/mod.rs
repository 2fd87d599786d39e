//! From words and config files to settings, and back; and the input files that flags name.

pub(crate) mod arguments;
pub(crate) mod config;
pub(crate) mod csv_input;
pub(crate) mod effective;
pub(crate) mod exact;
pub(crate) mod flags;
pub(crate) mod inputs;
pub(crate) mod later;
pub(crate) mod names;
mod ranges;
pub(crate) mod resumed;
mod saved_flags;
pub(crate) mod spelling;
pub(crate) mod values;

/// A sweep that makes more runs than this is refused.
pub(crate) const MOST_RUNS: u64 = 1_000_000;
