//! States and events as bytes, which are read back before they are trusted.

use std::any::{Any, type_name};
use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::timers::{SavedTimers, Tags};
use crate::basics::digest;
use crate::basics::event::{Event, Header};
use crate::engine::running::LpState;
use crate::engine::shard::{AnyShard, Shard};
use crate::model::timers::Timers;
use crate::model::{Cursor, Model};
use crate::preempt::{catch_silently, discard};

// A value's first byte. The low half of its digest follows, and then the value.
const POSTCARD: u8 = 0;
/// Slower and larger, but it serves serde's `flatten`, `tag`, `untagged` and `skip_serializing_if`.
const CBOR: u8 = 1;

/// serde reserves at most 1 MiB for a list, and doubles it from there. A value this large may have such spare room, which
/// its clone has not.
const LARGE_RECORD_BYTES: usize = 4096;

/// An LP's number, and its record or why there is none.
pub(super) type RecordSink<'a> = dyn FnMut(u32, Result<&[u8], String>) + 'a;
/// The shard that is to have an event with this header, if any.
pub(super) type Place<'a, 'b> = dyn FnMut(&Header) -> Option<&'b mut dyn AnyShard> + 'a;

/// Writes and reads the shards of a model that has serde bounds. Reading gives `None` for a record of another type.
pub(crate) trait Codec: Sync {
    /// `calls` are the LP's pending timer events.
    fn write_state(
        &self,
        shard: &dyn AnyShard,
        index: usize,
        calls: &[Header],
        bytes: &mut Vec<u8>,
    ) -> Result<(), String>;

    fn write_events(&self, shard: &dyn AnyShard, sink: &mut RecordSink);

    fn read_state(
        &self,
        bytes: &[u8],
        lp_and_seed: (u32, Option<u64>),
        shard: &mut dyn AnyShard,
        tags: &mut Tags,
    ) -> Option<()>;

    fn read_event(&self, bytes: &[u8], tags: &Tags, place: &mut Place) -> Option<()>;
}

#[derive(Serialize, Deserialize)]
struct SavedLp<S, E> {
    state: S,
    cursor: Cursor,
    timers: Option<SavedTimers<E>>,
}

pub(crate) struct Serde<M>(pub PhantomData<fn() -> M>);

fn downcast<M: Model>(shard: &dyn AnyShard) -> &Shard<M> {
    (shard as &dyn Any).downcast_ref().expect("a shard of this model")
}

impl<M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>> Codec for Serde<M> {
    fn write_state(
        &self,
        shard: &dyn AnyShard,
        index: usize,
        calls: &[Header],
        bytes: &mut Vec<u8>,
    ) -> Result<(), String> {
        let LpState { state, cursor, timers } = &downcast::<M>(shard).lp_states[index];
        let saved =
            SavedLp::<_, M::Event> { state, cursor: cursor.clone(), timers: SavedTimers::of(timers, calls) };
        write_as::<SavedLp<M::State, M::Event>>(&saved, bytes)
            .map_err(|cause| format!("its {} {cause}", type_name::<M::State>()))
    }

    fn write_events(&self, shard: &dyn AnyShard, sink: &mut RecordSink) {
        let mut bytes = Vec::new();
        downcast::<M>(shard).for_each_event(&mut |event| match write(event, &mut bytes) {
            Ok(()) => sink(event.header.to, Ok(&bytes)),
            Err(cause) => {
                sink(event.header.to, Err(format!("a pending {} {cause}", type_name::<M::Event>())))
            }
        });
    }

    fn read_state(
        &self,
        bytes: &[u8],
        (lp, seed): (u32, Option<u64>),
        shard: &mut dyn AnyShard,
        tags: &mut Tags,
    ) -> Option<()> {
        let shard = Shard::<M>::of(shard);
        let SavedLp { state, mut cursor, timers: saved } = read(bytes)?;
        seed.into_iter().for_each(|seed| cursor.random = Cursor::new(seed, lp).random);
        let mut timers = Timers::default();
        if let Some(saved) = saved {
            saved.restore(lp, &mut timers, tags, &mut |event| shard.add_event(event));
        }
        let mut lp_state = LpState { state, cursor, timers };
        if bytes.len() >= LARGE_RECORD_BYTES {
            lp_state.replace_by_clone();
        }
        shard.lp_states.push(lp_state);
        Some(())
    }

    fn read_event(&self, bytes: &[u8], tags: &Tags, place: &mut Place) -> Option<()> {
        let Event::<M::Event> { header, mut payload } = read(bytes)?;
        if bytes.len() >= LARGE_RECORD_BYTES {
            discard(catch_silently(|| {
                let exact = payload.clone();
                std::mem::replace(&mut payload, exact)
            }));
        }
        if let Some(shard) = place(&header) {
            let tag = tags.get(&(header.to, header.order)).filter(|_| header.sender == header.to);
            let header = Header { attempt: 0, timer: tag.copied().unwrap_or(0), ..header };
            Shard::<M>::of(shard).add_event(Event { header, payload });
        }
        Some(())
    }
}

/// The value as a resumed run would have it, unless it cannot be saved.
#[cfg(feature = "cli")]
pub(crate) fn read_back<T: Serialize + DeserializeOwned>(value: &T) -> Option<T> {
    let mut bytes = Vec::new();
    write(value, &mut bytes).ok().and_then(|()| read(&bytes))
}

pub(super) fn write<T: Serialize + DeserializeOwned>(value: &T, bytes: &mut Vec<u8>) -> Result<(), String> {
    write_as::<T>(value, bytes)
}

/// Writes a value that is read back as a `T`.
fn write_as<T: Serialize + DeserializeOwned>(
    value: &impl Serialize,
    bytes: &mut Vec<u8>,
) -> Result<(), String> {
    let hashed = catch_silently(|| digest::try_of(value)).map_err(|_| "panics as it is serialised")?;
    let check = hashed.map_err(|cause| format!("cannot be serialised: {cause}"))? as u32;
    for encoding in [POSTCARD, CBOR] {
        bytes.clear();
        bytes.push(encoding);
        bytes.extend_from_slice(&check.to_le_bytes());
        let is_written = catch_silently(|| match encoding {
            POSTCARD => postcard::to_io(value, &mut *bytes).is_ok(),
            _ => ciborium::into_writer(value, &mut *bytes).is_ok(),
        });
        if let Some(copy) = (is_written == Ok(true)).then(|| read::<T>(bytes)).flatten() {
            discard(copy);
            return Ok(());
        }
    }
    Err("does not read back as it was written; make its Serialize and Deserialize agree".into())
}

pub(super) fn read<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (&encoding, rest) = bytes.split_first()?;
    let (check, mut body) = rest.split_first_chunk()?;
    let decode = || {
        let (value, unread): (T, _) = match encoding {
            POSTCARD => postcard::take_from_bytes(body).ok()?,
            CBOR => (ciborium::from_reader(&mut body).ok()?, body),
            _ => return None,
        };
        (unread.is_empty() && digest::try_of(&value).ok()? as u32 == u32::from_le_bytes(*check))
            .then_some(value)
    };
    catch_silently(decode).ok().flatten()
}
