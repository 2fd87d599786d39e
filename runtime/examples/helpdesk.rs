//! Towns call help desks, and callers who wait too long hang up.

use std::collections::VecDeque;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use tickwarp::cli::{Program, clap};
use tickwarp::distributions::Exp1;
use tickwarp::{Context, Error, Model, Random, Rng};

/// Help desks with one agent each. Time is in minutes.
#[derive(Clone, clap::Args)]
struct Helpdesk {
    /// The number of desks, and of towns
    #[arg(long, default_value_t = 64)]
    desks: usize,
    /// Calls a minute from each town; answering one takes a minute on average
    #[arg(long, default_value_t = 1.0)]
    rate: f64,
    /// Mean minutes that a caller waits before hanging up
    #[arg(long, default_value_t = 1.0)]
    patience: f64,
    /// When the lines open
    #[arg(long, default_value_t = 7.3)]
    opening: f64,
    /// The desk of each town.
    #[arg(skip)]
    desk_of: Vec<usize>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Place {
    Town,
    Desk(Desk),
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Desk {
    is_busy: bool,
    tickets: u64,
    /// Each waiting caller's ticket, and when the call came.
    queue: VecDeque<(u64, f64)>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Event {
    Dial,
    Call,
    Done,
    HangUp { ticket: u64 },
}

#[derive(Serialize)]
struct Answered {
    ticket: u64,
    waited: f64,
}

type Cx = Context<Helpdesk>;

fn exponential(mean: f64, cx: &mut Cx) -> f64 {
    mean * cx.rng().sample::<f64, _>(Exp1)
}

impl Helpdesk {
    fn at_town(&self, cx: &mut Cx) {
        cx.send(self.desk_of[cx.lp()], 0.5, Event::Call);
        let gap = exponential(1.0 / self.rate, cx);
        cx.send(cx.lp(), gap, Event::Dial);
    }

    fn at_desk(&self, desk: &mut Desk, event: &Event, cx: &mut Cx) {
        match *event {
            Event::Call => {
                let (ticket, patience) = (desk.tickets, exponential(self.patience, cx));
                desk.tickets += 1;
                desk.queue.push_back((ticket, cx.now()));
                cx.set_timer(ticket, patience, Event::HangUp { ticket });
            }
            Event::HangUp { ticket } => {
                desk.queue.retain(|&(other, _)| other != ticket);
                cx.count("hang-ups", 1);
            }
            Event::Done => desk.is_busy = false,
            Event::Dial => unreachable!("a town's event at a desk"),
        }
        if !desk.is_busy
            && let Some((ticket, called)) = desk.queue.pop_front()
        {
            desk.is_busy = true;
            cx.cancel_timer(ticket);
            cx.tally("wait", cx.now() - called);
            cx.row("answered", Answered { ticket, waited: cx.now() - called });
            let talk = exponential(1.0, cx);
            cx.send(cx.lp(), talk, Event::Done);
        }
        cx.level("queue", desk.queue.len() as f64);
    }
}

impl Model for Helpdesk {
    type State = Place;
    type Event = Event;

    /// The towns come first.
    fn lps(&self) -> usize {
        2 * self.desks
    }

    fn init(&self, cx: &mut Cx) -> Place {
        if cx.lp() >= self.desks {
            return Place::Desk(Desk::default());
        }
        cx.send_at(cx.lp(), self.opening, Event::Dial);
        Place::Town
    }

    fn handle(&self, place: &mut Place, event: &Event, cx: &mut Cx) {
        match place {
            Place::Town => self.at_town(cx),
            Place::Desk(desk) => self.at_desk(desk, event, cx),
        }
    }

    fn set_up(model: &mut Self, rng: &mut Random) {
        for town in 0..model.desks {
            model.desk_of.push(model.desks + town);
            model.desk_of.swap(town, rng.random_range(0..=town));
        }
    }

    fn priority(event: &Event) -> i8 {
        // An agent who is done just as a caller loses patience still takes the call.
        i8::from(matches!(event, Event::Done))
    }

    fn lp_name(model: &Self, lp: usize) -> Option<String> {
        Some(if lp < model.desks { format!("town {lp}") } else { format!("desk {}", lp - model.desks) })
    }
}

impl Program for Helpdesk {
    const NAME: &'static str = "helpdesk";
    type Params = Self;

    fn from_params(params: &Self) -> Result<Self, Error> {
        let rules = [("rate", params.rate), ("patience", params.patience), ("opening", params.opening)];
        match rules.into_iter().find(|(_, value)| !value.is_normal() || *value < 0.0) {
            Some((flag, _)) => Err(Error::setting(flag, "must be above 0")),
            None => Ok(params.clone()),
        }
    }

    fn default_end(&self) -> f64 {
        10_000.0
    }
}

fn main() -> ExitCode {
    tickwarp::cli::main::<Helpdesk>()
}

/// Where callers are as patient as a call is long, each leaves at one rate whether answered or not.
/// So the number at a desk is Poisson, and at a rate of 1 the mean queue is 1/e.
#[test]
fn each_desk_is_an_erlang_a_queue() {
    let model = Helpdesk { desks: 64, rate: 1.0, patience: 1.0, opening: 7.3, desk_of: Vec::new() };
    let found = tickwarp::Simulation::new(model).until(5100.0).warmup(100.0).run().unwrap().statistics;
    let hang_ups_a_minute = found.count("hang-ups") as f64 / (64.0 * 5000.0);
    for figure in [found.level("queue").unwrap().average, hang_ups_a_minute] {
        assert!((figure * std::f64::consts::E - 1.0).abs() < 0.02, "{figure}");
    }
}
