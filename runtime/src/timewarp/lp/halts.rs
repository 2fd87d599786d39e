//! The executed events that end the run if they commit. Nothing here is generic, so no model's crate compiles the map.

use std::collections::BTreeMap;

use crate::basics::error::Error;
use crate::basics::event::Key;

/// By key and LP, with the error of those that failed.
#[derive(Default)]
pub(super) struct Halts(BTreeMap<(Key, u32), Option<Error>>);

impl Halts {
    #[inline(never)]
    pub fn add(&mut self, event: (Key, u32), error: Option<Error>) {
        self.0.insert(event, error);
    }

    /// Returns the earliest that is left.
    #[inline(never)]
    pub fn undo(&mut self, event: (Key, u32)) -> Key {
        self.0.remove(&event);
        self.0.first_key_value().map_or(Key::NEVER, |((key, _), _)| *key)
    }

    /// The error of the earliest, if it is a failure.
    #[inline(never)]
    pub fn failure(&self) -> Option<Error> {
        self.0.first_key_value().and_then(|(_, error)| error.clone())
    }
}
