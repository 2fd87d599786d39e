//! Schedules a study's runs. Independent runs go concurrently, one on each core, which beats a parallel run.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::done::Done;
use super::precision;
use super::runnable::Built;
use super::study::Study;
use crate::basics::error::{Error, Fault};
use crate::basics::settings::{Executor, Settings, SyncMode};
use crate::basics::sync::lock;
use crate::cli::options::later::LaterFlags;
use crate::cli::output::ordered::OrderedOutput;
use crate::cli::output::points::Points;
use crate::cli::output::record::Finished;
use crate::cli::program::RunTask;
use crate::engine::event_log::EventLog;
use crate::engine::plan::memory_limit;
use crate::preempt::{allocator_is_installed, describe_panic};
use crate::storage::{Lead, StorageOptions};

/// A concurrent run gets at least this much memory.
const LEAST_MEMORY: u64 = 4 << 20;

/// No run starts this far ahead of the first unfinished one, since the output of each waits in a file.
const MOST_AHEAD: u64 = 400;

/// How long a thread sleeps while it may start no run: when far ahead, and at the end of a wave.
const PAUSE: Duration = Duration::from_millis(10);
const WAVE_PAUSE: Duration = Duration::from_micros(500);

/// Executes the run of that number, in this process or on a cluster.
pub(crate) type Execute<'a> = dyn Fn(u64, Result<(Built, RunTask), Error>) -> Result<Finished, Error> + 'a;

pub(crate) fn execute_here(run: Result<(Built, RunTask), Error>) -> Result<Finished, Error> {
    let (built, task) = run?;
    // The model's `results` may panic, which must not lose the other runs.
    catch_unwind(AssertUnwindSafe(|| built.model.execute(task))).map_err(describe_panic)?
}

#[derive(Default)]
struct RunTable {
    next: u64,
    /// Under `--precision`, this run and all later ones wait for those before it.
    wave_end: Option<u64>,
    /// Runs that ran out of memory, to be retried with less concurrency.
    again: BTreeSet<u64>,
    is_short: bool,
    is_over: bool,
}

pub(crate) struct Schedule<'a> {
    study: &'a Study<'a>,
    storage_options: StorageOptions,
    output: &'a OrderedOutput,
    done: &'a Mutex<Done>,
    interrupt: &'a Arc<AtomicBool>,
    /// Outside a sweep, the first run to fail.
    last_wanted: Arc<AtomicU64>,
}

impl<'a> Schedule<'a> {
    pub fn new(
        study: &'a Study,
        storage_options: StorageOptions,
        output: &'a OrderedOutput,
        done: &'a Mutex<Done>,
        interrupt: &'a Arc<AtomicBool>,
    ) -> Self {
        Self { study, storage_options, output, done, interrupt, last_wanted: Arc::new(u64::MAX.into()) }
    }

    /// Executes at least one run, and all unless interrupted. Outside a sweep, a failure voids later runs.
    pub fn run(&self, execute: &Execute) {
        let wave_end = (!self.study.flags.later.precisions.is_empty()).then(|| self.first_wave());
        let (table, mut threads) =
            (Mutex::new(RunTable { wave_end, ..RunTable::default() }), self.most_threads());
        while threads > 1 {
            self.run_concurrently(&table, threads);
            threads = if std::mem::take(&mut lock(&table).is_short) { threads / 2 } else { 1 };
        }
        while let Some(run) = self.take(&table, self.study.runs()) {
            self.close(&table, run, execute(run, self.task(run)));
        }
    }

    /// How many runs may go at once: 1 if a flag says how to run, or if a trace needs workers.
    fn most_threads(&self) -> u64 {
        let settings = &self.study.settings;
        let Settings {
            until,
            seed,
            warmup,
            sample_period,
            averages_to_end,
            max_memory,
            stack_size,
            recording,
            ..
        } = *settings;
        let plain = Settings {
            until,
            seed,
            warmup,
            sample_period,
            averages_to_end,
            max_memory,
            stack_size,
            recording,
            ..Settings::default()
        };
        let sync = settings.sync.filter(|&sync| sync != SyncMode::Auto);
        let is_free = Settings { sync, ..settings.clone() } == plain;
        if !is_free || recording.spans > 0 || !allocator_is_installed() {
            return 1;
        }
        let built = self.study.prepare(0).ok().map(|(built, _)| built);
        if built.as_ref().is_some_and(|built| built.model.is_exclusive()) {
            return 1;
        }
        let model_bytes = built.map_or(0, |built| self.own_bytes(&built));
        let fit_in_memory = memory_limit(settings) / (model_bytes + LEAST_MEMORY);
        self.study.runs().min(settings.cores() as u64).min(fit_in_memory)
    }

    /// The memory that a run's model takes, unless all runs share one.
    fn own_bytes(&self, built: &Built) -> u64 {
        if self.study.differs_by_seed(built) || self.study.is_sweep() { built.bytes } else { 0 }
    }

    fn run_concurrently(&self, table: &Mutex<RunTable>, threads: u64) {
        let (runs, settings) = (self.study.runs(), &self.study.settings);
        // A single run left over is faster with all the cores.
        let has_odd_run = runs % threads == 1 && lock(table).wave_end.is_none();
        let (end, share) = (runs - u64::from(has_odd_run), memory_limit(settings) / threads);
        let work = || {
            while let Some(run) = self.take(table, end) {
                match execute_here(self.narrow_task(run, share)) {
                    Err(error) if may_be_for_memory(&error) => {
                        let mut table = lock(table);
                        table.again.insert(run);
                        table.is_short = true;
                    }
                    mut result => {
                        if let Ok(Finished { execution, .. }) = &mut result {
                            execution.why =
                                format!("each run has a core to itself, and {threads} go side by side");
                            execution.chose_workers = true;
                        }
                        self.close(table, run, result);
                    }
                }
            }
        };
        // If a thread cannot start, its runs are executed later.
        let start = || thread::Builder::new().name("run".into()).stack_size(settings.stack_size + (16 << 20));
        thread::scope(|scope| (0..threads).for_each(|_| drop(start().spawn_scoped(scope, work))));
    }

    /// Fits a run to one core and a `share` of the memory, and lets an earlier run's failure end it.
    fn narrow_task(&self, run: u64, share: u64) -> Result<(Built, RunTask), Error> {
        let (built, mut task) = self.task(run)?;
        let memory = share.checked_sub(self.own_bytes(&built)).filter(|&memory| memory >= LEAST_MEMORY);
        task.settings.max_memory = Some(memory.ok_or(Error::OutOfMemory { limit: share })?);
        task.settings.executor = Executor::Sequential;
        let (interrupt, last_wanted) = (Arc::clone(self.interrupt), Arc::clone(&self.last_wanted));
        let flag = Arc::new(AtomicBool::new(interrupt.load(Relaxed)));
        let mut show = task.observer.on_progress.take();
        task.observer.interrupt = Arc::clone(&flag);
        task.observer.on_progress = Some(Box::new(move |progress| {
            flag.store(interrupt.load(Relaxed) || run > last_wanted.load(Relaxed), Relaxed);
            show.iter_mut().for_each(|show| show(progress));
        }));
        Ok((built, task))
    }

    /// The next run below `end` that is to start. Those that the saved study has are passed over.
    fn take(&self, table: &Mutex<RunTable>, end: u64) -> Option<u64> {
        loop {
            let (mut table, mut pause) = (lock(table), PAUSE);
            let is_cut_short = table.is_over || (table.next > 0 && self.interrupt.load(Relaxed));
            let is_wanted = |&run: &u64| run <= self.last_wanted.load(Relaxed);
            if table.is_short {
                return None;
            } else if let Some(run) = table.again.pop_first().filter(is_wanted) {
                return Some(run);
            } else if is_cut_short || table.next >= end {
                return None;
            } else if table.wave_end == Some(table.next) {
                if self.output.turn() == table.next {
                    self.plan_wave(&mut table);
                    continue;
                }
                pause = WAVE_PAUSE;
            } else if table.next < self.output.turn() + MOST_AHEAD {
                table.next += 1;
                let run = table.next - 1;
                if !lock(self.done).reuse(self.study, self.output, run) {
                    return Some(run);
                }
                table.is_over |= self.output.has_failed();
                continue;
            }
            drop(table);
            thread::sleep(pause);
        }
    }

    fn first_wave(&self) -> u64 {
        precision::FIRST_WAVE.min(self.study.replications())
    }

    /// Once a wave is done: gives its point another, or passes over the point's other seeds.
    fn plan_wave(&self, table: &mut RunTable) {
        let (most, done) = (self.study.replications(), &mut *lock(self.done));
        let first = self.study.point_number(table.next - 1) * most;
        let runs = Vec::from_iter(first..table.next);
        let point = Points::among(&done.runs, &runs, self.study).outline(&runs);
        let wanted =
            precision::wanted_runs(&point, runs.len() as u64, &self.study.flags.later.precisions).min(most);
        table.wave_end = Some(first + wanted);
        if first + wanted == table.next {
            done.spared += most - wanted;
            table.next = first + most;
            table.wave_end = Some(table.next + self.first_wave());
            self.output.skip_to(table.next);
        }
    }

    fn task(&self, run: u64) -> Result<(Built, RunTask), Error> {
        let (built, settings) = self.study.prepare(run)?;
        let mut observer =
            self.output.observer(run, built.end, Lead::new(settings.seed, &self.study.point(run)));
        observer.interrupt = Arc::clone(self.interrupt);
        observer.only_tables = self.study.only_tables;
        let LaterFlags { logged_lps, logged_span, .. } = &self.study.flags.later;
        observer.event_log = (!logged_lps.is_empty()).then(|| EventLog {
            lps: logged_lps.clone(),
            span: logged_span.clone().unwrap_or(0.0..=f64::INFINITY),
            show: self.study.kind.show,
        });
        Ok((built, RunTask { settings, observer, storage_options: self.storage_options.clone() }))
    }

    fn close(&self, table: &Mutex<RunTable>, run: u64, result: Result<Finished, Error>) {
        let is_last = match &result {
            Ok(finished) => finished.is_interrupted(),
            Err(_) => !self.study.is_sweep(),
        };
        let is_shown = result.is_ok() || !is_last;
        let is_kept = lock(self.done).add(self.study, self.output, run, result);
        // What the runs after a failure have emitted is never shown.
        if is_shown {
            self.output.close(run);
        } else {
            self.last_wanted.fetch_min(run, Relaxed);
        }
        lock(table).is_over |= is_last || !is_kept || self.output.has_failed();
    }
}

fn may_be_for_memory(error: &Error) -> bool {
    match error {
        Error::OutOfMemory { .. } | Error::Model { fault: Fault::TooManySends, .. } => true,
        Error::Setting { name, .. } => name == "lps",
        _ => false,
    }
}
