//! One LP's part of a run.

use crate::machine::task::{discard, hushed};
use crate::model::Cursor;

/// All that a handler changes in its LP, and so all that a checkpoint holds.
pub(crate) struct Core<S> {
    pub state: S,
    pub cursor: Cursor,
}

// A derived `clone_from` would not pass the buffers of the state on for reuse.
impl<S: Clone> Clone for Core<S> {
    #[inline]
    fn clone(&self) -> Self {
        Self { state: self.state.clone(), cursor: self.cursor.clone() }
    }

    #[inline]
    fn clone_from(&mut self, source: &Self) {
        self.state.clone_from(&source.state);
        self.cursor = source.cursor.clone();
    }
}

impl<S: Clone> Core<S> {
    /// Gives the state this thread's memory, and no spare room.
    pub fn replace_by_clone(&mut self) {
        discard(hushed(|| std::mem::replace(self, self.clone())));
    }
}
