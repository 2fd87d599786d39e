//! A run across processes, over MPI.
//!
//! The ranks share out their machines ([`allotment`]) and check that they mean the same run ([`agreement`]). The run
//! is the coordinator's, as in one process. Afterwards the final states are gathered or reduced.

mod agreement;
mod allotment;

use std::fmt::{self, Debug};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::basics::error::Error;
use crate::basics::settings::{Executor, Membership, Partition, Settings, require};
use crate::comm::Communicator;
use crate::comm::mpi::{Mpi, Serialised};
use crate::coordinator::Process;
use crate::engine::cut::Cut;
use crate::engine::gather::{ScatteredStates, gather};
use crate::model::Model;
use crate::model::outcome::Outcome;
use crate::model::states::{OwnStates, States};
use crate::policy::partition::{LpMap, map_of};
use crate::simulation::{Launch, Simulation};
use agreement::{Agreement, term};
use allotment::{Allotment, Grant};

type ReducedOutcome<M, R> = (Outcome<<M as Model>::State>, R);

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
    mpi: Mpi,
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
        let mut cluster = Self { mpi: Mpi::open()?, allotment: Allotment::default(), thread: PhantomData };
        let agreed = cluster.agree_on("program", agreement::of_program()).and_then(|()| cluster.share_out());
        Ok((cluster, agreed))
    }

    /// Each rank hears only of its own share of its machine.
    fn share_out(&mut self) -> Result<(), Error> {
        let grants =
            self.comm().reduce("CPUs", vec![Grant::of_this_rank()], |one, other| [one, other].concat())?;
        self.allotment = self.mpi.scatter(grants.as_deref().map(allotment::allot).unwrap_or_default())?;
        Ok(())
    }

    fn comm(&self) -> &dyn Communicator {
        &self.mpi
    }

    /// This process's number, from 0.
    pub fn rank(&self) -> usize {
        self.mpi.rank
    }

    /// The number of processes.
    pub fn ranks(&self) -> usize {
        self.mpi.ranks
    }

    /// Checks that `value` prints the same on every rank. Use it on the model's parameters, which
    /// [`run`](Self::run) cannot see.
    ///
    /// # Errors
    /// If it differs. The error gives `name` and two of the values.
    pub fn agree(&self, name: &str, value: impl Debug) -> Result<(), Error> {
        self.agree_on("parameters", vec![term(name, value)])
    }

    /// Runs the simulation on all ranks together. Rank 0 gets the outcome, and the others `None`.
    ///
    /// [`Simulation::workers`] counts the threads of one rank, and defaults to as many as pay, up to the
    /// ranks' smallest share of CPUs. Only rank 0 calls its sinks for output and progress. An interrupt on any rank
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
    /// # Errors
    /// As `run`, and if a value that `reduce` passes between ranks does not read back from postcard.
    pub fn run_and_reduce<M, R>(
        &self,
        simulation: Simulation<M>,
        reduce: impl FnOnce(&States<M::State>) -> R,
    ) -> Result<Option<ReducedOutcome<M, R>>, Error>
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
        let (outcome, mut cut) = self.launch(simulation, false)?;
        let states = gather(self.comm(), &cut.map.clone(), cut.take_states::<M>())?;
        self.on_root(outcome.with_states(states))
    }

    pub(crate) fn execute_in_place<M, R>(
        &self,
        simulation: Simulation<M>,
        reduce: impl FnOnce(&States<M::State>) -> R,
    ) -> Result<Option<ReducedOutcome<M, R>>, Error>
    where
        M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
    {
        let (outcome, mut cut) = self.launch(simulation, true)?;
        let own = cut.take_states::<M>();
        let peers = ScatteredStates::new(self.comm(), &cut.map);
        let (lps, time, committed) = (cut.map.lps(), outcome.time, outcome.stats.committed);
        let reduced =
            reduce(&States { own: OwnStates::Gathered(&own), lps, time, committed, peers: Some(&peers) });
        peers.finish_after(Ok(()))?;
        Ok(self.on_root(outcome.with_states(Vec::new()))?.map(|outcome| (outcome, reduced)))
    }

    /// A failed save is left in the outcome on rank 0, and is an error on the others.
    fn on_root<S>(&self, outcome: Outcome<S>) -> Result<Option<Outcome<S>>, Error> {
        if self.rank() == 0 { Ok(Some(outcome)) } else { outcome.require_saved().map(|_| None) }
    }

    fn launch<M>(&self, mut simulation: Simulation<M>, reduces: bool) -> Result<(Outcome<()>, Cut), Error>
    where
        M: Model<Event: Serialize + DeserializeOwned>,
    {
        simulation.request.extensions.packer = Some(&Serialised::<M::Event>(PhantomData));
        self.add_membership(&mut simulation.request.settings);
        let launch = refuse_local_settings(&simulation.request.settings).and_then(|()| simulation.prepare());
        self.agree_and_run(launch, std::any::type_name::<M>(), reduces)
    }

    fn agree_and_run(
        &self,
        launch: Result<Launch, Error>,
        model: &str,
        reduces: bool,
    ) -> Result<(Outcome<()>, Cut), Error> {
        let launch = self.agree_after("settings", launch, |Launch { plan, storage, .. }| {
            let mut terms = agreement::of_run(model, plan.rules.lps, &plan.settings);
            terms.extend(storage.terms().map(|(name, value)| (name.to_owned(), value)));
            terms.extend([
                term("tables", (plan.rules.wants_rows, plan.rules.only_tables)),
                term("reducing in place", reduces),
            ]);
            terms
        })?;
        self.mpi.align_channels()?;
        let map = Some(self.base_map(&launch)?);
        let pinning = Some(self.allotment.pinning(&launch.plan.settings));
        launch.run(Process { comm: self.comm(), pinning, map })
    }

    /// Only rank 0 reads a profile, and runs METIS.
    fn base_map(&self, Launch { lps, plan, .. }: &Launch) -> Result<LpMap, Error> {
        let partition = plan.settings.partition.as_ref().unwrap_or(&Partition::Block);
        let workers = plan.settings.time_warp_workers();
        let map =
            || map_of(partition, plan.rules.lps, self.ranks(), workers, &|lp, parts| lps.part(lp, parts));
        match partition {
            Partition::Profile(_) => self.comm().broadcast("partition", map),
            _ => self.agree_after("partition", map(), agreement::of_map),
        }
    }

    pub(crate) fn add_membership(&self, settings: &mut Settings) {
        let Allotment { memory_bytes, default_workers, .. } = self.allotment;
        settings.membership = Some(Membership { ranks: self.ranks(), memory_bytes, default_workers });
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
        self.comm().all_reduce(topic, mine, agreement::merge, agreement::compare).and(step)
    }

    /// The run of a study that rank 0 is about to start. The other ranks give `None`.
    #[cfg(feature = "cli")]
    pub(crate) fn next_run(&self, own: Option<u64>) -> Result<Option<u64>, Error> {
        self.comm().all_reduce("next run", Ok(own), Option::or, Ok)
    }

    /// Waits for all ranks to leave, and returns the exit code of rank 0. Those that go on instead
    /// are told the `cause`.
    #[cfg(feature = "cli")]
    pub(crate) fn leave(self, code: u8, cause: Option<Error>) -> u8 {
        self.mpi.leave(code, cause)
    }
}

fn reduce_here<S, R>(mut outcome: Outcome<S>, reduce: impl FnOnce(&States<S>) -> R) -> (Outcome<S>, R) {
    let reduced = reduce(&States::from(&outcome));
    outcome.states = Vec::new();
    (outcome, reduced)
}

fn refuse_local_settings(settings: &Settings) -> Result<(), Error> {
    let rule = "needs a single process; start it without mpirun or srun";
    require(settings.record_profile.is_none(), "record-profile", rule)?;
    require(settings.executor != Executor::Sequential, "sequential", rule)?;
    require(!matches!(settings.executor, Executor::Testbed(_)), "virtual-cores", rule)?;
    require(settings.governor.is_none(), "governor", rule)?;
    require(settings.power_cap.is_none(), "power-cap", rule)
}

impl Debug for Cluster {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "rank {} of {}", self.rank(), self.ranks())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() && self.ranks() > 1 {
            self.mpi.abort(&Error::System("a rank panicked".into()));
        }
        self.mpi.leave(0, None);
    }
}
