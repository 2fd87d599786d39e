//! The engine's flags, and the settings that they stand for.
//!
//! The structs have no doc comments, since clap would show them in place of the model's. They
//! form no groups, whose names could clash with the model's.

use std::path::PathBuf;

use clap::{ArgMatches, Args, Command, FromArgMatches};
use serde_json::Value;

use super::later::{self, ENGINE_HEADING, LaterFlags, is_given};
use super::names;
use super::values::{self, one_of};
use crate::basics::error::Error;
use crate::basics::settings::{
    Backend, Checkpoint, Executor, Governor, Metric, Partition, Preempt, Recording, Settings, SyncMode,
    Testbed, Throttle, require,
};

/// The most spans in a trace. Perfetto opens this many in seconds.
const TRACE_SPANS: usize = 200_000;

// Every exclusion is declared to clap, which is how a flag knows which keys of a config file to displace.
const ONE_THREAD: [&str; 2] = ["engine sequential", "engine record-profile"];
const REAL_CORES: [&str; 3] = ["engine workers", "engine sequential", "engine record-profile"];

#[derive(Args)]
#[group(skip)]
pub(crate) struct Flags {
    #[command(flatten)]
    pub run: RunFlags,
    #[command(flatten)]
    pub output: OutputFlags,
    #[command(flatten)]
    engine: EngineFlags,
    #[command(flatten)]
    power: PowerFlags,
    #[command(flatten)]
    testbed: TestbedFlags,
    #[arg(skip)]
    pub later: LaterFlags,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Run")]
pub(crate) struct RunFlags {
    /// End time; events at or past it do not run [default: the model's own]
    #[arg(long, value_name = "T")]
    pub end: Option<f64>,
    /// Seed of every LP's generator
    #[arg(long, value_name = "S", default_value_t = Settings::default().seed)]
    pub seed: u64,
    /// Worker threads [default: as many as pay, up to one for each CPU]
    #[arg(id = "engine workers", long = "workers", value_name = "N", conflicts_with_all = ONE_THREAD)]
    workers: Option<usize>,
    /// Run one event at a time, without speculation
    #[arg(id = "engine sequential", long = "sequential")]
    sequential: bool,
    /// Run N seeds from S up, and give each result's mean and 95% confidence interval
    #[arg(id = "engine replications", long = "replications", value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    pub replications: Option<u64>,
    /// Take settings from a TOML file, or from an earlier run's JSON; flags override them
    #[arg(id = "engine config", long = "config", value_name = "FILE")]
    pub config: Option<PathBuf>,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Output")]
pub(crate) struct OutputFlags {
    /// Print one JSON object in place of the summary
    #[arg(id = "engine json", long = "json")]
    pub json: bool,
    /// Write the model's emitted lines here [default: standard output; with --json, standard error]
    #[arg(id = "engine output", long = "output", value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Write a self-contained page of charts and advice
    #[arg(id = "engine report", long = "report", value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    /// Write a timeline of the run's start that Perfetto opens
    #[arg(id = "engine trace", long = "trace", value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Count messages between LPs, for --partition profile:FILE; implies --sequential
    #[arg(id = "engine record-profile", long = "record-profile", value_name = "FILE")]
    pub record_profile: Option<PathBuf>,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = ENGINE_HEADING)]
struct EngineFlags {
    /// When a running event yields to an earlier one
    #[arg(id = "engine preempt", long = "preempt", value_name = "MODE", default_value = "auto")]
    #[arg(value_parser = one_of::<Preempt>(&["off", "poll", "tick", "doorbell", "auto"]))]
    preempt: Preempt,
    /// How interrupts arrive; auto takes /dev/extra_tick where it opens
    #[arg(id = "engine backend", long = "backend", value_name = "BACKEND", default_value = "auto", value_parser = one_of::<Backend>(&["kmod", "signal", "auto"]))]
    backend: Backend,
    /// Tick period in µs [default: what calibrate saved, or else 50]
    #[arg(id = "engine tick-us", long = "tick-us", value_name = "US")]
    tick_us: Option<f64>,
    /// Tick only while handlers run for at least 1 + A tick periods at a stretch; -1 always ticks
    #[arg(id = "engine alpha", long = "alpha", value_name = "A", default_value_t = Settings::default().alpha)]
    alpha: f64,
    /// Events between the copies of an LP's state that Time Warp keeps in memory for rollbacks
    #[arg(id = "engine checkpoint", long = "checkpoint", value_name = "auto|N", default_value = "auto", value_parser = values::checkpoint)]
    checkpoint: Checkpoint,
    /// Most heap for one process, such as 512MiB [default: 80% of what the machine or the job allows]
    #[arg(id = "engine max-memory", long = "max-memory", value_name = "SIZE", value_parser = values::size)]
    max_memory: Option<u64>,
    /// Stack of a handler
    #[arg(id = "engine stack-size", long = "stack-size", value_name = "SIZE", value_parser = values::size)]
    #[arg(default_value = format!("{}KiB", Settings::default().stack_size >> 10))]
    stack_size: u64,
    /// How far workers may run ahead
    #[arg(id = "engine throttle", long = "throttle", value_name = "MODE", default_value = "auto")]
    #[arg(value_parser = one_of::<Throttle>(&["auto", "off", "window", "strict-window"]))]
    throttle: Throttle,
    /// How LPs are shared out: auto, block, round-robin, model or profile:FILE
    #[arg(id = "engine partition", long = "partition", value_name = "HOW", default_value = "auto", value_parser = values::partition)]
    partition: std::option::Option<Partition>,
    /// Event queues that the workers share [default: one for each worker]
    #[arg(id = "engine queues", long = "queues", value_name = "N", conflicts_with_all = ONE_THREAD)]
    queues: Option<usize>,
    /// Workers that do only housekeeping, while the rest only run events [default: 0]
    #[arg(id = "engine controllers", long = "controllers", value_name = "N", conflicts_with_all = ONE_THREAD, conflicts_with = "engine queues")]
    controllers: Option<usize>,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Power")]
struct PowerFlags {
    /// Set each core's frequency from how useful its work is
    #[arg(id = "engine governor", long = "governor", value_name = "GOVERNOR", conflicts_with_all = ONE_THREAD, conflicts_with = "engine power-cap")]
    #[arg(value_parser = one_of::<Governor>(&["fixed", "performance", "low-power", "hybrid"]))]
    governor: Option<Governor>,
    /// How the governor measures useful work
    #[arg(id = "engine metric", long = "metric", value_name = "METRIC", requires = "engine governor", conflicts_with_all = ONE_THREAD, conflicts_with = "engine power-cap")]
    #[arg(default_value = "efficiency")]
    #[arg(value_parser = one_of::<Metric>(&["efficiency", "utilization", "rollbacks"]))]
    metric: Metric,
    /// Slow the cores so that together they draw at most this
    #[arg(id = "engine power-cap", long = "power-cap", value_name = "WATTS", conflicts_with_all = ONE_THREAD)]
    power_cap: Option<f64>,
    /// How often the governor or the power cap acts
    #[arg(id = "engine control-interval-ms", long = "control-interval-ms", value_name = "MS", default_value_t = Settings::default().control_interval_ms)]
    control_interval_ms: f64,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = later::TESTBED_HEADING)]
struct TestbedFlags {
    /// Run on this many modelled cores, under a modelled clock
    #[arg(id = "engine virtual-cores", long = "virtual-cores", value_name = "N", conflicts_with_all = REAL_CORES)]
    virtual_cores: Option<usize>,
    /// Ranks that share the cores [default: 1; with a link delay, one for each core]
    #[arg(id = "engine virtual-ranks", long = "virtual-ranks", value_name = "R", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    virtual_ranks: Option<usize>,
    /// Each core's relative speed, such as 1,1,0.5; a short list is repeated
    #[arg(id = "engine core-speeds", long = "core-speeds", value_name = "LIST", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(value_delimiter = ',')]
    core_speeds: Vec<f64>,
    /// Share of its time that a core loses to random stalls
    #[arg(id = "engine noise", long = "noise", value_name = "F", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(default_value_t = Testbed::new(1).noise)]
    noise: f64,
    /// Mean length of a stall
    #[arg(id = "engine stall-us", long = "stall-us", value_name = "US", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(default_value_t = Testbed::new(1).stall_us)]
    stall_us: f64,
    /// Least delay of a message between ranks
    #[arg(id = "engine link-latency-us", long = "link-latency-us", value_name = "US", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(default_value_t = Testbed::new(1).link_latency_us)]
    link_latency_us: f64,
    /// Mean random extra delay of such a message
    #[arg(id = "engine link-jitter-us", long = "link-jitter-us", value_name = "US", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(default_value_t = Testbed::new(1).link_jitter_us)]
    link_jitter_us: f64,
    /// Seed of the stalls and the jitter
    #[arg(id = "engine schedule-seed", long = "schedule-seed", value_name = "S", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(default_value_t = Testbed::new(1).schedule_seed)]
    schedule_seed: u64,
    #[arg(id = "engine cost", long = "cost", value_name = "NAME=US", requires = "engine virtual-cores", conflicts_with_all = REAL_CORES)]
    #[arg(value_parser = values::cost, help = format!("A modelled cost; repeatable: {}; or event=measured", values::cost_names()))]
    cost: Vec<(String, Value)>,
}

impl Flags {
    /// Adds them to a command that has the model's.
    pub fn add_to(command: Command) -> Command {
        let model = command.clone();
        Self::augment_args(command).args(later::all()).mut_args(|flag| names::yield_to(&model, flag))
    }

    pub fn read(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut later = LaterFlags::read(matches);
        if is_given(matches, "engine throttle") || is_given(matches, "engine controllers") {
            later.sync.get_or_insert(SyncMode::Optimistic);
        }
        Ok(Self { later, ..Self::from_arg_matches(matches)? })
    }

    /// The most seeds of each point, if the runs are replications.
    pub fn replications(&self) -> Option<u64> {
        self.run.replications.or((!self.later.precisions.is_empty()).then_some(later::MOST_FOR_A_PRECISION))
    }

    /// Whether `--cost event=` was given.
    pub fn prices_events(&self) -> bool {
        self.testbed.cost.iter().any(|(name, _)| name == "event")
    }

    /// Checked settings. Without `--end`, the end time is still to be filled in.
    pub fn settings(&self) -> Result<Settings, Error> {
        let Self { run, output, engine, power, testbed, later } = self;
        let settings = Settings {
            until: run.end.unwrap_or(f64::INFINITY),
            seed: run.seed,
            executor: match testbed.virtual_cores {
                Some(cores) => Executor::Testbed(Box::new(testbed.machine(cores, later)?)),
                None if run.sequential || output.record_profile.is_some() => Executor::Sequential,
                None => Executor::Threads(run.workers),
            },
            warmup: later.warmup,
            sample_period: later.sample_period,
            averages_to_end: later.averages_to_end,
            sync: later.sync,
            preempt: engine.preempt,
            backend: engine.backend,
            tick_us: engine.tick_us,
            alpha: engine.alpha,
            checkpoint: engine.checkpoint,
            max_memory: engine.max_memory,
            stack_size: engine.stack_size as usize,
            pins: !later.is_unpinned,
            membership: None,
            throttle: engine.throttle,
            partition: engine.partition.clone(),
            record_profile: output.record_profile.clone(),
            queues: engine.queues,
            controllers: engine.controllers.unwrap_or(0),
            governor: power.governor,
            metric: power.metric,
            control_interval_ms: power.control_interval_ms,
            power_cap: power.power_cap,
            controller_share: later.controller_share,
            min_mhz: later.min_mhz,
            recording: Recording {
                report: output.report.is_some(),
                spans: if output.trace.is_some() { TRACE_SPANS } else { 0 },
            },
        };
        settings.validate()?;
        let last_seed = run.seed.checked_add(self.replications().unwrap_or(1) - 1);
        require(last_seed.is_some(), "seed", "is too large to count the replications up from")?;
        if later.logged_lps.is_empty() {
            return Ok(settings);
        }
        // The events that commit are the same on every executor.
        let Settings { warmup, sample_period, averages_to_end, recording, .. } = settings;
        Ok(Settings {
            warmup,
            sample_period,
            averages_to_end,
            recording,
            record_profile: settings.record_profile.clone(),
            ..settings.sequential(settings.until)
        })
    }
}

impl TestbedFlags {
    fn machine(&self, cores: usize, later: &LaterFlags) -> Result<Testbed, Error> {
        let usual = Testbed::new(cores);
        let mut costs: serde_json::Map<String, Value> = self.cost.iter().cloned().collect();
        let measures_events = costs.values().any(|cost| cost == values::MEASURED);
        costs.retain(|_, cost| cost != values::MEASURED);
        Ok(Testbed {
            cores,
            ranks: self.virtual_ranks,
            l3_cores: later.l3_cores.unwrap_or(usual.l3_cores),
            socket_cores: later.socket_cores.unwrap_or(usual.socket_cores),
            speeds: self.core_speeds.clone(),
            noise: self.noise,
            stall_us: self.stall_us,
            link_latency_us: self.link_latency_us,
            link_jitter_us: self.link_jitter_us,
            schedule_seed: self.schedule_seed,
            measures_events,
            costs: serde_json::from_value(costs.into())
                .map_err(|cause| Error::setting("cost", cause.to_string()))?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(line: &str) -> Settings {
        let command = Flags::add_to(Command::new("t").no_binary_name(true));
        let matches = command.try_get_matches_from(line.split_whitespace()).unwrap();
        Flags::read(&matches).unwrap().settings().unwrap()
    }

    #[test]
    fn no_flags_give_the_defaults_of_the_library() {
        assert_eq!(settings(""), Settings::default());
        assert_eq!(settings("--virtual-cores 3").executor, Executor::Testbed(Box::new(Testbed::new(3))));
    }

    #[test]
    fn each_flag_reaches_its_own_setting() {
        let expected = Settings {
            until: 7.5,
            seed: 9,
            executor: Executor::Threads(Some(4)),
            preempt: Preempt::Doorbell,
            backend: Backend::Signal,
            tick_us: Some(30.0),
            alpha: -0.5,
            checkpoint: Checkpoint::Every(6),
            max_memory: Some(64 << 20),
            stack_size: 256 << 10,
            throttle: Throttle::Window,
            partition: Some(Partition::Profile("a:b".into())),
            sync: Some(SyncMode::Optimistic),
            queues: Some(2),
            governor: Some(Governor::LowPower),
            metric: Metric::Rollbacks,
            control_interval_ms: 5.0,
            recording: Recording { report: true, spans: TRACE_SPANS },
            ..Settings::default()
        };
        let line =
            "--end 7.5 --seed 9 --workers 4 --preempt doorbell --backend signal --tick-us 30 --alpha=-0.5
            --checkpoint 6 --max-memory 64MiB --stack-size 256KiB --throttle window --partition profile:a:b
            --queues 2 --governor low-power --metric rollbacks --control-interval-ms 5 --report r --trace t";
        assert_eq!(settings(line), expected);

        let mut testbed = Testbed::new(8);
        (testbed.ranks, testbed.speeds, testbed.noise, testbed.stall_us) =
            (Some(2), vec![1.0, 0.5], 0.1, 7.0);
        (testbed.link_latency_us, testbed.link_jitter_us, testbed.schedule_seed) = (3.0, 4.0, 5);
        (testbed.costs.tick, testbed.costs.gvt) = (2.0, 6.0);
        (testbed.l3_cores, testbed.socket_cores) = (2, 4);
        let executor = Executor::Testbed(Box::new(testbed));
        let line = "--virtual-cores 8 --virtual-ranks 2 --core-speeds 1,0.5 --noise 0.1 --stall-us 7
            --link-latency-us 3 --link-jitter-us 4 --schedule-seed 5 --cost tick=2 --cost gvt=6
            --controllers 1 --power-cap 30 --l3-cores 2 --socket-cores 4";
        let sync = Some(SyncMode::Optimistic);
        let expected =
            Settings { executor, sync, controllers: 1, power_cap: Some(30.0), ..Settings::default() };
        assert_eq!(settings(line), expected);

        let profiled = settings("--record-profile p");
        assert_eq!((profiled.executor, profiled.record_profile), (Executor::Sequential, Some("p".into())));
    }
}
