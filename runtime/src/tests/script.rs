//! A model whose handlers are closures.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};

use serde::{Deserialize, Serialize};

use crate::model::collections::VersionedMap;
use crate::*;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub count: u64,
    pub items: Vec<u64>,
    pub names: BTreeMap<u64, String>,
    pub register: VersionedMap<u64, String>,
    pub chain: Option<Box<Link>>,
}

/// Cloning and dropping this recurse.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link(pub Option<Box<Link>>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Note {
    /// Its top byte is the priority.
    pub kind: u64,
    pub data: Vec<u8>,
}

pub fn note(kind: u64) -> Note {
    Note { kind, data: Vec::new() }
}

pub type Cx<const ANYWHERE: bool> = Context<Script<ANYWHERE>>;
pub type Run<const ANYWHERE: bool> = Simulation<Script<ANYWHERE>>;
type Init<const ANYWHERE: bool> = dyn Fn(&mut State, &mut Cx<ANYWHERE>) + Send + Sync;
type Handle<const ANYWHERE: bool> = dyn Fn(&mut State, &Note, &mut Cx<ANYWHERE>) + Send + Sync;
type Step<const ANYWHERE: bool> = dyn Fn(&States<State>, &mut GlobalStep<Script<ANYWHERE>>) + Send + Sync;

#[derive(Clone)]
pub struct Script<const ANYWHERE: bool> {
    lps: usize,
    lookahead: f64,
    init: Arc<Init<ANYWHERE>>,
    handle: Arc<Handle<ANYWHERE>>,
    step_times: Vec<f64>,
    step: Arc<Step<ANYWHERE>>,
}

pub fn script<const ANYWHERE: bool>(
    lps: usize,
    init: impl Fn(&mut State, &mut Cx<ANYWHERE>) + Send + Sync + 'static,
    handle: impl Fn(&mut State, &Note, &mut Cx<ANYWHERE>) + Send + Sync + 'static,
) -> Script<ANYWHERE> {
    Script {
        lps,
        lookahead: 0.0,
        init: Arc::new(init),
        handle: Arc::new(handle),
        step_times: Vec::new(),
        step: Arc::new(|_, _| {}),
    }
}

/// An `init` that gives each LP one event, at time 1.
pub fn one_each<const ANYWHERE: bool>(_: &mut State, cx: &mut Cx<ANYWHERE>) {
    cx.send(cx.lp(), 1.0, note(0));
}

/// An `init` that gives LP 0 an event at time 1, and LP 2 one in the far future.
pub fn near_and_far<const ANYWHERE: bool>(_: &mut State, cx: &mut Cx<ANYWHERE>) {
    match cx.lp() {
        0 => cx.send(0, 1.0, note(0)),
        2 => cx.send(2, 1e9, note(2)),
        _ => {}
    }
}

impl<const ANYWHERE: bool> Script<ANYWHERE> {
    pub fn declaring(self, lookahead: f64) -> Self {
        Self { lookahead, ..self }
    }

    pub fn stepping(
        self,
        step_times: Vec<f64>,
        step: impl Fn(&States<State>, &mut GlobalStep<Self>) + Send + Sync + 'static,
    ) -> Self {
        Self { step_times, step: Arc::new(step), ..self }
    }

    /// Held to Time Warp, which a run this small would otherwise never get to.
    pub fn simulation(&self) -> Simulation<Self> {
        self.by_default().sync(SyncMode::Optimistic)
    }

    pub fn sequential(&self) -> Simulation<Self> {
        self.simulation().sequential()
    }

    pub fn on_testbed(&self, cores: usize) -> Simulation<Self> {
        self.simulation().testbed(Testbed::new(cores))
    }

    pub fn by_default(&self) -> Simulation<Self> {
        let kmod = std::env::var("TICKWARP_TEST_BACKEND").is_ok_and(|backend| backend == "kmod");
        Simulation::new(self.clone()).backend(if kmod { Backend::Kmod } else { Backend::Signal })
    }
}

impl<const ANYWHERE: bool> Model for Script<ANYWHERE> {
    type State = State;
    type Event = Note;
    const PREEMPTIBLE: Preemptible<Self> = match ANYWHERE {
        // SAFETY: the closures of these tests keep to the contract.
        true => unsafe { Preemptible::anywhere() },
        false => Preemptible::AT_CONTEXT_CALLS,
    };

    fn lps(&self) -> usize {
        self.lps
    }

    fn init(&self, cx: &mut Context<Self>) -> State {
        let mut state = State::default();
        (self.init)(&mut state, cx);
        state
    }

    fn handle(&self, state: &mut State, event: &Note, cx: &mut Context<Self>) {
        (self.handle)(state, event, cx);
    }

    fn lookahead(model: &Self) -> f64 {
        model.lookahead
    }

    fn global_step_time(model: &Self, number: u64) -> Option<f64> {
        model.step_times.get(number as usize).copied()
    }

    fn global_step(model: &Self, states: &States<State>, step: &mut GlobalStep<Self>) {
        (model.step)(states, step);
    }

    fn priority(event: &Note) -> i8 {
        (event.kind >> 56) as i8
    }

    fn part(&self, lp: usize, parts: usize) -> usize {
        lp * 7 / 3 % parts
    }
}

#[track_caller]
pub fn assert_same(oracle: &Outcome<State>, other: &Outcome<State>, case: &dyn std::fmt::Debug) {
    let summary = |outcome: &Outcome<State>| (outcome.end_reason, outcome.time, outcome.stats.committed);
    assert_eq!(summary(oracle), summary(other), "{case:?}");
    assert!(oracle.states == other.states, "the states differ: {case:?}");
    assert_eq!(oracle.statistics, other.statistics, "{case:?}");
    assert!(oracle.output == other.output, "the output differs: {case:?}");
}

/// The message of a run that must fail.
#[track_caller]
pub fn error_of<M: Model<State: std::fmt::Debug>>(simulation: Simulation<M>) -> String {
    simulation.run().unwrap_err().to_string()
}

/// How many cases a generated test draws.
pub fn case_count(usual: u64) -> u64 {
    from_environment("TICKWARP_TEST_CASES", usual)
}

fn from_environment(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |number| number.parse().unwrap())
}

/// Tests whose threads wait for each other take turns, so that each has the CPUs to itself.
pub fn have_the_cpus() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

/// Lets a test decide who goes first, whatever the threads' speeds.
#[derive(Clone, Default)]
pub struct Cue(Arc<AtomicU64>);

impl Cue {
    pub fn give(&self, step: u64) {
        self.0.fetch_max(step, SeqCst);
    }

    pub fn step(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn wait(&self, step: u64) {
        while self.step() < step {
            (0..200).for_each(|_| std::hint::spin_loop());
        }
    }
}

pub const TRIGGER: u64 = 1;
pub const FIX: u64 = 2;
pub const WORK: u64 = 3;
const HUM: u64 = 4;

/// In each unit of time, LP 1 meets `WORK` before the `FIX` that should have come first, and then
/// runs `premature`. LP 0 sends the `FIX` only once that has happened. A sequential run never sees it.
pub fn ambush<const ANYWHERE: bool>(
    premature: impl Fn(&mut State, &mut Cx<ANYWHERE>, &dyn Fn()) + Send + Sync + 'static,
) -> (Script<ANYWHERE>, Cue) {
    ambush_amid(0, premature)
}

/// The same among `hum` trivial events in each LP, which put the workers on their fine-grain path.
pub fn ambush_amid<const ANYWHERE: bool>(
    hum: u32,
    premature: impl Fn(&mut State, &mut Cx<ANYWHERE>, &dyn Fn()) + Send + Sync + 'static,
) -> (Script<ANYWHERE>, Cue) {
    let cue = Cue::default();
    let outer = cue.clone();
    let init = move |state: &mut State, cx: &mut Cx<ANYWHERE>| {
        state.items = vec![7; 100];
        (0..hum).for_each(|nth| cx.send(cx.lp(), f64::from(nth) * 0.1 / f64::from(hum), note(HUM)));
        cx.send(cx.lp(), [1.0, 1.5][cx.lp()], note([TRIGGER, WORK][cx.lp()]));
    };
    let model = script(2, init, move |state, event, cx| {
        if event.kind == HUM {
            state.items[0] = state.items[0].rotate_left(1) ^ cx.now().to_bits();
            return cx.send(cx.lp(), 0.1, note(HUM));
        }
        let round = cx.now() as u64;
        cx.busy(4.0);
        match event.kind {
            TRIGGER => {
                cue.wait(round);
                cx.send(1, 0.25, note(FIX));
            }
            FIX => {
                state.count = round;
                // If LP 0 sent it, a burst could wait for the next cue with this `FIX` still in the outbox.
                cx.send(0, 0.75, note(TRIGGER));
            }
            _ if state.count != round => premature(state, cx, &|| cue.give(round)),
            _ => {
                state.names.insert(round % 5, round.to_string());
                state.register.insert(round % 60, round.to_string());
                cx.send(1, 1.0, note(WORK));
            }
        }
    });
    (model, outer)
}

/// Runs an ambush in parallel, and checks that it leaves no trace.
#[track_caller]
pub fn survive<const ANYWHERE: bool>(
    (model, cue): (Script<ANYWHERE>, Cue),
    rounds: u64,
    configure: impl FnOnce(Run<ANYWHERE>) -> Run<ANYWHERE>,
) -> Stats {
    let _cpus = have_the_cpus();
    let simulation = || model.simulation().until(rounds as f64 + 1.0);
    let parallel = configure(simulation().workers(2).throttle(Throttle::Off)).run().unwrap();
    assert_eq!(cue.step(), rounds);
    assert_same(&simulation().sequential().run().unwrap(), &parallel, &"ambush");
    parallel.stats
}

/// LP 2 runs `body`, which must last until `is_over`, while LP 0 keeps sending earlier events to LP 3.
/// Returns the statistics, having checked that `body` ran exactly once.
pub fn under_fire(
    preempt: Preempt,
    shots: u64,
    trample: fn(),
    body: impl Fn(&dyn Fn() -> bool) + Send + Sync + 'static,
) -> Stats {
    let _cpus = have_the_cpus();
    let (starts, hits) = (Cue::default(), Cue::default());
    let model = script::<true>(4, near_and_far, move |state, event, cx| match cx.lp() {
        0 => {
            starts.wait(1);
            hits.wait(event.kind);
            cx.busy(30.0);
            cx.send(3, 0.5, note(event.kind + 1));
            if event.kind + 1 < shots {
                cx.send(0, 1.0, note(event.kind + 1));
            }
        }
        2 => {
            starts.give(starts.step() + 1);
            body(&|| hits.step() == shots);
            state.count = starts.step();
        }
        _ => {
            trample();
            cx.busy(30.0);
            std::hint::black_box(vec![event.kind; 100]);
            hits.give(event.kind);
        }
    });
    let period = std::time::Duration::from_micros(from_environment("TICKWARP_TEST_TICK_US", 50));
    let simulation = model.simulation().workers(2).throttle(Throttle::Off);
    let outcome = simulation.preempt(preempt).alpha(-1.0).tick(period).run().unwrap();
    assert_eq!((outcome.states[2].count, outcome.stats.abandoned), (1, 0), "the event was started again");
    outcome.stats
}
