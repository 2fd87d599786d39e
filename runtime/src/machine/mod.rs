//! The CPU, the allocator and the kernel, behind safe interfaces.

#![allow(unsafe_code)]

pub(crate) mod affinity;
pub(crate) mod containers;
pub(crate) mod files;
#[cfg(feature = "rootsim")]
pub(crate) mod foreign;
pub(crate) mod hints;
pub(crate) mod interrupt;
pub(crate) mod process;
pub(crate) mod quota;
pub(crate) mod spin;
pub(crate) mod stored;
pub(crate) mod task;
#[forbid(unsafe_code)]
pub(crate) mod topology;
