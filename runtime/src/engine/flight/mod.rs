//! Lending a state to a handler that may be suspended or cut off.
//!
//! The rest of the engine is safe code. A mistake there fails an assertion here.

#![allow(unsafe_code)]

mod core;
mod in_order;
mod job;
mod table;

pub(crate) use self::core::Core;
pub(crate) use in_order::{InOrder, Stop};
pub(crate) use job::{Damage, Job, Ran};
pub(crate) use table::{Lp, LpTable, NO_CHECKPOINT};
