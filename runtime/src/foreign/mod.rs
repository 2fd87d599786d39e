//! The unsafe side of a model written in C: its code, its memory, and its calls to and from the engine.
//!
//! `library` loads the model at a fixed address, and `regions` gives each LP an arena at fixed addresses, so
//! a pointer means the same after a rollback and on another rank. `heap` is the `malloc` inside an arena, and
//! `arena` makes that heap a value that the engine can clone like any state. `call` enters a handler, and
//! `bridge` is what the handler calls back. `inputs` keeps positions in files, and `globals` detects writes that no rollback would undo.
//!
//! The model is trusted as any C in a process is: a stray write may damage anything. A stray read,
//! and a bad pointer that it hands to the engine, only fail the handler.

#![allow(unsafe_code)]

mod arena;
mod bridge;
mod c_file;
mod call;
mod globals;
mod heap;
mod heap_hash;
mod inputs;
mod library;
mod regions;

pub(crate) use arena::LpMemory;
pub(crate) use bridge::{RunRequest, RunTerms, Runner};
pub(crate) use c_file::{CFile, FIRST_OWN_STREAM};
pub(crate) use call::{CallArguments, Handlers, Services, ShortContent, StreamOp};
pub(crate) use globals::{GlobalChecksums, Globals};
pub(crate) use inputs::rewind_inputs;
pub(crate) use library::{LIBRARY_BASE, Library};
