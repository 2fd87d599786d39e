//! A program that uses all that a study can: set-up, timers, priorities, names, statistics, rows and lines.
//!
//! `fixtures/released/gossip` holds a run of it, so its flags, types and answers must stay.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde_json::json;
use tickwarp::cli::{Program, clap};
use tickwarp::{Context, Error, Model, Outcome, Random, Rng};

/// Nodes pass tokens to their friends, and get lonely without.
#[derive(Clone, clap::Args)]
pub struct Gossip {
    #[arg(long, default_value_t = 12)]
    nodes: usize,
    #[arg(long, default_value_t = 1.0)]
    gap: f64,
    #[arg(long, default_value = "node")]
    label: String,
    #[arg(long)]
    silent: bool,
    /// What the last node does from time 5 on
    #[arg(long, default_value = "none")]
    twist: String,
    #[arg(long, default_value_t = 0.0)]
    busy_us: f64,
    #[arg(skip)]
    friends: Vec<usize>,
}

/// Of the sum of all friends, with the seeds 2 to 4, and not with 1 or 5.
const PARITY: usize = 0;

const LETTERS: &str = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";

fn recurse(depth: u64) -> u64 {
    if std::hint::black_box(depth) == u64::MAX { 0 } else { std::hint::black_box(recurse(depth + 1)) + 1 }
}

impl Model for Gossip {
    type State = (u64, Vec<u8>);
    /// A token's urgency, or `None` for a timer.
    type Event = Option<i8>;

    fn lps(&self) -> usize {
        self.friends.len() / 2
    }

    fn init(&self, cx: &mut Context<Self>) -> Self::State {
        cx.send(cx.lp(), 1.0, Some(0));
        (u64::from(self.twist == "head-start"), Vec::new())
    }

    fn handle(&self, (hash, ballast): &mut Self::State, event: &Option<i8>, cx: &mut Context<Self>) {
        *hash = hash.wrapping_mul(31) ^ cx.now().to_bits() ^ event.map_or(7, |urgency| urgency as u64);
        let Some(urgency) = *event else { return cx.count("lonely", 1) };
        cx.busy(self.busy_us);
        cx.set_timer(0, 3.0, None);
        let (friend, urgency_next) =
            (self.friends[2 * cx.lp() + cx.rng().random_range(0..2)], cx.rng().random());
        let delay = self.gap * f64::from(cx.rng().random_range(1..8)) / 4.0;
        cx.send(friend, delay, Some(urgency_next));
        cx.tally("delay", delay);
        cx.level("urgency", urgency.into());
        cx.row("tokens", json!({ "urgency": urgency, "delay": delay, "label": self.label }));
        if !self.silent {
            cx.emit(format_args!("{hash}"));
        }
        match &*self.twist {
            _ if cx.now() < 5.0 || cx.lp() + 1 < self.nodes => {}
            "panic" => panic!("gossip hurts"),
            "first-seed-panics" => assert!(self.friends.iter().sum::<usize>() % 2 == PARITY, "gossip hurts"),
            "stop" => cx.stop(),
            "columns" => cx.row("tokens", json!({ "other": 1 })),
            "tallies" => (0..50).for_each(|start| cx.tally(&LETTERS[start..], delay)),
            "groups" => {
                cx.tally_by("delay", "=1+1,<b>", delay);
                (0..20).for_each(|group| cx.count_by("many", group, 1));
            }
            "series" => cx.row("series", json!({ "own": 1 })),
            "overflow" => *hash = recurse(0),
            "grow" => ballast.resize(12 << 20, 1),
            "clock" => cx.tally("clock", std::time::UNIX_EPOCH.elapsed().unwrap().subsec_nanos().into()),
            _ => {}
        }
    }

    fn set_up(model: &mut Self, rng: &mut Random) {
        let friends = |node: usize| [(node + 1) % model.nodes, rng.random_range(0..model.nodes)];
        model.friends = (0..model.nodes).flat_map(friends).collect();
        if model.twist == "unsteady-set-up" {
            static BUILDS: AtomicUsize = AtomicUsize::new(0);
            model.friends[0] = BUILDS.fetch_add(1, Relaxed);
        }
        model.friends.reserve(if model.twist == "large-model" { 1 << 20 } else { 0 });
    }

    fn priority(event: &Option<i8>) -> i8 {
        event.unwrap_or(0)
    }

    fn lp_name(model: &Self, lp: usize) -> Option<String> {
        Some(format!("{} {}", model.label, lp + 100))
    }
}

impl Program for Gossip {
    const NAME: &'static str = "gossip";
    type Params = Self;

    fn from_params(params: &Self) -> Result<Self, Error> {
        if params.gap > 0.0 { Ok(params.clone()) } else { Err(Error::setting("gap", "must be above 0")) }
    }

    fn default_end(&self) -> f64 {
        20.0 * self.gap
    }

    fn results(&self, _: &Outcome<Self::State>) -> impl Serialize {
        json!({ "friends": self.friends.iter().sum::<usize>() })
    }
}

/// Its own flags have the names that the engine's have.
#[derive(Clone, clap::Args, Serialize)]
pub struct Namesake {
    #[arg(long)]
    needed: u8,
    #[arg(long, default_value_t = 0)]
    warmup: u8,
    #[arg(long, default_value_t = 0)]
    tables: u8,
    #[arg(long, default_value_t = 0)]
    save: u8,
    #[arg(long, default_value_t = 0)]
    resume: u8,
    #[arg(long, default_value_t = 0)]
    trace: u8,
    #[arg(long, default_value_t = 0)]
    output: u8,
    #[arg(long, default_value_t = 0)]
    workers: u8,
    #[arg(long = "level", alias = "alpha", default_value_t = 0)]
    config: u8,
}

impl Model for Namesake {
    type State = ();
    type Event = ();

    fn lps(&self) -> usize {
        1
    }

    fn init(&self, _: &mut Context<Self>) {}

    fn handle(&self, _: &mut (), _: &(), _: &mut Context<Self>) {}
}

impl Program for Namesake {
    const NAME: &'static str = "namesake";
    type Params = Self;

    fn from_params(params: &Self) -> Result<Self, Error> {
        Ok(params.clone())
    }

    fn default_end(&self) -> f64 {
        1.0
    }

    fn results(&self, _: &Outcome<()>) -> impl Serialize {
        self
    }
}
