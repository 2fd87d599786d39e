//! What one C handler sends to another.

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::call::context::ShortContent;

/// Sized so that an event fills one cache line.
#[derive(Clone)]
#[repr(align(8))]
struct InlineBytes([[u8; 8]; 2]);

#[derive(Clone)]
enum Bytes {
    Inline(InlineBytes),
    Boxed(Box<[u8]>),
}

/// An event's payload. Moves use whole words, since a store-forwarding stall costs more than an event.
#[derive(Clone)]
pub(super) struct Content {
    /// The type, the priority from bit 32, and the length of inline bytes from bit 40.
    head: u64,
    bytes: Bytes,
}

#[inline(always)]
fn head_of(kind: u32, priority: i8) -> u64 {
    u64::from(kind) | u64::from(priority as u8) << 32
}

impl Content {
    /// Tells LP 0 that the sender votes to end the run. No model's event has this priority.
    pub const NOTICE: Self =
        Self { head: (i8::MAX as u64) << 32, bytes: Bytes::Inline(InlineBytes([[0; 8]; 2])) };

    #[inline(always)]
    pub fn new(kind: u32, priority: i8, given: &[u8]) -> Self {
        match ShortContent::of(given) {
            Some(short) => Self::short(kind, priority, short, given.len()),
            None => Self { head: head_of(kind, priority), bytes: Bytes::Boxed(given.into()) },
        }
    }

    #[inline(always)]
    pub fn short(kind: u32, priority: i8, ShortContent(first, second): ShortContent, length: usize) -> Self {
        let words = InlineBytes([first, second].map(u64::to_le_bytes));
        Self { head: head_of(kind, priority) | (length as u64) << 40, bytes: Bytes::Inline(words) }
    }

    #[inline]
    pub fn kind(&self) -> u32 {
        self.head as u32
    }

    #[inline]
    pub fn priority(&self) -> i8 {
        (self.head >> 32) as i8
    }

    #[inline]
    pub fn is_notice(&self) -> bool {
        self.priority() == i8::MAX
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Inline(InlineBytes(words)) => &words.as_flattened()[..(self.head >> 40) as usize],
            Bytes::Boxed(bytes) => bytes,
        }
    }
}

/// In JSON the type is a name, so that `check` samples each.
impl Serialize for Content {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if !out.is_human_readable() {
            return (self.kind(), self.priority(), self.bytes()).serialize(out);
        }
        let mut map = out.serialize_map(Some(1))?;
        let name = if self.is_notice() { "ready to end".into() } else { format!("type {}", self.kind()) };
        map.serialize_entry(&name, self.bytes())?;
        map.end()
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        <(u32, i8, Vec<u8>)>::deserialize(input)
            .map(|(kind, priority, bytes)| Self::new(kind, priority, &bytes))
    }
}
