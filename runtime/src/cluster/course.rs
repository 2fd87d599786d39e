//! One rank's way through a run. After each step the ranks meet, so all go on or all fail alike.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::network::{self, Courier};
use super::post::Channel;
use super::{Cluster, gather, terms};
use crate::basics::error::Error;
use crate::basics::settings::{Executor, require};
use crate::basics::sync::lock;
use crate::engine::executor::threads::{Leavings, Process};
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::engine::worker::Link;
use crate::model::Model;
use crate::model::outcome::Outcome;
use crate::simulation::Simulation;

pub(super) fn run<M>(cluster: &Cluster, simulation: Simulation<M>) -> Result<Option<Outcome<M::State>>, Error>
where
    M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
{
    let assembly = &cluster.assembly;
    let channel = lock(&assembly.post).next_channel();
    let (plan, observer) = cluster.agree_after("settings", prepare(cluster, simulation), |(plan, _)| {
        terms::of_run::<M>(plan.rules.lps, &plan.settings)
    })?;

    let (lps, seating) = (plan.rules.lps, cluster.share.seating(plan.settings.cores()));
    let network = Box::new(Courier::new(Arc::clone(&assembly.post), channel));
    let link = Link { rank: assembly.rank, ranks: assembly.ranks, network };
    let process = Process::new(plan, observer, Some(link), seating);
    let mut process = cluster.agree_after("partition", process, |process| {
        terms::of_placement(&process.team.blueprint.placement, lps)
    })?;

    let (remains, stats) = execute(cluster, &mut process, channel)?;
    let channel = lock(&assembly.post).next_channel();
    if assembly.rank > 0 {
        drop(process);
        let sent = gather::send(assembly, channel, remains);
        return assembly.meet("outcome", sent, |_| Ok(())).map(|()| None);
    }
    let (gathered, mut outcome) = (gather::receive(assembly, channel, remains), None);
    assembly.meet("outcome", Ok(()), |_| {
        outcome = Some(process.team.assemble(gathered?, stats)?);
        Ok(())
    })?;
    Ok(outcome)
}

fn prepare<M: Model>(cluster: &Cluster, mut simulation: Simulation<M>) -> Result<(Plan<M>, Observer), Error> {
    let settings = &mut simulation.settings;
    let alone = "needs a single process; start it without mpirun or srun";
    require(settings.record_profile.is_none(), "record-profile", alone)?;
    require(settings.executor != Executor::Sequential, "sequential", alone)?;
    require(!matches!(settings.executor, Executor::Testbed(_)), "virtual-cores", alone)?;
    require(settings.governor.is_none(), "governor", alone)?;
    require(settings.power_cap.is_none(), "power-cap", alone)?;
    cluster.choose_workers(settings);
    let (mut plan, observer) = simulation.prepare()?;
    if plan.settings.max_memory.is_none() {
        plan.rules.memory_limit /= cluster.share.ranks_on_node as u64;
    }
    Ok((plan, observer))
}

/// Runs the rank's workers. Their clock starts when every rank has initialised its LPs.
fn execute<M: Model>(
    cluster: &Cluster,
    process: &mut Process<M>,
    channel: Channel,
) -> Result<Leavings<M::State>, Error> {
    let (assembly, rank) = (&cluster.assembly, Arc::clone(&process.team.rank));
    let mut started = None;
    let ran = process.run(|| {
        let initialised = lock(&rank.failure).clone().map_or(Ok(()), Err);
        started.insert(assembly.meet("start", initialised, |_| Ok(()))).clone()
    });
    // A rank that could not even start its threads has yet to say so.
    let missed = || assembly.meet("start", ran.as_ref().map(drop).map_err(Error::clone), |_| Ok(()));
    started.unwrap_or_else(missed)?;

    ran.iter()
        .flat_map(|(remains, _)| remains)
        .flat_map(|worker| &worker.failure)
        .for_each(Error::show_backtrace);
    let has_failed = match &ran {
        Ok((remains, _)) => Ok(remains.iter().any(|worker| worker.failure.is_some())),
        Err(error) if *error == network::alarm() => Ok(true),
        Err(error) => {
            network::raise_alarm(&mut lock(&assembly.post), channel);
            Err(error.clone())
        }
    };
    let has_any_failed = assembly.meet("end", has_failed, |ranks| Ok(ranks.contains(&true)))?;
    let (mut remains, stats) = ran?;
    if has_any_failed {
        // The output up to a committed error is still wanted, but the states are not.
        remains.iter_mut().for_each(|worker| worker.states.clear());
    }
    Ok((remains, stats))
}
