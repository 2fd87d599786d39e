//! A parallel discrete-event simulator: write a plain sequential handler, and get exactly the
//! sequential answer from all your cores.
//!
//! Implement [`Model`], then run it with [`Simulation`].

// Only `preempt`, `machine`, `engine::running`, `model::preemptible` and `comm::mpi::wire` allow it.
#![deny(unsafe_code)]

#[forbid(unsafe_code)]
mod basics;
#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
pub mod cli;
#[cfg(feature = "mpi")]
#[forbid(unsafe_code)]
mod cluster;
mod comm;
#[forbid(unsafe_code)]
mod conservative;
#[forbid(unsafe_code)]
mod coordinator;
mod engine;
#[cfg(feature = "rootsim")]
#[forbid(unsafe_code)]
#[doc(hidden)]
pub mod foreign;
#[forbid(unsafe_code)]
mod host;
mod machine;
mod model;
#[forbid(unsafe_code)]
mod policy;
mod preempt;
#[forbid(unsafe_code)]
mod sequential;
#[forbid(unsafe_code)]
mod simulation;
#[forbid(unsafe_code)]
mod storage;
#[forbid(unsafe_code)]
mod strategy;
#[cfg(all(test, not(loom)))]
#[allow(unsafe_code)]
mod tests;
#[forbid(unsafe_code)]
mod timewarp;

pub use basics::error::{Error, Fault};
pub use basics::random::Random;
pub use basics::settings::{
    Backend, Checkpoint, Costs, Governor, Metric, Partition, Preempt, SyncMode, Testbed, Throttle,
};
pub use basics::stats::{Preemptions, Stats};
#[cfg(feature = "mpi")]
pub use cluster::Cluster;
pub use model::delay::{Delay, Exponential};
pub use model::execution::{Execution, Mode};
pub use model::global_step::GlobalStep;
pub use model::outcome::{EndReason, Outcome, Output, Progress};
pub use model::states::States;
pub use model::statistics::{By, Interval, Level, Statistics, Tally};
pub use model::{Context, Model, Preemptible, collections, kinds, poll, resource};
pub use preempt::Allocator;
#[doc(no_inline)]
pub use rand as random;
#[doc(no_inline)]
pub use rand::Rng;
#[doc(no_inline)]
pub use rand_distr as distributions;
pub use simulation::Simulation;
