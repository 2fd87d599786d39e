//! Preemption: running a handler on a fiber, so that it can be suspended, resumed or aborted.
//!
//! A thread is in *application mode* while it runs a model's code, and in *platform mode* in the engine or
//! the allocator. Only application mode is preempted. On each return to it, `cpu` checks whether an earlier
//! event is waiting, and if so switches to the scheduler. If the model is preemptible anywhere, its *gate* is
//! open in application mode, and `interrupt` forces that check by a timer *tick* or by a *doorbell* from
//! another thread. `policy` decides which of these triggers pay, and a Time Warp driver, such as
//! `timewarp::worker::own_queue`, whether the preempted event is suspended or aborted.
//!
//! A handler that is suspended in a `Context` call is aborted by unwinding. Anywhere else its frames are
//! discarded, and `allocation_log` frees its memory. Where neither is sound, `fatal` ends the process.

#![allow(unsafe_code)]

mod allocation_log;
mod allocator;
mod block_cache;
#[forbid(unsafe_code)]
pub(crate) mod calibration;
mod coroutine;
mod cpu;
#[cfg(feature = "rootsim")]
pub mod exclusive;
mod fatal;
mod fiber;
#[cfg(feature = "rootsim")]
pub mod foreign_code;
mod freed_blocks;
mod heap;
pub(crate) mod interrupt;
mod overflow;
mod owned;
mod panics;
#[forbid(unsafe_code)]
pub(crate) mod policy;
mod stack;
mod thread_setup;
mod trap;

pub(crate) use allocation_log::AllocationLog;
pub use allocator::Allocator;
pub(crate) use allocator::make_room_for_platform;
pub(crate) use coroutine::Coroutine;
pub(crate) use cpu::{Cpu, Exit, Gate, INTERRUPT_ROOM, PlatformGuard, Watch, keeping_errno, unwind_handler};
#[cfg(feature = "cli")]
pub(crate) use fatal::set_exit_hook;
pub(crate) use fiber::{Fiber, Fibers, Frames};
pub(crate) use freed_blocks::FreedBlocks;
pub(crate) use heap::{OtherThreads, allocator_is_installed, peek_heap_change, take_heap_change};
pub(crate) use overflow::{chain_signal, install_signal_handler};
pub(crate) use owned::{Owned, unpreempted};
pub(crate) use panics::{
    catch_silently, describe_panic, discard, fail_run, handler_fault, succeeds, take_backtrace,
};
#[cfg(feature = "rootsim")]
pub(crate) use thread_setup::foreign_calls;
pub(crate) use thread_setup::{ThreadSetup, free_cached_blocks, narrow_block_cache, widen_block_cache};
