//! The engine against its oracle. Each model type compiles the whole engine again, so all the
//! tests share the two kinds of [`script::Script`] where they can.

mod branching;
mod chains;
mod collections;
mod cuts;
mod endings;
mod equivalence;
mod faults;
mod generated;
mod global_steps;
mod memory;
mod modelling;
mod preemption;
mod random_strategy;
mod registers;
mod saving;
mod schedules;
mod script;
mod sharing;
mod timed;
mod unwinding;
mod windows;
