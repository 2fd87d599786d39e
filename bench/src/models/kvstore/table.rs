//! A node's records. Nothing outside this file knows what kind of map holds them.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tickwarp::collections::VersionedMap;

const OPENING_BALANCE: i64 = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u64,
    pub balance: i64,
    /// The time of the last access, so even a read changes the table.
    pub touched: f64,
    pub value: [u8; 32],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Table {
    Plain(HashMap<u64, Record>),
    Versioned(VersionedMap<u64, Record>),
}

impl Table {
    /// A record for each key below `keys`.
    pub fn new(keys: u64, is_versioned: bool) -> Self {
        let record = Record { version: 0, balance: OPENING_BALANCE, touched: 0.0, value: [0; 32] };
        let records = (0..keys).map(|key| (key, record.clone()));
        if is_versioned { Self::Versioned(records.collect()) } else { Self::Plain(records.collect()) }
    }

    /// Notes an access, and gives the record to change.
    #[inline]
    pub fn touch(&mut self, key: u64, now: f64) -> &mut Record {
        let record = match self {
            Self::Plain(records) => records.get_mut(&key),
            Self::Versioned(records) => records.get_mut(&key),
        };
        let record = record.expect("every key is loaded");
        record.touched = now;
        record
    }

    pub fn money(&self) -> i64 {
        match self {
            Self::Plain(records) => records.values().map(|record| record.balance).sum(),
            Self::Versioned(records) => records.values().map(|record| record.balance).sum(),
        }
    }
}
