//! A handler's passage into foreign code, which is preemptible anywhere, and that code's calls back.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::allocator::make_room_for_platform;
use super::cpu::Cpu;
pub use super::overflow::catch_traps;
pub use super::owned::unpreempted;
pub use super::panics::fail_run;
pub use super::trap::Trap;

/// Runs `code` in application mode, during which [`context`] gives `context`.
///
/// # Safety
/// The model's `PREEMPTIBLE` is `Preemptible::foreign`. Soundness needs no destructor of `code`, or of the frames
/// from here down to the handler's, and they hold no lock but [`exclusive`](super::exclusive).
#[inline(always)]
pub unsafe fn run<R>(context: *mut (), code: impl FnOnce() -> R) -> R {
    let cpu = Cpu::current();
    assert!(cpu.is_in_handler() && !cpu.is_gate_open());
    cpu.foreign_call.store(context, Relaxed);
    // SAFETY: the caller's contract.
    unsafe { cpu.open_gate() };
    cpu.check();
    let result = code();
    cpu.enter_platform(true);
    cpu.foreign_call.store(ptr::null_mut(), Relaxed);
    result
}

/// Null unless this thread is in [`run`].
#[inline(always)]
pub fn context() -> *mut () {
    Cpu::current().foreign_call.load(Relaxed)
}

/// Runs `service` in platform mode, then yields if an earlier event is waiting.
#[inline(always)]
pub fn serve<R>(service: impl FnOnce() -> R) -> R {
    let cpu = Cpu::current();
    make_room_for_platform();
    let was_open = cpu.enter_platform(true);
    let result = service();
    cpu.reopen(was_open);
    cpu.check();
    result
}

/// Counts memory that does not come from the global allocator towards the run's limit.
#[inline(always)]
pub fn count_heap(bytes: isize) {
    Cpu::current().count_heap(bytes);
}
