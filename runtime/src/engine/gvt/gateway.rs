//! A rank's link to the others, and GVT across ranks, after Mattern.
//!
//! Mail carries its sender's epoch. Rank 0 leads a round, and no step of it blocks:
//!
//! 1. `Cut`: each rank starts a new epoch, and answers with `Counts` of the mail that it sent to
//!    each rank in the old one. From here on it notes the earliest message that it sends.
//! 2. `Expect`: each rank learns how much old mail is due to it. Once that has all reached its
//!    mailboxes, it runs a shared-memory round, and sends the `Report`, lowered by what it noted.
//! 3. `Verdict`: every rank closes its round with the merged result.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Report, Verdict};
use crate::basics::event::{Key, Message};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Packet<E> {
    /// For the worker with this number within the receiving rank.
    Mail {
        odd_epoch: bool,
        worker: u32,
        messages: Vec<Message<E>>,
    },
    Request,
    Cut,
    Counts(Vec<(u32, u64)>),
    Expect(u64),
    Report(Box<Report>),
    Verdict(Verdict),
}

impl<E> Packet<E> {
    pub fn into_mail(self) -> Vec<Message<E>> {
        if let Self::Mail { messages, .. } = self { messages } else { Vec::new() }
    }
}

/// Carries packets between ranks, in order for each pair. No method may block.
pub(crate) trait Network<E>: Send {
    /// `rank` is never this one.
    fn send(&mut self, rank: usize, packet: Packet<E>);

    /// Also moves earlier sends along.
    fn receive(&mut self) -> Option<Packet<E>>;

    /// While this is true, the rank's workers take on no new events.
    fn is_congested(&self) -> bool;
}

/// What the gateway needs its rank to do.
pub(crate) enum Delivery<E> {
    Mail {
        worker: usize,
        messages: Vec<Message<E>>,
    },
    OpenRound,
    /// On rank 0: answer with [`Gateway::announce`].
    Decide(Report),
    CloseRound(Verdict),
}

/// Rank 0's part in a round.
#[derive(Default)]
struct Leader {
    is_busy: bool,
    answers: usize,
    due: Vec<u64>,
    merged: Report,
}

pub(crate) struct Gateway<E> {
    network: Box<dyn Network<E>>,
    rank: usize,
    to_self: VecDeque<Packet<E>>,
    odd_epoch: bool,
    /// Mail sent to each rank in this epoch.
    sent: Vec<u64>,
    /// Mail received from even and from odd epochs. Only two can be in transit at once.
    received: [u64; 2],
    expected: Option<u64>,
    earliest_sent: Key,
    /// From a request or a cut until the verdict.
    is_in_round: bool,
    leader: Leader,
}

impl<E> Gateway<E> {
    pub fn new(network: Box<dyn Network<E>>, rank: usize, ranks: usize) -> Self {
        Self {
            network,
            rank,
            to_self: VecDeque::new(),
            odd_epoch: false,
            sent: vec![0; ranks],
            received: [0; 2],
            expected: None,
            earliest_sent: Key::NEVER,
            is_in_round: false,
            leader: Leader { due: vec![0; ranks], ..Leader::default() },
        }
    }

    pub fn is_congested(&self) -> bool {
        self.network.is_congested()
    }

    fn send(&mut self, rank: usize, packet: Packet<E>) {
        if rank == self.rank { self.to_self.push_back(packet) } else { self.network.send(rank, packet) }
    }

    fn broadcast(&mut self, mut packet: impl FnMut(&mut Leader, usize) -> Packet<E>) {
        for rank in 0..self.sent.len() {
            let packet = packet(&mut self.leader, rank);
            self.send(rank, packet);
        }
    }

    pub fn send_mail(&mut self, rank: usize, worker: usize, messages: Vec<Message<E>>, earliest: Key) {
        self.sent[rank] += 1;
        self.earliest_sent = self.earliest_sent.min(earliest);
        self.send(rank, Packet::Mail { odd_epoch: self.odd_epoch, worker: worker as u32, messages });
    }

    pub fn request_round(&mut self) {
        if !std::mem::replace(&mut self.is_in_round, true) {
            self.send(0, Packet::Request);
        }
    }

    /// Passes on the result of this rank's own round.
    pub fn report(&mut self, mut report: Report) {
        #[cfg(test)]
        if super::planted::is(super::planted::Fault::GatewayForgetsSends) {
            self.earliest_sent = Key::NEVER;
        }
        report.earliest = report.earliest.min(self.earliest_sent);
        self.send(0, Packet::Report(Box::new(report)));
    }

    pub fn announce(&mut self, verdict: Verdict) {
        self.leader.is_busy = verdict.end.is_some();
        self.broadcast(|_, _| Packet::Verdict(verdict));
    }

    /// The caller must act on each delivery before it asks for the next.
    pub fn poll(&mut self) -> Option<Delivery<E>> {
        loop {
            let old_epoch = usize::from(!self.odd_epoch);
            if self.expected == Some(self.received[old_epoch]) {
                (self.expected, self.received[old_epoch]) = (None, 0);
                return Some(Delivery::OpenRound);
            }
            match self.to_self.pop_front().or_else(|| self.network.receive())? {
                Packet::Mail { odd_epoch, worker, messages } => {
                    self.received[usize::from(odd_epoch)] += 1;
                    return Some(Delivery::Mail { worker: worker as usize, messages });
                }
                Packet::Request if self.leader.is_busy => {}
                Packet::Request => {
                    self.leader.is_busy = true;
                    self.broadcast(|_, _| Packet::Cut);
                }
                Packet::Cut => {
                    (self.odd_epoch, self.earliest_sent, self.is_in_round) =
                        (!self.odd_epoch, Key::NEVER, true);
                    let counts =
                        (0..).zip(self.sent.iter_mut().map(std::mem::take)).filter(|&(_, count)| count > 0);
                    let counts = Packet::Counts(counts.collect());
                    self.send(0, counts);
                }
                Packet::Counts(counts) => {
                    counts.into_iter().for_each(|(rank, count)| self.leader.due[rank as usize] += count);
                    if self.is_last_answer() {
                        self.broadcast(|leader, rank| Packet::Expect(std::mem::take(&mut leader.due[rank])));
                    }
                }
                Packet::Expect(count) => self.expected = Some(count),
                Packet::Report(report) => {
                    self.leader.merged.merge(*report);
                    if self.is_last_answer() {
                        return Some(Delivery::Decide(std::mem::take(&mut self.leader.merged)));
                    }
                }
                Packet::Verdict(verdict) => {
                    self.is_in_round = verdict.end.is_some();
                    return Some(Delivery::CloseRound(verdict));
                }
            }
        }
    }

    fn is_last_answer(&mut self) -> bool {
        self.leader.answers = (self.leader.answers + 1) % self.sent.len();
        self.leader.answers == 0
    }
}
