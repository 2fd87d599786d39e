//! Planes that fly between airports and queue for their runways. Time is in minutes.

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, States};

use super::common::{exponential, fold, other_lp, ratio, scatter, sum, two_second_end, unit};
use super::limits;
use super::station::Station;

const TURNAROUND_MINUTES: f64 = 45.0;
/// A flight takes the first, plus the second for each side of the square map that it covers.
const CLIMB_AND_DESCENT_MINUTES: f64 = 20.0;
const CRUISE_MINUTES: f64 = 200.0;

/// Flights between airports that each have one runway; time in minutes
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of airports, one LP each
    #[arg(long, value_name = "N", default_value_t = 1024)]
    airports: usize,
    /// Planes that start at each airport
    #[arg(long, value_name = "N", default_value_t = 24)]
    planes: usize,
    /// Mean time for which a take-off or a landing holds the runway
    #[arg(long, value_name = "MINUTES", default_value_t = 2.0)]
    runway: f64,
    /// Retire each plane after this many flights
    #[arg(long, value_name = "N")]
    flights: Option<u32>,
}

/// The air traffic model.
#[derive(Debug)]
pub struct Airport {
    params: Params,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Plane {
    id: u32,
    flights: u32,
    is_landing: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A plane asks for the runway.
    Request(Plane),
    /// The plane on the runway leaves it.
    Vacate,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Field {
    history: u64,
    /// Each plane, with the time of its request.
    runway: Station<(Plane, f64)>,
    retired: Vec<u32>,
    takeoffs: u64,
    landings: u64,
    /// Planes that have been given the runway, and how long they waited for it.
    cleared: u64,
    wait_sum: f64,
}

/// Airports lie at fixed random points of a unit square.
fn flight_minutes(from: usize, to: usize) -> f64 {
    let apart = |axis: u64| unit(scatter(axis, from as u64)) - unit(scatter(axis, to as u64));
    let (east, north) = (apart(0), apart(1));
    CLIMB_AND_DESCENT_MINUTES + CRUISE_MINUTES * (east * east + north * north).sqrt()
}

impl Airport {
    /// Keeps a plane at the gate until its next flight, or for good.
    fn turn_round(&self, field: &mut Field, id: u32, flights: u32, cx: &mut Context<Self>) {
        if self.params.flights == Some(flights) {
            return field.retired.push(id);
        }
        let delay = exponential(cx.rng(), TURNAROUND_MINUTES);
        cx.send(cx.lp(), delay, Event::Request(Plane { id, flights, is_landing: false }));
    }

    fn leave_runway(&self, field: &mut Field, plane: Plane, cx: &mut Context<Self>) {
        if plane.is_landing {
            field.landings += 1;
            self.turn_round(field, plane.id, plane.flights.wrapping_add(1), cx);
        } else {
            field.takeoffs += 1;
            let from = cx.lp();
            let to = other_lp(cx.rng(), from, self.params.airports);
            cx.send(to, flight_minutes(from, to), Event::Request(Plane { is_landing: true, ..plane }));
        }
    }
}

impl Model for Airport {
    type State = Field;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for lists in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.airports
    }

    fn init(&self, cx: &mut Context<Self>) -> Field {
        let mut field = Field::default();
        for index in 0..self.params.planes {
            self.turn_round(&mut field, (cx.lp() * self.params.planes + index) as u32, 0, cx);
        }
        field
    }

    fn handle(&self, field: &mut Field, event: &Event, cx: &mut Context<Self>) {
        let now = cx.now();
        let (plane, starting) = match *event {
            Event::Request(plane) => (plane, field.runway.arrive(now, (plane, now))),
            Event::Vacate => {
                let ((plane, _), next) = field.runway.depart(now);
                self.leave_runway(field, plane, cx);
                (plane, next)
            }
        };
        field.history = fold(fold(field.history, now.to_bits()), plane.id.into());
        if let Some((_, requested)) = starting {
            field.cleared += 1;
            field.wait_sum += now - requested;
            let delay = exponential(cx.rng(), self.params.runway);
            cx.send(cx.lp(), delay, Event::Vacate);
        }
    }
}

#[derive(Serialize)]
struct Results {
    takeoffs: u64,
    landings: u64,
    queued: u64,
    retired: u64,
    mean_wait_minutes: f64,
    runway_utilization: f64,
}

impl Program for Airport {
    const NAME: &'static str = "airport";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("airports", params.airports, 1..=limits::MAX_COUNT)?;
        limits::within("planes", params.planes, 0..=1 << 20)?;
        limits::in_all("planes", params.planes, params.airports)?;
        limits::within("runway", params.runway, 1e-3..=1e3)?;
        Ok(Self { params: params.clone() })
    }

    fn default_end(&self) -> f64 {
        // A plane flies about every three hours, unless the runways cannot keep up.
        let flights = (self.params.planes as f64 / 180.0).min(0.5 / self.params.runway);
        two_second_end(self.params.airports as f64 * flights * 0.5)
    }

    fn reduce(_: &Self, fields: &States<Field>) -> impl Serialize {
        let busy = sum(fields, |field| field.runway.utilization(fields.time()));
        let wait_sum = sum(fields, |field| field.wait_sum);
        Results {
            takeoffs: fields.total(|field| field.takeoffs),
            landings: fields.total(|field| field.landings),
            queued: fields.total(|field| field.runway.present()),
            retired: fields.total(|field| field.retired.len() as u64),
            mean_wait_minutes: ratio(wait_sum, fields.total(|field| field.cleared) as f64),
            runway_utilization: busy / fields.lps() as f64,
        }
    }
}
