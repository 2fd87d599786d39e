//! What runs the events: the executors, safe windows and Time Warp.

#[forbid(unsafe_code)]
pub(crate) mod cut;
#[forbid(unsafe_code)]
pub(crate) mod executor;
pub(crate) mod flight;
#[forbid(unsafe_code)]
pub(crate) mod frontier;
#[forbid(unsafe_code)]
pub(crate) mod gvt;
#[forbid(unsafe_code)]
pub(crate) mod lp;
#[forbid(unsafe_code)]
pub(crate) mod mailbox;
#[forbid(unsafe_code)]
pub(crate) mod memory;
#[forbid(unsafe_code)]
pub(crate) mod observer;
#[forbid(unsafe_code)]
pub(crate) mod plan;
#[forbid(unsafe_code)]
pub(crate) mod queue;
#[forbid(unsafe_code)]
pub(crate) mod sitting;
#[forbid(unsafe_code)]
pub(crate) mod snapshot;
#[forbid(unsafe_code)]
pub(crate) mod windows;
#[forbid(unsafe_code)]
pub(crate) mod worker;
