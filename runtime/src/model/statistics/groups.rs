//! The keys by which statistics are grouped.

use serde::{Deserialize, Serialize};

use crate::basics::error::NameOf;

/// The group that a value counts for, as in [`Context::tally_by`](crate::Context::tally_by).
///
/// A whole number or a string converts to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum By<'a> {
    /// The LP that handles the event. The group has its [name](crate::Model::lp_name), or else its number.
    Lp,
    /// A number of the model's own.
    Number(i128),
    /// A name of the model's own.
    Name(&'a str),
}

macro_rules! by_number {
    ($($number:ty),*) => {$(
        impl From<$number> for By<'_> {
            fn from(number: $number) -> Self {
                Self::Number(number as i128)
            }
        }
    )*};
}

by_number!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize);

impl<'a> From<&'a str> for By<'a> {
    fn from(name: &'a str) -> Self {
        Self::Name(name)
    }
}

impl<'a> From<&'a String> for By<'a> {
    fn from(name: &'a String) -> Self {
        Self::Name(name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum GroupKey {
    Lp(u32),
    Number(i128),
    Name(Box<str>),
}

impl GroupKey {
    pub fn new(by: By, lp: u32) -> Self {
        match by {
            By::Lp => Self::Lp(lp),
            By::Number(number) => Self::Number(number),
            By::Name(name) => Self::Name(name.into()),
        }
    }

    pub(super) fn into_name(self, name_of: &NameOf) -> String {
        match self {
            Self::Lp(lp) => name_of(lp as usize).unwrap_or_else(|| lp.to_string()),
            Self::Number(number) => number.to_string(),
            Self::Name(name) => name.into(),
        }
    }
}
