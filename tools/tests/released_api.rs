//! What users wrote against the release still compiles, and gives the same answer.
//!
//! `tests/api` names the release and finds what has gone since, but it does not compare types.
//! If this file fails, mend the library. The pins are generic so that a tighter bound fails too.

use tickwarp::distributions::Exp1;
use tickwarp::{Context, EndReason, Model, Rng, Simulation, Testbed};

#[allow(dead_code, clippy::type_complexity, reason = "these need only compile, with their types in full")]
mod pins {
    use std::alloc::GlobalAlloc;
    use std::fmt::Display;
    use std::io;
    use std::marker::PhantomData;
    use std::path::PathBuf;
    use std::process::ExitCode;
    use std::sync::Arc;
    use std::sync::atomic::AtomicBool;
    use std::time::Duration;

    use serde::Serialize;
    use serde::de::DeserializeOwned;
    use tickwarp::cli::clap::{ArgMatches, Args, Command};
    use tickwarp::cli::{self, App, Program};
    use tickwarp::{
        Allocator, Backend, Checkpoint, Context, Costs, EndReason, Error, Fault, Governor, Metric, Model,
        Outcome, Output, Partition, Preempt, Preemptible, Preemptions, Progress, Random, Simulation, Stats,
        Testbed, Throttle,
    };

    /// Each field has exactly this type: behind a raw pointer, it cannot coerce.
    macro_rules! fields {
        ($owner:ty { $($($field:ident)+: $type:ty),+ $(,)? }) => {
            let _ = |owner: $owner| { $($(let _: *const $type = &raw const owner.$field;)+)+ };
        };
    }

    /// Has only the required items, and meets only the released bounds.
    struct Least<S, E, P>(PhantomData<fn() -> (S, E, P)>);

    impl<S: Clone + Send + 'static, E: Clone + Send + 'static, P: 'static> Model for Least<S, E, P> {
        type State = S;
        type Event = E;

        fn lps(&self) -> usize {
            unimplemented!()
        }

        fn init(&self, _: &mut Context<Self>) -> S {
            unimplemented!()
        }

        fn handle(&self, _: &mut S, _: &E, _: &mut Context<Self>) {}
    }

    impl<S, E, P> Program for Least<S, E, P>
    where
        S: Clone + Send + Serialize + DeserializeOwned + 'static,
        E: Clone + Send + Serialize + DeserializeOwned + 'static,
        P: Args + 'static,
    {
        const NAME: &'static str = "least";
        type Params = P;

        fn from_params(_: &P) -> Result<Self, Error> {
            unimplemented!()
        }

        fn default_end(&self) -> f64 {
            unimplemented!()
        }

        fn results(&self, _: &Outcome<S>) -> impl Serialize {}
    }

    fn model<M: Model>() {
        // Generic code relies on these, so they may not be loosened either.
        fn implied<M: Send + Sync + 'static, S: Clone + Send + 'static, E: Clone + Send + 'static>() {}
        implied::<M, M::State, M::Event>();
        let _: fn(&M, usize, usize) -> usize = M::part;
        let _: [Preemptible<M>; 2] = [M::PREEMPTIBLE, Preemptible::AT_CONTEXT_CALLS];
        let _: unsafe fn() -> Preemptible<M> = Preemptible::anywhere;
    }

    fn context<M: Model, R>(cx: &mut Context<M>, line: impl Display, section: impl FnOnce() -> R) {
        let _: fn(&Context<M>) -> f64 = Context::now;
        let _: fn(&Context<M>) -> usize = Context::lp;
        let _: fn(&mut Context<M>) -> &mut Random = Context::rng;
        let _: fn(&mut Context<M>, usize, f64, M::Event) = Context::send;
        let _: [fn(&mut Context<M>); 2] = [Context::stop, Context::poll];
        let _: [fn(&mut Context<M>, f64); 2] = [Context::cost, Context::busy];
        let () = cx.emit(line);
        let _: R = cx.critical::<R>(section);
    }

    fn simulation<M: Model>(
        file: impl Into<PathBuf>,
        on_output: impl FnMut(&Output) -> io::Result<()> + Send + 'static,
        on_progress: impl FnMut(&Progress) + Send + 'static,
    ) {
        type S<M> = Simulation<M>;
        type Set<M, T> = fn(S<M>, T) -> S<M>;
        let _: fn(M) -> S<M> = S::new;
        let _: fn(S<M>) -> S<M> = S::sequential;
        let _: [Set<M, f64>; 3] = [S::until, S::alpha, S::power_cap];
        let _: [Set<M, u64>; 2] = [S::seed, S::max_memory];
        let _: [Set<M, usize>; 4] = [S::workers, S::stack_size, S::queues, S::controllers];
        let _: [Set<M, Duration>; 2] = [S::tick, S::control_interval];
        let _: Set<M, Testbed> = S::testbed;
        let _: Set<M, Preempt> = S::preempt;
        let _: Set<M, Backend> = S::backend;
        let _: Set<M, Checkpoint> = S::checkpoint;
        let _: Set<M, Throttle> = S::throttle;
        let _: Set<M, Partition> = S::partition;
        let _: Set<M, Arc<AtomicBool>> = S::interrupt_on;
        let _: fn(S<M>, Governor, Metric) -> S<M> = S::governor;
        let _: fn(S<M>) -> Result<Outcome<M::State>, Error> = S::run;
        let _ = |s: S<M>| -> S<M> { s.record_profile(file) };
        let _ = |s: S<M>| -> S<M> { s.on_output(on_output) };
        let _ = |s: S<M>| -> S<M> { s.on_progress(on_progress) };
    }

    fn settings() {
        let _: fn(u16) -> Checkpoint = Checkpoint::Every;
        let _: fn(PathBuf) -> Partition = Partition::Profile;
        let _: fn(usize) -> Testbed = Testbed::new;
        fields!(Testbed {
            cores: usize, ranks: Option<usize>, speeds: Vec<f64>, schedule_seed: u64, costs: Costs,
            noise stall_us link_latency_us link_jitter_us: f64,
        });
        fields!(Costs {
            event schedule message packet checkpoint copy rollback gvt switch tick ring doorbell: f64
        });
    }

    fn outcome<S>() {
        fields!(Outcome<S> {
            states: Vec<S>, output: Vec<Output>, end_reason: EndReason, time: f64, stats: Stats
        });
        fields!(Output { time: f64, lp: usize, text: String });
        fields!(Progress { time: f64, committed executed: u64 });
        fields!(Preemptions { tick doorbell platform_return: u64 });
        fields!(Stats {
            committed executed rollbacks abandoned coasted checkpoints anti_messages: u64,
            worker_messages rank_messages squashes bubbles gvt_rounds peak_memory_bytes: u64,
            modelled_seconds modelled_joules modelled_peak_watts measured_joules: Option<f64>,
            preemptions: Preemptions, backend: Option<Backend>, wall_seconds: f64, final_mhz: Vec<u32>,
        });
        let _: [fn(&Stats) -> f64; 3] = [Stats::efficiency, Stats::rpe, Stats::events_per_second];
        let _: fn(&Preemptions) -> u64 = Preemptions::total;
    }

    fn errors(name: &str, reason: impl Into<String>) {
        let _: [fn(String) -> Error; 2] = [Error::Unavailable, Error::System];
        let _: fn(String) -> Fault = Fault::Panic;
        let _: fn(f64) -> Fault = Fault::BadDelay;
        let _: [fn(usize) -> Fault; 2] = [Fault::BadDestination, Fault::Allocation];
        match Error::setting(name, reason) {
            Error::Setting { name, reason, .. } => drop::<(String, String)>((name, reason)),
            Error::Model { lp, time, fault, .. } => drop::<(usize, f64, Fault)>((lp, time, fault)),
            Error::OutOfMemory { limit, .. } => _ = u64::to_le_bytes(limit),
            _ => {}
        }
    }

    fn allocator<A: GlobalAlloc, Any>(inner: A) -> impl GlobalAlloc {
        let _: fn(Any) -> Allocator<Any> = Allocator::new;
        Allocator::new(inner)
    }

    fn command_line<P: Program>() {
        fn implied<A: Args, S: Serialize + DeserializeOwned, E: Serialize + DeserializeOwned>() {}
        implied::<P::Params, P::State, P::Event>();
        let _ = |program: &P, outcome: &Outcome<P::State>| serde_json::to_value(program.results(outcome));
        let _: fn(&mut P, f64) = P::set_end;
        let _: fn() -> ExitCode = cli::main::<P>;
        let _: fn(&str) -> App = App::new;
        let _: fn(App) -> App = App::model::<P>;
        let _: fn(App, Command, fn(&ArgMatches) -> Result<(), Error>) -> App = App::command;
        let _: fn(App) -> ExitCode = App::main;
    }

    // `tests/lint` compiles this one.
    #[cfg(feature = "mpi")]
    fn cluster<M>(cluster: &tickwarp::Cluster, name: &str, value: impl std::fmt::Debug)
    where
        M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
    {
        use tickwarp::Cluster;
        let _: fn() -> Result<Cluster, Error> = Cluster::join;
        let _: [fn(&Cluster) -> usize; 2] = [Cluster::rank, Cluster::ranks];
        let _: fn(&Cluster, Simulation<M>) -> Result<Option<Outcome<M::State>>, Error> = Cluster::run::<M>;
        let _: Result<(), Error> = cluster.agree(name, value);
    }
}

/// Its states depend on the generators, on the re-exported samplers, and on the order of tied and
/// zero-delay events.
struct Gossip;

impl Model for Gossip {
    type State = u64;
    type Event = u64;

    fn lps(&self) -> usize {
        4
    }

    fn init(&self, cx: &mut Context<Self>) -> u64 {
        (0..4).for_each(|to| cx.send(to, 1.0, (4 * cx.lp() + to) as u64));
        cx.rng().random()
    }

    fn handle(&self, hash: &mut u64, word: &u64, cx: &mut Context<Self>) {
        *hash = (hash.rotate_left(23) ^ word ^ cx.now().to_bits()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let to = cx.rng().random_range(0..4);
        // Whole delays, so that times tie.
        let delay = (cx.rng().sample::<f64, _>(Exp1) * cx.rng().random_range(1.0..3.0)).floor();
        if cx.rng().random_bool(0.001) {
            cx.emit(*hash % 1000);
        }
        cx.send(to, delay, *hash);
    }
}

#[test]
fn a_program_written_for_the_release_gives_the_released_answer() {
    // These and the values below were recorded from the release.
    const STATES: [u64; 4] = [0x308f52eecaf5dde0, 0xc0cec1ebd0115836, 0x9941dcf16000611c, 0xb5b99b28f9ff7563];
    let gossip = || Simulation::new(Gossip).until(300.0).seed(7);
    for (executor, simulation) in [
        ("sequential", gossip().sequential()),
        ("default", gossip()),
        ("two workers", gossip().workers(2)),
        ("testbed", gossip().testbed(Testbed::new(4))),
    ] {
        let outcome = simulation.run().unwrap();
        let output: Vec<_> = outcome.output.iter().map(|line| (line.time, line.lp, &*line.text)).collect();
        assert_eq!(outcome.states, STATES, "{executor}");
        assert_eq!(output, [(53.0, 0, "350"), (174.0, 1, "429")], "{executor}");
        assert_eq!(outcome.stats.committed, 3150, "{executor}");
        assert_eq!((outcome.end_reason, outcome.time), (EndReason::EndTime, 300.0), "{executor}");
    }
}
