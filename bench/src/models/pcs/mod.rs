//! A personal communication system: calls in a hexagonal grid of radio cells. Time is in seconds.

mod radio;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use self::radio::{Line, Radio};
use super::common::{exponential, fold, ratio, sum, two_second_end};
use super::limits;

const CALL_SECONDS: f64 = 120.0;
const RESIDENCE_SECONDS: f64 = 300.0;
const FADING_PERIOD_SECONDS: f64 = 5.0;
/// What an event takes apart from its work on the calls, for the testbed.
const EVENT_US: f64 = 0.1;

/// A cellular phone network with handoff, fading and power control; time in seconds
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of cells, one LP each
    #[arg(long, value_name = "N", default_value_t = 1024)]
    cells: usize,
    /// Channels in each cell
    #[arg(long, value_name = "N", default_value_t = 1000)]
    channels: usize,
    /// Offered load divided by channels, such as 0.25, 0.5 or 0.75
    #[arg(long, value_name = "LOAD", default_value_t = 0.5)]
    utilization: f64,
    /// Make every call run to its end in the cell where it began
    #[arg(long)]
    no_handoff: bool,
}

/// The cellular network model.
#[derive(Debug)]
pub struct Pcs {
    params: Params,
    /// The length of a row of the grid.
    width: usize,
    /// The steady-state probability that at most so many channels are busy.
    occupancy: Vec<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    NewCall,
    HangUp(Line),
    HandOut(Line),
    HandIn,
    Fade,
}

impl Event {
    fn code(self) -> u64 {
        match self {
            Self::NewCall => 0,
            Self::HandIn => 1,
            Self::Fade => 2,
            Self::HangUp(line) => 3 | u64::from(line.serial) << 8,
            Self::HandOut(line) => 4 | u64::from(line.serial) << 8,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Cell {
    history: u64,
    radio: Radio,
    initial: u64,
    calls: u64,
    blocked: u64,
    completed: u64,
    handoffs: u64,
    dropped_at_handoff: u64,
    dropped_by_signal: u64,
    /// Calls seen by fading updates, those of them in outage, and the sum of their powers.
    samples: u64,
    outages: u64,
    power_sum: f64,
}

/// The cumulative Erlang distribution of busy channels: Poisson, cut off at `channels`.
fn erlang_occupancy(load: f64, channels: usize) -> Vec<f64> {
    // In logarithms, since load^n / n! overflows.
    let mut logs = vec![0.0];
    for busy in 1..=channels {
        logs.push(logs[busy - 1] + (load / busy as f64).ln());
    }
    let peak = logs.iter().copied().fold(0.0, f64::max);
    let sum: f64 = logs.iter().map(|log| (log - peak).exp()).sum();
    let running_sum = |so_far: &mut f64, log: &f64| {
        *so_far += (log - peak).exp() / sum;
        Some(*so_far)
    };
    logs.iter().scan(0.0, running_sum).collect()
}

impl Params {
    /// The load offered to one cell, in erlangs.
    fn load(&self) -> f64 {
        self.utilization * self.channels as f64
    }
}

impl Pcs {
    fn schedule_new_call(&self, cx: &mut Context<Self>) {
        let delay = exponential(cx.rng(), CALL_SECONDS / self.params.load());
        cx.send(cx.lp(), delay, Event::NewCall);
    }

    /// Both times are memoryless, so a call needs to carry neither from cell to cell.
    fn schedule_departure(&self, line: Line, cx: &mut Context<Self>) {
        let talk = exponential(cx.rng(), CALL_SECONDS);
        let stay = exponential(cx.rng(), RESIDENCE_SECONDS);
        if stay < talk && !self.params.no_handoff {
            cx.send(cx.lp(), stay, Event::HandOut(line));
        } else {
            cx.send(cx.lp(), talk, Event::HangUp(line));
        }
    }

    /// Returns whether a channel was free.
    fn admit(&self, cell: &mut Cell, cx: &mut Context<Self>) -> bool {
        let line = cell.radio.connect(cx);
        line.inspect(|&line| self.schedule_departure(line, cx)).is_some()
    }

    /// One of six neighbours. The grid wraps round, so that every cell has the same load.
    fn neighbour(&self, cx: &mut Context<Self>) -> usize {
        let cells = self.params.cells;
        let step = [1, self.width, self.width + 1][cx.rng().random_range(0..3)] % cells;
        (cx.lp() + if cx.rng().random() { step } else { cells - step }) % cells
    }

    fn fade(&self, cell: &mut Cell, cx: &mut Context<Self>) {
        let survey = cell.radio.fade(cx);
        cell.samples += cell.radio.active() as u64;
        cell.outages += survey.outages;
        cell.power_sum += survey.power_sum;
        if !self.params.no_handoff {
            cell.dropped_by_signal += cell.radio.drop_lost_calls(cx);
        }
        cx.send(cx.lp(), FADING_PERIOD_SECONDS, Event::Fade);
    }
}

impl Model for Pcs {
    type State = Cell;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for a `Vec` in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        self.params.cells
    }

    fn init(&self, cx: &mut Context<Self>) -> Cell {
        let quantile: f64 = cx.rng().random();
        let busy = self.occupancy.partition_point(|&at_most| at_most < quantile).min(self.params.channels);
        let radio = Radio::new(self.params.channels, busy, cx);
        radio.lines().for_each(|line| self.schedule_departure(line, cx));
        self.schedule_new_call(cx);
        let phase = cx.rng().random_range(0.0..FADING_PERIOD_SECONDS);
        cx.send(cx.lp(), phase, Event::Fade);
        Cell { radio, initial: busy as u64, ..Cell::default() }
    }

    fn handle(&self, cell: &mut Cell, event: &Event, cx: &mut Context<Self>) {
        cell.history = fold(fold(cell.history, cx.now().to_bits()), event.code());
        cx.cost(EVENT_US);
        match *event {
            Event::NewCall => {
                cell.calls += 1;
                cell.blocked += u64::from(!self.admit(cell, cx));
                self.schedule_new_call(cx);
            }
            Event::HangUp(line) => cell.completed += u64::from(cell.radio.disconnect(line, cx)),
            Event::HandOut(line) => {
                if cell.radio.disconnect(line, cx) {
                    let to = self.neighbour(cx);
                    cx.send(to, 0.0, Event::HandIn);
                }
            }
            Event::HandIn => {
                cell.handoffs += 1;
                cell.dropped_at_handoff += u64::from(!self.admit(cell, cx));
            }
            Event::Fade => self.fade(cell, cx),
        }
    }
}

#[derive(Serialize)]
struct Results {
    calls: u64,
    blocked: u64,
    completed: u64,
    handoffs: u64,
    dropped_at_handoff: u64,
    dropped_by_signal: u64,
    active_at_start: u64,
    active: u64,
    blocking: f64,
    dropping: f64,
    outage: f64,
    mean_power: f64,
}

impl Program for Pcs {
    const NAME: &'static str = "pcs";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("cells", params.cells, 1..=limits::MAX_COUNT)?;
        limits::within("channels", params.channels, 1..=u16::MAX.into())?;
        limits::in_all("channels", params.channels, params.cells)?;
        limits::within("utilization", params.utilization, 1e-6..=10.0)?;
        let occupancy = erlang_occupancy(params.load(), params.channels);
        Ok(Self { params: params.clone(), width: params.cells.isqrt(), occupancy })
    }

    fn default_end(&self) -> f64 {
        let busy = self.params.load().min(self.params.channels as f64);
        let call_events = 2.0 * (self.params.load() / CALL_SECONDS + busy / RESIDENCE_SECONDS);
        let events = call_events + 4.0 / FADING_PERIOD_SECONDS;
        two_second_end(self.params.cells as f64 * events * (EVENT_US + 0.04 * busy))
    }

    fn reduce(_: &Self, cells: &States<Cell>) -> impl Serialize {
        let (calls, blocked) = (cells.total(|cell| cell.calls), cells.total(|cell| cell.blocked));
        let completed = cells.total(|cell| cell.completed);
        let dropped_at_handoff = cells.total(|cell| cell.dropped_at_handoff);
        let dropped_by_signal = cells.total(|cell| cell.dropped_by_signal);
        let dropped = (dropped_at_handoff + dropped_by_signal) as f64;
        let samples = cells.total(|cell| cell.samples) as f64;
        Results {
            calls,
            blocked,
            completed,
            handoffs: cells.total(|cell| cell.handoffs),
            dropped_at_handoff,
            dropped_by_signal,
            active_at_start: cells.total(|cell| cell.initial),
            active: cells.total(|cell| cell.radio.active() as u64),
            blocking: ratio(blocked as f64, calls as f64),
            dropping: ratio(dropped, dropped + completed as f64),
            outage: ratio(cells.total(|cell| cell.outages) as f64, samples),
            mean_power: ratio(sum(cells, |cell| cell.power_sum), samples),
        }
    }
}
