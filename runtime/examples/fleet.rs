//! A ride-hailing fleet, driven by a trace of requests. Time is in minutes.
//!
//! Riders ask in their zones, and a dispatcher sends the nearest free car. Riders give up if none is free for long.
//! Every five minutes each zone's price is set from the riders who wait there. The two input files are made up.
//!
//! ```sh
//! cargo run --release --example fleet -- --sample-every 15 --tables out --report fleet.html
//! ```

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tickwarp::cli::{self, Program, clap};
use tickwarp::kinds::{Group, Handle, Kind, KindContext};
use tickwarp::resource::{Request, Resource, Ticket};
use tickwarp::{By, Error, Exponential, GlobalStep, Rng, States};

/// A message between the dispatcher and a zone or a car takes this long.
const RADIO: f64 = 0.05;
const PRICING_PERIOD: f64 = 5.0;

/// Ride-hailing on a road graph, from a trace of requests
#[derive(Clone, clap::Args)]
struct Params {
    /// A CSV file with the columns from, to and minutes; roads go both ways
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/fleet/roads.csv"))]
    roads: PathBuf,
    /// A CSV file with the columns time, from and to
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/fleet/trace.csv"))]
    trace: PathBuf,
    /// Cars in the fleet
    #[arg(long, default_value_t = 70)]
    cars: usize,
    /// The mean time that a rider waits for a free car
    #[arg(long, default_value_t = 8.0)]
    patience: f64,
    /// What each waiting rider adds to a zone's price, which starts at 1
    #[arg(long, default_value_t = 0.1)]
    surge: f64,
}

struct Fleet {
    params: Params,
    names: Vec<String>,
    /// The quickest drive between any two zones.
    minutes: Vec<Vec<f64>>,
    /// Each zone's requests in order, as their times and destinations.
    requests: Vec<Vec<(f64, usize)>>,
    zones: Group<Zone>,
    cars: Group<Car>,
    dispatcher: Group<Dispatcher>,
}

tickwarp::kinds! {
    impl Model for Fleet {
        zones: Zone, cars: Car, dispatcher: Dispatcher;

        fn global_step_time(_: &Self, number: u64) -> Option<f64> {
            Some(PRICING_PERIOD * (number + 1) as f64)
        }

        fn global_step(fleet: &Self, states: &States<Self::State>, step: &mut GlobalStep<Self>) {
            let waiting = fleet.zones.read(states, |zone| f64::from(zone.waiting));
            let mean = waiting.iter().sum::<f64>() / waiting.len() as f64;
            let price = |zone: Handle<Zone>| 1.0 + fleet.params.surge * (waiting[zone.index()] + mean) / 2.0;
            fleet.zones.publish(step, |zone| Some(AtZone::Price(price(zone))));
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Ride {
    asked: f64,
    from: Handle<Zone>,
    to: Handle<Zone>,
    price: f64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Zone {
    price: f64,
    waiting: u32,
}

#[derive(Clone, Serialize, Deserialize)]
enum AtZone {
    /// The request at this place in the zone's part of the trace.
    Ask(usize),
    Price(f64),
    PickedUp(Ride),
    GaveUp,
}

impl Zone {
    /// Only a zone's next request is a pending event, however long the trace.
    fn replay(fleet: &Fleet, next: usize, cx: &mut KindContext<Self>) {
        if let Some(&(time, _)) = fleet.requests[cx.me().index()].get(next) {
            cx.send_at(cx.me(), time, AtZone::Ask(next));
        }
    }
}

impl Kind for Zone {
    type Model = Fleet;
    type Event = AtZone;

    fn init(fleet: &Fleet, cx: &mut KindContext<Self>) -> Self {
        Self::replay(fleet, 0, cx);
        cx.level("price", 1.0);
        Self { price: 1.0, waiting: 0 }
    }

    fn handle(&mut self, fleet: &Fleet, event: &AtZone, cx: &mut KindContext<Self>) {
        match *event {
            AtZone::Ask(place) => {
                Self::replay(fleet, place + 1, cx);
                if cx.rng().random_range(1.0..3.0) < self.price {
                    return cx.count_by("priced out", By::Lp, 1);
                }
                let to = fleet.zones.at(fleet.requests[cx.me().index()][place].1);
                let ride = Ride { asked: cx.now(), from: cx.me(), to, price: self.price };
                cx.send(fleet.dispatcher.at(0), RADIO, AtDispatcher::Ask(ride));
                self.waiting += 1;
            }
            AtZone::Price(price) => {
                self.price = price;
                cx.level("price", price);
            }
            AtZone::PickedUp(ride) => {
                self.waiting -= 1;
                cx.tally_by("wait", By::Lp, cx.now() - ride.asked);
                cx.row("rides", ride);
            }
            AtZone::GaveUp => self.waiting -= 1,
        }
    }

    fn lp_name(fleet: &Fleet, zone: Handle<Self>) -> Option<String> {
        Some(fleet.names[zone.index()].clone())
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Dispatcher {
    cars: Resource<AtDispatcher>,
    /// The free cars, and where each stands.
    free: Vec<(Handle<Car>, Handle<Zone>)>,
}

#[derive(Clone, Serialize, Deserialize)]
enum AtDispatcher {
    Ask(Ride),
    Assign(Ride),
    GiveUp(Ticket, Ride),
    Free(Handle<Car>, Handle<Zone>),
}

impl Kind for Dispatcher {
    type Model = Fleet;
    type Event = AtDispatcher;

    fn init(fleet: &Fleet, cx: &mut KindContext<Self>) -> Self {
        let free = fleet.cars.iter().map(|car| (car, fleet.depot(car))).collect();
        Self { cars: Resource::new(cx, "cars", fleet.cars.count()), free }
    }

    fn handle(&mut self, fleet: &Fleet, event: &AtDispatcher, cx: &mut KindContext<Self>) {
        match *event {
            AtDispatcher::Ask(ride) => {
                let give_up = |ticket| AtDispatcher::GiveUp(ticket, ride);
                let request = Request::new(AtDispatcher::Assign(ride));
                self.cars.request(cx, request.patience(Exponential(fleet.params.patience), give_up));
            }
            AtDispatcher::Assign(ride) => {
                let away = |&(_, zone): &(Handle<Car>, Handle<Zone>)| fleet.drive(zone, ride.from);
                self.free.sort_by(|one, other| away(other).total_cmp(&away(one)));
                let (car, _) = self.free.pop().expect("a request is granted only if a car is free");
                cx.send(car, RADIO, ride);
            }
            AtDispatcher::GiveUp(ticket, ride) => {
                self.cars.give_up(cx, ticket);
                cx.send(ride.from, RADIO, AtZone::GaveUp);
            }
            AtDispatcher::Free(car, zone) => {
                self.free.push((car, zone));
                self.cars.release(cx);
            }
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Car {
    /// Where it is, or will be once its ride is over.
    zone: Handle<Zone>,
    takings: f64,
}

impl Kind for Car {
    type Model = Fleet;
    type Event = Ride;

    fn init(fleet: &Fleet, cx: &mut KindContext<Self>) -> Self {
        Self { zone: fleet.depot(cx.me()), takings: 0.0 }
    }

    fn handle(&mut self, fleet: &Fleet, &ride: &Ride, cx: &mut KindContext<Self>) {
        let approach = fleet.drive(self.zone, ride.from) + cx.rng().random_range(1.0..3.0);
        let trip = fleet.drive(ride.from, ride.to) + cx.rng().random_range(1.0..3.0);
        cx.send(ride.from, approach, AtZone::PickedUp(ride));
        cx.send(fleet.dispatcher.at(0), approach + trip, AtDispatcher::Free(cx.me(), ride.to));
        self.zone = ride.to;
        self.takings += ride.price * trip;
    }
}

impl Fleet {
    fn drive(&self, from: Handle<Zone>, to: Handle<Zone>) -> f64 {
        self.minutes[from.index()][to.index()]
    }

    fn depot(&self, car: Handle<Car>) -> Handle<Zone> {
        self.zones.at(car.index() % self.zones.count())
    }
}

/// A row of either file.
#[derive(Deserialize)]
struct Leg {
    #[serde(alias = "time")]
    minutes: f64,
    from: String,
    to: String,
}

fn read_legs(
    flag: &str,
    file: &PathBuf,
    mut take: impl FnMut(Leg) -> Result<(), String>,
) -> Result<(), Error> {
    cli::read_csv(flag, file, |leg: Leg| match leg.minutes {
        0.0..=f64::MAX if !leg.from.is_empty() && !leg.to.is_empty() => take(leg),
        _ => Err("expected two zones, and a time of 0 or more".into()),
    })
}

/// The zones' names, and the quickest drives between them, by Floyd and Warshall's algorithm.
fn read_roads(file: &PathBuf) -> Result<(Vec<String>, Vec<Vec<f64>>), Error> {
    let mut roads = Vec::new();
    read_legs("roads", file, |road| {
        roads.push(road);
        Ok(())
    })?;
    let mut names = Vec::from_iter(roads.iter().flat_map(|road| [road.from.clone(), road.to.clone()]));
    names.sort();
    names.dedup();
    let mut minutes = vec![vec![f64::INFINITY; names.len()]; names.len()];
    for road in &roads {
        let [from, to] = [&road.from, &road.to].map(|name| names.partition_point(|other| other < name));
        let quickest = minutes[from][to].min(road.minutes);
        (minutes[from][to], minutes[to][from]) = (quickest, quickest);
    }
    for via in 0..names.len() {
        minutes[via][via] = 0.0;
        let onward = minutes[via].clone();
        for row in &mut minutes {
            let first = row[via];
            row.iter_mut().zip(&onward).for_each(|(whole, rest)| *whole = whole.min(first + rest));
        }
    }
    match minutes.first().map(|row| row.iter().position(|drive| drive.is_infinite())) {
        None => Err(Error::setting("roads", format!("{} has no road", file.display()))),
        Some(Some(far)) => {
            Err(Error::setting("roads", format!("none leads from {} to {}", names[0], names[far])))
        }
        Some(None) => Ok((names, minutes)),
    }
}

impl Program for Fleet {
    const NAME: &'static str = "fleet";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        for (flag, value) in [("patience", params.patience), ("surge", params.surge)] {
            if !(0.0..=f64::MAX).contains(&value) {
                return Err(Error::setting(flag, "must be 0 or more"));
            }
        }
        let (names, minutes) = read_roads(&params.roads)?;
        let zone =
            |name: &String| names.binary_search(name).map_err(|_| format!("no road leads to {name:?}"));
        let mut requests = vec![Vec::new(); names.len()];
        read_legs("trace", &params.trace, |request| {
            requests[zone(&request.from)?].push((request.minutes, zone(&request.to)?));
            Ok(())
        })?;
        requests.iter_mut().for_each(|own| own.sort_by(|one, other| one.0.total_cmp(&other.0)));
        let (zones, cars, dispatcher) = (Group::new(names.len()), Group::new(params.cars), Group::new(1));
        Ok(Self { params: params.clone(), names, minutes, requests, zones, cars, dispatcher })
    }

    /// An hour after the last request.
    fn default_end(&self) -> f64 {
        self.requests.iter().flatten().map(|&(time, _)| time.ceil()).fold(0.0, f64::max) + 60.0
    }

    fn reduce(fleet: &Self, states: &States<Self::State>) -> impl Serialize {
        let takings: f64 = fleet.cars.read(states, |car| car.takings).iter().sum();
        std::collections::BTreeMap::from([("takings", takings)])
    }
}

fn main() -> std::process::ExitCode {
    cli::main::<Fleet>()
}

#[test]
fn every_request_is_priced_out_given_up_or_picked_up() {
    let fleet = || {
        let command = <Params as clap::Args>::augment_args(clap::Command::new("fleet"));
        Fleet::from_params(&clap::FromArgMatches::from_arg_matches(&command.get_matches_from([""])).unwrap())
            .unwrap()
    };
    let run = || tickwarp::Simulation::new(fleet()).until(fleet().default_end() + 60.0).sample_every(15.0);
    let found = run().sequential().run().unwrap().statistics;
    let fates =
        [found.count("priced out"), found.count("cars.gave_up"), found.tally("wait").unwrap().count()];
    assert!(fates.iter().all(|&count| count > 20), "{fates:?}");
    assert_eq!(fates.iter().sum::<u64>() as usize, fleet().requests.iter().flatten().count());
    assert_eq!(Vec::from_iter(found.groups().map(|(name, _)| name)), fleet().names);
    assert_eq!(run().workers(2).sync(tickwarp::SyncMode::Optimistic).run().unwrap().statistics, found);
}
