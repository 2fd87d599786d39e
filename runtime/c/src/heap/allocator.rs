//! `malloc` for one heap. All metadata lies in the heap, so a copy of the used bytes is a checkpoint.
//!
//! Blocks are bump-allocated from the first tier with room. A freed one lowers the top, or else joins the
//! free list for its size class. New blocks are zeroed, so that no answer depends on old contents.

use std::ops::Range;

use tickwarp::foreign::code::count_heap;

use super::regions::{LARGE, Regions, TIERS, at, zero};

/// Blocks are multiples of this, and so are the addresses of their contents.
const UNIT: usize = 16;
const WORD: usize = 8;

/// A smaller block moves when it grows. A digest counts a stale pointer by its address, and so depends on that.
const LEAST_EXTENDED_BYTES: usize = 32 << 10;

/// The allocator's metadata, at the start of a heap's first slot and of each image.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct HeapHeader {
    /// The model's pointer to its state.
    pub root: usize,
    /// 0, or the address of the block that holds the head of each class's free list.
    lists: usize,
    /// The units in use in each tier.
    tops: [u32; TIERS],
}

#[repr(C)]
pub(crate) struct ArenaHeader {
    /// Which version of the LP's heap the arena holds. See `LpMemory`.
    pub resident: u64,
    pub header: HeapHeader,
}

/// The word before a block's contents.
#[derive(Clone, Copy)]
struct Tag {
    kind: u8,
    class: u8,
    value: usize,
}

/// A block in use. The value is the size that was asked for.
const LIVE: u8 = 0xb7;
/// A free block. The value is the next in its list, or 0.
const FREE: u8 = 0xf3;
/// Inside a live block, before a more strictly aligned address. The value is the distance to that.
const INNER: u8 = 0xd5;
/// The block of `HeapHeader::lists`, or an earlier one. The value is its number of words.
const LISTS: u8 = 0xc9;

impl Tag {
    #[inline]
    fn of(word: u64) -> Self {
        Self { kind: (word >> 56) as u8, class: (word >> 48) as u8, value: word as usize & ((1 << 48) - 1) }
    }

    #[inline]
    fn word(self) -> u64 {
        u64::from(self.kind) << 56 | u64::from(self.class) << 48 | self.value as u64
    }
}

/// There is a class for each size up to 8 units, and then four for each doubling.
#[inline]
fn class_of(bytes: usize) -> Option<u8> {
    let last_unit = u32::try_from(bytes.checked_add(WORD - 1)? / UNIT).ok()?;
    let shift = (last_unit | 4).ilog2() - 2;
    Some((4 * shift + (last_unit >> shift)) as u8)
}

#[inline]
fn units_of(class: u8) -> usize {
    let shift = (usize::from(class) / 4).clamp(1, 33) - 1;
    (usize::from(class) - 4 * shift + 1) << shift
}

/// Where the first block of a slot starts.
#[inline]
fn first_block(slot: &Range<usize>, tier: usize) -> usize {
    const { assert!(size_of::<ArenaHeader>() % UNIT == WORD) };
    slot.start + if tier == 0 { size_of::<ArenaHeader>() } else { WORD }
}

#[derive(Debug, PartialEq)]
pub(crate) enum HeapError {
    /// The pointer is not that of a block which is in use here.
    NotLive,
    /// The model has overwritten the heap's metadata.
    Damaged,
    NoRoom(usize),
}

/// Invariant: the first tier is mapped, and so is each whose top is above 0. No other thread uses the heap.
pub(crate) struct Heap {
    regions: &'static Regions,
    slot: usize,
    pub arena: &'static mut ArenaHeader,
}

impl Heap {
    /// # Safety
    /// Until this is dropped, nothing else uses the heap's metadata, and the regions are not laid out anew.
    #[inline]
    pub unsafe fn of(regions: &'static Regions, slot: usize) -> Self {
        assert!(slot < regions.slots());
        // SAFETY: laying out has mapped the first tier, and any bytes are a valid `ArenaHeader`.
        Self { regions, slot, arena: unsafe { &mut *at(regions.slot(slot, 0).start).cast() } }
    }

    #[inline]
    fn used(&self, tier: usize) -> Range<usize> {
        used(self.regions, self.slot, &self.arena.header, tier)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.arena.header.tops.iter().map(|&top| top as usize * UNIT).sum()
    }

    /// Whether `address` is in or just after a block of this heap.
    #[inline]
    pub fn holds(&self, address: usize) -> bool {
        self.regions
            .tier_of(address)
            .map(|tier| self.used(tier))
            .is_some_and(|used| used.start < address && address <= used.end)
    }

    /// The tag of the block whose contents are at `address`, if a whole block could be there.
    #[inline]
    fn tag(&self, address: usize) -> Option<Tag> {
        let used = self.used(self.regions.tier_of(address).filter(|_| address.is_multiple_of(UNIT))?);
        // SAFETY: the word is aligned, and in use.
        let tag = used.contains(&(address - WORD)).then(|| Tag::of(unsafe { *word(address - WORD) }))?;
        (address - WORD + units_of(tag.class) * UNIT <= used.end).then_some(tag)
    }

    #[inline]
    fn set_top(&mut self, tier: usize, top: u32) {
        let old = std::mem::replace(&mut self.arena.header.tops[tier], top);
        count_heap((top as isize - old as isize) * UNIT as isize);
    }

    /// The head of the class's free list, if the heap has that list yet.
    #[inline]
    fn list(&self, class: u8) -> Option<*mut u64> {
        let lists = self.arena.header.lists;
        let tag = self.tag(lists).filter(|tag| tag.kind == LISTS)?;
        (usize::from(class) + 1 < 2 * units_of(tag.class)).then(|| word(lists + WORD * usize::from(class)))
    }

    fn bump(&mut self, class: u8) -> Option<usize> {
        let units = units_of(class);
        let fits =
            |&tier: &usize| self.used(tier).end + units * UNIT <= self.regions.slot(self.slot, tier).end;
        let tier = (0..TIERS).find(fits).filter(|&tier| self.regions.map(tier))?;
        let address = self.used(tier).end + WORD;
        self.set_top(tier, self.arena.header.tops[tier] + units as u32);
        Some(address)
    }

    /// The heap grows to `most_bytes` at most.
    #[inline]
    pub fn allocate(&mut self, bytes: usize, most_bytes: usize) -> Result<usize, HeapError> {
        let class = class_of(bytes).ok_or(HeapError::NoRoom(bytes))?;
        // SAFETY: `list` and `tag` give only addresses that are in use, and `bump` a whole new block.
        unsafe {
            let address = match self.list(class).filter(|&list| *list != 0) {
                Some(list) => {
                    let is_free = |tag: &Tag| (tag.kind, tag.class) == (FREE, class);
                    let next = self.tag(*list as usize).filter(is_free).ok_or(HeapError::Damaged)?.value;
                    list.replace(next as u64) as usize
                }
                None if self.bytes() + bytes > most_bytes => return Err(HeapError::NoRoom(bytes)),
                None => self.bump(class).ok_or(HeapError::NoRoom(bytes))?,
            };
            *word(address - WORD) = Tag { kind: LIVE, class, value: bytes }.word();
            zero(address..address - WORD + units_of(class) * UNIT);
            Ok(address)
        }
    }

    /// `alignment` is a power of two.
    pub fn allocate_aligned(
        &mut self,
        bytes: usize,
        alignment: usize,
        most_bytes: usize,
    ) -> Result<usize, HeapError> {
        if alignment <= UNIT {
            return self.allocate(bytes, most_bytes);
        }
        let outer = self.allocate(bytes.saturating_add(alignment), most_bytes)?;
        let address = (outer + 1).next_multiple_of(alignment);
        // SAFETY: the word lies in the new block.
        unsafe { *word(address - WORD) = Tag { kind: INNER, class: 0, value: address - outer }.word() };
        Ok(address)
    }

    /// The start and the tag of the block for which the model was given `address`.
    #[inline]
    fn live(&self, address: usize) -> Result<(usize, Tag), HeapError> {
        let tag = self.tag(address).ok_or(HeapError::NotLive)?;
        let start = if tag.kind == INNER { address.wrapping_sub(tag.value) } else { address };
        let is_whole =
            |tag: &Tag| (address - start..units_of(tag.class) * UNIT - WORD + 1).contains(&tag.value);
        let tag = if start == address { Some(tag) } else { self.tag(start) };
        tag.filter(|tag| tag.kind == LIVE).filter(is_whole).map(|tag| (start, tag)).ok_or(HeapError::NotLive)
    }

    #[inline]
    pub fn free(&mut self, address: usize) -> Result<(), HeapError> {
        let (start, Tag { class, .. }) = self.live(address)?;
        let (tier, units) = (self.regions.tier_of(start).unwrap_or_default(), units_of(class));
        if units * UNIT >= LARGE {
            // SAFETY: the block is live. If each LP kept the pages of its scratch space, they would add up.
            unsafe { zero(start..start - WORD + units * UNIT) };
        }
        if start - WORD + units * UNIT == self.used(tier).end {
            self.set_top(tier, self.arena.header.tops[tier] - units as u32);
            return Ok(());
        }
        let list = self.list(class).map_or_else(|| self.lengthen_lists(class), Ok)?;
        // SAFETY: both words are in use.
        unsafe {
            *word(start - WORD) = Tag { kind: FREE, class, value: list.replace(start as u64) as usize }.word()
        };
        Ok(())
    }

    /// The table of free lists grows on demand, so a heap that frees only small blocks keeps it short.
    #[cold]
    fn lengthen_lists(&mut self, class: u8) -> Result<*mut u64, HeapError> {
        let words = (usize::from(class) + 2).next_power_of_two() - 1;
        let lists = self.allocate(words * WORD, usize::MAX)?;
        // SAFETY: the new block has room for each class that the old one has.
        unsafe {
            *word(lists - WORD) = Tag { kind: LISTS, ..Tag::of(*word(lists - WORD)) }.word();
            for (class, old) in (0..class).map_while(|class| self.list(class)).enumerate() {
                *word(lists + WORD * class) = *old;
            }
        }
        self.arena.header.lists = lists;
        self.list(class).ok_or(HeapError::Damaged)
    }

    /// Raises the top of a tier for its last block, if there is room.
    fn extend(&mut self, start: usize, old: u8, new: u8, most_bytes: usize) -> bool {
        let tier = self.regions.tier_of(start).unwrap_or_default();
        let (end, added) = (self.used(tier).end, units_of(new).saturating_sub(units_of(old)));
        let fits = added > 0
            && units_of(old) * UNIT >= LEAST_EXTENDED_BYTES
            && start - WORD + units_of(old) * UNIT == end
            && end + added * UNIT <= self.regions.slot(self.slot, tier).end
            && self.bytes() + added * UNIT <= most_bytes;
        if fits {
            self.set_top(tier, self.arena.header.tops[tier] + added as u32);
        }
        fits
    }

    /// The bytes that were asked for.
    pub fn size_of(&self, address: usize) -> Result<usize, HeapError> {
        self.live(address).map(|(start, tag)| tag.value - (address - start))
    }

    pub fn resize(&mut self, address: usize, bytes: usize, most_bytes: usize) -> Result<usize, HeapError> {
        let (start, tag) = self.live(address)?;
        if let Some(class) = class_of(bytes).filter(|_| start == address)
            && (class == tag.class || self.extend(start, tag.class, class, most_bytes))
        {
            // SAFETY: the block has room for either size.
            unsafe {
                *word(start - WORD) = Tag { value: bytes, class, ..tag }.word();
                zero(start + tag.value.min(bytes)..start + bytes);
            }
            return Ok(address);
        }
        let moved = self.allocate(bytes, most_bytes)?;
        // SAFETY: both blocks are live, and at least this large.
        unsafe { at(moved).copy_from(at(address), bytes.min(tag.value - (address - start))) };
        self.free(address).map(|()| moved)
    }

    /// The image of a heap that uses only its first tier, where the blocks follow the header.
    #[inline(always)]
    pub fn as_small_image(&self) -> Option<&[u8]> {
        let [first, rest @ ..] = &self.arena.header.tops;
        let start = at(std::ptr::from_ref(&self.arena.header).addr());
        // SAFETY: `HeapHeader` has no padding, ends the `ArenaHeader`, and these units are in use.
        (*rest == [0; TIERS - 1]).then(|| unsafe {
            std::slice::from_raw_parts(start.cast(), size_of::<HeapHeader>() + *first as usize * UNIT)
        })
    }

    /// Replaces `image` by a copy of this heap: the header, and the used part of each tier.
    #[inline]
    pub fn copy_to(&self, image: &mut Vec<u8>) {
        image.clear();
        let bytes = size_of::<HeapHeader>() + self.bytes();
        if image.capacity() < bytes || image.capacity() > 4 * bytes + 4096 {
            // Growing the old buffer would copy it, and double it.
            *image = Vec::with_capacity(if image.capacity() == 0 { bytes } else { bytes + bytes / 8 });
        }
        image.extend_from_slice(self.header());
        // A small heap ends in its first tiers.
        for tier in 0..TIERS {
            if image.len() == bytes {
                break;
            }
            image.extend_from_slice(self.contents(tier));
        }
    }

    pub fn checksum(&self) -> u32 {
        let mut sum = crc32fast::Hasher::new();
        sum.update(self.header());
        (0..TIERS).for_each(|tier| sum.update(self.contents(tier)));
        sum.finalize()
    }

    #[inline]
    fn header(&self) -> &[u8; size_of::<HeapHeader>()] {
        // SAFETY: `HeapHeader` has no padding.
        unsafe { &*(&raw const self.arena.header).cast() }
    }

    #[inline]
    fn contents(&self, tier: usize) -> &[u8] {
        let used = self.used(tier);
        // SAFETY: the range is in use or empty, and does not start at 0.
        unsafe { std::slice::from_raw_parts(at(used.start).cast(), used.len()) }
    }

    /// Fails, with the heap as it was, if the image is not one of this slot or the system refuses the memory.
    pub fn restore(&mut self, image: &[u8]) -> Result<(), HeapError> {
        let image = Image::parse(self.regions, self.slot, image).ok_or(HeapError::Damaged)?;
        for (tier, (_, bytes)) in image.tiers.iter().enumerate() {
            if !bytes.is_empty() && !self.regions.map(tier) {
                return Err(HeapError::NoRoom(bytes.len()));
            }
        }
        for (tier, (start, bytes)) in image.tiers.into_iter().enumerate() {
            let unused = start + bytes.len()..self.used(tier).end;
            // SAFETY: `parse` has found the bytes to fit the slot, whose tier is mapped if there are any.
            unsafe {
                at(start).cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                if unused.len() >= LARGE {
                    zero(unused);
                }
            }
            self.set_top(tier, image.header.tops[tier]);
        }
        self.arena.header = image.header;
        Ok(())
    }
}

#[inline(always)]
fn word(address: usize) -> *mut u64 {
    at(address).cast()
}

#[inline]
fn used(regions: &Regions, slot: usize, header: &HeapHeader, tier: usize) -> Range<usize> {
    let start = first_block(&regions.slot(slot, tier), tier);
    start..start + header.tops[tier] as usize * UNIT
}

/// What [`Heap::copy_to`] wrote. An empty slice stands for an empty heap.
pub(crate) struct Image<'a> {
    pub header: HeapHeader,
    /// Where each tier's bytes belong.
    tiers: [(usize, &'a [u8]); TIERS],
}

impl<'a> Image<'a> {
    pub fn parse(regions: &Regions, slot: usize, image: &'a [u8]) -> Option<Self> {
        let (header, mut rest) = match image.split_at_checked(size_of::<HeapHeader>()) {
            // SAFETY: any bytes are a valid `HeapHeader`.
            Some((header, rest)) => (unsafe { header.as_ptr().cast::<HeapHeader>().read_unaligned() }, rest),
            None => (HeapHeader::default(), image),
        };
        let mut tiers = [(0, &rest[..0]); TIERS];
        for (tier, place) in tiers.iter_mut().enumerate() {
            let used = Some(used(regions, slot, &header, tier))
                .filter(|used| used.end <= regions.slot(slot, tier).end)?;
            *place = (used.start, rest.split_off(..used.len())?);
        }
        rest.is_empty().then_some(Self { header, tiers })
    }

    /// The address and the contents of each block that is in use, in the order of their addresses.
    pub fn blocks(&self) -> impl Iterator<Item = (usize, &'a [u8])> {
        let walk = |(mut address, mut rest): (usize, &'a [u8])| {
            std::iter::from_fn(move || {
                let tag = Tag::of(u64::from_ne_bytes(*rest.first_chunk()?));
                let block = rest.split_off(..units_of(tag.class) * UNIT)?;
                address += block.len();
                let contents = block[WORD..].get(..tag.value).filter(|_| tag.kind == LIVE);
                Some(contents.map(|contents| (address - block.len() + WORD, contents)))
            })
        };
        self.tiers.into_iter().flat_map(walk).flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_holds_its_sizes_and_wastes_at_most_a_quarter() {
        for bytes in (0..5000)
            .chain((12..35).flat_map(|bits| [-9, -8, -7, 0].map(|off| ((1i64 << bits) + off) as usize)))
        {
            let class = class_of(bytes).unwrap();
            let room = units_of(class) * UNIT - WORD;
            assert!(bytes <= room && room <= bytes + (bytes / 4).max(15) + 2, "{bytes} in {room}");
            assert_eq!((class_of(room), class_of(room + 1)), (Some(class), Some(class + 1)));
        }
        assert_eq!([class_of(1 << 40), class_of(usize::MAX)], [None, None]);
    }
}
