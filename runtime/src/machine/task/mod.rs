//! Running a handler on a stack of its own, so that it can be suspended, resumed or abandoned.

mod allocator;
mod block_cache;
mod coroutine;
mod cpu;
mod enlistment;
mod fiber;
mod heap;
mod last_resort;
mod ledger;
mod overflow;
mod owned;
mod panics;
mod stack;
mod trap;

pub use allocator::Allocator;
pub(crate) use allocator::make_room_for_platform;
pub(crate) use coroutine::Coroutine;
pub(crate) use cpu::{Cpu, Exit, Gate, INTERRUPT_ROOM, Visit, Watch, keeping_errno, unwind_handler};
pub(crate) use enlistment::Enlistment;
#[cfg(feature = "rootsim")]
pub(crate) use enlistment::foreign_calls;
pub(crate) use fiber::{Fiber, Fibers, Frames};
pub(crate) use heap::{Outsiders, allocator_is_installed, peek_heap_change, take_heap_change};
#[cfg(feature = "cli")]
pub(crate) use last_resort::set_farewell;
pub(crate) use ledger::Ledger;
pub(super) use overflow::{chain_signal, install_signal_handler};
pub(crate) use owned::{Owned, unpreempted};
pub(crate) use panics::{abort_run, describe_panic, discard, handler_fault, hushed, take_backtrace};
#[cfg(feature = "rootsim")]
pub(super) use {overflow::catch_traps, trap::Trap};
