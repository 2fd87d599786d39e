//! The interfaces of ROOT-Sim/core 3 and of the ROOT-Sim of 2016, whose C side is in `c/`.

mod adapter;
#[allow(unsafe_code)]
mod bridge;
pub(crate) mod cc;
pub(crate) mod command_line;
mod content;
mod engine_services;
mod parameters;
mod run;
