//! Cars on a torus of intersections, joined by lanes of limited capacity. Time is in seconds.
//!
//! A car drives east or west first, then north or south. To join a ring of lanes it needs room for
//! two, and to go straight on, room for one. So no ring ever fills, and there is no gridlock.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use super::common::{exponential, fold, most, ratio, sum, two_second_end};
use super::limits;

// Headings. Flipping the lowest bit reverses one.
const EAST: usize = 0;
const WEST: usize = 1;
const SOUTH: usize = 2;
const NORTH: usize = 3;
/// The queue of cars that are starting a trip, which follows the four lanes.
const DRIVEWAY: usize = 4;

/// A crossing takes this long, plus an exponential time with the same mean.
const CROSSING_SECONDS: f64 = 1.0;
const DRIVE_SECONDS: std::ops::Range<f64> = 15.0..25.0;
const PARKED_SECONDS: f64 = 300.0;

/// Cars routed through a torus of intersections; time in seconds
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Intersections along each side of the torus; each is an LP
    #[arg(long, value_name = "N", default_value_t = 32)]
    side: usize,
    /// Cars that start at each intersection
    #[arg(long, value_name = "N", default_value_t = 8)]
    cars: usize,
    /// Cars that fit in a lane
    #[arg(long, value_name = "N", default_value_t = 6)]
    capacity: u32,
    /// Retire each car after this many trips
    #[arg(long, value_name = "N")]
    trips: Option<u32>,
}

/// The road traffic model.
#[derive(Debug)]
pub struct Traffic {
    params: Params,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Car {
    id: u32,
    trips: u32,
    destination: u32,
    blocks: u32,
    started: f64,
    queued: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A car joins the queue of a lane or of the driveway.
    Arrive(u8, Car),
    /// A car has left the far end of the lane with this heading.
    Room(u8),
    /// The intersection is empty again.
    Clear,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Intersection {
    history: u64,
    queues: [VecDeque<Car>; 5],
    /// The free places in each outgoing lane.
    room: [u32; 4],
    is_busy: bool,
    last_served: usize,
    retired: Vec<u32>,
    trips: u64,
    blocks: u64,
    crossings: u64,
    longest_queue: u64,
    trip_sum: f64,
    wait_sum: f64,
}

impl Traffic {
    /// The shortest way on, or `None` at the destination.
    fn heading(&self, at: usize, car: &Car) -> Option<usize> {
        let (side, goal) = (self.params.side, car.destination as usize);
        let along = |from: usize, to: usize, forward: usize| {
            let ahead = (to + side - from) % side;
            (ahead > 0).then_some(if 2 * ahead <= side { forward } else { forward ^ 1 })
        };
        along(at % side, goal % side, EAST).or_else(|| along(at / side, goal / side, SOUTH))
    }

    fn next_to(&self, at: usize, heading: usize) -> usize {
        let side = self.params.side;
        let (column, row) = (at % side, at / side);
        match heading {
            EAST => row * side + (column + 1) % side,
            WEST => row * side + (column + side - 1) % side,
            NORTH => (row + side - 1) % side * side + column,
            _ => (row + 1) % side * side + column,
        }
    }

    /// Parks a car until its next trip, or for good.
    fn park(&self, here: &mut Intersection, id: u32, trips: u32, cx: &mut Context<Self>) {
        if self.params.trips == Some(trips) {
            return here.retired.push(id);
        }
        let delay = exponential(cx.rng(), PARKED_SECONDS);
        let destination = cx.rng().random_range(0..self.lps()) as u32;
        let car = Car { id, trips, destination, blocks: 0, started: cx.now() + delay, queued: 0.0 };
        cx.send(cx.lp(), delay, Event::Arrive(DRIVEWAY as u8, car));
    }

    /// Takes the first car that can move, trying the queues in turn.
    fn pick(&self, here: &mut Intersection, at: usize) -> Option<(usize, Car, Option<usize>)> {
        let (count, last) = (here.queues.len(), here.last_served);
        (1..=count).map(|offset| (last + offset) % count).find_map(|queue| {
            let heading = self.heading(at, here.queues[queue].front()?);
            if heading.is_some_and(|lane| here.room[lane] < if lane == queue { 1 } else { 2 }) {
                return None;
            }
            Some((queue, here.queues[queue].pop_front()?, heading))
        })
    }

    fn cross(&self, here: &mut Intersection, cx: &mut Context<Self>) {
        let (at, now) = (cx.lp(), cx.now());
        let Some((queue, car, heading)) = self.pick(here, at) else { return };
        (here.is_busy, here.last_served) = (true, queue);
        here.crossings += 1;
        here.wait_sum += now - car.queued;
        let crossing = CROSSING_SECONDS + exponential(cx.rng(), CROSSING_SECONDS);
        cx.send(at, crossing, Event::Clear);
        if queue != DRIVEWAY {
            cx.send(self.next_to(at, queue ^ 1), crossing, Event::Room(queue as u8));
        }
        if let Some(lane) = heading {
            here.room[lane] -= 1;
            let delay = crossing + cx.rng().random_range(DRIVE_SECONDS);
            let car = Car { blocks: car.blocks + 1, ..car };
            cx.send(self.next_to(at, lane), delay, Event::Arrive(lane as u8, car));
        } else {
            here.trips += 1;
            here.blocks += u64::from(car.blocks);
            here.trip_sum += now - car.started;
            self.park(here, car.id, car.trips.wrapping_add(1), cx);
        }
    }
}

impl Model for Traffic {
    type State = Intersection;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for lists in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.side * self.params.side
    }

    fn init(&self, cx: &mut Context<Self>) -> Intersection {
        let mut here = Intersection { room: [self.params.capacity; 4], ..Intersection::default() };
        for index in 0..self.params.cars {
            self.park(&mut here, (cx.lp() * self.params.cars + index) as u32, 0, cx);
        }
        here
    }

    fn handle(&self, here: &mut Intersection, event: &Event, cx: &mut Context<Self>) {
        let code = match *event {
            Event::Arrive(queue, car) => {
                let cars = &mut here.queues[usize::from(queue)];
                cars.push_back(Car { queued: cx.now(), ..car });
                if usize::from(queue) != DRIVEWAY {
                    here.longest_queue = here.longest_queue.max(cars.len() as u64);
                }
                5 + u64::from(car.id)
            }
            Event::Room(lane) => {
                here.room[usize::from(lane)] += 1;
                lane.into()
            }
            Event::Clear => {
                here.is_busy = false;
                4
            }
        };
        here.history = fold(fold(here.history, cx.now().to_bits()), code);
        if !here.is_busy {
            self.cross(here, cx);
        }
    }
}

#[derive(Serialize)]
struct Results {
    trips: u64,
    crossings: u64,
    queued: u64,
    retired: u64,
    longest_queue: u64,
    mean_trip_blocks: f64,
    mean_trip_seconds: f64,
    mean_wait_seconds: f64,
}

impl Program for Traffic {
    const NAME: &'static str = "traffic";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("side", params.side, 1..=limits::MAX_COUNT.isqrt())?;
        limits::within("cars", params.cars, 0..=1 << 20)?;
        limits::in_all("cars", params.cars, params.side * params.side)?;
        limits::within("capacity", params.capacity, 2..=u32::MAX)?;
        Ok(Self { params: params.clone() })
    }

    fn default_end(&self) -> f64 {
        let blocks = self.params.side as f64 / 2.0;
        let crossings = self.params.cars as f64 * (blocks + 1.0) / (PARKED_SECONDS + 25.0 * blocks);
        two_second_end(self.lps() as f64 * crossings.min(0.5) * 0.5)
    }

    fn reduce(_: &Self, all: &States<Intersection>) -> impl Serialize {
        let (trips, crossings) = (all.total(|here| here.trips), all.total(|here| here.crossings));
        Results {
            trips,
            crossings,
            queued: all.total(|here| here.queues.iter().map(|cars| cars.len() as u64).sum()),
            retired: all.total(|here| here.retired.len() as u64),
            longest_queue: most(all, |here| here.longest_queue),
            mean_trip_blocks: ratio(all.total(|here| here.blocks) as f64, trips as f64),
            mean_trip_seconds: ratio(sum(all, |here| here.trip_sum), trips as f64),
            mean_wait_seconds: ratio(sum(all, |here| here.wait_sum), crossings as f64),
        }
    }
}
