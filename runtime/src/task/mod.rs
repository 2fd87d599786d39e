//! Running a handler on a stack of its own, so that it can be suspended, resumed or abandoned.

mod allocator;
mod block_cache;
mod coroutine;
mod cpu;
mod fiber;
mod ledger;
mod overflow;
mod owned;
mod panics;
mod stack;

pub use allocator::Allocator;
pub(crate) use allocator::{CachedBlocks, allocator_is_installed, peek_heap_change, take_heap_change};
pub(crate) use coroutine::Coroutine;
pub(crate) use cpu::{Cpu, Exit, Gate, INTERRUPT_ROOM, Watch, keeping_errno};
pub(crate) use fiber::{Fiber, Fibers, Frames};
pub(crate) use ledger::Ledger;
pub(crate) use overflow::{SignalStack, chain_signal, install_signal_handler};
pub(crate) use owned::{Owned, unpreempted};
pub(crate) use panics::{abort_run, describe_panic, handler_fault, unwind_handler};
