//! An LP's heap as a value that can be cloned, sent and dropped like any state.
//!
//! C blocks have fixed addresses in the LP's *arena*, so only one version of the heap at a time can be
//! *resident* there. The others are images. Calling a handler swaps its version in if need be.

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashMap;
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tickwarp::Error;
use tickwarp::foreign::code::{count_heap, fail_run};
use tickwarp::foreign::{UNHASHED, lock};
use tickwarp_asm::cpu::prefetch;

use crate::c_library::c_file;
use crate::c_library::inputs::ReadPositions;
use crate::heap::allocator::{Heap, HeapError, HeapHeader, Image};
use crate::heap::hash;
use crate::heap::regions::{LP_ARENAS, at};
use crate::loader::library;

/// Set in `ArenaHeader::resident` while a handler runs. A discarded handler leaves it set: the heap is torn.
const IN_USE: u64 = 1 << 63;

const SMALL_HEAP_BYTES: usize = 512;

static NEXT_VERSION: AtomicU64 = AtomicU64::new(1);

/// Lower versions belong to an earlier run, whose arenas are gone.
static FIRST_VERSION: AtomicU64 = AtomicU64::new(1);

/// The images of evicted versions. Only `check` runs several versions of one LP.
static EVICTED: Mutex<BTreeMap<u64, Vec<u8>>> = Mutex::new(BTreeMap::new());

/// Invariant, which the engine keeps: of an LP's versions that have been swapped in, one thread at a time
/// uses any, and none is used while a handler has another.
pub(crate) struct LpMemory {
    lp: u32,
    /// 0 until first swapped in. From then on `image` is empty.
    version: u64,
    image: Vec<u8>,
    pub(crate) positions: ReadPositions,
}

/// Gives each of `lps` LPs an empty arena. No run may be going on.
pub(crate) fn lay_out(lps: usize) -> bool {
    FIRST_VERSION.store(NEXT_VERSION.load(Relaxed), Relaxed);
    lock(&EVICTED).clear();
    // SAFETY: no earlier version will look for its arena.
    unsafe { LP_ARENAS.lay_out(lps) }
}

impl LpMemory {
    pub fn empty(lp: u32) -> Self {
        Self { lp, version: 0, image: Vec::new(), positions: ReadPositions::default() }
    }

    /// Prefetches the LP's arena header and its first small block.
    #[inline(always)]
    pub fn prefetch(lp: u32) {
        let slot = at(LP_ARENAS.slot(lp as usize, 0).start);
        prefetch(slot);
        prefetch(slot.wrapping_byte_add(64));
    }

    /// The arena, if this version is resident.
    #[inline]
    fn heap(&self) -> Option<Heap> {
        // SAFETY: the type's invariant. No caller keeps the result.
        let heap = (self.version >= FIRST_VERSION.load(Relaxed))
            .then(|| unsafe { Heap::of(&LP_ARENAS, self.lp as usize) })?;
        (heap.arena.resident & !IN_USE == self.version).then_some(heap)
    }

    /// The bytes of this version's blocks, or 0 if it has been evicted.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.heap().map_or(self.image.len().saturating_sub(size_of::<HeapHeader>()), |heap| heap.bytes())
    }

    /// Whether copying this version takes less than keeping committed events to coast through.
    #[inline(always)]
    pub fn is_small(&self) -> bool {
        self.heap().is_some_and(|heap| heap.as_small_image().is_some()) || self.bytes() <= SMALL_HEAP_BYTES
    }

    /// Counts a version that was resident before this thread began to count its heap.
    pub fn recount(&self) {
        count_heap(self.heap().map_or(0, |heap| heap.bytes() as isize));
    }

    /// Swaps this version in, if there is room, so that pointers to its blocks are valid, and so are its inputs.
    pub fn make_resident(&mut self) {
        self.positions.restore();
        self.enter().into_iter().for_each(|mut heap| leave(&mut heap));
    }

    /// Swaps this version in and marks it in use, until [`leave`].
    #[inline]
    pub(crate) fn enter(&mut self) -> Result<Heap, HeapError> {
        let heap = self.heap().map_or_else(|| self.swap_in(), Ok)?;
        heap.arena.resident |= IN_USE;
        Ok(heap)
    }

    #[inline(never)]
    fn swap_in(&mut self) -> Result<Heap, HeapError> {
        if self.version != 0 {
            self.image = lock(&EVICTED).remove(&self.version).unwrap_or_default();
            self.version = 0;
        }
        // SAFETY: the type's invariant.
        let mut heap = unsafe { Heap::of(&LP_ARENAS, self.lp as usize) };
        self.close_if_torn(&heap);
        if heap.arena.resident == 0 {
            count_heap(heap.bytes() as isize);
        } else if heap.arena.resident & IN_USE == 0 {
            let mut image = Vec::new();
            heap.copy_to(&mut image);
            lock(&EVICTED).insert(std::mem::take(&mut heap.arena.resident), image);
        }
        heap.restore(&self.image)?;
        (self.version, self.image) = (NEXT_VERSION.fetch_add(1, Relaxed), Vec::new());
        heap.arena.resident = self.version;
        Ok(heap)
    }

    /// Closes the streams that a discarded handler left open.
    fn close_if_torn(&self, heap: &Heap) {
        if heap.arena.resident & IN_USE != 0 {
            c_file::close_private(self.lp, None);
        }
    }

    #[inline]
    fn copy_to(&self, image: &mut Vec<u8>) {
        match self.heap() {
            Some(heap) => heap.copy_to(image),
            None if self.version == 0 => image.clone_from(&self.image),
            None => *image = lock(&EVICTED).get(&self.version).cloned().unwrap_or_default(),
        }
    }

    #[inline(never)]
    fn copy_from(&mut self, source: &Self) {
        self.positions.clone_from(&source.positions);
        if self.version == 0 {
            self.lp = source.lp;
            source.copy_to(&mut self.image);
        } else if let Some(mut heap) = self.heap().filter(|_| (source.lp, source.version) == (self.lp, 0)) {
            self.close_if_torn(&heap);
            heap.restore(&source.image).unwrap_or_else(|error| {
                fail_run(Error::System(format!("cannot restore the heap of LP {}: {error:?}", self.lp)))
            });
            leave(&mut heap);
        } else {
            *self = source.clone();
        }
    }
}

#[inline]
pub(crate) fn leave(heap: &mut Heap) {
    heap.arena.resident &= !IN_USE;
}

impl Clone for LpMemory {
    fn clone(&self) -> Self {
        let mut copy = Self::empty(self.lp);
        self.copy_to(&mut copy.image);
        copy.positions.clone_from(&self.positions);
        copy
    }

    #[inline(always)]
    fn clone_from(&mut self, source: &Self) {
        // Most checkpoints are of a small heap, and go into a buffer that had one like it.
        match source.heap().as_ref().and_then(Heap::as_small_image) {
            Some(small)
                if small.len() == self.image.len()
                    && self.positions.is_empty()
                    && source.positions.is_empty() =>
            {
                self.lp = source.lp;
                self.image.copy_from_slice(small);
            }
            _ => self.copy_from(source),
        }
    }
}

impl Drop for LpMemory {
    fn drop(&mut self) {
        if let Some(heap) = self.heap() {
            self.close_if_torn(&heap);
            // The blocks stay, since globals may point to them. The next resident counts them again.
            heap.arena.resident = 0;
            count_heap(-(heap.bytes() as isize));
        } else if self.version != 0 {
            lock(&EVICTED).remove(&self.version);
        }
    }
}

/// The digest and JSON see only the heap's hash, which depends on no address.
impl Serialize for LpMemory {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        struct Unhashed<'a>(u32, &'a [u8], &'a ReadPositions);
        impl Serialize for Unhashed<'_> {
            fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.serialize_newtype_struct(UNHASHED, &(self.0, self.1, self.2, library::streams()))
            }
        }
        let copy = self.clone();
        let hash = Image::parse(&LP_ARENAS, self.lp as usize, &copy.image)
            .map_or(0, |image| hash::of(&image, library::is_process_specific));
        if out.is_human_readable() {
            return out.collect_str(&format_args!("{hash:016x}"));
        }
        let mut parts = out.serialize_tuple(2)?;
        parts.serialize_element(&hash)?;
        parts.serialize_element(&Unhashed(self.lp, &copy.image, &self.positions))?;
        parts.end()
    }
}

impl<'de> Deserialize<'de> for LpMemory {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (_, (lp, mut image, positions, theirs)) =
            <(u64, (u32, Vec<u8>, ReadPositions, Vec<usize>))>::deserialize(input)?;
        // Each process has its streams at other addresses.
        let ours: FxHashMap<usize, usize> =
            theirs.into_iter().zip(library::streams()).filter(|&(theirs, _)| theirs != 0).collect();
        let parsed = Image::parse(&LP_ARENAS, lp as usize, &image);
        let words = parsed.iter().flat_map(Image::blocks).flat_map(|(_, contents)| contents.as_chunks().0);
        let change = |word: &[u8; 8]| {
            Some((word.as_ptr().addr() - image.as_ptr().addr(), *ours.get(&usize::from_ne_bytes(*word))?))
        };
        let root = parsed
            .as_ref()
            .and_then(|parsed| Some((offset_of!(HeapHeader, root), *ours.get(&parsed.header.root)?)));
        for (place, stream) in Vec::from_iter(words.filter_map(change).chain(root)) {
            image[place..][..size_of::<usize>()].copy_from_slice(&stream.to_ne_bytes());
        }
        Ok(Self { lp, version: 0, image, positions })
    }
}
