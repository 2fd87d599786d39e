//! Containers for the hot path, which the standard ones would slow, and for what many threads hand over.

mod combining_tree;
mod moves;
mod ring;
mod room;
mod treiber_stack;

pub(crate) use combining_tree::{CombiningTree, FAN_IN};
pub(crate) use moves::take_last;
pub(crate) use ring::Ring;
pub(crate) use room::{give_room_back, growth, make_room};
pub(crate) use treiber_stack::{Linked, TreiberStack};
