//! One rank's way through a run. After each step the ranks meet, so all go on or all fail alike.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::network::{self, Courier};
use super::post::Channel;
use super::{Cluster, gather, terms};
use crate::basics::error::Error;
use crate::basics::settings::{Executor, require};
use crate::basics::sync::lock;
use crate::engine::executor::threads::{Leavings, Process};
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::engine::sitting::Sitting;
use crate::engine::worker::Link;
use crate::model::outcome::Outcome;
use crate::model::{Model, name_of};
use crate::simulation::Simulation;
use crate::storage::Keeper;

/// What rank 0 tells the others before each sitting, and after the last.
#[derive(Serialize, Deserialize)]
enum Next {
    Sitting,
    End { unsaved: Option<String> },
}

/// A failed save is left in the outcome on rank 0, and is an error on the others.
pub(super) fn run<M>(cluster: &Cluster, simulation: Simulation<M>) -> Result<Option<Outcome<M::State>>, Error>
where
    M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
{
    let (mut plan, observer, mut keeper) =
        cluster.agree_after("settings", prepare(cluster, simulation), |(plan, _, keeper)| {
            let kept = keeper.terms().map(|(name, value)| (name.to_owned(), value));
            [
                terms::of_run::<M>(plan.rules.lps, &plan.settings),
                kept.into(),
                vec![terms::term("tables", plan.rules.wants_rows)],
            ]
            .concat()
        })?;
    let announce = |next: Result<Option<Next>, Error>| {
        cluster.assembly.meet("next sitting", next, |mut ranks| Ok(ranks.swap_remove(0)))
    };
    let model = Arc::clone(&plan.model);
    let named = |error: Error| error.named(&name_of(&*model));
    if cluster.rank() == 0 {
        let mut has_failed_on_all = false;
        keeper.reloads = true;
        let outcome = keeper.run(plan, observer, &mut |plan, observer| {
            let sitting = announce(Ok(Some(Next::Sitting))).and_then(|_| sit(cluster, Ok(plan), observer));
            has_failed_on_all = sitting.is_err();
            Ok(sitting?.expect("rank 0 gets the sitting"))
        });
        if !has_failed_on_all {
            let end =
                outcome.as_ref().map(|outcome| Some(Next::End { unsaved: outcome.saved.clone().err() }));
            announce(end.map_err(Error::clone))?;
        }
        return outcome.map(Some).map_err(named);
    }
    let mut is_first = true;
    loop {
        if let Some(Next::End { unsaved }) = announce(Ok(None))? {
            return unsaved.map_or(Ok(None), |cause| Err(Error::System(cause)));
        }
        let reloaded = if std::mem::take(&mut is_first) { Ok(()) } else { keeper.reload(&mut plan) };
        let mut own = Observer::default();
        own.interrupt = Arc::clone(&observer.interrupt);
        sit(cluster, reloaded.map(|()| plan.clone()), own).map_err(named)?;
        plan.settings.recording = Default::default();
    }
}

fn sit<M>(
    cluster: &Cluster,
    plan: Result<Plan<M>, Error>,
    observer: Observer,
) -> Result<Option<Sitting<M>>, Error>
where
    M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>,
{
    let assembly = &cluster.assembly;
    let channel = lock(&assembly.post).next_channel();
    let network = Box::new(Courier::new(Arc::clone(&assembly.post), channel));
    let link = Link { rank: assembly.rank, ranks: assembly.ranks, network };
    let process = plan.and_then(|plan| {
        let seating = cluster.share.seating(plan.settings.cores());
        Process::new(plan, observer, Some(link), seating)
    });
    let mut process = cluster.agree_after("partition", process, |process| {
        let (blueprint, committed) = (&process.team.blueprint, process.team.start().committed);
        let start = terms::term("the events in the saved run", committed);
        [terms::of_placement(&blueprint.placement, blueprint.plan.rules.lps), vec![start]].concat()
    })?;

    let (mut remains, stats) = execute(cluster, &mut process, channel)?;
    let mut has_mail = Ok(());
    if process.team.blueprint.plan.origin.is_some() {
        has_mail = network::last_mail(assembly, channel).map(|mail| remains[0].mail.extend(mail));
    }
    let channel = lock(&assembly.post).next_channel();
    if assembly.rank > 0 {
        drop(process);
        let sent = gather::send(assembly, channel, remains);
        return assembly.meet("outcome", has_mail.and(sent), |_| Ok(())).map(|()| None);
    }
    let (gathered, mut sitting) = (gather::receive(assembly, channel, remains), None);
    assembly.meet("outcome", has_mail, |_| {
        sitting = Some(process.team.assemble(gathered?, stats)?);
        Ok(())
    })?;
    Ok(sitting)
}

fn prepare<M: Model>(
    cluster: &Cluster,
    mut simulation: Simulation<M>,
) -> Result<(Plan<M>, Observer, Keeper<M>), Error> {
    let settings = &mut simulation.settings;
    let alone = "needs a single process; start it without mpirun or srun";
    require(settings.record_profile.is_none(), "record-profile", alone)?;
    require(settings.executor != Executor::Sequential, "sequential", alone)?;
    require(!matches!(settings.executor, Executor::Testbed(_)), "virtual-cores", alone)?;
    require(settings.governor.is_none(), "governor", alone)?;
    require(settings.power_cap.is_none(), "power-cap", alone)?;
    cluster.choose_workers(settings);
    let (mut plan, observer, keeper) = simulation.prepare()?;
    if plan.settings.max_memory.is_none() {
        plan.rules.memory_limit /= cluster.share.ranks_on_node as u64;
    }
    Ok((plan, observer, keeper))
}

/// Runs the rank's workers. Their clock starts when every rank has initialised its LPs.
fn execute<M: Model>(
    cluster: &Cluster,
    process: &mut Process<M>,
    channel: Channel,
) -> Result<Leavings<M>, Error> {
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
        remains.iter_mut().for_each(|worker| worker.cores.clear());
    }
    Ok((remains, stats))
}
