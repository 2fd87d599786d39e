//! A disease among people who move between the locations of a small-world graph. Time is in days.

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use super::common::{below, exponential, fold, ratio, scatter, two_second_end, unit};
use super::limits;

/// Each location has a road to this many on each side of it in a ring, before rewiring.
const REACH: usize = 4;
const MOVES_PER_DAY: f64 = 1.0;
const TRAVEL_DAYS: std::ops::Range<f64> = 0.01..0.03;
const LATENT_DAYS: f64 = 3.0;
const INFECTIOUS_DAYS: f64 = 5.0;

/// A disease spread by people who travel on a small-world graph; time in days
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of locations, one LP each
    #[arg(long, value_name = "N", default_value_t = 4096)]
    locations: usize,
    /// People who start at each location
    #[arg(long, value_name = "N", default_value_t = 16)]
    people: usize,
    /// Probability that a road leads anywhere, rather than to a neighbour in the ring
    #[arg(long, value_name = "P", default_value_t = 0.05)]
    rewire: f64,
    /// Contacts close enough to infect that each person makes in a day
    #[arg(long, value_name = "RATE", default_value_t = 0.5)]
    contacts: f64,
    /// Probability that a person is infectious at the start
    #[arg(long, value_name = "P", default_value_t = 0.002)]
    infected: f64,
    /// Make each person settle after this many moves
    #[arg(long, value_name = "N")]
    moves: Option<u32>,
    /// Number the LPs at random, which hides the graph's locality from block partitioning
    #[arg(long)]
    shuffle: bool,
    /// Seeds the rewiring and the shuffle, which --seed leaves alone
    #[arg(long, value_name = "SEED", default_value_t = 0)]
    graph_seed: u64,
}

/// The epidemic model.
#[derive(Debug)]
pub struct Epidemic {
    params: Params,
    /// The LP at each place in the ring, and each LP's place.
    lp_at: Vec<u32>,
    place_of: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Person {
    id: u32,
    moves: u32,
    /// Drawn on infection, so that the stages need no events.
    illness: Option<Illness>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Illness {
    onset: f64,
    recovery: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Susceptible,
    Exposed,
    Infectious,
    Recovered,
}

impl Person {
    fn stage(&self, now: f64) -> Stage {
        match self.illness {
            None => Stage::Susceptible,
            Some(illness) if now < illness.onset => Stage::Exposed,
            Some(illness) if now < illness.recovery => Stage::Infectious,
            Some(_) => Stage::Recovered,
        }
    }

    fn infect(&mut self, onset: f64, cx: &mut Context<Epidemic>) {
        self.illness = Some(Illness { onset, recovery: onset + exponential(cx.rng(), INFECTIOUS_DAYS) });
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    Arrive(Person),
    /// The person with this id makes a contact or leaves.
    Act(u32),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Location {
    history: u64,
    people: Vec<Person>,
    infections: u64,
    departures: u64,
    arrivals: u64,
}

impl Epidemic {
    fn actions_per_day(&self) -> f64 {
        MOVES_PER_DAY + self.params.contacts
    }

    fn schedule_action(&self, id: u32, cx: &mut Context<Self>) {
        let delay = exponential(cx.rng(), 1.0 / self.actions_per_day());
        cx.send(cx.lp(), delay, Event::Act(id));
    }

    /// Where one of the roads from `lp` leads. Hashing the road's number stands in for a stored graph.
    fn road(&self, lp: usize, road: usize) -> usize {
        let (count, from) = (self.params.locations, self.place_of[lp] as usize);
        let bits = scatter(self.params.graph_seed, (from * 2 * REACH + road) as u64);
        let to = if unit(bits) < self.params.rewire {
            below(scatter(bits, 0), count)
        } else {
            let step = (road / 2 + 1) % count;
            (from + if road.is_multiple_of(2) { step } else { count - step }) % count
        };
        self.lp_at[to] as usize
    }

    fn act(&self, here: &mut Location, id: u32, cx: &mut Context<Self>) {
        let index = here.people.iter().position(|person| person.id == id).expect("only those present act");
        let person = here.people[index];
        if cx.rng().random::<f64>() * self.actions_per_day() >= MOVES_PER_DAY {
            if person.stage(cx.now()) == Stage::Infectious {
                expose_someone(here, cx);
            }
        } else if self.params.moves != Some(person.moves) {
            here.people.swap_remove(index);
            here.departures += 1;
            let to = self.road(cx.lp(), cx.rng().random_range(0..2 * REACH));
            let delay = cx.rng().random_range(TRAVEL_DAYS);
            return cx.send(
                to,
                delay,
                Event::Arrive(Person { moves: person.moves.wrapping_add(1), ..person }),
            );
        }
        self.schedule_action(id, cx);
    }
}

fn expose_someone(here: &mut Location, cx: &mut Context<Epidemic>) {
    let index = cx.rng().random_range(0..here.people.len());
    if here.people[index].illness.is_none() {
        let onset = cx.now() + exponential(cx.rng(), LATENT_DAYS);
        here.people[index].infect(onset, cx);
        here.infections += 1;
    }
}

impl Model for Epidemic {
    type State = Location;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for a `Vec` in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.locations
    }

    fn init(&self, cx: &mut Context<Self>) -> Location {
        let mut here = Location::default();
        for index in 0..self.params.people {
            let mut person =
                Person { id: (cx.lp() * self.params.people + index) as u32, moves: 0, illness: None };
            if cx.rng().random_bool(self.params.infected) {
                person.infect(0.0, cx);
                here.infections += 1;
            }
            here.people.push(person);
            self.schedule_action(person.id, cx);
        }
        here
    }

    fn handle(&self, here: &mut Location, event: &Event, cx: &mut Context<Self>) {
        let (Event::Arrive(Person { id, .. }) | Event::Act(id)) = *event;
        here.history = fold(fold(here.history, cx.now().to_bits()), id.into());
        if let Event::Arrive(person) = *event {
            here.arrivals += 1;
            here.people.push(person);
            self.schedule_action(id, cx);
        } else {
            self.act(here, id, cx);
        }
    }

    /// An arc of the ring, however its LPs are numbered.
    fn part(&self, lp: usize, parts: usize) -> usize {
        self.place_of[lp] as usize * parts / self.params.locations
    }
}

#[derive(Serialize)]
struct Results {
    susceptible: u64,
    exposed: u64,
    infectious: u64,
    recovered: u64,
    travelling: u64,
    moves: u64,
    infections: u64,
    attack_rate: f64,
}

impl Program for Epidemic {
    const NAME: &'static str = "epidemic";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("locations", params.locations, 1..=1 << 24)?;
        limits::within("people", params.people, 0..=1 << 16)?;
        limits::in_all("people", params.people, params.locations)?;
        limits::probability("rewire", params.rewire)?;
        limits::within("contacts", params.contacts, 0.0..=1e3)?;
        limits::probability("infected", params.infected)?;
        let mut lp_at: Vec<u32> = (0..params.locations as u32).collect();
        if params.shuffle {
            for place in 1..lp_at.len() {
                lp_at.swap(place, below(scatter(!params.graph_seed, place as u64), place + 1));
            }
        }
        let mut place_of = vec![0; lp_at.len()];
        (0..).zip(&lp_at).for_each(|(place, &lp)| place_of[lp as usize] = place);
        Ok(Self { params: params.clone(), lp_at, place_of })
    }

    /// An outbreak is over within a year.
    fn default_end(&self) -> f64 {
        let Params { locations, people, .. } = self.params;
        let events = (locations * people) as f64 * (self.actions_per_day() + MOVES_PER_DAY);
        two_second_end(events * (0.15 + 0.0005 * people as f64)).min(365.0)
    }

    fn reduce(model: &Self, all: &States<Location>) -> impl Serialize {
        let count = |stage: Stage| {
            all.total(|here| {
                here.people.iter().filter(|person| person.stage(all.time()) == stage).count() as u64
            })
        };
        let (moves, infections) = (all.total(|here| here.departures), all.total(|here| here.infections));
        Results {
            susceptible: count(Stage::Susceptible),
            exposed: count(Stage::Exposed),
            infectious: count(Stage::Infectious),
            recovered: count(Stage::Recovered),
            travelling: moves - all.total(|here| here.arrivals),
            moves,
            infections,
            attack_rate: ratio(infections as f64, (model.params.locations * model.params.people) as f64),
        }
    }
}
