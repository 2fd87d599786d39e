//! A sharded key-value store. Time is in microseconds.
//!
//! Each node holds a large table and an event touches one or two records, so saving a state costs
//! far more than handling an event.

mod histogram;
mod table;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Random, Rng, States};

use self::histogram::Histogram;
use self::table::Table;
use super::common::exponential;
use super::limits;

/// The mean of the exponential time that a message takes on top of `--wire`.
const JITTER_US: f64 = 20.0;

/// A sharded key-value store with large tables and skewed keys; time in microseconds
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of nodes, one LP each
    #[arg(long, value_name = "N", default_value_t = 64)]
    nodes: usize,
    /// Records on each node
    #[arg(long, value_name = "N", default_value_t = 50_000)]
    keys: usize,
    /// Mean time between client requests at a node
    #[arg(long, value_name = "US", default_value_t = 10.0)]
    gap: f64,
    /// Mean service time of one record
    #[arg(long, value_name = "US", default_value_t = 4.0)]
    service: f64,
    /// The share of requests for another node's keys; 0.125 makes a fifth of all events remote
    #[arg(long, value_name = "P", default_value_t = 0.125)]
    remote: f64,
    /// The least delay of the network
    #[arg(long, value_name = "US", default_value_t = 50.0)]
    wire: f64,
    /// Requests made before this time are left out of the results
    #[arg(long, value_name = "US", default_value_t = 1000.0)]
    warmup: f64,
    /// Keep the records in a VersionedMap, which is cheap to save, rather than in a HashMap
    #[arg(long)]
    versioned: bool,
}

/// The key-value store model.
#[derive(Debug)]
pub struct KvStore {
    params: Params,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Operation {
    Get(u64),
    /// Fills the record's value with this byte.
    Put(u64, u8),
    /// Moves one unit of money from the first record to the second, on the same node.
    Transfer(u64, u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A client of this node makes a request.
    Client,
    /// Another node passes one on.
    Request { operation: Operation, from: usize, issued: f64 },
    /// The answer comes back.
    Reply { issued: f64 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    table: Table,
    /// When the node's CPU will have served all that it has accepted.
    busy_until: f64,
    latency: Histogram,
}

impl KvStore {
    /// Cubing favours the low keys: half of all accesses go to the first eighth.
    fn draw_key(&self, rng: &mut Random) -> u64 {
        (rng.random::<f64>().powi(3) * self.params.keys as f64) as u64
    }

    fn draw_operation(&self, cx: &mut Context<Self>) -> Operation {
        match cx.rng().random_range(0..10) {
            0..6 => Operation::Get(self.draw_key(cx.rng())),
            6..8 => Operation::Put(self.draw_key(cx.rng()), cx.rng().random()),
            _ => Operation::Transfer(self.draw_key(cx.rng()), self.draw_key(cx.rng())),
        }
    }

    fn schedule_client(&self, cx: &mut Context<Self>) {
        let gap = exponential(cx.rng(), self.params.gap);
        cx.send(cx.lp(), gap, Event::Client);
    }

    fn network_delay(&self, cx: &mut Context<Self>) -> f64 {
        self.params.wire + exponential(cx.rng(), JITTER_US)
    }

    /// Applies `operation`, and returns how long from now the node's CPU takes to finish it.
    fn serve(&self, node: &mut Node, operation: Operation, cx: &mut Context<Self>) -> f64 {
        let now = cx.now();
        let records = match operation {
            Operation::Get(key) => {
                node.table.touch(key, now);
                1.0
            }
            Operation::Put(key, byte) => {
                let record = node.table.touch(key, now);
                (record.version, record.value) = (record.version + 1, [byte; 32]);
                1.0
            }
            Operation::Transfer(from, to) => {
                for (key, amount) in [(from, -1), (to, 1)] {
                    let record = node.table.touch(key, now);
                    (record.version, record.balance) = (record.version + 1, record.balance + amount);
                }
                2.0
            }
        };
        node.busy_until = node.busy_until.max(now) + records * exponential(cx.rng(), self.params.service);
        node.busy_until - now
    }

    fn finish(&self, node: &mut Node, issued: f64, done: f64) {
        if issued >= self.params.warmup {
            node.latency.record(done - issued);
        }
    }
}

impl Model for KvStore {
    type State = Node;
    type Event = Event;

    fn lps(&self) -> usize {
        self.params.nodes
    }

    fn init(&self, cx: &mut Context<Self>) -> Node {
        self.schedule_client(cx);
        Node {
            table: Table::new(self.params.keys as u64, self.params.versioned),
            busy_until: 0.0,
            latency: Histogram::default(),
        }
    }

    fn handle(&self, node: &mut Node, event: &Event, cx: &mut Context<Self>) {
        let now = cx.now();
        match *event {
            Event::Client => {
                self.schedule_client(cx);
                let operation = self.draw_operation(cx);
                if cx.rng().random_bool(self.params.remote) {
                    let (from, nodes) = (cx.lp(), self.params.nodes);
                    let owner = (from + cx.rng().random_range(1..nodes)) % nodes;
                    let delay = self.network_delay(cx);
                    cx.send(owner, delay, Event::Request { operation, from, issued: now });
                } else {
                    let wait = self.serve(node, operation, cx);
                    self.finish(node, now, now + wait);
                }
            }
            Event::Request { operation, from, issued } => {
                let wait = self.serve(node, operation, cx);
                let delay = self.network_delay(cx);
                cx.send(from, wait + delay, Event::Reply { issued });
            }
            Event::Reply { issued } => self.finish(node, issued, now),
        }
    }
}

#[derive(Serialize)]
struct Results {
    requests: u64,
    latency_p50_us: usize,
    latency_p99_us: usize,
    /// Transfers conserve money, so this stays 100.
    mean_balance: f64,
}

impl Program for KvStore {
    const NAME: &'static str = "kvstore";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        // Each node has a histogram of 4 KiB, however few its keys.
        limits::within("nodes", params.nodes, 2..=1 << 20)?;
        limits::within("keys", params.keys, 1..=limits::MAX_COUNT)?;
        limits::in_all("keys", params.keys, params.nodes)?;
        limits::within("gap", params.gap, 1e-3..=1e9)?;
        limits::within("service", params.service, 1e-6..=1e9)?;
        limits::probability("remote", params.remote)?;
        limits::within("wire", params.wire, 0.0..=1e9)?;
        limits::within("warmup", params.warmup, 0.0..=1e15)?;
        Ok(Self { params: params.clone() })
    }

    fn default_end(&self) -> f64 {
        5e5
    }

    fn reduce(model: &Self, nodes: &States<Node>) -> impl Serialize {
        let latency =
            nodes.fold(Histogram::default(), |node| node.latency.clone(), |all, own| all.merge(&own));
        let money = nodes.fold(0i64, |node| node.table.money(), |all, own| all + own);
        Results {
            requests: latency.count(),
            latency_p50_us: latency.quantile(0.5),
            latency_p99_us: latency.quantile(0.99),
            mean_balance: money as f64 / (model.params.nodes * model.params.keys) as f64,
        }
    }
}
