//! The choices that shape a run. None but `until`, `seed`, `warmup` and `averages_to_end` changes the answer.

mod modelled_machine;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::basics::error::Error;
pub use modelled_machine::{Costs, Testbed};

/// The most threads or virtual cores of one process.
pub(crate) const MAX_CORES: usize = 4096;

/// In windows each worker keeps a buffer for every other, so more than this run Time Warp.
const MAX_AUTO_CORES: usize = 1024;

/// Whether the engine's strategy chooses the synchronisation [`Mode`](crate::Mode).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SyncMode {
    /// By whichever is fastest at the time: the sequential mode, conservative windows, or Time Warp.
    #[default]
    Auto,
    /// By Time Warp from start to end, on all the workers, with LPs that stay where they are.
    Optimistic,
}

/// When a running event is checked against the earliest waiting message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Preempt {
    /// Never: classic Time Warp.
    Off,
    /// On each return from the engine or the allocator.
    Poll,
    /// As `Poll`, and on a periodic timer while events are long enough for it.
    Tick,
    /// As `Poll`, and when a sender sees that its message undercuts the event.
    Doorbell,
    /// Whichever pays, from the measured event grain and the cost of an interrupt.
    #[default]
    Auto,
}

/// How interrupts arrive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Backend {
    /// Through `/dev/extra_tick`.
    Kmod,
    /// As POSIX signals.
    Signal,
    /// Through the device where it opens, else as signals.
    #[default]
    Auto,
}

/// How often an LP's state is saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checkpoint {
    /// At the interval that balances the cost of saving against that of coasting forward.
    #[default]
    Auto,
    /// Before every so many events.
    Every(u16),
}

/// How far workers may run ahead of GVT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Throttle {
    /// As far as the bound on history allows.
    Off,
    /// By the global progress window, which speeds up slow workers and suspends fast ones.
    Window,
    /// Held back only while rollbacks cost more than waiting would.
    #[default]
    Auto,
    /// By that window exactly as published: the leading workers are always suspended, however little they waste.
    StrictWindow,
}

/// How LPs are shared out, first among ranks and then among workers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Partition {
    /// Runs of consecutive LPs.
    #[default]
    Block,
    /// LP by LP, in turn.
    RoundRobin,
    /// As [`Model::part`](crate::Model::part) says.
    Model,
    /// So as to cut few of the messages counted in this file, which
    /// [`Simulation::record_profile`](crate::Simulation::record_profile) wrote.
    Profile(PathBuf),
}

/// How core frequencies follow the usefulness of each worker's work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Governor {
    /// Every core stays at the nominal frequency.
    Fixed,
    /// Speeds up a useful core for each wasteful one that it slows.
    Performance,
    /// Slows wasteful cores.
    LowPower,
    /// Slows wasteful cores, and speeds up useful ones where there are any.
    Hybrid,
}

/// How a [`Governor`] measures useful work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Metric {
    /// The share of executed events that were not undone.
    #[default]
    Efficiency,
    /// The share of time in events that was not undone.
    Utilization,
    /// The number of rollbacks.
    Rollbacks,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Executor {
    Sequential,
    /// This many threads in each process; `None` for one on each CPU.
    Threads(Option<usize>),
    Testbed(Box<Testbed>),
}

/// Which records to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Recording {
    /// Everything in `Insight` but the spans.
    pub report: bool,
    /// The most spans to keep, over all workers; 0 for none.
    pub spans: usize,
}

impl Recording {
    pub fn is_on(self) -> bool {
        self.report || self.spans > 0
    }
}

/// The fields are documented on the methods of `Simulation` that set them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub until: f64,
    pub seed: u64,
    pub warmup: f64,
    pub sample_period: Option<f64>,
    pub averages_to_end: bool,
    pub executor: Executor,
    /// `None` until something asks for one.
    pub sync: Option<SyncMode>,
    pub preempt: Preempt,
    pub backend: Backend,
    pub tick_us: Option<f64>,
    pub alpha: f64,
    pub checkpoint: Checkpoint,
    pub max_memory: Option<u64>,
    pub stack_size: usize,
    pub pins: bool,
    pub throttle: Throttle,
    /// `None` lets LPs move.
    pub partition: Option<Partition>,
    pub record_profile: Option<PathBuf>,
    pub queues: Option<usize>,
    pub controllers: usize,
    pub governor: Option<Governor>,
    pub metric: Metric,
    pub control_interval_ms: f64,
    pub power_cap: Option<f64>,
    /// These two are set only by the flags of the same names.
    pub controller_share: Option<f64>,
    pub min_mhz: Option<u32>,
    pub recording: Recording,
    /// Given on each rank of a real cluster.
    pub membership: Option<Membership>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Membership {
    pub ranks: usize,
    /// This rank's share of the limits that it has in common with others.
    pub memory_bytes: Option<u64>,
    /// The most threads of a rank, unless the user gives their number.
    pub default_workers: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            until: f64::INFINITY,
            seed: 0,
            warmup: 0.0,
            sample_period: None,
            averages_to_end: false,
            executor: Executor::Threads(None),
            sync: None,
            preempt: Preempt::Auto,
            backend: Backend::Auto,
            tick_us: None,
            alpha: 0.0,
            checkpoint: Checkpoint::Auto,
            max_memory: None,
            stack_size: 1 << 20,
            pins: true,
            throttle: Throttle::Auto,
            partition: None,
            record_profile: None,
            queues: None,
            controllers: 0,
            governor: None,
            metric: Metric::Efficiency,
            control_interval_ms: 100.0,
            power_cap: None,
            controller_share: None,
            min_mhz: None,
            recording: Recording::default(),
            membership: None,
        }
    }
}

/// Fails, naming the setting, unless `holds`.
pub(crate) fn require(holds: bool, name: &str, rule: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::setting(name, rule)) }
}

impl Settings {
    /// A plain sequential run of the same seed and limits, up to `until`.
    #[cfg(feature = "cli")]
    pub fn sequential(&self, until: f64) -> Self {
        let Self { seed, max_memory, stack_size, .. } = *self;
        Self { until, seed, executor: Executor::Sequential, max_memory, stack_size, ..Self::default() }
    }

    /// The cores of one rank.
    pub fn cores(&self) -> usize {
        match &self.executor {
            Executor::Sequential => 1,
            Executor::Threads(Some(count)) => *count,
            Executor::Threads(None) => match self.membership {
                Some(membership) => membership.default_workers,
                None => std::thread::available_parallelism().map_or(1, usize::from),
            },
            Executor::Testbed(testbed) => testbed.cores / testbed.rank_count(),
        }
    }

    /// The workers of one rank in Time Warp: one for each event queue.
    pub fn time_warp_workers(&self) -> usize {
        if self.controllers > 0 { self.controllers } else { self.queues.unwrap_or(self.cores()) }
    }

    pub fn ranks(&self) -> usize {
        match &self.executor {
            Executor::Testbed(testbed) => testbed.rank_count(),
            _ => self.membership.map_or(1, |membership| membership.ranks),
        }
    }

    pub fn has_power_option(&self) -> bool {
        self.governor.is_some() || self.power_cap.is_some()
    }

    /// What holds a parallel run to Time Warp, if anything does.
    pub fn why_optimistic(&self) -> Option<&'static str> {
        let causes = [
            (self.preempt != Preempt::Auto, "--preempt implies it"),
            (self.throttle != Throttle::Auto, "--throttle implies it"),
            (self.queues.is_some(), "--queues implies it"),
            (self.controllers > 0, "--controllers implies it"),
            (self.has_power_option(), "the power options imply it"),
            (self.sync == Some(SyncMode::Optimistic), "--sync optimistic is set or implied"),
            (self.cores() > MAX_AUTO_CORES, "nothing else runs on over 1,024 workers"),
        ];
        causes.into_iter().find(|(holds, _)| *holds).map(|(_, cause)| cause)
    }

    pub fn validate(&self) -> Result<(), Error> {
        require(self.until >= 0.0, "end", "must be 0 or more")?;
        require(self.warmup >= 0.0, "warmup", "must be 0 or more")?;
        let period_fits = self.sample_period.is_none_or(|period| period.is_normal() && period > 0.0);
        require(period_fits, "sample-every", "must be a time above 0")?;
        if let Executor::Testbed(testbed) = &self.executor {
            testbed.validate()?;
        }
        let cores = self.cores();
        require((1..=MAX_CORES).contains(&cores), "workers", &format!("must be from 1 to {MAX_CORES}"))?;
        let tick_fits = self.tick_us.is_none_or(|us| (20.0..=1e6).contains(&us));
        require(tick_fits, "tick-us", "must be from 20 to 1000000")?;
        require(self.alpha >= -1.0, "alpha", "must be -1 or more")?;
        require(self.checkpoint != Checkpoint::Every(0), "checkpoint", "must be auto, or 1 or more")?;
        require(self.max_memory.is_none_or(|bytes| bytes >= 1 << 20), "max-memory", "must be 1MiB or more")?;
        let stack_fits = (128 << 10..=1 << 30).contains(&self.stack_size);
        require(stack_fits, "stack-size", "must be from 128KiB to 1GiB")?;
        let queues_fit = self.queues.is_none_or(|queues| (1..=cores).contains(&queues));
        require(queues_fit, "queues", &format!("must be from 1 to the number of workers, {cores}"))?;
        let rule = format!("each needs a processing thread, so {cores} workers allow at most {}", cores / 2);
        require(self.controllers <= cores / 2, "controllers", &rule)?;
        let has_one_layout = self.controllers == 0 || self.queues.is_none();
        require(has_one_layout, "queues", "cannot be combined with controllers")?;
        let interval_fits = (0.01..=1e6).contains(&self.control_interval_ms);
        require(interval_fits, "control-interval-ms", "must be from 0.01 to 1000000")?;
        if let Some(watts) = self.power_cap {
            require(watts > 0.0 && watts.is_finite(), "power-cap", "must be above 0")?;
            require(self.governor.is_none(), "governor", "cannot be combined with power-cap")?;
        }
        if let Some(share) = self.controller_share {
            require(share > 0.0 && share < 1.0, "controller-share", "must be between 0 and 1")?;
            let applies = self.power_cap.is_some() && self.controllers > 0;
            require(applies, "controller-share", "needs power-cap and controllers")?;
        }
        let has_modelled_chip = self.has_power_option() && matches!(self.executor, Executor::Testbed(_));
        let rule = "needs virtual-cores, and governor or power-cap";
        require(self.min_mhz.is_none() || has_modelled_chip, "min-mhz", rule)?;
        require(self.pins || !self.has_power_option(), "pin", "the power options need pinned workers")?;
        let sequential = self.executor == Executor::Sequential;
        require(sequential || self.record_profile.is_none(), "record-profile", "needs a sequential run")?;
        require(!sequential || self.governor.is_none(), "governor", "needs workers, not a sequential run")?;
        require(!sequential || self.power_cap.is_none(), "power-cap", "needs workers, not a sequential run")
    }
}
