//! Where workers leave their mail for other ranks.

use std::any::Any;

use super::mail::SortedMail;
use super::{Packer, Route};
use crate::machine::containers::{Linked, TreiberStack};

pub(crate) struct SendQueue {
    waiting: TreiberStack<SortedMail>,
    pub packer: &'static dyn Packer,
}

impl SendQueue {
    pub fn new(packer: &'static dyn Packer) -> Self {
        Self { waiting: TreiberStack::new(), packer }
    }

    /// Packs the messages on the caller's thread, while other workers pack theirs.
    pub fn enqueue(&self, messages: &mut dyn Any, rank_of: &Route) {
        self.waiting.push(0, Linked::new(self.packer.pack(messages, rank_of)));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Joins all that waits for each rank, in order.
    pub(super) fn take(&self) -> SortedMail {
        let mut all = SortedMail::new();
        self.waiting.drain(|mut sorted| {
            all.earliest = all.earliest.min(sorted.earliest);
            if all.by_rank.is_empty() {
                return std::mem::swap(&mut all.by_rank, &mut sorted.by_rank);
            }
            for (&rank, mail) in &mut sorted.by_rank {
                let joined = all.by_rank.entry(rank).or_default();
                joined.packed.append(&mut mail.packed);
                joined.boxed.append(&mut mail.boxed);
            }
        });
        all
    }
}

#[cfg(test)]
mod tests {
    use std::marker::PhantomData;

    use super::*;
    use crate::basics::event::{Header, Key, Message};
    use crate::comm::{ByValue, messages_in};

    #[test]
    fn the_mail_of_all_workers_becomes_one_packet_for_each_rank() {
        let queue = SendQueue::new(&ByValue::<()>(PhantomData));
        for receivers in [[11, 12, 20], [21, 13, 7]] {
            let mut messages = Vec::from(receivers.map(|to| Message::<()>::Anti(Header::of_init(to))));
            queue.enqueue(&mut messages, &|to| to as usize / 10);
        }
        let (sorted, mut delivered) = (queue.take(), Vec::new());
        assert!(queue.is_empty() && sorted.earliest == Key::of_init(7));
        for (rank, mail) in sorted.by_rank {
            queue.packer.unpack(mail, 2, &|to| to as usize % 2, &mut |worker, messages| {
                delivered.extend(
                    messages_in::<()>(messages).drain(..).map(|sent| (rank, worker, sent.header().to)),
                );
            });
        }
        assert_eq!(delivered, [(0, 1, 7), (1, 0, 12), (1, 1, 11), (1, 1, 13), (2, 0, 20), (2, 1, 21)]);
    }
}
