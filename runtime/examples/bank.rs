//! A bank whose branches queue customers for their tellers, and refer some to other branches.

use std::collections::VecDeque;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use tickwarp::cli::{Program, clap};
use tickwarp::distributions::Exp1;
use tickwarp::{Context, Error, Model, Rng};

/// Branches of a bank, each a queue for several tellers. Time is in minutes.
#[derive(Clone, clap::Args)]
struct Bank {
    /// The number of branches
    #[arg(long, default_value_t = 64)]
    branches: usize,
    /// Tellers in each branch
    #[arg(long, default_value_t = 3)]
    tellers: u32,
    /// Mean minutes between customers who walk in to a branch
    #[arg(long, default_value_t = 2.5)]
    gap: f64,
    /// Mean minutes at a teller
    #[arg(long, default_value_t = 4.0)]
    service: f64,
    /// The share of visits that end in a referral to a random branch
    #[arg(long, default_value_t = 0.2)]
    referrals: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Branch {
    busy_tellers: u32,
    /// When each waiting customer arrived.
    queue: VecDeque<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Event {
    WalkIn,
    Referral,
    Departure,
}

const TRAVEL_MINUTES: f64 = 15.0;

impl Model for Bank {
    type State = Branch;
    type Event = Event;

    fn lps(&self) -> usize {
        self.branches
    }

    fn init(&self, cx: &mut Context<Self>) -> Branch {
        schedule(Event::WalkIn, self.gap, cx);
        Branch::default()
    }

    fn handle(&self, branch: &mut Branch, event: &Event, cx: &mut Context<Self>) {
        match event {
            Event::WalkIn => {
                schedule(Event::WalkIn, self.gap, cx);
                branch.queue.push_back(cx.now());
            }
            Event::Referral => branch.queue.push_back(cx.now()),
            Event::Departure => {
                branch.busy_tellers -= 1;
                if cx.rng().random_bool(self.referrals) {
                    let other = cx.rng().random_range(0..self.branches);
                    cx.send(other, TRAVEL_MINUTES, Event::Referral);
                }
            }
        }
        if branch.busy_tellers < self.tellers
            && let Some(arrived) = branch.queue.pop_front()
        {
            branch.busy_tellers += 1;
            cx.tally("wait", cx.now() - arrived);
            schedule(Event::Departure, self.service, cx);
        }
        cx.level("queue", branch.queue.len() as f64);
    }
}

/// Sends `event` to this branch, after an exponential delay.
fn schedule(event: Event, mean_delay: f64, cx: &mut Context<Bank>) {
    let delay = mean_delay * cx.rng().sample::<f64, _>(Exp1);
    cx.send(cx.lp(), delay, event);
}

impl Program for Bank {
    const NAME: &'static str = "bank";
    type Params = Self;

    fn from_params(bank: &Self) -> Result<Self, Error> {
        let rules = [
            (bank.branches > 0, "branches", "must be 1 or more"),
            (bank.tellers > 0, "tellers", "must be 1 or more"),
            (bank.gap > 0.0, "gap", "must be above 0"),
            (bank.service > 0.0, "service", "must be above 0"),
            ((0.0..1.0).contains(&bank.referrals), "referrals", "must be at least 0 and below 1"),
        ];
        match rules.into_iter().find(|(holds, ..)| !holds) {
            Some((_, flag, rule)) => Err(Error::setting(flag, rule)),
            None => Ok(bank.clone()),
        }
    }

    fn default_end(&self) -> f64 {
        10_000.0
    }
}

fn main() -> ExitCode {
    tickwarp::cli::main::<Bank>()
}

#[test]
fn each_branch_is_an_m_m_3_queue() {
    let bank = Bank { branches: 64, tellers: 3, gap: 2.5, service: 4.0, referrals: 0.2 };
    let found = tickwarp::Simulation::new(bank).until(50_000.0).warmup(500.0).run().unwrap().statistics;
    let (wait, queue) = (found.tally("wait").unwrap(), found.level("queue").unwrap());
    let quantile = |share: f64| (wait.quantile(share), 4.0 * (4.0 / 9.0 / (1.0 - share)).ln());
    let pairs = [(wait.mean(), 16.0 / 9.0), (queue.average, 8.0 / 9.0), quantile(0.9), quantile(0.99)];
    assert!(pairs.iter().all(|(found, theory)| (found / theory - 1.0).abs() < 0.03), "{pairs:?}");
}
