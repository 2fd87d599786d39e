//! A closed network of single-server queues. Time is in mean service times.
//!
//! A customer is sent on when its service ends, not when it starts, so by default the model has
//! no lookahead at all. Its events do next to no work.

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use super::common::{below, exponential, fold, most, ratio, sum, two_second_end};
use super::limits;
use super::station::Station;

/// One station in this many is hot.
const HOT_ONE_IN: usize = 5;

/// A closed network of FIFO queues with very short events; time in mean service times
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of stations, one LP each
    #[arg(long, value_name = "N", default_value_t = 1024)]
    stations: usize,
    /// Customers in the whole network
    #[arg(long, value_name = "N", default_value_t = 4096)]
    customers: usize,
    /// The fixed delay between one station and the next
    #[arg(long, value_name = "TIME", default_value_t = 0.0)]
    hop: f64,
    /// Send customers only to a fifth of the stations, which slides round them all in this time
    #[arg(long, value_name = "TIME")]
    hot_period: Option<f64>,
}

/// The closed queueing network model.
#[derive(Debug)]
pub struct Queueing {
    params: Params,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    /// The customer with this number joins the queue.
    Arrive(u32),
    /// The service in progress ends.
    Depart,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Server {
    history: u64,
    queue: Station<u32>,
    /// Customers that came by a hop, and so not those that started here.
    arrivals: u64,
    services: u64,
}

fn start_service(cx: &mut Context<Queueing>) {
    let delay = exponential(cx.rng(), 1.0);
    cx.send(cx.lp(), delay, Event::Depart);
}

impl Queueing {
    fn next_station(&self, cx: &mut Context<Self>) -> usize {
        let (stations, bits) = (self.params.stations, cx.rng().random());
        let Some(period) = self.params.hot_period else { return below(bits, stations) };
        let first = ((cx.now() / period).fract() * stations as f64) as usize;
        (first + below(bits, stations.div_ceil(HOT_ONE_IN))) % stations
    }

    /// Roughly how many stations have work, to size the run.
    fn stations_in_use(&self) -> f64 {
        let (all, customers) = (self.params.stations as f64, self.params.customers as f64);
        let Some(period) = self.params.hot_period else { return all };
        // The hot ones, and the trail of those that the fifth has left but that have yet to empty.
        let hot = self.params.stations.div_ceil(HOT_ONE_IN) as f64;
        all.min(hot / 2.0 + (hot * hot / 4.0 + all * customers / period).sqrt())
    }
}

impl Model for Queueing {
    type State = Server;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for the queue in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.stations
    }

    fn init(&self, cx: &mut Context<Self>) -> Server {
        let mut server = Server::default();
        let first_customer = |lp: usize| (lp * self.params.customers).div_ceil(self.params.stations) as u32;
        for customer in first_customer(cx.lp())..first_customer(cx.lp() + 1) {
            if server.queue.arrive(0.0, customer).is_some() {
                start_service(cx);
            }
        }
        server
    }

    fn handle(&self, server: &mut Server, event: &Event, cx: &mut Context<Self>) {
        let now = cx.now();
        let (customer, starting) = match *event {
            Event::Arrive(customer) => {
                server.arrivals += 1;
                (customer, server.queue.arrive(now, customer))
            }
            Event::Depart => {
                server.services += 1;
                let (customer, next) = server.queue.depart(now);
                let to = self.next_station(cx);
                cx.send(to, self.params.hop, Event::Arrive(customer));
                (customer, next)
            }
        };
        server.history = fold(fold(server.history, now.to_bits()), customer.into());
        if starting.is_some() {
            start_service(cx);
        }
    }
}

#[derive(Serialize)]
struct Results {
    services: u64,
    queued: u64,
    hopping: u64,
    longest_queue: u64,
    throughput: f64,
    mean_utilization: f64,
    mean_sojourn: f64,
}

impl Program for Queueing {
    const NAME: &'static str = "queueing";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("stations", params.stations, 1..=limits::MAX_COUNT)?;
        limits::within("customers", params.customers, 1..=limits::MAX_COUNT)?;
        limits::within("hop", params.hop, 0.0..=1e6)?;
        if let Some(period) = params.hot_period {
            limits::within("hot-period", period, 1e-3..=1e12)?;
        }
        Ok(Self { params: params.clone() })
    }

    fn default_end(&self) -> f64 {
        let customers = self.params.customers as f64;
        let throughput = customers / (self.params.hop + 1.0 + (customers - 1.0) / self.stations_in_use());
        two_second_end(throughput * 0.13)
    }

    fn reduce(_: &Self, servers: &States<Server>) -> impl Serialize {
        let time = servers.time();
        let services = servers.total(|server| server.services);
        let throughput = ratio(services as f64, time);
        let busy = sum(servers, |server| server.queue.utilization(time));
        let present = sum(servers, |server| server.queue.mean_present(time));
        Results {
            services,
            queued: servers.total(|server| server.queue.present()),
            hopping: services - servers.total(|server| server.arrivals),
            longest_queue: most(servers, |server| server.queue.present()),
            throughput,
            mean_utilization: busy / servers.lps() as f64,
            // By Little's law.
            mean_sojourn: ratio(present, throughput),
        }
    }
}
