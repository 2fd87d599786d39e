//! Blocks that are no longer in use, on their way to the thread that allocated them.
//!
//! A thread that frees another's block takes the lock of that thread's arena. If it keeps the block instead, the two come
//! to share cache lines.

use std::alloc::Layout;
use std::ptr;

use super::block_cache::footprint;
use super::cpu::Cpu;

/// A list holds no more, whatever a model's `Drop` frees.
const MOST_BYTES: usize = 4 << 20;

/// Dropping this frees the blocks, which count as allocated until then.
///
/// Invariant: each block is of the global allocator with its layout, and has no other owner.
#[derive(Default)]
pub(crate) struct FreedBlocks {
    blocks: Vec<(*mut u8, Layout)>,
    bytes: usize,
}

// SAFETY: the invariant. Any thread may free a block.
unsafe impl Send for FreedBlocks {}

/// Ends a collection, also by unwinding.
struct Collecting(&'static Cpu);

impl Drop for Collecting {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.collector.set(ptr::null_mut());
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
    }
}

impl FreedBlocks {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// With the list itself.
    pub fn held_bytes(&self) -> usize {
        self.bytes + self.blocks.capacity() * size_of::<(*mut u8, Layout)>()
    }

    /// Drops what `place` has, and takes the blocks that this frees. No handler may be running.
    #[inline(always)]
    pub fn collect<T>(&mut self, place: &mut Option<T>) {
        let collecting = Collecting(Cpu::current());
        collecting.0.collector.set(ptr::from_mut(self).cast());
        // The compiler assumes that the allocator reads and writes none of the program's memory.
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        *place = None;
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
    }

    /// Returns false if the block is to be freed at once.
    ///
    /// # Safety
    /// As for `GlobalAlloc::dealloc`, and the thread has a collector.
    #[inline(never)]
    pub(super) unsafe fn add(cpu: &Cpu, block: *mut u8, layout: Layout) -> bool {
        // The list's own growth frees a block too.
        let collector = cpu.collector.replace(ptr::null_mut());
        // SAFETY: `collect` has lent it.
        let freed = unsafe { &mut *collector.cast::<Self>() };
        let bytes = freed.bytes + footprint(layout.size()) as usize;
        if bytes <= MOST_BYTES {
            freed.blocks.push((block, layout));
            freed.bytes = bytes;
        }
        cpu.collector.set(collector);
        bytes <= MOST_BYTES
    }

    /// Frees the blocks into this thread's cache.
    pub fn free(&mut self) {
        let cpu = std::hint::black_box(Cpu::current());
        cpu.frees_own_blocks.set(true);
        // SAFETY: the invariant.
        self.blocks.drain(..).for_each(|(block, layout)| unsafe { std::alloc::dealloc(block, layout) });
        std::hint::black_box(cpu).frees_own_blocks.set(false);
        self.bytes = 0;
    }
}

impl Drop for FreedBlocks {
    fn drop(&mut self) {
        self.free();
    }
}
