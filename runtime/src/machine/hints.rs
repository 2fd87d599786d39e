//! Hints to the CPU, the kernel and the C library about memory. None changes what a program computes.

use std::ptr::NonNull;

use nix::sys::mman::{MmapAdvise, madvise};
use nix::unistd::{SysconfVar, sysconf};
pub(crate) use tickwarp_asm::cpu::prefetch;

use crate::basics::sharing::{Access, LINE_BYTES, note, note_transfer};

/// Fetches all of a value of up to 256 bytes, and the ends of a larger one.
#[inline(always)]
pub(crate) fn prefetch_whole<T>(value: *const T) {
    prefetch(value);
    for offset in [64, 128, 192] {
        if size_of::<T>() > offset + align_of::<T>() && (offset == 64 || size_of::<T>() <= 256) {
            prefetch(value.wrapping_byte_add(offset));
        }
    }
    prefetch(value.wrapping_add(1).wrapping_byte_sub(1));
}

/// Starts fetching the first 4 KiB of what another core has written, so that the misses overlap.
#[inline]
pub(crate) fn prefetch_all<T>(values: &[T]) {
    note_transfer(size_of_val(values), true);
    prefetch_start(values);
}

/// As [`prefetch_all`], for values that are not needed at once.
#[inline]
pub(crate) fn prefetch_early<T>(values: &[T]) {
    note_transfer(size_of_val(values), false);
    prefetch_start(values);
}

/// Starts taking a shared word, or a lock and what it guards, from the other cores.
#[inline]
pub(crate) fn prefetch_to_write<T>(place: &T) {
    note(place, Access::Prefetch);
    for offset in (0..size_of::<T>()).step_by(LINE_BYTES) {
        tickwarp_asm::cpu::prefetch_to_write(std::ptr::from_ref(place).wrapping_byte_add(offset));
    }
}

#[inline]
fn prefetch_start<T>(values: &[T]) {
    (0..size_of_val(values).min(4096))
        .step_by(LINE_BYTES)
        .for_each(|offset| prefetch(values.as_ptr().wrapping_byte_add(offset)));
}

/// The size of a page, or else the largest that it could be.
pub fn page_bytes() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(64 << 10, |bytes| bytes as usize)
}

/// Asks for huge pages behind a large table, whose random accesses would otherwise miss the TLB.
pub(crate) fn advise_huge_pages<T>(table: &Vec<T>) {
    let (start, bytes) = (table.as_ptr(), table.capacity() * size_of::<T>());
    if bytes < 4 << 20 {
        return;
    }
    let offset = start.addr() % page_bytes();
    if let Some(page) = NonNull::new(start.wrapping_byte_sub(offset).cast_mut()) {
        // SAFETY: this advice changes no contents, and a failure is harmless.
        let _ = unsafe { madvise(page.cast(), bytes + offset, MmapAdvise::MADV_HUGEPAGE) };
    }
}

/// Asks the C library to give free memory back to the system, and from now on to do so sooner.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these calls take the allocator's locks, and change no block that is in use.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::malloc_trim(0);
    }
}

/// Keeps the C library from reserving more than about `bytes` of address space for its threads.
pub(crate) fn limit_arenas(bytes: u64) {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a bound.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1 + (bytes >> 26).min(1 << 16) as i32)
    };
}
