//! The C library under rollback.
//!
//! The linker sends a model's calls of the library to the C in `wrappers/`. Output waits in the `spool` for its commit,
//! `file_uses` finds the reads that would miss it, and `inputs` keeps each LP's positions in files.

#[allow(unsafe_code)]
pub(crate) mod c_file;
pub(crate) mod file_uses;
pub(crate) mod inputs;
pub(crate) mod spool;
pub(crate) mod stream_op;

/// Each file's name and text.
pub(crate) type SourceFiles = &'static [(&'static str, &'static str)];

macro_rules! source_files {
    ($folder:literal: $($name:literal),*) => { &[$(($name, include_str!(concat!($folder, "/", $name)))),*] };
}
pub(crate) use source_files;

pub(crate) const HEADER: SourceFiles = source_files!["wrappers": "engine.h"];

/// These are compiled as one unit, in this order.
pub(crate) const WRAPPERS: SourceFiles = source_files![
    "wrappers": "link.c", "allocation.c", "exit.c", "stdio.c", "reading.c", "paths.c", "scratch_streams.c", "locks.c",
    "hidden_state.c", "generators.c", "warnings.c"
];
