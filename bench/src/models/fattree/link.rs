//! Packets, and the output ports that put them on a link one at a time.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Cx, Event, FatTree, after};

/// The payload of a segment. A flow's last one is padded to it.
pub const SEGMENT_BYTES: u64 = 1460;
const HEADER_BYTES: u64 = 40;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Packet {
    pub src: u32,
    pub dst: u32,
    pub flow: u32,
    /// For data, the segment's number; for an ack, the next one expected.
    pub seq: u32,
    pub is_ack: bool,
    /// An ack echoes that of its segment, which gives the sender a round-trip time.
    pub sent_at: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Port {
    peer: usize,
    is_busy: bool,
    queue: VecDeque<Packet>,
}

impl Port {
    pub fn new(peer: usize) -> Self {
        Self { peer, is_busy: false, queue: VecDeque::new() }
    }

    /// The packets that wait, without the one being sent.
    pub fn backlog(&self) -> usize {
        self.queue.len()
    }
}

impl FatTree {
    pub(super) fn enqueue(&self, port: &mut Port, index: usize, packet: Packet, cx: &mut Cx) {
        port.queue.push_back(packet);
        if !port.is_busy {
            self.transmit(port, index, cx);
        }
    }

    /// Starts on the next packet, if there is one.
    pub(super) fn transmit(&self, port: &mut Port, index: usize, cx: &mut Cx) {
        port.is_busy = !port.queue.is_empty();
        if let Some(packet) = port.queue.pop_front() {
            let bytes = if packet.is_ack { HEADER_BYTES } else { SEGMENT_BYTES + HEADER_BYTES };
            let ns = (bytes * 8).div_ceil(self.params.gbps);
            after(cx, cx.lp(), ns, Event::Sent { port: index });
            after(cx, port.peer, ns + self.params.link_ns, Event::Arrive(packet));
        }
    }
}
