//! What every executor shares.
//!
//! A run's checked settings are its [`plan`]. Between epochs it rests at a [`cut`], where each worker's states and
//! pending events lie in a [`shard`]. Only shards, the [`queue`], [`running`] and [`global_steps`] know the model's types. Output goes as
//! [`lines`] to the [`observer`], the heap counts against [`memory`], and every executor ends in a [`finish`].

#[forbid(unsafe_code)]
pub(crate) mod cut;
#[forbid(unsafe_code)]
pub(crate) mod event_log;
#[forbid(unsafe_code)]
pub(crate) mod finish;
#[cfg(feature = "mpi")]
#[forbid(unsafe_code)]
pub(crate) mod gather;
#[forbid(unsafe_code)]
pub(crate) mod global_steps;
#[forbid(unsafe_code)]
pub(crate) mod lines;
#[forbid(unsafe_code)]
pub(crate) mod memory;
#[forbid(unsafe_code)]
pub(crate) mod observer;
#[forbid(unsafe_code)]
pub(crate) mod plan;
#[forbid(unsafe_code)]
pub(crate) mod queue;
#[forbid(unsafe_code)]
pub(crate) mod regroup;
pub(crate) mod running;
#[forbid(unsafe_code)]
pub(crate) mod shard;
#[forbid(unsafe_code)]
pub(crate) mod step_clock;
