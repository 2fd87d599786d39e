//! What a thread needs while it takes part in a run.

use std::collections::BTreeSet;
use std::ptr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::block_cache::footprint;
use super::cpu::Cpu;
use super::overflow::SignalStack;
use crate::basics::error::Error;

/// The addresses of the `Cpu`s of all threads that have a `ThreadSetup`.
static RUN_THREADS: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

fn run_threads() -> MutexGuard<'static, BTreeSet<usize>> {
    RUN_THREADS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The LP, and the bits of the time, of each handler that is in foreign code about now.
#[cfg(feature = "rootsim")]
pub(crate) fn foreign_calls() -> Vec<(u32, u64)> {
    use std::sync::atomic::Ordering::Relaxed;
    let call = |&address: &usize| {
        let cpu = ptr::with_exposed_provenance::<Cpu>(address);
        // SAFETY: a thread leaves the set, under the lock, before it ends. Only atomic fields are touched.
        unsafe {
            (!(*cpu).foreign_call.load(Relaxed).is_null())
                .then(|| ((*cpu).lp.load(Relaxed), (*cpu).time.load(Relaxed)))
        }
    };
    run_threads().iter().filter_map(call).collect()
}

/// While this lives, the thread can take signals on a fiber, counts its own heap, and keeps small
/// freed blocks for reuse.
pub(crate) struct ThreadSetup {
    _signal_stack: SignalStack,
    was_in_run: bool,
}

impl ThreadSetup {
    pub fn new() -> Result<Self, Error> {
        super::panics::install_hook();
        let (_signal_stack, cpu) = (SignalStack::install()?, Cpu::current());
        let was_in_run = cpu.is_in_run.replace(true);
        if !was_in_run {
            cpu.blocks.open();
            if cfg!(feature = "rootsim") {
                run_threads().insert(ptr::from_ref(cpu).expose_provenance());
            }
        }
        Ok(Self { _signal_stack, was_in_run })
    }
}

impl Drop for ThreadSetup {
    fn drop(&mut self) {
        if !self.was_in_run {
            if cfg!(feature = "rootsim") {
                run_threads().remove(&ptr::from_ref(Cpu::current()).addr());
            }
            close_block_cache(Cpu::current());
            Cpu::current().is_in_run.set(false);
        }
    }
}

fn close_block_cache(cpu: &Cpu) {
    cpu.blocks.close(|layout| cpu.count_heap(footprint(layout.size())));
}

/// Gives back the small blocks that this thread has freed, some of which may lie among another thread's.
pub(crate) fn free_cached_blocks() {
    let cpu = Cpu::current();
    if cpu.is_in_run.get() {
        close_block_cache(cpu);
        cpu.blocks.open();
    }
}

/// Lets this thread cache `bytes` more, until [`narrow_block_cache`].
pub(crate) fn widen_block_cache(bytes: usize) {
    let cpu = Cpu::current();
    if cpu.is_in_run.get() {
        cpu.blocks.widen(bytes);
    }
}

pub(crate) fn narrow_block_cache() {
    if Cpu::current().blocks.is_wide() {
        free_cached_blocks();
    }
}
