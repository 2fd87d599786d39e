//! What a run keeps on disk: its tables, and itself.

mod encoding;
mod growing;
mod options;
mod outputs;
mod saved_run;
mod saver;
#[cfg(feature = "cli")]
mod study_file;
mod tables;
mod timers;

pub(crate) use encoding::{Codec, Serde};
pub(crate) use options::{Identity, Storage, StorageOptions};
pub(crate) use saver::Saver;
#[cfg(feature = "cli")]
pub(crate) use {
    encoding::read_back,
    options::keep_if_resumable,
    saved_run::{SavedRun, for_branch},
    study_file::{FrameKind, StudyFile},
    tables::{Lead, Tables},
};
