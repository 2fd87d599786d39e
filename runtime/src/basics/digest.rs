//! A 64-bit hash of any value that serde can walk.
//!
//! Users keep digests, so the function is fixed for all releases and platforms; a test pins it.
//! It covers values and their order, and not the names of types and fields. Maps and hash sets
//! count in any order. It guards against accidents, not against forgery.

use std::any::type_name;
use std::fmt::Display;

use serde::ser::{self, Serialize, Serializer};

/// A value's own `Serialize` gave up, with this message.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refused(String);

impl ser::Error for Refused {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

/// A newtype of this name is left out. No type of Rust's can have it.
pub const UNHASHED: &str = "tickwarp unhashed";

type Hashed = Result<(), Refused>;
type Opened<'a> = Result<Compound<'a>, Refused>;

pub(crate) fn try_of<T: Serialize + ?Sized>(value: &T) -> Result<u64, Refused> {
    let mut hash = Hash(0);
    value.serialize(&mut hash)?;
    Ok(hash.0)
}

/// For comparing values. One that refuses to be serialised hashes as its message.
pub fn of<T: Serialize + ?Sized>(value: &T) -> u64 {
    try_of(value).or_else(|refused| try_of(&refused.0)).unwrap_or_default()
}

/// That of a list, from those of its members in order.
#[cfg(feature = "cli")]
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct OfList {
    hash: u64,
    count: u64,
}

#[cfg(feature = "cli")]
impl OfList {
    pub fn and(self, member: u64) -> Self {
        let mut hash = Hash(self.hash);
        let _ = hash.word(member);
        Self { hash: hash.0, count: self.count + 1 }
    }

    pub fn end(self) -> u64 {
        self.and(self.count).hash
    }
}

struct Hash(u64);

impl Hash {
    /// One step of SplitMix64. It is one-to-one, so changing a single word always changes the hash.
    #[inline]
    fn word(&mut self, word: u64) -> Hashed {
        let mut mixed = (self.0 ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
        mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        self.0 = mixed ^ (mixed >> 31);
        Ok(())
    }

    fn open(&mut self) -> Opened<'_> {
        Ok(Compound { outer: self, sum: 0, count: 0, entry: Hash(0) })
    }

    fn open_variant(&mut self, index: u32) -> Opened<'_> {
        self.word(index.into())?;
        self.open()
    }
}

/// Each member is hashed alone, so that the bounds between nested values count.
struct Compound<'a> {
    outer: &'a mut Hash,
    /// Of the hashes of unordered members.
    sum: u64,
    count: u64,
    /// The map entry under way.
    entry: Hash,
}

impl Compound<'_> {
    fn ordered<T: Serialize + ?Sized>(&mut self, member: &T) -> Hashed {
        self.count += 1;
        self.outer.word(try_of(member)?)
    }

    fn unordered(&mut self, hash: u64) -> Hashed {
        (self.sum, self.count) = (self.sum.wrapping_add(hash), self.count + 1);
        Ok(())
    }

    fn close(self) -> Hashed {
        self.outer.word(self.sum.wrapping_add(self.count))
    }
}

/// serde presents a set as a sequence, so only the name of its type gives it away.
fn is_hash_set<T>() -> bool {
    type_name::<T>().split('<').next().is_some_and(|outermost| outermost.ends_with("HashSet"))
}

macro_rules! as_one_word {
    ($($method:ident: $type:ty),*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Hashed {
            self.word(value as u64)
        }
    )*};
}

impl<'a> Serializer for &'a mut Hash {
    type Ok = ();
    type Error = Refused;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    as_one_word!(serialize_bool: bool, serialize_char: char);
    as_one_word!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    as_one_word!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);

    fn serialize_i128(self, value: i128) -> Hashed {
        self.serialize_u128(value as u128)
    }

    fn serialize_u128(self, value: u128) -> Hashed {
        self.word(value as u64)?;
        self.word((value >> 64) as u64)
    }

    fn serialize_f32(self, value: f32) -> Hashed {
        self.serialize_f64(value.into())
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Hashed {
        // The bits of a NaN differ between processors.
        self.word(if value.is_nan() { u64::MAX } else { value.to_bits() })
    }

    fn serialize_str(self, text: &str) -> Hashed {
        self.serialize_bytes(text.as_bytes())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Hashed {
        self.word(bytes.len() as u64)?;
        let pack = |chunk: &[u8]| chunk.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        bytes.chunks(8).try_for_each(|chunk| self.word(pack(chunk)))
    }

    fn serialize_none(self) -> Hashed {
        self.word(0)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Hashed {
        self.word(1)?;
        value.serialize(self)
    }

    fn serialize_unit(self) -> Hashed {
        self.word(0)
    }

    fn serialize_unit_struct(self, _: &str) -> Hashed {
        self.word(0)
    }

    fn serialize_unit_variant(self, _: &str, index: u32, _: &str) -> Hashed {
        self.word(index.into())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Hashed {
        if name == UNHASHED { Ok(()) } else { value.serialize(self) }
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        index: u32,
        _: &str,
        value: &T,
    ) -> Hashed {
        self.word(index.into())?;
        value.serialize(self)
    }

    fn serialize_seq(self, _: Option<usize>) -> Opened<'a> {
        self.open()
    }

    fn serialize_tuple(self, _: usize) -> Opened<'a> {
        self.open()
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Opened<'a> {
        self.open()
    }

    fn serialize_tuple_variant(self, _: &str, index: u32, _: &str, _: usize) -> Opened<'a> {
        self.open_variant(index)
    }

    fn serialize_map(self, _: Option<usize>) -> Opened<'a> {
        self.open()
    }

    fn serialize_struct(self, _: &str, _: usize) -> Opened<'a> {
        self.open()
    }

    fn serialize_struct_variant(self, _: &str, index: u32, _: &str, _: usize) -> Opened<'a> {
        self.open_variant(index)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, members: I) -> Hashed {
        let (mut compound, is_set) = (self.open()?, is_hash_set::<I>());
        for member in members {
            if is_set { compound.unordered(try_of(&member)?) } else { compound.ordered(&member) }?;
        }
        compound.close()
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! in_order {
    ($($trait:ident::$method:ident($($name:ty)?)),*) => {$(
        impl ser::$trait for Compound<'_> {
            type Ok = ();
            type Error = Refused;

            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? member: &T) -> Hashed {
                self.ordered(member)
            }

            // A skipped field keeps its place, so that the next is not taken for it.
            $(fn skip_field(&mut self, _: $name) -> Hashed {
                self.outer.word(0)
            })?

            fn end(self) -> Hashed {
                self.close()
            }
        }
    )*};
}

in_order!(
    SerializeSeq::serialize_element(),
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(&'static str),
    SerializeStructVariant::serialize_field(&'static str)
);

impl ser::SerializeMap for Compound<'_> {
    type Ok = ();
    type Error = Refused;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Hashed {
        self.entry = Hash(0);
        self.entry.word(try_of(key)?)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Hashed {
        self.entry.word(try_of(value)?)?;
        self.unordered(self.entry.0)
    }

    fn end(self) -> Hashed {
        self.close()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap, HashSet};

    use serde::Serialize;

    use super::*;

    #[derive(Serialize)]
    enum Shape {
        Dot,
        Ring(f32),
        Line(i8, u128),
        Box {
            #[serde(skip_serializing_if = "Option::is_none")]
            wide: Option<u8>,
            #[serde(skip_serializing_if = "Option::is_none")]
            tall: Option<u8>,
        },
    }

    #[test]
    fn the_function_never_changes() {
        // The first output of SplitMix64 from the seed 0.
        assert_eq!(of(&0u8), 0xe220_a839_7b1d_cdaf);
        let tall = Shape::Box { wide: None, tall: Some(2) };
        let shapes = vec![Shape::Dot, Shape::Ring(0.5), Shape::Line(-1, 1 << 70), tall];
        let text = "more than eight bytes";
        let all = (shapes, text, HashMap::from([('a', true)]), HashSet::from([1, 2]), (), None::<u8>);
        assert_eq!(format!("{:016x}", of(&all)), "1248b1b9f5bad8b3");
    }

    #[test]
    fn hash_order_does_not_count() {
        let build = || (HashSet::<u32>::from_iter(0..99), HashMap::<u32, u32>::from_iter((0..99).zip(0..)));
        let (one, other) = (build(), build());
        assert!(!one.0.iter().eq(&other.0) && !one.1.iter().eq(&other.1));
        assert_eq!(of(&vec![one]), of(&vec![other]));
        assert_eq!(of(&f64::NAN), of(&-f64::NAN));
    }

    #[test]
    fn values_order_and_nesting_count() {
        fn differ<T: Serialize>(one: T, other: T) {
            assert_ne!(of(&one), of(&other), "{}", type_name::<T>());
        }
        differ(vec![1, 2], vec![2, 1]);
        differ(vec![0], vec![0, 0]);
        differ(vec![vec![1], vec![]], vec![vec![], vec![1]]);
        differ(vec![HashSet::from([1]), HashSet::from([2])], vec![HashSet::from([2]), HashSet::from([1])]);
        differ(HashSet::from([1, 4]), HashSet::from([2, 3]));
        differ(BTreeMap::from([(1, 2), (3, 4)]), BTreeMap::from([(1, 4), (3, 2)]));
        differ(BTreeMap::from([(1, 2)]), BTreeMap::from([(2, 1)]));
        differ(("ab", "c"), ("a", "bc"));
        differ("a", "\0a");
        differ(None, Some(0));
        differ(0.0, -0.0);
        differ(Shape::Box { wide: Some(1), tall: None }, Shape::Box { wide: None, tall: Some(1) });
    }

    #[test]
    fn a_value_that_cannot_be_read_is_an_error() {
        let cell = std::cell::RefCell::new(1);
        let _held = cell.borrow_mut();
        assert!(try_of(&[&cell]).unwrap_err().to_string().contains("borrowed"));
    }

    #[test]
    fn the_collections_look_like_those_that_they_replace() {
        use crate::model::collections::{VersionedMap, VersionedVec};
        let map: VersionedMap<u8, VersionedVec<u8>> =
            [(9, vec![1, 2].into()), (4, vec![].into())].into_iter().collect();
        assert_eq!(of(&map), of(&std::collections::HashMap::from([(4u8, vec![]), (9, vec![1u8, 2])])));
    }
}
