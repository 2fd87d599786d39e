//! The usual driver: one core runs one worker's events, and suspends one for an earlier one.

use super::{Platform, Slice, Work, Worker, doom};
use crate::basics::event::Key;
use crate::engine::flight::{Job, Ran};
use crate::engine::lp::{Dispatch, Request};
use crate::engine::mailbox::Bell;
use crate::machine::task::Cpu;
use crate::model::Model;

/// Each holds a stack. Beyond this many, one is abandoned.
const MOST_SUSPENDED: usize = 16;

struct Solo<'a, M: Model, P> {
    worker: &'a mut Worker<M>,
    platform: &'a mut P,
    bell: &'a Bell,
    job: Job<M>,
    /// Only an earlier event runs while one is suspended, so the earliest is last.
    suspended: Vec<Job<M>>,
    spare: Vec<Job<M>>,
}

pub(crate) fn drive<M: Model>(worker: &mut Worker<M>, platform: &mut impl Platform) {
    let (rank, job) = (worker.rank.clone(), worker.new_job());
    let bell = rank.bell(platform.core());
    let mut solo = Solo { worker, platform, bell, job, suspended: Vec::new(), spare: Vec::new() };
    let wind_up = |solo: &mut Solo<M, _>| {
        while let Some(mut job) = solo.suspended.pop() {
            solo.end_handler(&mut job);
        }
    };
    let drive = |solo: &mut Solo<M, _>| {
        while solo.step() {}
        while let Some(last) = solo.suspended.len().checked_sub(1) {
            solo.abandon(last);
        }
    };
    doom::winding_up(&mut solo, drive, wind_up);
}

impl<M: Model, P: Platform> Solo<'_, M, P> {
    fn step(&mut self) -> bool {
        self.platform.sync();
        if !self.worker.service(self.platform) {
            return false;
        }
        if self.suspended.is_empty() {
            self.run_new_events(Key::NEVER);
        } else if !self.abandon_doomed() {
            self.go_on_around_suspended();
        }
        true
    }

    fn go_on_around_suspended(&mut self) {
        let store = &mut self.worker.store;
        let suspended = self.suspended.last().map_or(Key::NEVER, |job| job.header.key());
        let has_earlier = store.first().is_some_and(|first| first.is_before(&suspended));
        if has_earlier && self.suspended.len() >= MOST_SUSPENDED {
            self.abandon(if M::PREEMPTIBLE.anywhere { 0 } else { self.suspended.len() - 1 });
        } else if has_earlier || store.first_halt() < suspended {
            self.run_new_events(suspended);
        } else if let Some(job) = self.suspended.pop() {
            self.spare.push(std::mem::replace(&mut self.job, job));
            self.run_timed(true);
        }
    }

    fn run_new_events(&mut self, before: Key) {
        let (limit, count) = self.worker.allowance();
        let limit = limit.min(before);
        let is_traced = self.worker.recorder.as_ref().is_some_and(|recorder| recorder.wants_spans());
        let stance = self.worker.stance;
        let is_timed = self.worker.pace.burst() == 1 || is_traced || stance.doorbell;
        if !if is_timed { self.run_one_by_one(&limit, count) } else { self.run_burst(&limit, count) } {
            let has_news = self.worker.prepare_to_wait(self.platform);
            let rank = &self.worker.rank;
            rank.wait(self.platform, || has_news(rank));
        }
    }

    /// The fast path: no clock between events. Returns false if there was nothing to do.
    #[inline(never)]
    fn run_burst(&mut self, limit: &Key, count: usize) -> bool {
        self.platform.set_ticks(self.worker.stance.tick_ns);
        let (polls, cost_ns) = (self.worker.stance.polls, self.worker.pace.grain_ns() as u32);
        let may_preempt = self.worker.may_preempt();
        let cpu = Cpu::current();
        let (start_ns, switches) = (self.platform.now(), cpu.switches());
        let (mut finished, mut dispatch) = (0, Dispatch::Loaded);
        let mut modelled_switches = 0;
        let copying_ns = |worker: &Worker<M>| worker.store.saving.total_ns + worker.store.restoring_ns;
        let copied_ns = copying_ns(self.worker);
        // A sprint saves states on the handler's stack, so they must be small.
        let is_small = size_of::<M::State>().max(size_of::<M::Event>()) <= 4096;
        let may_sprint = is_small && !P::IS_MODELLED && !polls;
        while finished < count && !(finished > 0 && cpu.has_grown()) {
            dispatch = self.worker.store.dispatch(limit, &mut self.job, self.platform.fibers());
            if dispatch != Dispatch::Loaded {
                break;
            }
            let watch = self.bell.watch(may_preempt, polls.then_some(self.job.header.time));
            let ran = if may_sprint && !self.worker.store.tracks_memory {
                let store = &mut self.worker.store;
                let reload = |job: &mut Job<M>| {
                    store.finish(job, cost_ns);
                    finished += 1;
                    finished < count && !cpu.has_grown() && store.dispatch_quickly(limit.time, job)
                };
                let Some(ran) = self.job.sprint(self.platform.fibers(), watch, reload) else { continue };
                ran
            } else {
                self.platform.run(&mut self.job, watch)
            };
            if ran != Ran::Finished {
                let (core, end_ns) = (self.platform.core(), self.platform.now());
                self.worker.now_ns = end_ns;
                self.worker.store.take_off(&self.job.header);
                self.suspend(Slice { core, start_ns: end_ns, end_ns, switches: 0, ran });
                return true;
            }
            if P::IS_MODELLED {
                modelled_switches += self.job.modelled_switches().unwrap_or(0);
            }
            self.worker.store.finish(&mut self.job, cost_ns);
            finished += 1;
        }
        if finished > 0 {
            self.job.context().clear_sends();
            self.worker.now_ns = self.platform.now();
            let switches =
                if P::IS_MODELLED { modelled_switches } else { cpu.switches().saturating_sub(switches) };
            let mut ns = self.worker.now_ns - start_ns;
            if !P::IS_MODELLED {
                ns -= ((copying_ns(self.worker) - copied_ns) as u64).min(ns - ns / 1024);
                self.worker.burst_events += finished as u64;
            }
            self.worker.sample(finished, ns, switches);
        }
        finished > 0 || dispatch == Dispatch::Again
    }

    /// Runs up to `count` events, but stops as soon as there is mail to send.
    fn run_one_by_one(&mut self, limit: &Key, count: usize) -> bool {
        for turn in 0..count {
            match self.worker.store.dispatch(limit, &mut self.job, self.platform.fibers()) {
                Dispatch::Loaded => self.worker.account(self.platform),
                Dispatch::Again => return true,
                Dispatch::Nothing => return turn > 0,
            }
            let is_done = self.run_timed(false) == Ran::Finished;
            if !is_done || !self.worker.store.outbox.is_empty() || Cpu::current().has_grown() {
                break;
            }
        }
        true
    }

    fn run_timed(&mut self, is_in_flight: bool) -> Ran {
        let (stance, header) = (self.worker.stance, self.job.header);
        self.platform.set_ticks(stance.tick_ns);
        let watch = self.bell.watch(self.worker.may_preempt(), stance.polls.then_some(header.time));
        if stance.doorbell {
            self.bell.invite(header.time);
        }
        let slice = Slice::run(self.platform, &mut self.job, watch);
        if stance.doorbell {
            self.bell.withdraw();
        }
        self.worker.complete_slice(&mut self.job, slice);
        match slice.ran {
            Ran::Finished if is_in_flight => self.worker.store.land(&header, false),
            Ran::Finished => {}
            Ran::Paused(_) => {
                if !is_in_flight {
                    self.worker.store.take_off(&header);
                }
                self.suspend(slice);
            }
        }
        slice.ran
    }

    #[cold]
    fn suspend(&mut self, slice: Slice) {
        // The watchdog only wants the worker to look at its mail. That is no preemption.
        if !self.bell.is_forced() {
            self.worker.count_preemption(&self.job, slice);
        }
        self.platform.spend(Work::Switch, 1);
        let next = self.spare.pop().unwrap_or_else(|| self.worker.new_job());
        let (is_given_up, last) = (self.job.is_given_up, self.suspended.len());
        self.suspended.push(std::mem::replace(&mut self.job, next));
        if is_given_up {
            self.abandon(last);
        }
    }

    /// Returns true if any job was doomed.
    fn abandon_doomed(&mut self) -> bool {
        let mut any = false;
        while let Some(Request::Squash { slot, .. }) = self.worker.store.next_request() {
            if let Some(index) = self.suspended.iter().position(|job| job.header.to == slot) {
                self.abandon(index);
                any = true;
            }
        }
        any
    }

    fn end_handler(&mut self, job: &mut Job<M>) {
        let patience = (&*self.worker.blueprint.plan.patience, self.worker.patience_ns());
        doom::end(job, &self.worker.rank, patience, self.platform);
    }

    fn abandon(&mut self, index: usize) {
        // Safe code may count on the calls of one thread to nest, so those that began inside it end first.
        while !M::PREEMPTIBLE.anywhere && self.suspended.len() > index + 1 {
            self.abandon(self.suspended.len() - 1);
        }
        let mut job = self.suspended.remove(index);
        self.end_handler(&mut job);
        self.worker.retract(&mut job, self.platform.core());
        self.spare.push(job);
    }
}
