//! The heap that a run holds, against its limit.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use crate::error::Error;
use crate::task::{peek_heap_change, take_heap_change};

/// The bytes that a copy of `state` takes, which it makes and drops to find out.
pub(crate) fn copy_bytes<S: Clone>(state: &S) -> u64 {
    let heap_before = peek_heap_change();
    let _copy = std::hint::black_box(state.clone());
    size_of::<S>() as u64 + (peek_heap_change() - heap_before).max(0) as u64
}

/// Sums what the run's threads allocate and free. Other threads of the process do not count.
#[repr(align(128))]
pub(crate) struct Memory {
    used: AtomicI64,
    peak: AtomicU64,
    limit: u64,
}

impl Memory {
    /// Starts counting from this thread's next allocation.
    pub fn new(limit: u64) -> Self {
        take_heap_change();
        Self { used: AtomicI64::new(0), peak: AtomicU64::new(0), limit }
    }

    /// Adds this thread's allocations. In a steady state there are none, and nothing shared is written.
    #[inline]
    pub fn settle(&self) {
        let change = take_heap_change();
        if change != 0 {
            let used = (self.used.fetch_add(change, Relaxed) + change).max(0) as u64;
            if used > self.peak() {
                self.peak.fetch_max(used, Relaxed);
            }
        }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed).max(0) as u64
    }

    pub fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    /// 1 at the limit.
    pub fn fullness(&self) -> f64 {
        self.used() as f64 / self.limit as f64
    }

    pub fn is_overdrawn_without(&self, bytes: u64) -> bool {
        self.used().saturating_sub(bytes) > self.limit
    }

    pub fn exhausted(&self) -> Error {
        Error::OutOfMemory { limit: self.limit }
    }

    /// For a time when nothing is speculative.
    pub fn check(&self) -> Result<(), Error> {
        self.settle();
        if self.used() > self.limit { Err(self.exhausted()) } else { Ok(()) }
    }
}
