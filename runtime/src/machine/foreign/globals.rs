//! The memory that all LPs share: the model's variables, and what it allocated outside handlers.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use super::blocks::{Heap, Image};
use super::library::Library;
use super::regions::{COMMON, OF_LPS, at};

static COMMON_LOCK: Mutex<()> = Mutex::new(());

pub(super) fn with_common_heap<R>(action: impl FnOnce(&mut Heap) -> R) -> R {
    let _only = COMMON_LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: the lock is held, and loading laid these regions out for good.
    action(&mut unsafe { Heap::of(&COMMON, 0) })
}

/// The model's code must not be running meanwhile.
fn with_bytes<R>(range: &Range<usize>, read: impl FnOnce(&[u8]) -> R) -> R {
    // SAFETY: the callers give parts of the library's data, which stays mapped.
    read(unsafe { std::slice::from_raw_parts(at(range.start).cast(), range.len()) })
}

fn common_image() -> Vec<u8> {
    let mut image = Vec::new();
    with_common_heap(|heap| heap.copy_to(&mut image));
    image
}

/// A copy of it all.
pub(crate) struct Globals {
    start: usize,
    data: Vec<u8>,
    common: Vec<u8>,
}

impl Globals {
    pub fn copy(library: &Library) -> Self {
        Self {
            start: library.data.start,
            data: with_bytes(&library.data, <[u8]>::to_vec),
            common: common_image(),
        }
    }

    pub fn put_back(&self) {
        // SAFETY: the bytes came from there.
        unsafe { at(self.start).cast::<u8>().copy_from(self.data.as_ptr(), self.data.len()) };
        with_common_heap(|heap| heap.restore(&self.common)).expect("the image is of this heap");
    }
}

/// Checksums that tell which part has changed.
pub(crate) struct Sealed {
    library: &'static Library,
    sums: Vec<(usize, u32)>,
}

impl Library {
    pub fn seal(&'static self) -> Sealed {
        let variables = self
            .symbols
            .iter()
            .map(|(range, _)| range)
            .filter(|range| self.data.contains(&range.start) && range.end <= self.data.end);
        let sum = |range: &Range<usize>| (range.start, with_bytes(range, crc32fast::hash));
        let common = with_common_heap(|heap| (COMMON.slot(0, 0).start, heap.checksum()));
        let whole = self.symbols.is_empty().then_some(&self.data);
        Sealed { library: self, sums: variables.chain(whole).map(sum).chain([common]).collect() }
    }

    /// Runs `action` while any write to the shared memory traps. The model's other threads must be idle.
    pub fn write_protected<R>(&self, action: impl FnOnce() -> R) -> R {
        struct Protection(Vec<Range<usize>>);
        impl Protection {
            fn set(&self, access: i32) {
                let page =
                    nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096)
                        as usize;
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

    /// Shared memory that points into an LP's heap, and that LP.
    pub fn pointer_into_an_lp(&self) -> Option<(String, usize)> {
        let search = |start: usize, bytes: &[u8]| {
            let skipped = (start.next_multiple_of(8) - start).min(bytes.len());
            bytes[skipped..].as_chunks().0.iter().zip((start + skipped..).step_by(8)).find_map(
                |(word, place)| {
                    let lp = OF_LPS.slot_of(usize::from_ne_bytes(*word))?;
                    Some((self.shared_memory_at(place)?, lp))
                },
            )
        };
        with_bytes(&self.data, |bytes| search(self.data.start, bytes)).or_else(|| {
            Image::parse(&COMMON, 0, &common_image())?
                .blocks()
                .find_map(|(start, bytes)| search(start, bytes))
        })
    }
}

impl Sealed {
    /// What to call the first part that is not as it was.
    pub fn first_change(&self) -> Option<String> {
        let now = self.library.seal();
        let (&(address, _), _) = self.sums.iter().zip(&now.sums).find(|(then, now)| then != now)?;
        self.library.shared_memory_at(address)
    }
}
