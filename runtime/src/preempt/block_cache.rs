//! Small freed blocks, kept by the thread for its next allocations.
//!
//! Handlers tend to allocate and free many small blocks, and a general allocator takes a lock or
//! an atomic for most of them once a process has several threads.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr;

use tickwarp_asm::cpu::prefetch_to_write;

use crate::basics::sharing::LINE_BYTES;

const CLASSES: usize = 256;
const ALIGN: usize = 16;

/// The most that one thread caches, unless its cache is widened.
const USUAL_BYTES: usize = 256 << 10;

const MOST_PREFETCHED_BYTES: usize = 512;

/// A cache that has refused this many blocks is emptied, since it may be full of sizes that are no longer asked for.
const MOST_REFUSALS: u32 = 1 << 16;

/// What a block costs, with the header and rounding of a typical allocator.
#[inline]
pub(super) fn footprint(size: usize) -> isize {
    (size + 8).next_multiple_of(16).max(32) as isize
}

/// A size class. Sizes of 16n + 8 bytes waste nothing in glibc's allocator.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Class(usize);

impl Class {
    #[inline]
    pub fn of(layout: Layout) -> Option<Self> {
        let class = layout.size().saturating_sub(9) / ALIGN;
        (class < CLASSES && layout.align() <= ALIGN).then_some(Self(class))
    }

    /// What the inner allocator is asked for, so that any block of the class serves any request in it.
    #[inline]
    pub fn layout(self) -> Layout {
        // SAFETY: the alignment is a power of two, and the size is small.
        unsafe { Layout::from_size_align_unchecked(self.0 * ALIGN + 24, ALIGN) }
    }
}

/// Invariant: each list links free blocks of its class through their first words.
pub(super) struct BlockCache {
    lists: [Cell<*mut u8>; CLASSES],
    room: Cell<usize>,
    refusals: Cell<u32>,
    is_wide: Cell<bool>,
}

impl BlockCache {
    /// A cache that keeps nothing until `open`.
    pub const fn new() -> Self {
        Self {
            lists: [const { Cell::new(ptr::null_mut()) }; CLASSES],
            room: Cell::new(0),
            refusals: Cell::new(0),
            is_wide: Cell::new(false),
        }
    }

    #[inline]
    pub fn take(&self, class: Class) -> Option<*mut u8> {
        let block = Some(self.lists[class.0].get()).filter(|block| !block.is_null())?;
        // SAFETY: a listed block is free, and its first word is the next.
        let next = unsafe { block.cast::<*mut u8>().read() };
        self.lists[class.0].set(next);
        if self.is_wide.get() && !next.is_null() {
            // Writing to lines that another core has read would hold up all later stores.
            let offsets =
                (0..class.layout().size().min(MOST_PREFETCHED_BYTES) + LINE_BYTES - 1).step_by(LINE_BYTES);
            offsets.for_each(|offset| prefetch_to_write(next.wrapping_add(offset)));
        }
        self.room.update(|room| room + class.layout().size());
        Some(block)
    }

    /// Caches a block. Returns false if the cache is full.
    ///
    /// # Safety
    /// `block` is a block of the class from the global allocator, and is no longer in use.
    #[inline]
    pub unsafe fn keep(&self, class: Class, block: *mut u8) -> bool {
        let Some(room) = self.room.get().checked_sub(class.layout().size()) else { return false };
        self.room.set(room);
        // SAFETY: the block is ours, aligned, and larger than a word.
        unsafe { block.cast::<*mut u8>().write(self.lists[class.0].replace(block)) };
        true
    }

    /// Counts a block that did not fit. Now and then gives all blocks to `free`.
    #[cold]
    pub fn count_refusal(&self, free: &dyn Fn(*mut u8, Layout)) {
        self.refusals.update(|refusals| (refusals + 1) % MOST_REFUSALS);
        for class in (0..CLASSES).map(Class).take_while(|_| self.refusals.get() == 0) {
            while let Some(block) = self.take(class) {
                free(block, class.layout());
            }
        }
    }

    pub fn open(&self) {
        self.room.set(USUAL_BYTES);
    }

    /// Adds `bytes` of room, once, for blocks that other cores read.
    pub fn widen(&self, bytes: usize) {
        if !self.is_wide.replace(true) {
            self.room.update(|room| room + bytes);
        }
    }

    pub fn is_wide(&self) -> bool {
        self.is_wide.get()
    }

    /// Frees the blocks, and keeps no more. They have been counted as freed already, so `recount` is told of each.
    pub fn close(&self, recount: impl Fn(Layout)) {
        self.is_wide.set(false);
        for class in (0..CLASSES).map(Class) {
            while let Some(block) = self.take(class) {
                self.room.set(0);
                recount(class.layout());
                // SAFETY: the global allocator maps this layout to the same class.
                unsafe { std::alloc::dealloc(block, class.layout()) };
            }
        }
        self.room.set(0);
    }
}
