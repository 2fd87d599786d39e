//! Saving a run at a cut, and loading its first cut. Each rank encodes its own LPs, and rank 0 writes the file.

use std::borrow::Cow;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::encoding::Codec;
use super::options::{Storage, StorageOptions};
use super::outputs::Outputs;
use super::saved_run::{self, Lineage, RunHeader, for_branch, refusal};
use super::timers::pending_calls;
use crate::basics::digest;
use crate::basics::error::{Error, lp_label};
use crate::comm::{Communicator, Pull, Push};
use crate::coordinator::Lps;
use crate::engine::cut::{Cut, Position, Restart};
use crate::engine::finish::Finish;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::engine::shard::AnyShard;
use crate::engine::step_clock::StepClock;
use crate::machine::files::warn;
use crate::model::outcome::{Progress, SaveResult};
use crate::model::statistics::Accumulators;

pub(crate) struct Saver<'a> {
    storage: &'a Storage,
    plan: &'a Plan,
    lps: &'a dyn Lps,
    /// A run that is saved or resumed has a codec.
    codec: Option<&'a dyn Codec>,
    /// Only rank 0 has the output files.
    outputs: Option<Outputs>,
    /// The time to the next save, and the events that had committed by the last.
    period: Option<Duration>,
    committed: u64,
    /// A failure that no later save will mend, such as a state that does not read back.
    fatal: Option<Error>,
}

/// What the header needs of some ranks.
#[derive(Serialize, Deserialize)]
struct CutSummary<'a> {
    position: Position,
    accumulators: Cow<'a, Accumulators>,
    /// For each process.
    events: Vec<u64>,
}

impl CutSummary<'_> {
    fn merge(mut self, other: Self) -> Self {
        self.position = self.position.merge(other.position);
        self.accumulators.to_mut().append(other.accumulators.into_owned());
        self.events.extend(other.events);
        self
    }
}

impl<'a> Saver<'a> {
    /// Every rank calls this, as it does the methods.
    pub fn open(
        storage: &'a Storage,
        plan: &'a Plan,
        lps: &'a dyn Lps,
        codec: Option<&'a dyn Codec>,
        comm: &dyn Communicator,
        observer: &mut Observer,
    ) -> Result<Self, Error> {
        let mut outputs = None;
        comm.broadcast("files", || {
            storage.open_files(observer, &plan.settings).map(|opened| outputs = Some(opened))
        })?;
        let period = storage.options.save_every;
        if let Some(period) = period {
            observer.deadline = Instant::now().checked_add(period);
        }
        Ok(Self { storage, plan, lps, codec, outputs, period, committed: observer.resumed, fatal: None })
    }

    /// Completes the files and saves the run, if it is to be saved. Adds what the resumed run had done.
    pub fn finish(&mut self, finish: &mut Finish, comm: &dyn Communicator) -> SaveResult {
        let Finish { cut, observer, stats, .. } = finish;
        observer.undone = stats.executed;
        let written = self.write(cut, comm, observer, stats.wall_seconds, !finish.is_interrupted);
        if let Some(resumed) = self.storage.resumed() {
            stats.wall_seconds += resumed.wall_seconds;
            if resumed.is_stopped {
                finish.execution.why = "the model had stopped the run".into();
            }
        }
        written.map(|()| self.storage.options.save.clone()).map_err(|error| error.to_string())
    }

    /// Completes the series, which come after the last save so that a resumed run writes them anew.
    pub fn flush_series(&self) -> Result<(), String> {
        let outputs = self.outputs.as_ref().filter(|_| self.plan.settings.sample_period.is_some());
        outputs
            .map_or(Ok(()), |outputs| outputs.flush(Path::new("")).map(drop))
            .map_err(|error| error.to_string())
    }

    /// Gives every rank the same result.
    fn write(
        &mut self,
        cut: &Cut,
        comm: &dyn Communicator,
        observer: &mut Observer,
        wall_seconds: f64,
        is_finished: bool,
    ) -> Result<(), Error> {
        let StorageOptions { identity, save, memo, save_every, .. } = &self.storage.options;
        let flush = |save: &Path| self.outputs.as_ref().expect("this is rank 0").flush(save);
        let Some(path) = save else {
            return comm.broadcast("files", || Ok(flush(Path::new("")).err()))?.map_or(Ok(()), Err);
        };
        let own = CutSummary {
            position: cut.position,
            accumulators: Cow::Borrowed(&cut.accumulators),
            events: vec![cut.pending() as u64],
        };
        let all = comm.reduce("saved run", own, CutSummary::merge)?;
        // A later save may mend a failure of the file system.
        let mut is_transient = false;
        let mut write_file = |pull: &mut Pull| {
            self.fatal.clone().map_or(Ok(()), Err)?;
            let CutSummary { position, accumulators, events } = all.as_ref().expect("this is rank 0");
            let extents = flush(path).inspect_err(|_| is_transient = true)?;
            if let Some(sink) = &mut observer.on_progress {
                // This is when the command line flushes its streams.
                let committed = position.committed;
                sink(&Progress { time: position.time, committed, executed: committed + observer.undone });
            }
            let header = RunHeader {
                model: identity.model.clone(),
                parameters: identity.parameters.clone(),
                memo: memo.clone(),
                seed: self.plan.settings.seed,
                warmup: self.plan.settings.warmup,
                until: self.plan.settings.until,
                lps: self.plan.rules.lps as u32,
                events: events.iter().sum(),
                position: *position,
                is_stopped: cut.is_stopped,
                is_finished,
                save_every: *save_every,
                wall_seconds: wall_seconds + self.storage.resumed().map_or(0.0, |run| run.wall_seconds),
                extents,
                output: std::mem::take(&mut observer.output),
            };
            let lineage = Lineage {
                set_up_seed: self.storage.set_up_seed(&self.plan.settings),
                start: self.plan.scope.start,
                sample_period: self.plan.settings.sample_period,
                steps_done_until: cut.steps.done_until,
            };
            let written = saved_run::write(path, (&header, lineage), accumulators, &mut |push| {
                self.push_records(cut, push, Some((pull, events)))
            });
            observer.output = header.output;
            written.map_err(Error::System).inspect_err(|_| is_transient = true)?
        };
        let written = comm.gather(&mut |push| self.push_records(cut, push, None), &mut write_file);
        self.fatal = written.clone().err().filter(|_| !is_transient);
        if let Some(CutSummary { position, .. }) = all {
            // Time Warp gives up a long event at each save, so that one might never end.
            let is_stuck = std::mem::replace(&mut self.committed, position.committed) == position.committed;
            self.period =
                if is_stuck { self.period.map(|period| period.saturating_mul(2)) } else { *save_every };
        }
        written
    }

    /// Pushes the LPs in order, and then the events. Rank 0 has `others`: where to pull the other processes' records
    /// from, and how many events each has.
    fn push_records(
        &self,
        cut: &Cut,
        push: &mut Push,
        mut others: Option<(&mut Pull, &[u64])>,
    ) -> Result<(), Error> {
        let codec = self.codec.expect("a saved run has a codec");
        let failure = |lp: u32, cause: String| {
            let label = lp_label(lp as usize, self.lps.name_of(lp as usize).as_deref());
            Error::System(format!("cannot save {label}: {cause}"))
        };
        let workers = cut.workers();
        let calls = pending_calls(&cut.shards);
        let mut bytes = Vec::new();
        for lp in 0..self.plan.rules.lps as u32 {
            match (cut.map.worker(lp), &mut others) {
                (worker, _) if workers.contains(&worker) => {
                    let shard = &*cut.shards[worker - workers.start];
                    let calls = calls.get(&lp).map_or(&[][..], Vec::as_slice);
                    let written = codec.write_state(shard, cut.map.index(lp), calls, &mut bytes);
                    written.map_err(|cause| failure(lp, cause))?;
                }
                (_, Some((pull, _))) => pull(cut.map.rank(lp), &mut bytes)?,
                (_, None) => continue,
            }
            push(&bytes)?;
        }
        for shard in &cut.shards {
            let mut pushed = Ok(());
            codec.write_events(&**shard, &mut |lp, record| {
                if pushed.is_ok() {
                    pushed = record.map_err(|cause| failure(lp, cause)).and_then(&mut *push);
                }
            });
            pushed?;
        }
        let Some((pull, events)) = others else { return Ok(()) };
        for (rank, &count) in events.iter().enumerate().skip(1) {
            (0..count).try_for_each(|_| pull(rank, &mut bytes).and_then(|()| push(&bytes)))?;
        }
        Ok(())
    }
}

impl Restart for Saver<'_> {
    fn load(&self, cut: &mut Cut, empty: &dyn AnyShard) -> Result<bool, Error> {
        let Some(codec) = self.codec else { return Ok(false) };
        if let Some(saved) = &self.storage.resumed {
            saved.load(codec, cut, empty, None).map_err(|cause| refusal(&saved.path, cause))?;
        } else if let Some(origin) = &self.storage.origin {
            let (seed, time) = (self.plan.settings.seed, origin.header.time());
            // With the time in it, the new seed repeats the draws of no earlier run.
            let new_seed = (seed != origin.header.seed).then(|| digest::of(&(seed, time)));
            origin
                .load(codec, cut, empty, new_seed)
                .map_err(|cause| for_branch(refusal(&origin.path, cause)))?;
            cut.position = Position { committed: 0, time, ..cut.position };
            cut.accumulators = cut.accumulators.restarted(&self.plan.scope);
            cut.steps = StepClock::after(cut.steps.done_until.max(time.next_down()));
            cut.is_stopped = false;
        }
        Ok(self.storage.loaded().is_some())
    }

    fn save(&mut self, cut: &Cut, comm: &dyn Communicator, observer: &mut Observer, seconds: f64) -> bool {
        // A deadline that is not a save's ends the run.
        if self.storage.options.save.is_none() {
            return false;
        }
        if let Err(error) = self.write(cut, comm, observer, seconds, false)
            && self.fatal.is_none()
        {
            warn(format_args!("{error}; the run goes on, and any earlier save is kept"));
        }
        observer.deadline = self.period.and_then(|period| Instant::now().checked_add(period));
        self.fatal.is_none()
    }
}
