//! Holds the lines and rows of speculative events until they commit.

use std::collections::VecDeque;
use std::ops::Range;

use crate::basics::event::Key;
use crate::engine::lines::Lines;

/// The text's buffer doubles as it grows, and a commit copies the text both to hand it over and to compact the rest.
const TEXT_COPIES: usize = 4;

struct SpeculativeLine {
    /// Its event's key and LP. A cancelled event may outlast its replacement's run on another LP.
    event: (Key, u32),
    text: Range<usize>,
}

#[derive(Default)]
pub(super) struct SpeculativeOutput {
    /// In order. Events run nearly in order, so lines come and are undone near the end.
    lines: VecDeque<SpeculativeLine>,
    /// Lines that have gone leave their text here, until that is most of it.
    text: String,
    live_bytes: usize,
}

impl SpeculativeOutput {
    /// The most that the lines take until they are passed on.
    #[inline]
    pub fn bytes(&self) -> usize {
        TEXT_COPIES * self.live_bytes + self.lines.len() * size_of::<SpeculativeLine>()
    }

    /// Where the lines of later events begin.
    fn place_after(&self, event: (Key, u32)) -> usize {
        match self.lines.back() {
            Some(last) if last.event > event => self.lines.partition_point(|line| line.event <= event),
            _ => self.lines.len(),
        }
    }

    pub fn add(&mut self, event: (Key, u32), texts: &[String]) {
        let later = self.lines.len() - self.place_after(event);
        for text in texts {
            let start = self.text.len();
            self.text.push_str(text);
            self.live_bytes += text.len();
            self.lines.push_back(SpeculativeLine { event, text: start..self.text.len() });
        }
        if later > 0 {
            let first = self.lines.len() - texts.len() - later;
            self.lines.make_contiguous()[first..].rotate_right(texts.len());
        }
    }

    pub fn undo(&mut self, event: (Key, u32)) {
        let undone = self.lines.partition_point(|line| line.event < event)..self.place_after(event);
        self.live_bytes -= self.lines.drain(undone).map(|line| line.text.len()).sum::<usize>();
    }

    pub fn take_before(&mut self, gvt: &Key) -> Lines {
        let count = self.lines.partition_point(|line| line.event.0 < *gvt);
        let bytes = self.lines.range(..count).map(|line| line.text.len()).sum();
        let mut committed = Lines::with_room(count, bytes);
        for SpeculativeLine { event: (key, lp), text } in self.lines.drain(..count) {
            committed.push(key, lp, &self.text[text]);
        }
        self.live_bytes -= bytes;
        if self.text.len() > 2 * self.live_bytes {
            self.compact(self.text.len());
        }
        committed
    }

    /// Moves the text that is in use to a new buffer of `room` bytes.
    fn compact(&mut self, room: usize) {
        let old = std::mem::replace(&mut self.text, String::with_capacity(room));
        for SpeculativeLine { text, .. } in &mut self.lines {
            let start = self.text.len();
            self.text.push_str(&old[text.clone()]);
            *text = start..self.text.len();
        }
    }

    pub fn shrink(&mut self) {
        self.compact(self.live_bytes);
        self.lines.shrink_to(2 * self.lines.len());
    }
}
