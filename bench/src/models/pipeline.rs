//! Queues in series, each slower than the one before. The mean time between arrivals is 1.

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, States};

use super::common::{exponential, fold, ratio, sum, two_second_end};
use super::limits;
use super::station::Station;

/// A line of service stations with exponentially growing service times
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of stations, one LP each
    #[arg(long, value_name = "N", default_value_t = 5)]
    stations: usize,
    /// Each station's mean service time divided by that of the one before
    #[arg(long, value_name = "FACTOR", default_value_t = 2.0)]
    growth: f64,
    /// Offered load of the last and slowest station; from 1 on, queues grow without end
    #[arg(long, value_name = "LOAD", default_value_t = 0.8)]
    utilization: f64,
    /// Busy work for each event, in µs
    #[arg(long, value_name = "US", default_value_t = 10.0)]
    grain_us: f64,
}

/// The linear pipeline model.
#[derive(Debug)]
pub struct Pipeline {
    params: Params,
    /// Each station's mean service time.
    service: Vec<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A new job reaches the first station.
    Enter,
    /// A job that entered at this time reaches a later one.
    Arrive(f64),
    Done,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stage {
    history: u64,
    /// Each job is the time at which it entered the pipeline.
    station: Station<f64>,
    entered: u64,
    left: u64,
    sojourn_sum: f64,
}

impl Pipeline {
    fn schedule_entry(cx: &mut Context<Self>) {
        let delay = exponential(cx.rng(), 1.0);
        cx.send(0, delay, Event::Enter);
    }

    fn is_last(&self, lp: usize) -> bool {
        lp + 1 == self.params.stations
    }

    /// The next station hears of the job now, so the service time is the lookahead.
    fn serve(&self, entered: f64, cx: &mut Context<Self>) {
        let lp = cx.lp();
        let service = exponential(cx.rng(), self.service[lp]);
        cx.send(lp, service, Event::Done);
        if !self.is_last(lp) {
            cx.send(lp + 1, service, Event::Arrive(entered));
        }
    }
}

impl Model for Pipeline {
    type State = Stage;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for a queue in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.stations
    }

    fn init(&self, cx: &mut Context<Self>) -> Stage {
        if cx.lp() == 0 {
            Self::schedule_entry(cx);
        }
        Stage::default()
    }

    fn handle(&self, stage: &mut Stage, event: &Event, cx: &mut Context<Self>) {
        let now = cx.now();
        if self.params.grain_us > 0.0 {
            cx.busy(self.params.grain_us);
        }
        let (code, starting) = match *event {
            Event::Enter => {
                stage.entered += 1;
                Self::schedule_entry(cx);
                (0, stage.station.arrive(now, now))
            }
            Event::Arrive(entered) => (entered.to_bits(), stage.station.arrive(now, entered)),
            Event::Done => {
                let (entered, next) = stage.station.depart(now);
                if self.is_last(cx.lp()) {
                    stage.left += 1;
                    stage.sojourn_sum += now - entered;
                }
                (1, next)
            }
        };
        stage.history = fold(fold(stage.history, now.to_bits()), code);
        if let Some(entered) = starting {
            self.serve(entered, cx);
        }
    }
}

#[derive(Serialize)]
struct Results {
    entered: u64,
    completed: u64,
    in_system: u64,
    throughput: f64,
    mean_in_system: f64,
    mean_sojourn: f64,
    last_utilization: f64,
}

impl Program for Pipeline {
    const NAME: &'static str = "pipeline";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("stations", params.stations, 1..=1 << 20)?;
        limits::within("growth", params.growth, 1.0..=1e3)?;
        limits::within("utilization", params.utilization, 0.001..=1e6)?;
        limits::micros("grain-us", params.grain_us)?;
        let mean = |stations_after: usize| params.utilization / params.growth.powi(stations_after as i32);
        Ok(Self { params: params.clone(), service: (0..params.stations).rev().map(mean).collect() })
    }

    fn default_end(&self) -> f64 {
        two_second_end(2.0 * self.params.stations as f64 * (0.1 + self.params.grain_us))
    }

    fn reduce(_: &Self, stages: &States<Stage>) -> impl Serialize {
        let now = stages.time();
        let entered = stages.fold(None, |stage| Some(stage.entered), Option::or).unwrap_or(0);
        let figures = |stage: &Stage| (stage.left, stage.sojourn_sum, stage.station.utilization(now));
        let (left, sojourn_sum, last_utilization) = stages.fold((0, 0.0, 0.0), figures, |_, later| later);
        Results {
            entered,
            completed: left,
            in_system: stages.total(|stage| stage.station.present()),
            throughput: ratio(left as f64, now),
            mean_in_system: sum(stages, |stage| stage.station.mean_present(now)),
            mean_sojourn: ratio(sojourn_sum, left as f64),
            last_utilization,
        }
    }
}
