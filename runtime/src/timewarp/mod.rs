//! Time Warp: optimistic synchronisation, with rollback and anti-messages.
//!
//! An [`epoch`] takes a rank's workers from one cut to the next. Each [`worker`] runs the events of its LP set
//! ([`lp`]), which keeps their history, saves states, rolls back and collects fossils. Workers post batches to each
//! other's [`mailbox`], and agree on global virtual time in rounds of [`gvt`]. They share a [`rank`], whose mail to
//! other ranks goes through `rank::remote`. The [`watchdog`] breaks into handlers that never return.
//!
//! An epoch ends in one way, whatever the cause: a GVT round says so, each worker rolls back to that GVT and
//! posts the anti-messages, and the rank waits for all mail in transit. Only workers and LP sets know the model's types.

pub(crate) mod epoch;
pub(crate) mod gvt;
pub(crate) mod lp;
mod mailbox;
pub(crate) mod rank;
mod returns;
pub(crate) mod watchdog;
pub(crate) mod worker;
