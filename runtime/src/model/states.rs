//! The states of a run at its end or at a global step, wherever they are.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::model::outcome::Outcome;

/// The states of a run, for reducing them to its results or in a [global step](crate::Model::global_step). On a
/// cluster each stays in its rank, so a model need not fit in one.
///
/// There the code that is given this runs on every rank. It must make the same calls on each, and every call
/// gives all of them the same value. If one fails, so does the run.
pub struct States<'a, S> {
    pub(crate) own: OwnStates<'a, S>,
    pub(crate) lps: usize,
    pub(crate) time: f64,
    pub(crate) committed: u64,
    pub(crate) peers: Option<&'a dyn Peers>,
}

/// The states of this process, in the order of their LPs.
pub(crate) enum OwnStates<'a, S> {
    Gathered(&'a [S]),
    InShards(&'a [&'a S]),
}

impl<S> OwnStates<'_, S> {
    fn get(&self, index: usize) -> Option<&S> {
        match self {
            Self::Gathered(states) => states.get(index),
            Self::InShards(states) => states.get(index).copied(),
        }
    }

    fn at(&self, index: usize) -> &S {
        self.get(index).expect("the process has the states that the map gives it")
    }

    fn iter(&self) -> impl Iterator<Item = &S> {
        (0..).map_while(|index| self.get(index))
    }
}

/// One LP's value: the index of its state on this rank, or the value as its rank wrote it.
#[cfg_attr(not(feature = "mpi"), expect(dead_code))]
pub(crate) enum Part<'a> {
    Own(usize),
    Packed(&'a [u8]),
}

pub(crate) type Packed = postcard::Result<Vec<u8>>;

/// The other ranks. After a failure, which they keep, calls do nothing.
pub(crate) trait Peers {
    fn add_up(&self, own: u64) -> u64;

    /// Rank 0 is given every LP's part in order, each of the others having been appended by its rank's `pack`.
    fn line_up(
        &self,
        pack: &mut dyn FnMut(usize, Vec<u8>) -> Packed,
        take: &mut dyn FnMut(Part) -> postcard::Result<()>,
    );

    /// Gives `take` on every other rank what `pack` makes on rank 0.
    fn share(&self, pack: &dyn Fn() -> Packed, take: &mut dyn FnMut(&[u8]) -> postcard::Result<()>);
}

/// A type that reads back fewer bytes than it writes would arrive changed.
fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> postcard::Result<T> {
    match postcard::take_from_bytes(bytes)? {
        (value, []) => Ok(value),
        _ => Err(postcard::Error::DeserializeBadEncoding),
    }
}

impl<'a, S> From<&'a Outcome<S>> for States<'a, S> {
    fn from(outcome: &'a Outcome<S>) -> Self {
        let Outcome { states, time, stats, .. } = outcome;
        Self {
            own: OwnStates::Gathered(states),
            lps: states.len(),
            time: *time,
            committed: stats.committed,
            peers: None,
        }
    }
}

impl<S> States<'_, S> {
    /// The number of LPs.
    pub fn lps(&self) -> usize {
        self.lps
    }

    /// As [`Outcome::time`], or the time of the global step.
    pub fn time(&self) -> f64 {
        self.time
    }

    /// The number of events that led to the states.
    pub fn committed(&self) -> u64 {
        self.committed
    }

    /// The sum of a count over all LPs. Each rank adds up its own.
    pub fn total(&self, count: impl Fn(&S) -> u64) -> u64 {
        let own = self.own.iter().map(count).sum();
        self.peers.map_or(own, |peers| peers.add_up(own))
    }

    /// A `part` of each state, in the order of the LPs. On a cluster every rank gets them all.
    pub fn each<T: Serialize + DeserializeOwned>(&self, part: impl Fn(&S) -> T) -> Vec<T> {
        self.each_of_some(|state| Some(part(state)))
    }

    pub(crate) fn each_of_some<T: Serialize + DeserializeOwned>(
        &self,
        part: impl Fn(&S) -> Option<T>,
    ) -> Vec<T> {
        self.fold(Vec::new(), part, |mut parts, part| {
            parts.extend(part);
            parts
        })
    }

    /// Takes a `part` of each state where that is, and combines the parts in the order of the LPs. So even a
    /// sum of floats is the same on any number of ranks. The parts pass through rank 0, so keep them small.
    pub fn fold<T, A>(&self, first: A, part: impl Fn(&S) -> T, mut combine: impl FnMut(A, T) -> A) -> A
    where
        T: Serialize + DeserializeOwned,
        A: Serialize + DeserializeOwned,
    {
        let peers = match self.peers {
            // Without MPI there are none, and the test saves compiling the serializers below.
            Some(peers) if cfg!(feature = "mpi") => peers,
            _ => return self.own.iter().map(part).fold(first, combine),
        };
        let (mut so_far, mut shared) = (Some(first), None);
        peers.line_up(
            &mut |index, bytes| postcard::to_extend(&part(self.own.at(index)), bytes),
            &mut |next| {
                let next = match next {
                    Part::Own(index) => part(self.own.at(index)),
                    Part::Packed(bytes) => unpack(bytes)?,
                };
                so_far = so_far.take().map(|so_far| combine(so_far, next));
                Ok(())
            },
        );
        peers.share(&|| postcard::to_stdvec(&so_far), &mut |bytes| unpack(bytes).map(|value| shared = value));
        shared.or(so_far).expect("there is always a value so far")
    }
}
