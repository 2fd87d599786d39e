//! The states of a run, which lie in their ranks: gathering them on rank 0, or reducing them in place.

use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::basics::error::Error;
use crate::comm::{Communicator, Push, codec};
use crate::model::states::{Packed, Part, Peers};
use crate::policy::partition::LpMap;

type PackPart<'a> = dyn FnMut(usize, &mut Vec<u8>) -> Result<(), Error> + 'a;

/// Gives `take` on rank 0 every LP's part in order. The other ranks `pack` theirs, by index.
fn gather_in_order(
    comm: &dyn Communicator,
    map: &LpMap,
    pack: &mut PackPart,
    take: &mut dyn FnMut(Part) -> Result<(), Error>,
) -> Result<(), Error> {
    let own_lps = map.lps_of(map.workers_of(&comm.own_ranks())).count();
    let mut send = |push: &mut Push| {
        let mut bytes = Vec::new();
        (0..own_lps).try_for_each(|index| {
            bytes.clear();
            pack(index, &mut bytes).and_then(|()| push(&bytes))
        })
    };
    comm.gather(&mut send, &mut |pull| {
        let (mut bytes, mut own) = (Vec::new(), 0..);
        (0..map.lps() as u32).try_for_each(|lp| match map.rank(lp) {
            0 => take(Part::Own(own.next().unwrap_or_default())),
            rank => pull(rank, &mut bytes).and_then(|()| take(Part::Packed(&bytes))),
        })
    })
}

/// All states on rank 0, and none elsewhere.
pub(crate) fn gather<S: Serialize + DeserializeOwned>(
    comm: &dyn Communicator,
    map: &LpMap,
    own: Vec<S>,
) -> Result<Vec<S>, Error> {
    const WHAT: &str = "a state";
    let own = RefCell::new(own.into_iter());
    let next = || own.borrow_mut().next().expect("the rank has the states that the map gives it");
    let mut all = Vec::with_capacity(if comm.is_root() { map.lps() } else { 0 });
    gather_in_order(comm, map, &mut |_, bytes| codec::write(&next(), WHAT, bytes), &mut |part| {
        all.push(if let Part::Packed(bytes) = part { codec::read(bytes, WHAT)? } else { next() });
        Ok(())
    })?;
    Ok(all)
}

pub(crate) struct ScatteredStates<'a> {
    comm: &'a dyn Communicator,
    map: &'a LpMap,
    /// The failure is the same on all ranks.
    failure: RefCell<Option<Error>>,
}

fn unreadable(cause: postcard::Error) -> Error {
    codec::unfit("a part of the results", &cause)
}

impl<'a> ScatteredStates<'a> {
    pub fn new(comm: &'a dyn Communicator, map: &'a LpMap) -> Self {
        Self { comm, map, failure: RefCell::default() }
    }

    /// Gives back the result of the code that has used this, unless a collective has failed.
    pub fn finish_after<T>(self, result: Result<T, Error>) -> Result<T, Error> {
        if result.is_ok() {
            self.unless_failed(|| self.comm.check("results", Ok(())));
        }
        self.failure.into_inner().map_or(result, Err)
    }

    fn unless_failed<T>(&self, collective: impl FnOnce() -> Result<T, Error>) -> Option<T> {
        let is_going = self.failure.borrow().is_none();
        is_going.then(collective)?.map_err(|error| self.failure.replace(Some(error))).ok()
    }
}

impl Peers for ScatteredStates<'_> {
    fn add_up(&self, own: u64) -> u64 {
        self.unless_failed(|| self.comm.all_reduce("total", Ok(own), u64::wrapping_add, Ok)).unwrap_or(own)
    }

    fn line_up(
        &self,
        pack: &mut dyn FnMut(usize, Vec<u8>) -> Packed,
        take: &mut dyn FnMut(Part) -> postcard::Result<()>,
    ) {
        let mut pack = |index: usize, bytes: &mut Vec<u8>| {
            pack(index, std::mem::take(bytes)).map(|packed| *bytes = packed).map_err(unreadable)
        };
        self.unless_failed(|| {
            gather_in_order(self.comm, self.map, &mut pack, &mut |part| take(part).map_err(unreadable))
        });
    }

    fn share(&self, pack: &dyn Fn() -> Packed, take: &mut dyn FnMut(&[u8]) -> postcard::Result<()>) {
        self.unless_failed(|| {
            let bytes = self.comm.broadcast("result", || pack().map_err(unreadable))?;
            let taken = if self.comm.is_root() { Ok(()) } else { take(&bytes).map_err(unreadable) };
            self.comm.check("result", taken)
        });
    }
}
