//! A packet-level k-ary fat tree with drop-tail queues, ECMP and TCP. Time is in whole nanoseconds.

mod flows;
mod link;
mod tcp;
mod topology;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Rng, States};

use self::flows::Flow;
use self::link::{Packet, Port};
use self::tcp::Host;
use self::topology::Topology;
use super::common::exponential;
use super::limits;

/// Cumulative probabilities and bytes: mostly mice, with most bytes in elephants.
const FLOW_SIZES: [(f64, u64); 6] =
    [(0.5, 3_000), (0.7, 15_000), (0.85, 60_000), (0.95, 250_000), (0.99, 1_000_000), (1.0, 4_000_000)];
/// The latest time and the longest delay that can be set. An `f64` counts nanoseconds exactly well past each.
const MAX_NS: u64 = 1_000_000_000_000_000;
const MAX_DELAY_NS: u64 = 1_000_000_000_000;

/// A fat-tree data-centre network that carries TCP flows, packet by packet; time in nanoseconds
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Ports on each switch, an even number; there are k³/4 hosts and 5k²/4 switches, one LP each
    #[arg(long, value_name = "N", default_value_t = 8)]
    k: usize,
    /// Link speed in Gbit/s
    #[arg(long, value_name = "N", default_value_t = 10)]
    gbps: u64,
    /// Propagation delay of a link
    #[arg(long, value_name = "NS", default_value_t = 1000)]
    link_ns: u64,
    /// Packets that can wait at a switch port
    #[arg(long, value_name = "N", default_value_t = 100)]
    buffer: usize,
    /// Offered load, as a share of each host's link
    #[arg(long, value_name = "LOAD", default_value_t = 0.5)]
    load: f64,
    /// The least retransmission timeout
    #[arg(long, value_name = "NS", default_value_t = 1_000_000)]
    min_rto_ns: u64,
    /// Replay flows from a CSV file (start_ns,src,dst,bytes) in place of Poisson arrivals
    #[arg(long, value_name = "FILE")]
    flows: Option<PathBuf>,
}

/// The data-centre network model.
#[derive(Debug)]
pub struct FatTree {
    params: Params,
    topology: Topology,
    /// For each host, its flows from the file.
    replay: Option<Vec<Vec<Flow>>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A Poisson arrival.
    NextFlow,
    /// A flow from the file.
    StartFlow { dst: u32, bytes: u64 },
    /// The last bit of a packet comes off a link.
    Arrive(Packet),
    /// A port is free again.
    Sent { port: usize },
    /// A retransmission timer fires.
    Timeout { flow: u32 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Switch {
    ports: Vec<Port>,
    forwarded: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Node {
    Host(Host),
    Switch(Switch),
}

type Cx = Context<FatTree>;

fn now(cx: &Cx) -> u64 {
    cx.now() as u64
}

fn after(cx: &mut Cx, to: usize, ns: u64, event: Event) {
    cx.send(to, ns as f64, event);
}

fn mean_flow_bytes() -> f64 {
    let add = |(below, sum), &(share, bytes): &(f64, u64)| (share, sum + (share - below) * bytes as f64);
    FLOW_SIZES.iter().fold((0.0, 0.0), add).1
}

impl FatTree {
    fn schedule_flow(&self, cx: &mut Cx) {
        let mean_gap = mean_flow_bytes() * 8.0 / (self.params.load * self.params.gbps as f64);
        let gap = exponential(cx.rng(), mean_gap);
        after(cx, cx.lp(), gap.round() as u64, Event::NextFlow);
    }

    fn at_host(&self, host: &mut Host, event: &Event, cx: &mut Cx) {
        match *event {
            Event::NextFlow => {
                self.schedule_flow(cx);
                let hosts = self.topology.hosts();
                let dst = (cx.lp() + cx.rng().random_range(1..hosts)) % hosts;
                let draw: f64 = cx.rng().random();
                let size = FLOW_SIZES.iter().find(|&&(share, _)| draw < share).expect("the last share is 1");
                self.start_flow(host, dst as u32, size.1, cx);
            }
            Event::StartFlow { dst, bytes } => self.start_flow(host, dst, bytes, cx),
            Event::Arrive(ref packet) if packet.is_ack => self.on_ack(host, packet, cx),
            Event::Arrive(ref packet) => self.on_data(host, packet, cx),
            Event::Sent { .. } => self.transmit(&mut host.nic, 0, cx),
            Event::Timeout { flow } => self.on_timeout(host, flow, cx),
        }
    }

    fn at_switch(&self, switch: &mut Switch, event: &Event, cx: &mut Cx) {
        match *event {
            Event::Arrive(packet) => {
                let index = self.topology.route(cx.lp(), packet.src, packet.dst, packet.flow);
                if switch.ports[index].backlog() >= self.params.buffer {
                    cx.count("drops", 1);
                } else {
                    switch.forwarded += 1;
                    self.enqueue(&mut switch.ports[index], index, packet, cx);
                }
            }
            Event::Sent { port } => self.transmit(&mut switch.ports[port], port, cx),
            _ => unreachable!("a host's event at a switch"),
        }
    }
}

impl Model for FatTree {
    type State = Node;
    type Event = Event;

    fn lps(&self) -> usize {
        self.topology.lps()
    }

    fn init(&self, cx: &mut Cx) -> Node {
        let lp = cx.lp();
        let port = |index| Port::new(self.topology.peer(lp, index));
        ["drops", "retransmits", "timeouts"].into_iter().for_each(|name| cx.count(name, 0));
        if lp >= self.topology.hosts() {
            let ports = (0..self.params.k).map(port).collect();
            return Node::Switch(Switch { ports, forwarded: 0 });
        }
        match &self.replay {
            Some(flows) => {
                for &Flow { start_ns, dst, bytes } in &flows[lp] {
                    cx.send_at(lp, start_ns as f64, Event::StartFlow { dst, bytes });
                }
            }
            None => self.schedule_flow(cx),
        }
        Node::Host(Host::new(port(0)))
    }

    fn handle(&self, node: &mut Node, event: &Event, cx: &mut Cx) {
        match node {
            Node::Host(host) => self.at_host(host, event, cx),
            Node::Switch(switch) => self.at_switch(switch, event, cx),
        }
    }

    fn lp_name(model: &Self, lp: usize) -> Option<String> {
        Some(model.topology.name(lp))
    }
}

#[derive(Default, Serialize)]
struct Results {
    unfinished: u64,
    forwarded: u64,
}

impl Program for FatTree {
    const NAME: &'static str = "fattree";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("k", params.k, 2..=256)?;
        if !params.k.is_multiple_of(2) {
            return Err(Error::setting("k", format!("must be even, not {}", params.k)));
        }
        // Together these keep the gap between flows from rounding to 0, which would stop the clock.
        limits::within("gbps", params.gbps, 1..=10_000)?;
        limits::within("load", params.load, 1e-6..=10.0)?;
        limits::within("link-ns", params.link_ns, 0..=MAX_DELAY_NS)?;
        limits::within("buffer", params.buffer, 1..=limits::MAX_COUNT)?;
        limits::within("min-rto-ns", params.min_rto_ns, 1000..=MAX_DELAY_NS)?;
        let topology = Topology::new(params.k);
        let replay = params.flows.as_ref().map(|path| flows::read(path, topology.hosts()));
        let replay = replay.transpose().map_err(|cause| Error::setting("flows", cause))?;
        Ok(Self { params: params.clone(), topology, replay })
    }

    fn default_end(&self) -> f64 {
        20e6
    }

    fn reduce(_: &Self, states: &States<Node>) -> impl Serialize {
        Results {
            forwarded: states
                .total(|node| if let Node::Switch(switch) = node { switch.forwarded } else { 0 }),
            unfinished: states
                .total(|node| if let Node::Host(host) = node { host.unfinished() as u64 } else { 0 }),
        }
    }
}
