//! Containers for the hot path, which the standard ones would slow.

mod pile;
mod ring;
mod room;

pub(crate) use pile::{Parcel, Pile};
pub(crate) use ring::Ring;
pub(crate) use room::{give_room_back, growth};
