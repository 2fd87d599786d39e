//! A CPU exception, such as SIGSEGV or SIGFPE, in a handler's foreign code.

use std::cell::Cell;
use std::ffi::c_int;
use std::ops::Range;
use std::sync::OnceLock;

use crate::basics::error::Fault;

/// What the signal handler saw.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "rootsim"), allow(dead_code))]
pub struct Trap {
    /// Its number.
    pub signal: c_int,
    /// The faulting address, if any.
    pub address: usize,
    /// The address of the instruction that trapped.
    pub instruction: usize,
    /// The innermost addresses of loaded code on the stack, most of which are return addresses, and then zeros.
    pub callers: [usize; 8],
}

/// The code segment of a model that was loaded as a library.
pub(super) static LOADED_CODE: OnceLock<Range<usize>> = OnceLock::new();

/// Set by whoever loads foreign code.
pub(super) static DESCRIBE: OnceLock<fn(Trap) -> String> = OnceLock::new();

thread_local! {
    pub(super) static LAST: Cell<Option<Trap>> = const { Cell::new(None) };
}

/// The fault of the handler that has just trapped on this thread.
pub(super) fn last() -> Fault {
    Fault::Foreign(LAST.get().zip(DESCRIBE.get()).map(|(trap, describe)| describe(trap)).unwrap_or_default())
}
