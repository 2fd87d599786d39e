//! The worst case for optimism: an LP that can race ahead, beside one that keeps pulling it back.

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use super::common::{below, fold};
use super::limits;

const FAST: usize = 0;
const SLOW: usize = 1;
const WORDS_PER_KIB: usize = 1024 / size_of::<u64>();

/// A fast LP with a large state, and a slow one that keeps sending it stragglers
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Size of the fast LP's state, in KiB
    #[arg(long, value_name = "KIB", default_value_t = 256)]
    state_kib: usize,
    /// Events that the fast LP sends itself for each event of the slow one
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    ticks: u32,
    /// Busy work for each event of the slow LP, in µs
    #[arg(long, value_name = "US", default_value_t = 20_000.0)]
    slow_us: f64,
}

/// The straggler model.
#[derive(Debug)]
pub struct Straggler(Params);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct State {
    history: u64,
    ticks: u64,
    stragglers: u64,
    table: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    Tick,
    Work,
    Straggler(u64),
}

impl Straggler {
    fn tick_delay(&self) -> f64 {
        1.0 / f64::from(self.0.ticks)
    }
}

impl Model for Straggler {
    type State = State;
    type Event = Event;

    // SAFETY: the handler only computes and calls its context.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        2
    }

    fn init(&self, cx: &mut Context<Self>) -> State {
        if cx.lp() == SLOW {
            cx.send(SLOW, 0.5, Event::Work);
            return State::default();
        }
        cx.send(FAST, self.tick_delay() / 2.0, Event::Tick);
        State { table: vec![0; self.0.state_kib * WORDS_PER_KIB], ..State::default() }
    }

    fn handle(&self, state: &mut State, event: &Event, cx: &mut Context<Self>) {
        state.history = fold(state.history, cx.now().to_bits());
        match *event {
            Event::Tick => {
                let word = below(cx.rng().random(), state.table.len());
                state.table[word] = fold(state.table[word], state.history);
                state.ticks += 1;
                cx.send(FAST, self.tick_delay(), Event::Tick);
            }
            Event::Work => {
                cx.busy(self.0.slow_us);
                cx.send(FAST, 0.0, Event::Straggler(state.history));
                cx.send(SLOW, 1.0, Event::Work);
            }
            Event::Straggler(news) => {
                state.history = fold(state.history, news);
                state.stragglers += 1;
            }
        }
    }
}

#[derive(Serialize)]
struct Results {
    ticks: u64,
    stragglers: u64,
}

impl Program for Straggler {
    const NAME: &'static str = "straggler";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("state-kib", params.state_kib, 1..=1 << 20)?;
        limits::within("ticks", params.ticks, 1..=10_000_000)?;
        limits::micros("slow-us", params.slow_us)?;
        Ok(Self(params.clone()))
    }

    fn default_end(&self) -> f64 {
        (2e6 / (self.0.slow_us + 0.1 * f64::from(self.0.ticks))).ceil()
    }

    fn reduce(_: &Self, states: &States<State>) -> impl Serialize {
        Results {
            ticks: states.total(|state| state.ticks),
            stragglers: states.total(|state| state.stragglers),
        }
    }
}
