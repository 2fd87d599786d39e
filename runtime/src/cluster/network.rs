//! A run's [`Network`]: packets as letters on a channel of its own.

use std::sync::{Arc, Mutex};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::assembly::Assembly;
use super::codec;
use super::post::{Channel, Post, discard};
use crate::basics::error::Error;
use crate::basics::event::Message;
use crate::basics::sync::lock;
use crate::engine::gvt::{Network, Packet};
use crate::machine::task::abort_run;

const MOST_SPARE: usize = 64;
const LARGEST_SPARE_BYTES: usize = 16 << 10;

/// Stops the run on all other ranks. No packet is empty, so an empty letter says it.
pub(super) fn raise_alarm(post: &mut Post, channel: Channel) {
    let this = post.wire.rank();
    (0..post.wire.ranks()).filter(|&rank| rank != this).for_each(|rank| post.send(rank, channel, &[]));
}

/// The error with which a run ends on hearing the alarm. The rank that raised it knows the cause.
pub(super) fn alarm() -> Error {
    Error::System("another rank failed".into())
}

/// Once all ranks have ended well: the mail that was still on its way to this one. An empty letter now marks a rank's last.
pub(super) fn last_mail<E: DeserializeOwned>(
    assembly: &Assembly,
    channel: Channel,
) -> Result<Vec<Message<E>>, Error> {
    raise_alarm(&mut lock(&assembly.post), channel);
    let (mut senders, mut packets) = (assembly.ranks - 1, Vec::new());
    while senders > 0 {
        assembly.wait(None, |post| {
            post.receive(channel, |_, letter| match letter {
                [] => senders -= 1,
                _ => packets.push(codec::read_packet(letter, Vec::new)),
            })
        });
    }
    Ok(packets.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flat_map(Packet::into_mail).collect())
}

pub(super) struct Courier<E> {
    post: Arc<Mutex<Post>>,
    channel: Channel,
    letter: Vec<u8>,
    /// Lists that have been sent carry the mail that comes in, and the worker's outbox gets them back.
    spare: Vec<Vec<Message<E>>>,
    is_congested: bool,
}

impl<E> Courier<E> {
    pub fn new(post: Arc<Mutex<Post>>, channel: Channel) -> Self {
        Self { post, channel, letter: Vec::new(), spare: Vec::new(), is_congested: false }
    }
}

impl<E: Serialize + DeserializeOwned + Send> Network<E> for Courier<E> {
    fn send(&mut self, rank: usize, packet: Packet<E>) {
        discard(&mut self.letter, ..);
        codec::write_packet(&packet, &mut self.letter).unwrap_or_else(|error| abort_run(error));
        let mut post = lock(&self.post);
        post.send(rank, self.channel, &self.letter);
        self.is_congested = post.is_congested();
        if let Packet::Mail { mut messages, .. } = packet
            && self.spare.len() < MOST_SPARE
            && messages.capacity() * size_of::<Message<E>>() <= LARGEST_SPARE_BYTES
        {
            messages.clear();
            self.spare.push(messages);
        }
    }

    fn receive(&mut self) -> Option<Packet<E>> {
        let mut post = lock(&self.post);
        let packet = post.receive(self.channel, |_, letter| match letter {
            [] => Err(alarm()),
            _ => codec::read_packet(letter, || self.spare.pop().unwrap_or_default()),
        });
        self.is_congested = post.is_congested();
        drop(post);
        packet.map(|packet| packet.unwrap_or_else(|error| abort_run(error)))
    }

    fn is_congested(&self) -> bool {
        self.is_congested
    }
}
