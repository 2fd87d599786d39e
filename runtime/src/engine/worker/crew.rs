//! The driver for a queue that several cores share, so that together they follow the critical path.
//!
//! The members take turns at the worker under a lock, and run events outside it. An earlier event
//! goes to the next free member, so only an event that is doomed is preempted.

use std::sync::{Arc, Mutex};

use super::{Platform, Rank, Slice, Work, Worker, doom};
use crate::basics::event::Header;
use crate::engine::flight::{Job, Ran};
use crate::engine::lp::{Dispatch, Request};
use crate::model::Model;
use crate::policy::preempt::Patience;

#[derive(Clone, Copy, Default)]
enum Member {
    #[default]
    Between,
    Idle,
    Running(Header),
    Doomed,
}

pub(crate) struct Crew<M: Model> {
    pub worker: Worker<M>,
    /// By core number.
    members: Vec<(usize, Member)>,
    /// On the testbed, when the last holder of the lock let go.
    free_at_ns: u64,
}

enum Turn<N> {
    Run,
    /// End the paused handler, with so many ns of patience.
    End(u64),
    Again,
    Wait(N),
    Leave,
}

pub(crate) fn drive<M: Model, P: Platform>(
    crew: &Mutex<Crew<M>>,
    rank: &Arc<Rank<M::Event>>,
    platform: &mut P,
) {
    let Ok((job, blueprint, may_preempt)) = crew
        .lock()
        .map(|crew| (crew.worker.new_job(), crew.worker.blueprint.clone(), crew.worker.may_preempt()))
    else {
        return;
    };
    let patience = &*blueprint.plan.patience;
    doom::winding_up(
        &mut (job, platform),
        |(job, platform)| take_turns(crew, rank, job, (may_preempt, patience), *platform),
        |(job, platform)| {
            if job.is_paused() {
                doom::end(job, rank, (patience, patience.ns(0)), *platform);
            }
        },
    );
}

fn take_turns<M: Model, P: Platform>(
    crew: &Mutex<Crew<M>>,
    rank: &Rank<M::Event>,
    job: &mut Job<M>,
    (may_preempt, patience): (bool, &Patience),
    platform: &mut P,
) {
    let bell = rank.bell(platform.core());
    let watch = bell.watch(may_preempt, None);
    let (mut slice, mut was_ended) = (None, false);
    loop {
        platform.sync();
        // A poisoned lock means that another member is aborting the run.
        let Ok(mut crew) = crew.lock() else { return };
        bell.reset();
        if P::IS_MODELLED {
            platform.spend(Work::Delay, crew.free_at_ns.saturating_sub(platform.now()));
            // The lock and the queue's cache lines move to this core.
            platform.spend(Work::Message, 2);
        }
        if std::mem::take(&mut was_ended) {
            crew.take_back(job, platform);
        }
        let turn = crew.take_turn(job, slice.take(), platform);
        if P::IS_MODELLED {
            crew.worker.account(platform);
            crew.free_at_ns = platform.now();
        }
        drop(crew);
        match turn {
            Turn::Run => slice = Some(Slice::run(platform, job, watch)),
            Turn::End(patience_ns) => {
                doom::end(job, rank, (patience, patience_ns), platform);
                was_ended = true;
            }
            Turn::Again => {}
            Turn::Wait(has_news) => drop(rank.wait(platform, || bell.is_raised() || has_news(rank))),
            Turn::Leave => return,
        }
    }
}

impl<M: Model> Crew<M> {
    pub fn new(worker: Worker<M>) -> Self {
        let members = worker.rank.layout.cores_of(worker.index).map(|core| (core, Member::Between)).collect();
        Self { worker, members, free_at_ns: 0 }
    }

    fn take_back(&mut self, job: &mut Job<M>, platform: &mut impl Platform) {
        platform.spend(Work::Switch, 1);
        self.worker.retract(job, platform.core());
        self.members[platform.core() / self.worker.rank.layout.workers].1 = Member::Between;
    }

    fn take_turn<P: Platform>(
        &mut self,
        job: &mut Job<M>,
        slice: Option<Slice>,
        platform: &mut P,
    ) -> Turn<impl Fn(&Rank<M::Event>) -> bool + use<M, P>> {
        let me = platform.core() / self.worker.rank.layout.workers;
        let paused = slice.filter(|slice| slice.ran != Ran::Finished);
        if let Some(slice) = slice {
            self.worker.complete_slice(job, slice);
        }
        if paused.is_none() {
            self.members[me].1 = Member::Between;
            if slice.is_some() {
                self.worker.store.land(&job.header, false);
            }
        }
        let is_on = self.worker.service(platform);
        self.doom_squashed(platform);
        if let Some(slice) = paused {
            let is_doomed = matches!(self.members[me].1, Member::Doomed) || job.is_given_up;
            if is_on && !is_doomed && !self.is_in_the_way(job) {
                self.call_an_idle_member(platform);
                return Turn::Run;
            }
            if is_on {
                self.worker.count_preemption(job, slice);
            }
            return Turn::End(self.worker.patience_ns());
        }
        if !is_on {
            return Turn::Leave;
        }
        let (limit, _) = self.worker.allowance();
        loop {
            match self.worker.store.dispatch(&limit, job, platform.fibers()) {
                Dispatch::Loaded => break,
                Dispatch::Again if self.worker.store.outbox.is_empty() => self.doom_squashed(platform),
                Dispatch::Again => return Turn::Again,
                Dispatch::Nothing => {
                    self.members[me].1 = Member::Idle;
                    return Turn::Wait(self.worker.prepare_to_wait(platform));
                }
            }
        }
        self.worker.store.take_off(&job.header);
        self.members[me].1 = Member::Running(job.header);
        self.call_an_idle_member(platform);
        Turn::Run
    }

    /// Whether `job` seems endless, and an earlier event has no free member to go to.
    fn is_in_the_way(&mut self, job: &Job<M>) -> bool {
        self.worker.seems_endless(job.spent_ns)
            && self.members.iter().all(|(_, member)| matches!(member, Member::Running(_)))
            && self.worker.store.first().is_some_and(|first| first.is_before(&job.header.key()))
    }

    /// That member calls the next in its turn, if it finds work.
    fn call_an_idle_member(&mut self, platform: &mut impl Platform) {
        if let Some((core, member)) =
            self.members.iter_mut().find(|(_, member)| matches!(member, Member::Idle))
            && self.worker.store.first().is_some()
        {
            *member = Member::Between;
            self.worker.rank.bell(*core).force();
            platform.wake(*core);
        }
    }

    fn doom_squashed(&mut self, platform: &mut impl Platform) {
        while let Some(Request::Squash { slot, .. }) = self.worker.store.next_request() {
            for (core, member) in &mut self.members {
                if matches!(member, Member::Running(job) if job.to == slot) {
                    *member = Member::Doomed;
                    if *core != platform.core() {
                        self.worker.interrupt_doomed(*core, platform);
                    }
                }
            }
        }
    }
}
