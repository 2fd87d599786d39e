//! Where each heap lies. An address depends only on the LP and the number of LPs, so it means the
//! same after a rollback, on another rank and in another run.
//!
//! A heap has one slot in each of several tiers of growing size. The slots of a tier lie side by
//! side, so small heaps share pages, and a large slot costs only the pages that are touched.

use std::ffi::c_void;
use std::ops::Range;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

pub(crate) const TIERS: usize = 8;

/// The larger sizes are not powers of two, or the starts of all heaps would compete for one cache set.
const SLOT_BYTES: [usize; TIERS] = [
    128,
    512,
    2 << 10,
    (32 << 10) + 320,
    (512 << 10) + 320,
    (8 << 20) + 320,
    (128 << 20) + 320,
    (32 << 30) + 320,
];

pub(crate) struct Regions {
    base: usize,
    /// Each tier has 2 to this power bytes of addresses.
    tier_bits: u32,
    slots: AtomicUsize,
    strides: [AtomicUsize; TIERS],
    is_mapped: [AtomicBool; TIERS],
    mapping: Mutex<()>,
}

// Linux maps the C library between the tiers if the stack has no limit, so only `slot_of` tells whose an address is.
// The bases are irregular, so that data seldom looks like a pointer.
pub(crate) static LP_ARENAS: Regions = Regions::new(0x1357_9a00_0000, 43);
/// The common heap, for what the model allocates outside handlers.
pub(crate) static COMMON: Regions = Regions::new(0x0f57_9a00_0000, 36);

impl Regions {
    const fn new(base: usize, tier_bits: u32) -> Self {
        Self {
            base,
            tier_bits,
            slots: AtomicUsize::new(0),
            strides: [const { AtomicUsize::new(0) }; TIERS],
            is_mapped: [const { AtomicBool::new(false) }; TIERS],
            mapping: Mutex::new(()),
        }
    }

    /// Starts anew with `slots` empty heaps. Returns false if the system refuses the addresses.
    ///
    /// # Safety
    /// Nothing uses the old heaps, now or later.
    pub unsafe fn lay_out(&self, slots: usize) -> bool {
        for (tier, bytes) in SLOT_BYTES.into_iter().enumerate() {
            if self.is_mapped[tier].swap(false, Relaxed) {
                let range = self.tier(tier);
                // SAFETY: `map` made this mapping, and the caller vouches that it is unused.
                unsafe { libc::munmap(at(range.start), range.len()) };
            }
            self.strides[tier].store(bytes.min(((1 << self.tier_bits) / slots.max(1)) & !63), Relaxed);
        }
        self.slots.store(slots, Relaxed);
        self.map(0)
    }

    fn tier(&self, tier: usize) -> Range<usize> {
        self.slot(0, tier).start..self.slot(self.slots(), tier).start
    }

    pub fn slots(&self) -> usize {
        self.slots.load(Relaxed)
    }

    #[inline]
    pub fn slot(&self, slot: usize, tier: usize) -> Range<usize> {
        let stride = self.strides[tier].load(Relaxed);
        let start = self.base + (tier << self.tier_bits) + slot * stride;
        start..start + stride
    }

    #[inline]
    pub fn tier_of(&self, address: usize) -> Option<usize> {
        Some(address.wrapping_sub(self.base) >> self.tier_bits).filter(|&tier| tier < TIERS)
    }

    pub fn slot_of(&self, address: usize) -> Option<usize> {
        let tier = self.tier_of(address)?;
        let slot = (address - self.tier(tier).start).checked_div(self.slot(0, tier).len())?;
        (slot < self.slots()).then_some(slot)
    }

    /// Makes sure that all slots of the tier can be used.
    #[inline]
    pub fn map(&self, tier: usize) -> bool {
        self.is_mapped[tier].load(Acquire) || self.map_now(tier)
    }

    #[cold]
    fn map_now(&self, tier: usize) -> bool {
        let (_only, range) = (self.mapping.lock(), self.tier(tier));
        if !self.is_mapped[tier].load(Acquire) {
            let flags =
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
            // SAFETY: the flags replace no mapping, and what is unmapped or advised is what this has just made.
            unsafe {
                let start = libc::mmap(
                    at(range.start),
                    range.len(),
                    libc::PROT_READ | libc::PROT_WRITE,
                    flags,
                    -1,
                    0,
                );
                if start.addr() != range.start {
                    if start != libc::MAP_FAILED {
                        libc::munmap(start, range.len());
                    }
                    return false;
                }
                if SLOT_BYTES[tier] > 4 << 10 {
                    // A huge page for each heap that has touched one small one would take far more memory.
                    libc::madvise(start, range.len(), libc::MADV_NOHUGEPAGE);
                }
            }
            self.is_mapped[tier].store(true, Release);
        }
        true
    }

    /// The tiers that are in use.
    pub fn mapped(&self) -> impl Iterator<Item = Range<usize>> {
        (0..TIERS).filter(|&tier| self.is_mapped[tier].load(Acquire)).map(|tier| self.tier(tier))
    }
}

#[inline(always)]
pub(crate) fn at(address: usize) -> *mut c_void {
    ptr::with_exposed_provenance_mut(address)
}

pub(crate) const LARGE: usize = 256 << 10;

/// Zeroes `range`. A [`LARGE`] one gives its pages back.
///
/// # Safety
/// `range` lies in a mapped tier, and is the caller's to write.
#[inline]
pub(crate) unsafe fn zero(range: Range<usize>) {
    // A multiple of every size of page.
    const CHUNK: usize = 64 << 10;
    // SAFETY: the caller's contract. Private pages that are given back read as zero.
    unsafe {
        let inner = range.start.next_multiple_of(CHUNK)..range.end / CHUNK * CHUNK;
        if range.len() >= LARGE && libc::madvise(at(inner.start), inner.len(), libc::MADV_DONTNEED) == 0 {
            at(range.start).cast::<u8>().write_bytes(0, inner.start - range.start);
            at(inner.end).cast::<u8>().write_bytes(0, range.end - inner.end);
        } else {
            at(range.start).cast::<u8>().write_bytes(0, range.len());
        }
    }
}
