//! What a run prints and writes.

pub(crate) mod columns;
pub(crate) mod destinations;
pub(crate) mod emitted;
pub(crate) mod ordered;
pub(crate) mod points;
pub(crate) mod progress;
pub(crate) mod record;
pub(crate) mod replications;
pub(crate) mod runs;
pub(crate) mod summary;
pub(crate) mod sweep_table;
pub(crate) mod tables;
pub(crate) mod trace;
