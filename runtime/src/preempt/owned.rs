//! Lets the engine's own types share memory between a state and its checkpoints, which the contract of
//! `Preemptible::anywhere` forbids a model to do.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::allocator::{as_platform, make_room_for_platform};
use super::cpu::Cpu;

/// Runs `section` as platform code: it is not preempted, and its allocations are not logged.
#[inline]
pub fn unpreempted<R>(section: impl FnOnce() -> R) -> R {
    with_gate_closed(|_| section())
}

#[inline]
fn with_gate_closed<R>(section: impl FnOnce(bool) -> R) -> R {
    let cpu = Cpu::current();
    if cpu.is_in_handler() {
        // Deeper than the allocator's probe, which may follow under a lock of the section's.
        make_room_for_platform();
    }
    let was_open = cpu.enter_platform(true);
    let result = cpu.without_polls(|| section(was_open));
    if was_open {
        cpu.leave_allocator();
    }
    result
}

/// A box whose contents are dropped properly even if the handler that holds it is discarded.
///
/// The contents must always be consistent and own no logged block: change them only [`unpreempted`].
pub(crate) struct Owned<T: 'static>(NonNull<T>, PhantomData<T>);

// SAFETY: it owns its `T` as a `Box` does.
unsafe impl<T: Send> Send for Owned<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Owned<T> {}

/// # Safety
/// `contents` is from `Owned::<T>::new`, and is not used again.
unsafe fn drop_contents<T>(contents: *mut u8) {
    // SAFETY: the caller's contract.
    drop(unsafe { Box::from_raw(contents.cast::<T>()) });
}

impl<T> Owned<T> {
    /// `make` runs unpreempted.
    pub fn new(make: impl FnOnce() -> T) -> Self {
        // The allocation log identifies the contents by their address.
        const { assert!(size_of::<T>() > 0) };
        with_gate_closed(|is_from_handler| {
            let contents = NonNull::from(Box::leak(Box::new(make())));
            if is_from_handler && Cpu::current().has_allocation_log() {
                as_platform(|_, log, _| log.map(|log| log.own(contents.as_ptr().cast(), drop_contents::<T>)));
            }
            Self(contents, PhantomData)
        })
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        let contents = self.0.as_ptr().cast();
        unpreempted(|| {
            if Cpu::current().has_allocation_log() {
                as_platform(|_, log, _| log.map(|log| log.disown(contents)));
            }
            // SAFETY: `new` made it, and neither this box nor an allocation log refers to it any more.
            unsafe { drop_contents::<T>(contents) };
        });
    }
}

impl<T> Deref for Owned<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the contents live until this is dropped, or is discarded and never used again.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for Owned<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as above, and nothing else uses them meanwhile.
        unsafe { self.0.as_mut() }
    }
}
