//! What a run prints and writes.

pub(crate) mod destinations;
pub(crate) mod emitted;
pub(crate) mod progress;
pub(crate) mod record;
pub(crate) mod relay;
pub(crate) mod replications;
pub(crate) mod summary;
pub(crate) mod tidy;
pub(crate) mod trace;
