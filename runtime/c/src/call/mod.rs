//! A call of C code from a handler.
//!
//! `context` enters the code, with the LP's heap from `lp_memory`. The wrappers of the C library call back into `services`,
//! which has those for `memory` and `streams` apart.

#![allow(unsafe_code)]

pub(crate) mod context;
pub(crate) mod lp_memory;
pub(crate) mod memory;
pub(crate) mod services;
pub(crate) mod streams;
