//! The lock that stands for every lock of a foreign model. Its holder is not preempted, and loses it at a fault.

use std::cell::RefCell;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, MutexGuard};

use super::cpu::Cpu;
use crate::basics::sync::lock;

static LOCK: Mutex<()> = Mutex::new(());

struct Holder {
    _guard: MutexGuard<'static, ()>,
    depth: u64,
    /// The handler's watch, which is withdrawn meanwhile.
    watch: (*const AtomicU64, u64),
}

thread_local! {
    static HOLDER: RefCell<Option<Holder>> = const { RefCell::new(None) };
}

/// Takes the lock, which nests. The handler is in platform mode, as for the other functions.
pub fn enter() {
    let first = || Holder { _guard: lock(&LOCK), depth: 0, watch: Cpu::current().withdraw_watch() };
    HOLDER.with_borrow_mut(|holder| holder.get_or_insert_with(first).depth += 1);
}

/// Undoes one `enter`.
pub fn leave() {
    let is_last = |holder: &mut Holder| {
        holder.depth -= 1;
        holder.depth == 0
    };
    if HOLDER.with_borrow_mut(|holder| holder.as_mut().is_some_and(is_last)) {
        leave_all();
    }
}

/// Returns whether the handler held the lock.
pub fn leave_all() -> bool {
    // SAFETY: a fiber that is left has forgotten its holder, so this is the watch of the running handler.
    HOLDER.take().map(|holder| unsafe { Cpu::current().restore_watch(holder.watch) }).is_some()
}

/// Called when a handler has left its fiber without returning.
#[cold]
pub(super) fn forget() {
    HOLDER.take();
}
