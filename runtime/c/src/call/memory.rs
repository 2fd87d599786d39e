//! The services that allocate, and the model's pointers as slices.

use std::ffi::c_void;

use super::context::{CallContext, exit_for_misuse, phase};
use crate::heap::allocator::{Heap, HeapError};
use crate::heap::regions::{COMMON, LP_ARENAS, at};
use crate::loader::globals::with_common_heap;

/// Touches each page, so that a bad pointer traps now, while the handler can still be discarded.
///
/// # Safety
/// The bytes are not written during `'a`. Outside handlers, they are readable.
#[inline]
pub(crate) unsafe fn readable<'a>(start: *const u8, bytes: usize) -> &'a [u8] {
    let Some(last) = bytes.checked_sub(1) else { return &[] };
    // SAFETY: a read that traps does not return, and each page has been read before the slice is made.
    unsafe {
        let mut offset = 0;
        while offset < last {
            start.wrapping_add(offset).read_volatile();
            offset += 4096;
        }
        start.wrapping_add(last).read_volatile();
        std::slice::from_raw_parts(start, bytes)
    }
}

/// Allocates for the model's `main`, which like any C program gets null when memory runs out.
fn in_common(action: impl FnOnce(&mut Heap) -> Result<usize, HeapError>) -> usize {
    match with_common_heap(action) {
        Ok(address) => address,
        Err(HeapError::NoRoom(_)) => 0,
        Err(_) => exit_for_misuse("a block was freed twice or overrun"),
    }
}

/// An `alignment` of 0 is the usual one.
pub(crate) extern "C-unwind" fn allocate(bytes: usize, alignment: usize) -> *mut c_void {
    let outside = || in_common(|heap| heap.allocate_aligned(bytes, alignment, usize::MAX));
    at(CallContext::serve(|cx| cx.allocate(bytes, alignment)).unwrap_or_else(outside))
}

/// Whether a block outside the LP arenas may be changed now. An event could not undo that.
fn is_free_to_change(address: usize) -> bool {
    phase() < 2 && LP_ARENAS.slot_of(address).is_none()
}

/// # Safety
/// As for C's `realloc`, with a block that is not null.
pub(crate) unsafe extern "C-unwind" fn resize(block: *mut c_void, bytes: usize) -> *mut c_void {
    let address = block.addr();
    let resize_own = |cx: &mut CallContext| {
        let most_bytes = cx.most_bytes;
        let moved = cx.with_heap_of(address, |heap| heap.resize(address, bytes, most_bytes));
        cx.require(moved, address)
    };
    if !is_free_to_change(address) {
        return at(
            CallContext::serve(resize_own).unwrap_or_else(|| exit_for_misuse("an LP's block was resized"))
        );
    }
    match COMMON.slot_of(address) {
        Some(_) => at(in_common(|heap| heap.resize(address, bytes, usize::MAX))),
        // SAFETY: the caller's contract leaves only the C library's own blocks.
        None => unsafe { libc::realloc(block, bytes) },
    }
}

/// # Safety
/// As for C's `free`, with a block that is not null.
pub(crate) unsafe extern "C-unwind" fn release(block: *mut c_void) {
    let address = block.addr();
    if !is_free_to_change(address) {
        // After the run an LP's blocks need no freeing.
        CallContext::serve(|cx| cx.free(address));
        return;
    }
    match COMMON.slot_of(address) {
        Some(_) => _ = in_common(|heap| heap.free(address).map(|()| 0)),
        // SAFETY: the caller's contract leaves only the C library's own blocks.
        None => unsafe { libc::free(block) },
    }
}

/// # Safety
/// As for `malloc_usable_size`, with a block that is not null.
pub(crate) unsafe extern "C-unwind" fn block_size(block: *mut c_void) -> usize {
    let address = block.addr();
    let of_own = |cx: &mut CallContext| {
        let size = cx.with_heap_of(address, |heap| heap.size_of(address));
        cx.require(size, address)
    };
    match (LP_ARENAS.slot_of(address), COMMON.slot_of(address)) {
        // SAFETY: outside handlers no run is going on.
        (Some(lp), _) => CallContext::serve(of_own)
            .unwrap_or_else(|| unsafe { Heap::of(&LP_ARENAS, lp) }.size_of(address).unwrap_or(0)),
        (_, Some(_)) => {
            let of_common = || with_common_heap(|heap| heap.size_of(address)).unwrap_or(0);
            CallContext::serve(|_| of_common()).unwrap_or_else(of_common)
        }
        // SAFETY: the caller's contract leaves only the C library's own blocks.
        _ => unsafe { libc::malloc_usable_size(block) },
    }
}
