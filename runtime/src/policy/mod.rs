//! One decision each, from figures. None can change the answer.

pub(crate) mod calibration;
pub(crate) mod partition;
pub(crate) mod pilot;
pub(crate) mod power;
pub(crate) mod preempt;
pub(crate) mod survey;
pub(crate) mod throttle;
pub(crate) mod verdict;
