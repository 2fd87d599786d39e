//! The primitives that loom replaces when it checks the mailbox and the GVT rounds.

#[cfg(all(test, loom))]
pub(crate) use loom::sync::{Mutex, MutexGuard, atomic};
#[cfg(not(all(test, loom)))]
pub(crate) use std::sync::{Mutex, MutexGuard, atomic};

/// A panic has already aborted the run, so what it left behind is only ever thrown away.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Handlers watch the real type. No handler runs under loom.
#[inline]
pub(crate) fn native(word: &atomic::AtomicU64) -> &std::sync::atomic::AtomicU64 {
    #[cfg(all(test, loom))]
    unreachable!("{word:?}");
    #[cfg(not(all(test, loom)))]
    word
}
