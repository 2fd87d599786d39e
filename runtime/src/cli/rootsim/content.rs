//! What one C handler sends to another.

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// With these, an event fills one cache line.
const INLINE_BYTES: usize = 22;

#[derive(Clone)]
enum Bytes {
    Inline(u8, [u8; INLINE_BYTES]),
    Boxed(Box<[u8]>),
}

#[derive(Clone)]
pub(super) struct Content {
    pub kind: u32,
    pub priority: i8,
    bytes: Bytes,
}

impl Content {
    /// Tells LP 0 that its sender is ready for the run to end. No model's event has this priority.
    pub const NOTICE: Self = Self { kind: 0, priority: i8::MAX, bytes: Bytes::Inline(0, [0; INLINE_BYTES]) };

    #[inline]
    pub fn new(kind: u32, priority: i8, given: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES];
        let bytes = match inline.get_mut(..given.len()) {
            Some(room) => {
                room.copy_from_slice(given);
                Bytes::Inline(given.len() as u8, inline)
            }
            None => Bytes::Boxed(given.into()),
        };
        Self { kind, priority, bytes }
    }

    #[inline]
    pub fn is_notice(&self) -> bool {
        self.priority == i8::MAX
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Bytes::Boxed(bytes) => bytes,
        }
    }
}

/// In JSON the type is a name, so that `check` samples each.
impl Serialize for Content {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if !out.is_human_readable() {
            return (self.kind, self.priority, self.bytes()).serialize(out);
        }
        let mut map = out.serialize_map(Some(1))?;
        let name = if self.is_notice() { "ready to end".into() } else { format!("type {}", self.kind) };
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
