//! A partitioned in-memory key-value store that runs batches of transactions. Time is in seconds.
//!
//! A transaction runs optimistically on its home node. If it also has a remote leg, it then locks
//! what it touched, and the other node's verdict on that leg decides both.

mod executor;
mod partition;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use self::executor::{Finished, Leg};
use self::partition::Partition;
use super::common::{exponential, fold, other_lp, ratio, sum, two_second_end};
use super::limits;

/// A transaction that has aborted this often is given up, so no load makes retries pile up.
const MAX_ABORTS: u32 = 16;
/// A message takes this long, plus an exponential delay with the same mean.
const NETWORK_SECONDS: f64 = 50e-6;
/// The mean pause before transactions that met a lock try again.
const BACKOFF_SECONDS: f64 = 2e-3;

/// A distributed key-value store that runs batches of transactions; time in seconds
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of nodes, one LP each
    #[arg(long, value_name = "N", default_value_t = 64)]
    nodes: usize,
    /// Transactions in each batch
    #[arg(long, value_name = "N", default_value_t = 10)]
    batch: usize,
    /// When a batch allocates its transactions' metadata; the results are the same
    #[arg(long, value_enum, default_value_t = Allocation::Spread)]
    allocation: Allocation,
    /// Keys on each node
    #[arg(long, value_name = "N", default_value_t = 4096)]
    keys: usize,
    /// Mean number of accesses that a transaction makes on a node
    #[arg(long, value_name = "N", default_value_t = 100)]
    accesses: usize,
    /// Probability that an access writes
    #[arg(long, value_name = "P", default_value_t = 0.02)]
    writes: f64,
    /// Probability that a transaction also accesses another node
    #[arg(long, value_name = "P", default_value_t = 0.3)]
    remote: f64,
    /// Batches that reach each node in a second
    #[arg(long, value_name = "RATE", default_value_t = 20.0)]
    rate: f64,
    /// Stop each node's arrivals after this many batches
    #[arg(long, value_name = "N")]
    batches: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Allocation {
    /// Each record when its access runs
    Spread,
    /// All records before the first access
    Clustered,
}

/// The data store model.
#[derive(Debug)]
pub struct Datastore {
    params: Params,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Transaction {
    /// Names the transaction and determines its accesses, so a retry repeats them.
    id: u64,
    arrived: f64,
    aborts: u32,
    is_distributed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    Batch,
    Retry { partner: usize, transactions: Vec<Transaction> },
    Request { home: usize, transactions: Vec<Transaction> },
    Reply { partner: usize, committed: Vec<Transaction>, refused: Vec<Transaction> },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Node {
    history: u64,
    partition: Partition,
    /// When the node's CPU will have finished the work that it has been given.
    busy_until: f64,
    batches: u64,
    committed: u64,
    given_up: u64,
    aborts: u64,
    remote_requests: u64,
    latency_sum: f64,
}

impl Node {
    fn count_commit(&mut self, transaction: &Transaction, time: f64) {
        self.committed += 1;
        self.latency_sum += time - transaction.arrived;
    }

    /// The delay to the arrival of a message that leaves once the CPU is free.
    fn message_delay(&self, cx: &mut Context<Datastore>) -> f64 {
        self.busy_until - cx.now() + NETWORK_SECONDS + exponential(cx.rng(), NETWORK_SECONDS)
    }
}

impl Datastore {
    fn schedule_batch(&self, node: &Node, cx: &mut Context<Self>) {
        if self.params.batches.is_none_or(|limit| node.batches < limit) {
            let delay = exponential(cx.rng(), 1.0 / self.params.rate);
            cx.send(cx.lp(), delay, Event::Batch);
        }
    }

    fn start_batch(&self, node: &mut Node, cx: &mut Context<Self>) {
        let (home, arrived) = (cx.lp(), cx.now());
        let rng = cx.rng();
        let partner = other_lp(rng, home, self.params.nodes);
        let transactions: Vec<Transaction> = (0..self.params.batch)
            .map(|_| Transaction {
                id: rng.random(),
                arrived,
                aborts: 0,
                is_distributed: partner != home && rng.random_bool(self.params.remote),
            })
            .collect();
        node.batches += 1;
        self.run_at_home(node, partner, &transactions, cx);
        self.schedule_batch(node, cx);
    }

    fn run_at_home(&self, node: &mut Node, partner: usize, batch: &[Transaction], cx: &mut Context<Self>) {
        let Finished { passed, refused } = executor::run(&self.params, node, batch, Leg::Home, cx);
        let mut transactions = Vec::new();
        for (transaction, time) in passed {
            if transaction.is_distributed {
                transactions.push(transaction);
            } else {
                node.count_commit(&transaction, time);
            }
        }
        if !transactions.is_empty() {
            node.remote_requests += transactions.len() as u64;
            let delay = node.message_delay(cx);
            cx.send(partner, delay, Event::Request { home: cx.lp(), transactions });
        }
        retry(node, partner, &refused, cx);
    }

    fn run_remotely(&self, node: &mut Node, home: usize, batch: &[Transaction], cx: &mut Context<Self>) {
        let Finished { passed, refused } = executor::run(&self.params, node, batch, Leg::Remote, cx);
        let committed = passed.iter().map(|&(transaction, _)| transaction).collect();
        let delay = node.message_delay(cx);
        cx.send(home, delay, Event::Reply { partner: cx.lp(), committed, refused });
    }
}

fn retry(node: &mut Node, partner: usize, refused: &[Transaction], cx: &mut Context<Datastore>) {
    let transactions: Vec<Transaction> =
        refused.iter().copied().filter(|transaction| transaction.aborts < MAX_ABORTS).collect();
    node.given_up += (refused.len() - transactions.len()) as u64;
    if !transactions.is_empty() {
        let delay = (node.busy_until - cx.now()).max(0.0) + exponential(cx.rng(), BACKOFF_SECONDS);
        cx.send(cx.lp(), delay, Event::Retry { partner, transactions });
    }
}

impl Model for Datastore {
    type State = Node;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only `Vec`s and `Box`es that
    // stay in its variables, the state or the events that it sends.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.nodes
    }

    fn init(&self, cx: &mut Context<Self>) -> Node {
        let node = Node { partition: Partition::new(self.params.keys), ..Node::default() };
        self.schedule_batch(&node, cx);
        node
    }

    fn handle(&self, node: &mut Node, event: &Event, cx: &mut Context<Self>) {
        node.history = fold(node.history, cx.now().to_bits());
        match event {
            Event::Batch => self.start_batch(node, cx),
            Event::Retry { partner, transactions } => self.run_at_home(node, *partner, transactions, cx),
            Event::Request { home, transactions } => self.run_remotely(node, *home, transactions, cx),
            Event::Reply { partner, committed, refused } => {
                for transaction in committed {
                    executor::resolve(node, transaction, true, cx);
                    node.count_commit(transaction, cx.now());
                }
                for transaction in refused {
                    executor::resolve(node, transaction, false, cx);
                }
                retry(node, *partner, refused, cx);
            }
        }
    }
}

#[derive(Serialize)]
struct Results {
    submitted: u64,
    transactions: u64,
    given_up: u64,
    aborts: u64,
    remote_requests: u64,
    throughput: f64,
    mean_latency_ms: f64,
    abort_rate: f64,
}

impl Program for Datastore {
    const NAME: &'static str = "datastore";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("nodes", params.nodes, 1..=limits::MAX_COUNT)?;
        limits::within("batch", params.batch, 1..=1000)?;
        limits::within("keys", params.keys, 1..=1 << 24)?;
        limits::in_all("keys", params.keys, params.nodes)?;
        limits::within("accesses", params.accesses, 1..=1000)?;
        limits::probability("writes", params.writes)?;
        limits::probability("remote", params.remote)?;
        limits::within("rate", params.rate, 1e-3..=1e6)?;
        Ok(Self { params: params.clone() })
    }

    fn default_end(&self) -> f64 {
        let Params { nodes, batch, accesses, remote, rate, .. } = self.params;
        let batch_us = 1.0 + 0.14 * (batch * accesses) as f64 * (1.0 + remote) * (0.8 + 0.02 * batch as f64);
        two_second_end(nodes as f64 * rate * batch_us)
    }

    fn reduce(model: &Self, nodes: &States<Node>) -> impl Serialize {
        let transactions = nodes.total(|node| node.committed);
        let aborts = nodes.total(|node| node.aborts);
        let latency_sum = sum(nodes, |node| node.latency_sum);
        Results {
            submitted: nodes.total(|node| node.batches) * model.params.batch as u64,
            transactions,
            given_up: nodes.total(|node| node.given_up),
            aborts,
            remote_requests: nodes.total(|node| node.remote_requests),
            throughput: ratio(transactions as f64, nodes.time()),
            mean_latency_ms: ratio(1e3 * latency_sum, transactions as f64),
            abort_rate: ratio(aborts as f64, (aborts + transactions) as f64),
        }
    }
}
