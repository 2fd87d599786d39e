//! The ways to run a plan.

pub(crate) mod auto;
mod handout;
mod host;
mod modelled_host;
mod pool;
pub(crate) mod sequential;
pub(crate) mod team;
pub(crate) mod testbed;
mod thread_core;
pub(crate) mod threads;
