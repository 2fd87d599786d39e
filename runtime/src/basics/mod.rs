//! The values that every layer speaks of.

pub(crate) mod digest;
pub(crate) mod error;
pub(crate) mod event;
pub(crate) mod random;
pub(crate) mod settings;
pub(crate) mod stats;
pub(crate) mod sync;
