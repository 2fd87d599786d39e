//! A parallel discrete-event simulator: write a plain sequential handler, and get exactly the
//! sequential answer from all your cores.
//!
//! Implement [`Model`], then run it with [`Simulation`].

mod calibration;
#[cfg(feature = "cli")]
pub mod cli;
#[cfg(feature = "mpi")]
mod cluster;
pub mod collections;
mod conduct;
mod cut;
mod error;
mod event;
mod executor;
mod files;
mod gvt;
mod hardware;
mod insight;
mod interrupt;
mod job;
mod lp;
mod mailbox;
mod memory;
mod model;
mod observer;
mod outcome;
mod partition;
mod pilot;
mod plan;
mod power;
mod preempt;
mod process;
mod queue;
mod quota;
mod random;
mod settings;
mod simulation;
mod spin;
mod stats;
mod stored;
mod survey;
mod sync;
mod task;
#[cfg(all(test, not(loom)))]
mod tests;
mod throttle;
mod windows;
mod worker;

#[cfg(feature = "mpi")]
pub use cluster::Cluster;
pub use error::{Error, Fault};
pub use model::{Context, Model, Preemptible};
pub use outcome::{EndReason, Outcome, Output, Progress};
#[doc(no_inline)]
pub use rand::Rng;
#[doc(no_inline)]
pub use rand_distr as distributions;
pub use random::Random;
pub use settings::{
    Backend, Checkpoint, Costs, Governor, Metric, Partition, Preempt, SyncMode, Testbed, Throttle,
};
pub use simulation::Simulation;
pub use stats::{Preemptions, Stats};
pub use task::Allocator;
