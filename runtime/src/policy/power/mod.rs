//! Frequency control: the Time Warp governors and the power cap.
//!
//! A [`decision::PowerPolicy`] turns each core's activity into an operating point. [`ModelledPower`]
//! applies it to the testbed's cores and [`RealPower`] to the machine's.

mod cap;
mod chip;
mod decision;
mod governor;
pub(crate) mod linux;
mod modelled;
mod real;

pub(crate) use modelled::ModelledPower;
pub(crate) use real::RealPower;
