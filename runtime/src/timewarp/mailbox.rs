//! Mailboxes, or bottom halves: the batches of messages that wait for a worker, and the earliest time among them.

use std::any::Any;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use crossbeam_utils::CachePadded;

use crate::basics::event::{Header, Key, Message};
use crate::basics::sharing::AtomicU64;
use crate::comm::messages_in;
use crate::machine::containers::{Linked, TreiberStack};
use crate::machine::hints::{prefetch_early, prefetch_to_write};
use crate::preempt::Watch;
use crate::preempt::policy::OVERDUE_NS;

/// As many as share a cache line with the words of the alarm that senders use.
const LANES: usize = 4;

/// The messages that one worker has for another.
pub(crate) type Batch<E> = Linked<Vec<Message<E>>>;

pub(crate) fn earliest_in<E>(messages: &[Message<E>]) -> Key {
    let earlier = |key: Key, header: &Header| if header.is_before(&key) { header.key() } else { key };
    messages.iter().map(Message::header).fold(Key::NEVER, earlier)
}

/// An anti-message also undercuts an event at its own time, which may be the one that it cancels.
fn stamp<E>(message: &Message<E>) -> u64 {
    Alarm::threshold(message.header().time) + u64::from(matches!(message, Message::Event(_)))
}

/// The words that tell a core of new mail, and its running event that it should be preempted.
///
/// Every write of `lowest` or `urgent` reads it too, so each writer sees all that the earlier ones had done.
#[repr(C)]
pub(crate) struct Alarm {
    /// BH_min: the lowest stamp posted since the last reset.
    lowest: AtomicU64,
    /// current_time: the threshold of the running event while it wants a doorbell, else 0.
    running: AtomicU64,
    /// During a burst of short events: the threshold of its start, and when it is overdue. Both are only hints.
    burst_threshold: AtomicU64,
    overdue_ns: AtomicU64,
    /// Puts `urgent` in another pair of cache lines than the words that senders write.
    padding: [u64; 12],
    /// `lowest`, but for mail. A handler that does not poll for mail watches this, and so has no miss for each message.
    urgent: AtomicU64,
}

impl Alarm {
    const QUIET: u64 = u64::MAX;
    /// Below every message's stamp: give way, whatever the time.
    const FORCED: u64 = 0;
    /// As low as a message's stamp can be: give way, since an earlier event has waited for long.
    const UNDERCUT: u64 = 1;

    fn threshold(time: u64) -> u64 {
        time + 1
    }

    /// What a handler is to watch: nothing unless it `may_preempt`, and otherwise [`force`](Self::force),
    /// and messages that undercut the time of a `polled` event.
    #[inline]
    pub fn watch(&self, may_preempt: bool, polled: Option<u64>) -> Watch<'_> {
        match polled {
            _ if !may_preempt => Watch::NEVER,
            Some(time) => Watch { alarm: self.lowest.polled(), threshold: Self::threshold(time) },
            None => Watch { alarm: self.urgent.polled(), threshold: Self::FORCED },
        }
    }

    /// As `watch`, for an event of a burst. It also gives way to [`preempt_if_overdue`](Self::preempt_if_overdue).
    #[inline]
    pub fn watch_in_burst(&self, may_preempt: bool, polled: Option<u64>) -> Watch<'_> {
        let watch = self.watch(may_preempt, polled);
        Watch { threshold: watch.threshold.max(Self::UNDERCUT), ..watch }
    }

    #[cfg(all(test, loom))]
    pub fn watched_words(&self) -> [u64; 2] {
        [&self.lowest, &self.urgent].map(|word| word.load(Relaxed))
    }

    /// For a sender. The mailbox's stack is in the same cache line.
    pub fn prefetch(&self) {
        prefetch_to_write(&self.lowest);
    }

    /// Says that the core begins to run short events from `time` on, at `start_ns`.
    #[inline]
    pub fn begin_burst(&self, time: u64, start_ns: u64) {
        self.burst_threshold.store(Self::threshold(time), Relaxed);
        self.overdue_ns.store(start_ns + OVERDUE_NS, Relaxed);
    }

    #[inline]
    pub fn end_burst(&self) {
        self.overdue_ns.store(u64::MAX, Relaxed);
    }

    /// Has the running event give way if its burst is overdue and mail undercuts it. Returns true, for only one caller,
    /// once the event has gone as long again without a check.
    pub fn preempt_if_overdue(&self, clock: impl FnOnce() -> u64) -> bool {
        let overdue_ns = self.overdue_ns.load(Relaxed);
        let lowest = self.lowest.load(Relaxed);
        if overdue_ns == u64::MAX || lowest > self.burst_threshold.load(Relaxed) {
            return false;
        }
        let now_ns = clock();
        let was_told = lowest <= Self::UNDERCUT;
        let next_ns = if was_told { u64::MAX } else { now_ns + OVERDUE_NS };
        let is_first = now_ns > overdue_ns
            && self.overdue_ns.compare_exchange(overdue_ns, next_ns, Relaxed, Relaxed).is_ok();
        if is_first {
            self.lowest.fetch_min(Self::UNDERCUT, AcqRel);
            self.urgent.fetch_min(Self::UNDERCUT, AcqRel);
        }
        is_first && was_told
    }

    pub fn is_forced(&self) -> bool {
        self.lowest.load(Relaxed).min(self.urgent.load(Relaxed)) == Self::FORCED
    }

    pub fn force(&self) {
        self.lowest.swap(Self::FORCED, AcqRel);
        self.urgent.swap(Self::FORCED, AcqRel);
    }

    #[inline]
    pub fn is_raised(&self) -> bool {
        self.lowest.load(Relaxed).min(self.urgent.load(Relaxed)) != Self::QUIET
    }

    /// Whatever was written before the alarm was raised is visible after this.
    pub fn reset(&self) {
        if self.urgent.load(Relaxed) != Self::QUIET {
            self.urgent.swap(Self::QUIET, AcqRel);
        }
        self.lowest.swap(Self::QUIET, AcqRel);
    }

    /// Asks the first sender that undercuts `time` to ring. A message that it misses shows in the watch.
    pub fn arm_doorbell(&self, time: u64) {
        self.running.store(Self::threshold(time), Relaxed);
        self.lowest.fetch_or(0, AcqRel);
    }

    pub fn disarm_doorbell(&self) {
        self.running.store(0, Relaxed);
    }

    /// Returns true if the caller should ring.
    fn lower(&self, stamp: u64) -> bool {
        self.lowest.fetch_min(stamp, AcqRel);
        let running = self.running.load(Relaxed);
        stamp <= running && self.running.compare_exchange(running, 0, Relaxed, Relaxed).is_ok()
    }
}

/// Any thread posts to a mailbox, and its owner empties it.
#[repr(C)]
pub(crate) struct Mailbox<E> {
    batches: TreiberStack<Vec<Message<E>>, LANES>,
    pub alarm: Alarm,
}

impl<E: Send> Mailbox<E> {
    pub fn new() -> Self {
        let alarm = Alarm {
            lowest: AtomicU64::new(Alarm::QUIET),
            running: AtomicU64::new(0),
            burst_threshold: AtomicU64::new(0),
            overdue_ns: AtomicU64::new(u64::MAX),
            padding: [0; 12],
            urgent: AtomicU64::new(Alarm::QUIET),
        };
        Self { batches: TreiberStack::new(), alarm }
    }

    /// Returns true if the `sender` should ring the owner's doorbell.
    pub fn post(&self, sender: usize, batch: Batch<E>) -> bool {
        let stamp = batch.iter().map(stamp).min().unwrap_or(Alarm::QUIET);
        self.batches.push(sender, batch);
        self.alarm.lower(stamp)
    }

    /// Hands over the batches, each sender's oldest first.
    ///
    /// The alarm is reset first and a sender lowers it last, so mail never waits behind a quiet alarm.
    pub fn drain(&self, take: impl FnMut(Batch<E>)) {
        self.alarm.reset();
        self.batches.drain_after(|messages| prefetch_early(messages), take);
    }
}

/// A rank's mailboxes: one for each worker, then any that are needed only for a core's alarm.
pub(crate) type Mailboxes<E> = Vec<CachePadded<Mailbox<E>>>;

/// [`Mailboxes`] with their type erased.
pub(crate) trait AnyMailboxes: Send + Sync {
    fn alarm(&self, index: usize) -> &Alarm;

    /// As [`Mailbox::post`], for a `Vec<Message<E>>`.
    fn post_messages(&self, worker: usize, messages: &mut dyn Any) -> bool;
}

impl<E: Send + 'static> AnyMailboxes for Mailboxes<E> {
    fn alarm(&self, index: usize) -> &Alarm {
        &self[index].alarm
    }

    fn post_messages(&self, worker: usize, messages: &mut dyn Any) -> bool {
        self[worker].post(0, Batch::new(std::mem::take(messages_in(messages))))
    }
}

/// A worker's unsent batches: one for each worker of its rank, and one for all other ranks. Emptied batches
/// come back here for reuse.
pub(crate) struct Outbox<E> {
    first_worker: usize,
    batches: Vec<Option<Batch<E>>>,
    waiting: Vec<usize>,
    spare: Vec<Batch<E>>,
    /// A worker that posts more often than it is posted to has no spare, and growing a new batch takes several allocations.
    new_capacity: usize,
}

impl<E> Outbox<E> {
    const MOST_SPARE: usize = 32;
    const LARGEST_SPARE: usize = 16 << 10;

    /// For the rank that has these `workers` of the job's.
    pub fn new(workers: Range<usize>) -> Self {
        let batches = (0..=workers.len()).map(|_| None).collect();
        Self { first_worker: workers.start, batches, waiting: Vec::new(), spare: Vec::new(), new_capacity: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    #[inline(always)]
    pub fn push(&mut self, worker: usize, message: Message<E>) {
        let worker = worker.wrapping_sub(self.first_worker).min(self.batches.len() - 1);
        let batch = self.batches[worker].get_or_insert_with(|| {
            self.waiting.push(worker);
            self.spare.pop().unwrap_or_else(|| Batch::new(Vec::with_capacity(self.new_capacity)))
        });
        batch.push(message);
    }

    /// Fills `workers` with those of this rank for which a batch waits.
    pub fn receivers(&self, workers: &mut Vec<usize>) {
        workers.clone_from(&self.waiting);
        workers.retain(|&worker| worker + 1 < self.batches.len());
    }

    /// With the worker's number within the rank, or `None` for other ranks.
    pub fn pop(&mut self) -> Option<(Option<usize>, Batch<E>)> {
        let worker = self.waiting.pop()?;
        let batch = self.batches[worker].take()?;
        let most = Self::LARGEST_SPARE / size_of::<Message<E>>();
        self.new_capacity = (2 * batch.len()).max(self.new_capacity * 7 / 8).min(most);
        Some(((worker + 1 < self.batches.len()).then_some(worker), batch))
    }

    pub fn shrink(&mut self) {
        self.spare.clear();
        self.new_capacity = 0;
    }

    pub fn recycle(&mut self, batch: Batch<E>) {
        let bytes = batch.capacity() * size_of::<Message<E>>();
        let is_small = bytes <= Self::LARGEST_SPARE.max(4 * size_of::<Message<E>>());
        if is_small && self.spare.len() < Self::MOST_SPARE {
            self.spare.push(batch);
        }
    }
}
