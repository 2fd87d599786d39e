//! A Treiber stack: any thread pushes without a lock, and the consumer takes all nodes at once.

use std::ops::{Deref, DerefMut};
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use crate::basics::sharing::{AtomicPtr, note_transfer};
use crate::machine::hints::prefetch;

/// A boxed value with room for a link, so that pushing it allocates nothing.
pub(crate) struct Linked<T>(Box<Node<T>>);

struct Node<T> {
    contents: T,
    next: *mut Node<T>,
}

// SAFETY: `next` is followed only by the stack that owns the node.
unsafe impl<T: Send> Send for Node<T> {}

impl<T> Linked<T> {
    pub fn new(contents: T) -> Self {
        Self(Box::new(Node { contents, next: ptr::null_mut() }))
    }
}

impl<T> Deref for Linked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.contents
    }
}

impl<T> DerefMut for Linked<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.contents
    }
}

/// Following a list takes a miss for each node that another core wrote. The consumer follows all `LANES` lists together,
/// so that their misses overlap.
pub(crate) struct TreiberStack<T, const LANES: usize = 1> {
    newest: [AtomicPtr<Node<T>>; LANES],
}

impl<T: Send, const LANES: usize> TreiberStack<T, LANES> {
    pub fn new() -> Self {
        Self { newest: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())) }
    }

    /// The nodes of one `producer`, which may be any number, keep their order.
    pub fn push(&self, producer: usize, linked: Linked<T>) {
        let (node, mut newest) = (Box::into_raw(linked.0), ptr::null_mut());
        loop {
            // SAFETY: the node is ours until the exchange succeeds.
            unsafe { (*node).next = newest };
            match self.newest[producer % LANES].compare_exchange(newest, node, AcqRel, Acquire) {
                Ok(_) => return,
                Err(current) => newest = current,
            }
        }
    }
}

impl<T, const LANES: usize> TreiberStack<T, LANES> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.newest.iter().all(|newest| newest.load(Acquire).is_null())
    }

    /// Takes all the nodes, each producer's oldest first.
    pub fn drain(&self, take: impl FnMut(Linked<T>)) {
        self.drain_after(|_| {}, take);
    }

    /// As `drain`, but first shows each to `peek`, which can prefetch what they point to.
    pub fn drain_after(&self, peek: fn(&T), mut take: impl FnMut(Linked<T>)) {
        let mut oldest = ptr::null_mut();
        let mut lanes = self.newest.each_ref().map(|newest| match newest.load(Acquire).is_null() {
            true => ptr::null_mut(),
            false => newest.swap(ptr::null_mut(), AcqRel),
        });
        // SAFETY: the swaps made the whole lists ours, and each node in them came from `Box::into_raw`.
        unsafe {
            while lanes.iter().any(|node| !node.is_null()) {
                lanes.iter().filter(|node| !node.is_null()).for_each(|&node| prefetch(node));
                for (place, node) in lanes.iter_mut().filter(|node| !node.is_null()).enumerate() {
                    note_transfer(size_of::<Node<T>>(), place == 0);
                    peek(&(**node).contents);
                    let older = ptr::replace(&raw mut (**node).next, oldest);
                    oldest = std::mem::replace(node, older);
                }
            }
            while !oldest.is_null() {
                let node = Box::from_raw(oldest);
                oldest = node.next;
                take(Linked(node));
            }
        }
    }
}

impl<T, const LANES: usize> Drop for TreiberStack<T, LANES> {
    fn drop(&mut self) {
        self.drain(drop);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn lanes_of_any_lengths_give_every_node_once_in_its_producers_order() {
        let stack = TreiberStack::<(usize, usize), 4>::new();
        let pushed = [0, 1, 1, 5, 3, 1, 0, 1, 7].into_iter().enumerate();
        pushed.clone().for_each(|node| stack.push(node.1, Linked::new(node)));
        let mut taken = Vec::new();
        stack.drain(|node| taken.push(*node));
        let mut expected = Vec::from_iter(pushed);
        for nodes in [&mut taken, &mut expected] {
            nodes.sort_by_key(|&(_, producer)| producer);
        }
        assert_eq!(taken, expected);
        assert!(stack.is_empty());
    }
}
