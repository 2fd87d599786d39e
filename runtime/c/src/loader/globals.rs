//! The memory that all LPs share: the model's variables, and what it allocated outside handlers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use tickwarp::foreign::page_bytes;

use super::library::Library;
use crate::c_library::c_file::Positions;
use crate::heap::allocator::{Heap, Image};
use crate::heap::hash;
use crate::heap::regions::{COMMON, LP_ARENAS, at};

static COMMON_LOCK: Mutex<()> = Mutex::new(());

pub(crate) fn with_common_heap<R>(action: impl FnOnce(&mut Heap) -> R) -> R {
    let _only = COMMON_LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: the lock is held, and loading laid these regions out for good.
    action(&mut unsafe { Heap::of(&COMMON, 0) })
}

/// The model's code must not be running meanwhile.
fn with_bytes<R>(range: &Range<usize>, read: impl FnOnce(&[u8]) -> R) -> R {
    // SAFETY: the callers give parts of the library's data, and blocks of this run. Both stay mapped.
    read(unsafe { std::slice::from_raw_parts(at(range.start).cast(), range.len()) })
}

fn common_image() -> Vec<u8> {
    let mut image = Vec::new();
    with_common_heap(|heap| heap.copy_to(&mut image));
    image
}

/// A copy of the globals, the common heap and the stream positions, to reset the model between runs.
pub(crate) struct Globals {
    start: usize,
    data: Vec<u8>,
    common: Vec<u8>,
    positions: Positions,
}

impl Globals {
    pub fn copy(library: &Library) -> Self {
        Self {
            start: library.data.start,
            data: with_bytes(&library.data, <[u8]>::to_vec),
            common: common_image(),
            positions: Positions::now(),
        }
    }

    pub fn restore(&self) {
        // SAFETY: the bytes came from there.
        unsafe { at(self.start).cast::<u8>().copy_from(self.data.as_ptr(), self.data.len()) };
        with_common_heap(|heap| heap.restore(&self.common)).expect("the image is of this heap");
        self.positions.restore();
    }
}

/// Checksums of the shared memory, which tell what has changed since the first calls.
pub(crate) struct GlobalChecksums {
    library: &'static Library,
    variables: Vec<(Range<usize>, u32)>,
    common: u32,
    /// LPs' blocks reachable from shared memory: range, checksum, and the address of the pointer.
    reachable: Vec<(Range<usize>, u32, usize)>,
}

fn checksum(range: &Range<usize>) -> u32 {
    with_bytes(range, crc32fast::hash)
}

impl Library {
    /// Call this between the first calls and the run, when every LP's heap is resident.
    pub fn checksum_globals(&'static self) -> GlobalChecksums {
        let is_variable =
            |range: &&Range<usize>| self.data.contains(&range.start) && range.end <= self.data.end;
        let variables = self.symbols.iter().map(|(range, _)| range).filter(is_variable);
        let variables = variables.chain(self.symbols.is_empty().then_some(&self.data));
        let mut reachable = Vec::new();
        for (lp, mut pointers) in self.pointers_into_lps() {
            let mut image = Vec::new();
            // SAFETY: no run is going on.
            unsafe { Heap::of(&LP_ARENAS, lp) }.copy_to(&mut image);
            pointers.sort_unstable();
            let image = Image::parse(&LP_ARENAS, lp, &image);
            for (block, is_of_state) in image.iter().flat_map(hash::blocks) {
                let pointer = pointers.get(pointers.partition_point(|&(target, _)| target < block.start));
                let pointer = pointer
                    .filter(|(target, _)| block.contains(target))
                    .or(pointers.first().filter(|_| !is_of_state));
                reachable.extend(pointer.map(|&(_, place)| (block.clone(), checksum(&block), place)));
            }
        }
        let variables = variables.map(|range| (range.clone(), checksum(range))).collect();
        let common = with_common_heap(|heap| heap.checksum());
        GlobalChecksums { library: self, variables, common, reachable }
    }

    /// Runs `action` while any write to the shared memory traps. The model's other threads must be idle.
    pub fn write_protected<R>(&self, action: impl FnOnce() -> R) -> R {
        struct Protection(Vec<Range<usize>>);
        impl Protection {
            fn set(&self, access: i32) {
                let page = page_bytes();
                for range in &self.0 {
                    let start = range.start / page * page;
                    // SAFETY: only the model's code writes to these pages, and its handlers' traps are caught.
                    unsafe { libc::mprotect(at(start), range.end - start, access) };
                }
            }
        }
        impl Drop for Protection {
            fn drop(&mut self) {
                self.set(libc::PROT_READ | libc::PROT_WRITE);
            }
        }
        let protection = Protection(COMMON.mapped().chain([self.data.clone()]).collect());
        protection.set(libc::PROT_READ);
        action()
    }

    /// By LP: each pointer into its heap that shared memory holds, and that pointer's own address.
    fn pointers_into_lps(&self) -> BTreeMap<usize, Vec<(usize, usize)>> {
        let mut found = BTreeMap::<usize, Vec<_>>::new();
        let mut search = |start: usize, bytes: &[u8]| {
            let skipped = (start.next_multiple_of(8) - start).min(bytes.len());
            let words = bytes[skipped..].as_chunks().0.iter().copied().map(usize::from_ne_bytes);
            for (word, place) in words.zip((start + skipped..).step_by(8)) {
                if let Some(lp) = LP_ARENAS.slot_of(word) {
                    found.entry(lp).or_default().push((word, place));
                }
            }
        };
        with_bytes(&self.data, |bytes| search(self.data.start, bytes));
        for (start, bytes) in Image::parse(&COMMON, 0, &common_image()).iter().flat_map(Image::blocks) {
            search(start, bytes);
        }
        found
    }
}

impl GlobalChecksums {
    /// Describes the first variable, or other shared memory, that has changed.
    pub fn changed_global(&self) -> Option<String> {
        let variable =
            self.variables.iter().find(|(range, sum)| checksum(range) != *sum).map(|(range, _)| range.start);
        let common =
            || (with_common_heap(|heap| heap.checksum()) != self.common).then(|| COMMON.slot(0, 0).start);
        self.library.shared_memory_at(variable.or_else(common)?)
    }

    /// Describes a shared pointer into an LP's heap. With `has_changed`, only one whose target has changed.
    pub fn pointer_into_an_lp(&self, has_changed: bool) -> Option<String> {
        let (block, _, place) =
            self.reachable.iter().find(|(block, sum, _)| !has_changed || checksum(block) != *sum)?;
        let pointer = self.library.shared_memory_at(*place)?;
        Some(format!("{pointer} points into the heap of LP {}", LP_ARENAS.slot_of(block.start)?))
    }
}
