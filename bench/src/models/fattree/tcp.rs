//! The hosts' transport: TCP after NewReno, counted in segments and with no handshake.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::link::{Packet, Port, SEGMENT_BYTES};
use super::{Cx, Event, FatTree, now};

const MAX_MOUSE_BYTES: u64 = 100_000;
const FIRST_WINDOW: f64 = 10.0;
const MAX_WINDOW: f64 = 64.0;
/// Duplicate acks that count as a loss.
const LOSS_DUPLICATES: u32 = 3;
/// How many times in a row the timeout may double.
const MAX_BACKOFF: u32 = 6;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Sender {
    dst: u32,
    bytes: u64,
    segments: u32,
    started: u64,
    /// The first segment that has no ack, and the next to send.
    unacked: u32,
    next: u32,
    cwnd: f64,
    ssthresh: f64,
    duplicates: u32,
    /// In fast recovery, the ack that ends it.
    recover: Option<u32>,
    srtt: f64,
    rttvar: f64,
    backoff: u32,
}

#[derive(Serialize)]
struct Finished {
    dst: u32,
    bytes: u64,
    fct_us: f64,
}

impl Sender {
    /// The estimator of RFC 6298.
    fn sample_rtt(&mut self, rtt: f64) {
        if self.srtt == 0.0 {
            (self.srtt, self.rttvar) = (rtt, rtt / 2.0);
        } else {
            self.rttvar += ((self.srtt - rtt).abs() - self.rttvar) / 4.0;
            self.srtt += (rtt - self.srtt) / 8.0;
        }
    }

    fn record(&self, cx: &mut Cx) {
        let fct_us = (now(cx) - self.started) as f64 / 1e3;
        cx.tally("fct_us", fct_us);
        if self.bytes <= MAX_MOUSE_BYTES {
            cx.tally("mice_fct_us", fct_us);
        }
        cx.row("flows", Finished { dst: self.dst, bytes: self.bytes, fct_us });
    }

    fn lower_threshold(&mut self) {
        self.ssthresh = (self.cwnd / 2.0).max(2.0);
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Receiver {
    expected: u32,
    out_of_order: BTreeSet<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    /// Its queue has no limit, so only switches drop packets.
    pub(super) nic: Port,
    flows_started: u32,
    senders: HashMap<u32, Sender>,
    /// By source and flow. With no handshake to close them, they stay for good.
    receivers: HashMap<(u32, u32), Receiver>,
}

impl Host {
    pub(super) fn new(nic: Port) -> Self {
        Self { nic, flows_started: 0, senders: HashMap::new(), receivers: HashMap::new() }
    }

    pub(super) fn unfinished(&self) -> usize {
        self.senders.len()
    }
}

impl FatTree {
    pub(super) fn start_flow(&self, host: &mut Host, dst: u32, bytes: u64, cx: &mut Cx) {
        let flow = host.flows_started;
        host.flows_started += 1;
        let mut sender = Sender {
            dst,
            bytes,
            segments: bytes.div_ceil(SEGMENT_BYTES) as u32,
            started: now(cx),
            cwnd: FIRST_WINDOW,
            ssthresh: MAX_WINDOW,
            ..Sender::default()
        };
        self.fill_window(&mut host.nic, flow, &mut sender, cx);
        self.restart_timer(flow, &sender, cx);
        host.senders.insert(flow, sender);
    }

    fn send_segment(&self, nic: &mut Port, flow: u32, dst: u32, seq: u32, cx: &mut Cx) {
        let packet = Packet { src: cx.lp() as u32, dst, flow, seq, is_ack: false, sent_at: now(cx) };
        self.enqueue(nic, 0, packet, cx);
    }

    fn fill_window(&self, nic: &mut Port, flow: u32, sender: &mut Sender, cx: &mut Cx) {
        while sender.next < sender.segments && f64::from(sender.next - sender.unacked) < sender.cwnd {
            self.send_segment(nic, flow, sender.dst, sender.next, cx);
            sender.next += 1;
        }
    }

    fn restart_timer(&self, flow: u32, sender: &Sender, cx: &mut Cx) {
        let rto = ((sender.srtt + 4.0 * sender.rttvar) as u64).max(self.params.min_rto_ns) << sender.backoff;
        cx.set_timer(flow.into(), rto as f64, Event::Timeout { flow });
    }

    pub(super) fn on_data(&self, host: &mut Host, packet: &Packet, cx: &mut Cx) {
        let receiver = host.receivers.entry((packet.src, packet.flow)).or_default();
        if packet.seq == receiver.expected {
            receiver.expected += 1;
            while receiver.out_of_order.remove(&receiver.expected) {
                receiver.expected += 1;
            }
        } else if packet.seq > receiver.expected {
            receiver.out_of_order.insert(packet.seq);
        }
        let ack =
            Packet { src: packet.dst, dst: packet.src, seq: receiver.expected, is_ack: true, ..*packet };
        self.enqueue(&mut host.nic, 0, ack, cx);
    }

    pub(super) fn on_ack(&self, host: &mut Host, ack: &Packet, cx: &mut Cx) {
        let Some(sender) = host.senders.get_mut(&ack.flow) else { return };
        if ack.seq > sender.unacked {
            sender.sample_rtt((now(cx) - ack.sent_at) as f64);
            (sender.unacked, sender.next) = (ack.seq, sender.next.max(ack.seq));
            (sender.duplicates, sender.backoff) = (0, 0);
            if sender.unacked == sender.segments {
                sender.record(cx);
                host.senders.remove(&ack.flow);
                return cx.cancel_timer(ack.flow.into());
            }
            match sender.recover {
                // A partial ack shows the next hole.
                Some(point) if ack.seq < point => {
                    cx.count("retransmits", 1);
                    self.send_segment(&mut host.nic, ack.flow, sender.dst, sender.unacked, cx);
                }
                Some(_) => sender.recover = None,
                None if sender.cwnd < sender.ssthresh => sender.cwnd += 1.0,
                None => sender.cwnd = (sender.cwnd + 1.0 / sender.cwnd).min(MAX_WINDOW),
            }
            self.restart_timer(ack.flow, sender, cx);
        } else if ack.seq == sender.unacked {
            sender.duplicates += 1;
            if sender.duplicates == LOSS_DUPLICATES && sender.recover.is_none() {
                sender.lower_threshold();
                (sender.cwnd, sender.recover) = (sender.ssthresh, Some(sender.next));
                cx.count("retransmits", 1);
                self.send_segment(&mut host.nic, ack.flow, sender.dst, sender.unacked, cx);
            }
        }
        self.fill_window(&mut host.nic, ack.flow, sender, cx);
    }

    pub(super) fn on_timeout(&self, host: &mut Host, flow: u32, cx: &mut Cx) {
        let sender = host.senders.get_mut(&flow).expect("a finished flow has no timer");
        cx.count("timeouts", 1);
        sender.lower_threshold();
        (sender.cwnd, sender.next, sender.duplicates, sender.recover) = (1.0, sender.unacked, 0, None);
        sender.backoff = (sender.backoff + 1).min(MAX_BACKOFF);
        self.fill_window(&mut host.nic, flow, sender, cx);
        self.restart_timer(flow, sender, cx);
    }
}
