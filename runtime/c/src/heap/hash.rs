//! A hash of a heap that does not depend on the addresses of its blocks.
//!
//! Blocks are numbered as they are found from the state, breadth first. An aligned word that points
//! into one counts as that number and an offset. Blocks that are not found count in any order.

use std::ops::Range;

use tickwarp::foreign::digest_of;

use super::allocator::Image;

const UNSEEN: usize = usize::MAX;

struct Walk<'a> {
    blocks: Vec<(usize, &'a [u8])>,
    /// Each block's number in the search, and the blocks in order of number.
    numbers: Vec<usize>,
    found: Vec<usize>,
    is_finding: bool,
    is_process_specific: fn(usize) -> bool,
}

impl Walk<'_> {
    /// The canonical form of `word`: a block's number and an offset for a pointer, or else 0 and the word.
    fn canonical(&mut self, word: usize) -> (usize, usize) {
        let block = self.blocks.partition_point(|&(start, _)| start <= word).checked_sub(1);
        let Some(block) = block.filter(|&block| word - self.blocks[block].0 <= self.blocks[block].1.len())
        else {
            return if (self.is_process_specific)(word) { (1, 0) } else { (0, word) };
        };
        if self.numbers[block] == UNSEEN && self.is_finding {
            self.numbers[block] = self.found.len();
            self.found.push(block);
        }
        (self.numbers[block].saturating_add(2), word - self.blocks[block].0)
    }

    fn hash(&mut self, block: usize) -> u64 {
        let (words, tail) = self.blocks[block].1.as_chunks();
        let words: Vec<(usize, usize)> =
            words.iter().map(|word| self.canonical(usize::from_ne_bytes(*word))).collect();
        digest_of(&(words, tail))
    }
}

impl<'a> Walk<'a> {
    /// Returns the canonical form of the state's pointer, and the hashes of the blocks reachable from it.
    fn from_state(
        image: &Image<'a>,
        is_process_specific: fn(usize) -> bool,
    ) -> (Self, (usize, usize), Vec<u64>) {
        let blocks: Vec<(usize, &[u8])> = image.blocks().collect();
        let mut walk = Self {
            numbers: vec![UNSEEN; blocks.len()],
            blocks,
            found: Vec::new(),
            is_finding: true,
            is_process_specific,
        };
        let (root, mut hashes) = (walk.canonical(image.header.root), Vec::new());
        while let Some(&block) = walk.found.get(hashes.len()) {
            hashes.push(walk.hash(block));
        }
        (Self { is_finding: false, ..walk }, root, hashes)
    }
}

/// All words that are `is_process_specific` count alike.
pub(crate) fn of(image: &Image, is_process_specific: fn(usize) -> bool) -> u64 {
    let (mut walk, root, hashes) = Walk::from_state(image, is_process_specific);
    let unseen: Vec<usize> = (0..walk.blocks.len()).filter(|&block| walk.numbers[block] == UNSEEN).collect();
    digest_of(&(root, hashes, unseen.into_iter().map(|block| walk.hash(block)).fold(0, u64::wrapping_add)))
}

/// Each live block, and whether it is reachable from the state.
pub(crate) fn blocks(image: &Image) -> Vec<(Range<usize>, bool)> {
    let (Walk { blocks, numbers, .. }, ..) = Walk::from_state(image, |_| false);
    let ranges = blocks.into_iter().map(|(start, bytes)| start..start + bytes.len());
    ranges.zip(numbers).map(|(range, number)| (range, number != UNSEEN)).collect()
}
