//! Giving the heap of committed events back to the workers that sent them.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::machine::containers::{Linked, TreiberStack};
use crate::policy::partition::LpMap;
use crate::preempt::{FreedBlocks, narrow_block_cache, widen_block_cache};

/// A worker holds about this much for the others, so that with many of them each still gets several blocks at once.
const HELD_BYTES: usize = 128 << 10;

/// Blocks come back in bulk, as a history commits, and the cache is to hold them until they are used again. It may
/// take this much, and all cores' together this share of the memory limit.
const MOST_CACHED_BYTES: u64 = 8 << 20;
const CACHED_SHARE: u64 = 32;

/// The blocks that wait for each worker of a rank.
pub(crate) type ReturnedBlocks = Vec<CachePadded<TreiberStack<FreedBlocks>>>;

/// One worker's blocks for each of its rank, itself included.
pub(crate) struct Returns {
    map: Arc<LpMap>,
    first_worker: usize,
    own: usize,
    cached_bytes: usize,
    /// As of the last exchange.
    pub is_tight: bool,
    lists: Vec<FreedBlocks>,
}

impl Returns {
    pub fn new(map: Arc<LpMap>, worker: usize, memory_per_core: u64) -> Self {
        let (workers, own) = (map.workers_in_a_rank(), worker % map.workers_in_a_rank());
        let cached_bytes = MOST_CACHED_BYTES.min(memory_per_core / CACHED_SHARE) as usize;
        Self {
            cached_bytes,
            is_tight: false,
            map,
            first_worker: worker - own,
            own,
            lists: (0..workers).map(|_| FreedBlocks::default()).collect(),
        }
    }

    /// The list for an event of `sender`. That of another rank was allocated in this one.
    #[inline]
    pub fn list_for(&mut self, sender: u32) -> &mut FreedBlocks {
        let is_lp = (sender as usize) < self.map.lps();
        let worker = if is_lp { self.map.worker(sender).wrapping_sub(self.first_worker) } else { self.own };
        let index = if worker < self.lists.len() { worker } else { self.own };
        &mut self.lists[index]
    }

    pub fn held_bytes(&self) -> usize {
        self.lists.iter().map(FreedBlocks::held_bytes).sum()
    }

    /// Frees this worker's blocks, and posts the others' that are due. If memory `is_tight`, it keeps nothing.
    pub fn exchange(&mut self, returned: &ReturnedBlocks, is_tight: bool) {
        returned[self.own].drain(|_| widen_block_cache(self.cached_bytes));
        self.is_tight = is_tight;
        if is_tight {
            self.lists.fill_with(FreedBlocks::default);
            return narrow_block_cache();
        }
        for (worker, list) in self.lists.iter_mut().enumerate().filter(|(_, list)| list.bytes() > 0) {
            widen_block_cache(self.cached_bytes);
            if worker == self.own {
                list.free();
            } else if list.bytes() * returned.len() >= HELD_BYTES {
                returned[worker].push(self.own, Linked::new(std::mem::take(list)));
            }
        }
    }
}

/// Without `returns`, its blocks are freed at once.
#[inline(always)]
pub(crate) fn drop_payload<E>(sender: u32, payload: &mut Option<E>, returns: &mut Option<&mut Returns>) {
    if std::mem::needs_drop::<E>() {
        match returns {
            Some(returns) => returns.list_for(sender).collect(payload),
            None => *payload = None,
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::preempt::{ThreadSetup, peek_heap_change};

    #[test]
    fn emptying_the_cache_counts_no_block_twice() {
        let _setup = ThreadSetup::new().unwrap();
        let before = peek_heap_change();
        widen_block_cache(1 << 20);
        let mut list = FreedBlocks::default();
        list.collect(&mut std::hint::black_box(Some(vec![vec![1u8; 500]; 1000])));
        assert!(list.bytes() > 500_000);
        drop(list);
        narrow_block_cache();
        assert_eq!(peek_heap_change(), before);
    }

    #[test]
    fn a_block_stays_allocated_until_its_senders_worker_frees_it() {
        const BYTES: i64 = 100_000;
        let map = Arc::new(LpMap::blocks(2, 2));
        let returned: ReturnedBlocks = (0..2).map(|_| TreiberStack::new().into()).collect();
        let mut workers = [0, 1].map(|worker| Returns::new(map.clone(), worker, 1 << 30));
        // For an event that ran on worker 1: how many blocks dropping it frees, and then each worker's exchange.
        let mut freed = |sender: u32, is_tight: bool| {
            let mut payload = std::hint::black_box(Some(vec![1u8; BYTES as usize]));
            let mut last = peek_heap_change();
            let mut count = || (std::mem::replace(&mut last, peek_heap_change()) - last + BYTES / 2) / BYTES;
            drop_payload(sender, &mut payload, &mut Some(&mut workers[1]));
            assert_eq!((payload, count()), (None, 0));
            [1, 0].map(|worker| (workers[worker].exchange(&returned, is_tight), count()).1)
        };
        assert_eq!(
            [freed(0, false), freed(1, false), freed(0, true), freed(u32::MAX, false)],
            [[0, 1], [1, 0], [1, 0], [1, 0]]
        );
    }
}
