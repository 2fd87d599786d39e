//! `regions` gives each LP an arena at fixed addresses, so a pointer means the same after a rollback and on another rank.
//! `allocator` is the `malloc` inside an arena.

#[allow(unsafe_code)]
pub(crate) mod allocator;
pub(crate) mod hash;
#[allow(unsafe_code)]
pub(crate) mod regions;
