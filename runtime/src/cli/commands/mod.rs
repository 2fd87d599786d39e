//! From a parsed command to its work, in one process or as one of several ranks.

pub(crate) mod checking;
pub(crate) mod doctor;
mod done;
pub(crate) mod launcher;
mod module_advice;
mod precision;
#[cfg(feature = "mpi")]
pub(crate) mod ranks;
pub(crate) mod run;
pub(crate) mod runnable;
mod schedule;
pub(crate) mod signals;
mod study;
mod warnings;
