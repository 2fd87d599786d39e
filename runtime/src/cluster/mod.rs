//! A run across processes, over MPI.
//!
//! From the bottom up: [`wire`] moves frames, [`post`] letters, and [`network`] a run's packets.
//! Outside a run the ranks keep in step through the meetings of their [`assembly`], which [`course`] strings together.

mod assembly;
mod codec;
mod course;
mod gather;
mod network;
mod post;
mod scattered;
mod seats;
mod sittings;
mod terms;
mod wire;

use std::fmt::{self, Debug};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::basics::error::Error;
use crate::basics::settings::{Executor, Settings};
use crate::basics::sync::lock;
use crate::model::Model;
use crate::model::outcome::Outcome;
use crate::model::states::States;
use crate::simulation::Simulation;
use assembly::Assembly;
use seats::{Allotment, Claim};
use terms::Agreement;

type Reduction<M, R> = (Outcome<<M as Model>::State>, R);

/// This process's place among those that mpirun or srun started. Needs the feature `mpi`.
///
/// Every rank runs the same executable and makes the same calls in the same order. Each call
/// succeeds on all ranks or gives all the same error.
///
/// ```no_run
/// # use tickwarp::{Cluster, Context, Model, Simulation};
/// # struct Ring { stations: usize }
/// # impl Model for Ring {
/// #     type State = u64;
/// #     type Event = ();
/// #     fn lps(&self) -> usize { self.stations }
/// #     fn init(&self, _: &mut Context<Self>) -> u64 { 0 }
/// #     fn handle(&self, _: &mut u64, _: &(), _: &mut Context<Self>) {}
/// # }
/// # let stations = 64;
/// let cluster = Cluster::join()?;
/// cluster.agree("stations", stations)?;
/// if let Some(outcome) = cluster.run(Simulation::new(Ring { stations }).until(1000.0))? {
///     println!("{} events", outcome.stats.committed);
/// }
/// # Ok::<(), tickwarp::Error>(())
/// ```
///
/// Dropping it waits for the other ranks to drop theirs, and fails any call that they still make.
/// The whole job is aborted, with a line on standard error, if it is dropped by a panic, or if a
/// rank fails and another stays too busy to hear of it for five seconds.
pub struct Cluster {
    assembly: Assembly,
    allotment: Allotment,
    // MPI must end on the thread that started it.
    thread: PhantomData<*const ()>,
}

impl Cluster {
    /// Starts MPI. Without a launcher, the process is the only rank.
    ///
    /// # Errors
    /// If this process has started MPI before, or the ranks' executables differ.
    pub fn join() -> Result<Self, Error> {
        let (cluster, agreed) = Self::open()?;
        agreed.map(|()| cluster)
    }

    /// The cluster, and whether its ranks run the same program. If not, it is good only for leaving.
    pub(crate) fn open() -> Result<(Self, Result<(), Error>), Error> {
        let mut cluster =
            Self { assembly: Assembly::open()?, allotment: Allotment::default(), thread: PhantomData };
        let agreed = cluster.agree_on("program", terms::of_program()).and_then(|()| cluster.share_out());
        Ok((cluster, agreed))
    }

    /// Each rank hears only of its own share of its machine.
    fn share_out(&mut self) -> Result<(), Error> {
        let (assembly, mut allotments) = (&self.assembly, Vec::new());
        let channel = lock(&assembly.post).next_channel();
        assembly.meet("CPUs", Ok(vec![Claim::of_this_rank()]), joined, |claims| {
            allotments = seats::deal(&claims);
            (1..).zip(&allotments[1..]).try_for_each(|(rank, allotment)| {
                let mut letter = Vec::new();
                codec::write(allotment, "a report", &mut letter)
                    .map(|()| lock(&assembly.post).send(rank, channel, &letter))
            })
        })?;
        let hear =
            || assembly.wait(None, |post| post.receive(channel, |_, letter| codec::read(letter, "a report")));
        self.allotment = allotments.into_iter().next().map_or_else(hear, Ok)?;
        Ok(())
    }

    /// This process's number, from 0.
    pub fn rank(&self) -> usize {
        self.assembly.rank
    }

    /// The number of processes.
    pub fn ranks(&self) -> usize {
        self.assembly.ranks
    }

    /// Checks that `value` prints the same on every rank. Use it on the model's parameters, which
    /// [`run`](Self::run) cannot see.
    ///
    /// # Errors
    /// If it differs. The error gives `name` and two of the values.
    pub fn agree(&self, name: &str, value: impl Debug) -> Result<(), Error> {
        self.agree_on("parameters", vec![terms::term(name, value)])
    }

    /// Runs the simulation on all ranks together. Rank 0 gets the outcome, and the others `None`.
    ///
    /// [`Simulation::workers`] counts the threads of one rank, and defaults to the ranks' smallest
    /// share of CPUs. Only rank 0 calls its sinks for output and progress. An interrupt on any rank
    /// ends the run on all.
    ///
    /// # Errors
    /// As [`Simulation::run`], on any rank. Also if the ranks disagree on the model's type, a setting or
    /// the partition, or if a state or an event does not read back from postcard. Several ranks refuse
    /// a sequential run, the testbed and the power options.
    pub fn run<M>(&self, simulation: Simulation<M>) -> Result<Option<Outcome<M::State>>, Error>
    where
        M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
    {
        if self.ranks() == 1 {
            return simulation.run().map(Some);
        }
        self.execute(simulation)?.map(Outcome::require_saved).transpose()
    }

    /// As [`run`](Self::run), for a model that is too large for one rank. The states stay where they are, and
    /// `reduce` is called on every rank to make something small of them. Rank 0 gets that, and an outcome with no states.
    ///
    /// A run that is saved or resumed still has all its states brought to rank 0, and calls `reduce` only there.
    ///
    /// # Errors
    /// As `run`, and if a value that `reduce` passes between ranks does not read back from postcard.
    pub fn run_and_reduce<M, R>(
        &self,
        simulation: Simulation<M>,
        reduce: impl FnOnce(&States<M::State>) -> R,
    ) -> Result<Option<Reduction<M, R>>, Error>
    where
        M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
    {
        if self.ranks() == 1 {
            return Ok(Some(reduce_here(simulation.run()?, reduce)));
        }
        let reduction = self.execute_in_place(simulation, reduce)?;
        reduction.map(|(outcome, reduced)| Ok((outcome.require_saved()?, reduced))).transpose()
    }

    /// These two are for several ranks. A failed save is left in the outcome.
    pub(crate) fn execute<M>(&self, simulation: Simulation<M>) -> Result<Option<Outcome<M::State>>, Error>
    where
        M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
    {
        sittings::run(self, simulation, None)
    }

    pub(crate) fn execute_in_place<M, R>(
        &self,
        simulation: Simulation<M>,
        reduce: impl FnOnce(&States<M::State>) -> R,
    ) -> Result<Option<Reduction<M, R>>, Error>
    where
        M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
    {
        let (mut reduce, mut reduced) = (Some(reduce), None);
        let outcome = sittings::run(
            self,
            simulation,
            Some(&mut |states| reduced = reduce.take().map(|reduce| reduce(states))),
        )?;
        Ok(outcome.and_then(|outcome| match reduce {
            Some(reduce) => Some(reduce_here(outcome, reduce)),
            None => Some((outcome, reduced?)),
        }))
    }

    pub(crate) fn choose_workers(&self, settings: &mut Settings) {
        if let Executor::Threads(count @ None) = &mut settings.executor {
            *count = Some(self.allotment.default_workers);
        }
    }

    pub(crate) fn agree_on(&self, topic: &str, terms: Agreement) -> Result<(), Error> {
        self.agree_after(topic, Ok(()), |()| terms)
    }

    /// Gives `step` back if it succeeded on every rank, with the same terms.
    pub(crate) fn agree_after<T>(
        &self,
        topic: &str,
        step: Result<T, Error>,
        terms: impl FnOnce(&T) -> Agreement,
    ) -> Result<T, Error> {
        let mine = step.as_ref().map(|step| vec![(self.rank(), terms(step))]).map_err(Error::clone);
        self.assembly.meet(topic, mine, terms::merge, terms::compare).and(step)
    }

    /// Waits for all ranks to leave, and returns the exit code of rank 0. Those that go on instead
    /// are told the `cause`.
    #[cfg(feature = "cli")]
    pub(crate) fn leave(self, code: u8, cause: Option<Error>) -> u8 {
        self.assembly.leave(code, cause)
    }
}

fn reduce_here<S, R>(mut outcome: Outcome<S>, reduce: impl FnOnce(&States<S>) -> R) -> (Outcome<S>, R) {
    let reduced = reduce(&States::from(&outcome));
    outcome.states = Vec::new();
    (outcome, reduced)
}

fn joined<T>(mut list: Vec<T>, mut more: Vec<T>) -> Vec<T> {
    list.append(&mut more);
    list
}

impl Debug for Cluster {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "rank {} of {}", self.rank(), self.ranks())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() && self.ranks() > 1 {
            self.assembly.abort(&Error::System("a rank panicked".into()));
        }
        self.assembly.leave(0, None);
    }
}
