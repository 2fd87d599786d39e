//! Bottom halves: the batches of messages that wait for a worker, and the earliest time among them.

use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};

use crate::event::{Key, Message};
use crate::sync::atomic::{AtomicPtr, AtomicU64};
use crate::sync::native;
use crate::task::Watch;

/// The messages that one worker has for another.
pub(crate) struct Batch<E> {
    pub messages: Vec<Message<E>>,
    next: *mut Batch<E>,
}

// SAFETY: `next` is followed only by the mailbox that owns the batch.
unsafe impl<E: Send> Send for Batch<E> {}

impl<E> Batch<E> {
    pub fn new(messages: Vec<Message<E>>) -> Box<Self> {
        Box::new(Self { messages, next: ptr::null_mut() })
    }

    pub fn earliest(&self) -> Key {
        let earlier = |key: Key, message: &Message<E>| {
            if message.header().is_before(&key) { message.header().key() } else { key }
        };
        self.messages.iter().fold(Key::NEVER, earlier)
    }

    /// An anti-message also undercuts an event at its own time, which may be the one that it cancels.
    fn stamp(&self) -> u64 {
        let stamp = |message: &Message<E>| {
            Bell::threshold(message.header().time) + u64::from(matches!(message, Message::Event(_)))
        };
        self.messages.iter().map(stamp).min().unwrap_or(Bell::QUIET)
    }
}

/// The two words by which a running event learns that it should give way.
pub(crate) struct Bell {
    /// BH_min: the lowest stamp posted since the last reset.
    alarm: AtomicU64,
    /// current_time: the threshold of the running event while it wants a doorbell, else 0.
    running: AtomicU64,
}

impl Bell {
    const QUIET: u64 = u64::MAX;
    /// Below every message's stamp: give way, whatever the time.
    const FORCED: u64 = 0;

    fn threshold(time: u64) -> u64 {
        time + 1
    }

    /// Due when a message undercuts an event at `time`.
    #[inline]
    pub fn watch(&self, time: u64) -> Watch<'_> {
        Watch { alarm: native(&self.alarm), threshold: Self::threshold(time) }
    }

    /// Due only after [`force`](Self::force).
    #[inline]
    pub fn watch_for_force(&self) -> Watch<'_> {
        Watch { alarm: native(&self.alarm), threshold: Self::FORCED }
    }

    pub fn force(&self) {
        self.alarm.store(Self::FORCED, SeqCst);
    }

    #[inline]
    pub fn is_raised(&self) -> bool {
        self.alarm.load(Relaxed) != Self::QUIET
    }

    /// Whatever was written before the bell was raised is visible after this.
    pub fn reset(&self) {
        self.alarm.swap(Self::QUIET, SeqCst);
    }

    /// Asks the first sender that undercuts `time` to ring.
    pub fn invite(&self, time: u64) {
        self.running.store(Self::threshold(time), SeqCst);
    }

    pub fn withdraw(&self) {
        self.running.store(0, Relaxed);
    }

    /// Returns true if the caller should ring.
    fn lower(&self, stamp: u64) -> bool {
        self.alarm.fetch_min(stamp, SeqCst);
        let running = self.running.load(SeqCst);
        stamp <= running && self.running.compare_exchange(running, 0, Relaxed, Relaxed).is_ok()
    }
}

/// A lock-free stack of batches that any thread posts to and its owner empties.
pub(crate) struct Mailbox<E> {
    newest: AtomicPtr<Batch<E>>,
    pub bell: Bell,
}

impl<E: Send> Mailbox<E> {
    pub fn new() -> Self {
        Self {
            newest: AtomicPtr::new(ptr::null_mut()),
            bell: Bell { alarm: AtomicU64::new(Bell::QUIET), running: AtomicU64::new(0) },
        }
    }

    /// Returns true if the sender should ring the owner's doorbell.
    pub fn post(&self, batch: Box<Batch<E>>) -> bool {
        let stamp = batch.stamp();
        let (batch, mut newest) = (Box::into_raw(batch), ptr::null_mut());
        loop {
            // SAFETY: the batch is ours until the exchange succeeds.
            unsafe { (*batch).next = newest };
            match self.newest.compare_exchange(newest, batch, AcqRel, Acquire) {
                Ok(_) => return self.bell.lower(stamp),
                Err(current) => newest = current,
            }
        }
    }
}

impl<E> Mailbox<E> {
    /// Hands over the batches, oldest first.
    ///
    /// The bell is reset first and a sender lowers it last, so mail never waits behind a quiet bell.
    pub fn drain(&self, mut take: impl FnMut(Box<Batch<E>>)) {
        self.bell.reset();
        let (mut newer, mut oldest) = (self.newest.swap(ptr::null_mut(), AcqRel), ptr::null_mut());
        // SAFETY: the swap made the whole list ours, and each batch in it came from `Box::into_raw`.
        unsafe {
            while !newer.is_null() {
                let older = ptr::replace(&raw mut (*newer).next, oldest);
                (oldest, newer) = (newer, older);
            }
            while !oldest.is_null() {
                let batch = Box::from_raw(oldest);
                oldest = batch.next;
                take(batch);
            }
        }
    }
}

impl<E> Drop for Mailbox<E> {
    fn drop(&mut self) {
        self.drain(drop);
    }
}

/// A worker's unsent batches, one for each destination. Emptied batches come back here for reuse.
pub(crate) struct Outbox<E> {
    batches: Vec<Option<Box<Batch<E>>>>,
    waiting: Vec<u32>,
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare: Vec<Box<Batch<E>>>,
}

impl<E> Outbox<E> {
    const MOST_SPARE: usize = 32;
    const LARGEST_SPARE: usize = 16 << 10;

    pub fn new(workers: usize) -> Self {
        Self { batches: (0..workers).map(|_| None).collect(), waiting: Vec::new(), spare: Vec::new() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    #[inline(always)]
    pub fn push(&mut self, worker: usize, message: Message<E>) {
        let batch = self.batches[worker].get_or_insert_with(|| {
            self.waiting.push(worker as u32);
            self.spare.pop().unwrap_or_else(|| Batch::new(Vec::new()))
        });
        batch.messages.push(message);
    }

    pub fn pop(&mut self) -> Option<(usize, Box<Batch<E>>)> {
        let worker = self.waiting.pop()? as usize;
        Some((worker, self.batches[worker].take()?))
    }

    pub fn shed(&mut self) {
        self.spare.clear();
    }

    pub fn recycle(&mut self, batch: Box<Batch<E>>) {
        let bytes = batch.messages.capacity() * size_of::<Message<E>>();
        if self.spare.len() < Self::MOST_SPARE
            && bytes <= Self::LARGEST_SPARE.max(4 * size_of::<Message<E>>())
        {
            self.spare.push(batch);
        }
    }
}
