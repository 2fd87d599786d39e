//! One run or check of the loaded model, from its first calls to its last.

use std::ffi::OsString;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::adapter::{CModel, CState, Interface};
use super::spool::Spool;
use crate::basics::error::{Error, Fault};
use crate::basics::settings::{Executor, Settings};
use crate::basics::sync::lock;
use crate::cli::check::{self, Assessment, CheckTask};
use crate::cli::commands::runnable::{Runnable, finish};
use crate::cli::commands::signals;
use crate::cli::failure::Failure;
use crate::cli::output::record::Finished;
use crate::cli::program::RunTask;
#[cfg(feature = "mpi")]
use crate::cluster::Cluster;
use crate::engine::plan::memory_limit;
use crate::foreign::{CFile, GlobalChecksums, Globals, Handlers, Library, RunTerms};
use crate::machine::files::warn;
use crate::model::outcome::{EndReason, Outcome};
use crate::preempt::foreign_calls;
use crate::simulation::Simulation;

const LONG_CALL_SECONDS: u32 = 5;
const INTERRUPTED_CALL_SECONDS: u32 = 3;

/// Advice for a handler that is not deterministic.
const ADVICE: &str = "Look for a clock, a thread-local, a variable that was never set, or a library's function that \
    keeps a state or allocates, such as tsearch.";

/// What the runs of one command line share.
pub(super) struct LoadedModel {
    pub library: &'static Library,
    pub handlers: Handlers,
    pub interface: Interface,
    /// The globals as they were before the first run, kept if there may be other runs.
    pub globals: Mutex<Option<Globals>>,
    pub has_begun: AtomicBool,
    /// `Some` once a run has ended, with whether this rank got the outcome.
    pub ending: Mutex<Option<bool>>,
    /// Whether the model called `RootsimStop` outside a handler, and the flag that interrupts the run.
    pub is_stopped: AtomicBool,
    pub interrupt: Mutex<Option<Arc<AtomicBool>>>,
}

pub(super) struct CRun {
    pub loaded: Arc<LoadedModel>,
    pub lps: u32,
    pub parameters: Vec<OsString>,
    /// So many of those come from a sweep. They are the first.
    pub swept_words: usize,
    pub is_one_of_several: bool,
}

type RunSimulation<'a> = dyn Fn(Simulation<CModel>) -> Result<Option<Outcome<CState>>, Error> + 'a;

impl CRun {
    fn begin(&self, settings: &Settings, is_strict: bool) -> Result<Arc<CModel>, Error> {
        let LoadedModel { library, handlers, interface, globals, .. } = &*self.loaded;
        CFile::flush_all();
        if self.is_one_of_several {
            lock(globals).get_or_insert_with(|| Globals::copy(library)).restore();
        }
        let is_in_order = settings.executor == Executor::Sequential && !is_strict;
        let has_ranks = settings.membership.is_some();
        library.begin_run(RunTerms { lps: self.lps, seed: settings.seed, is_in_order, has_ranks })?;
        let content = &library.copy_parameters(&self.parameters);
        let model = CModel::begin((*handlers, *interface), (self.lps, content), settings, is_strict)?;
        let noted = library.take_noted_words(content);
        if let Some(place) = (0..self.swept_words).step_by(2).find(|&place| !noted[place]) {
            let name = self.parameters[place].display();
            return Err(Error::setting(
                "sweep",
                format!("there is no flag `{name}`, and the model asks for no such parameter"),
            ));
        }
        let unasked = self.parameters.iter().zip(noted).filter(|(_, is_noted)| !is_noted);
        let unasked: Vec<String> = unasked.map(|(word, _)| word.display().to_string()).collect();
        if !self.loaded.has_begun.swap(true, SeqCst) {
            if !unasked.is_empty() {
                warn(format_args!(
                    "the model did not ask for `{}`; a parameter is a name and then its value, and a command such as check comes first",
                    unasked.join(" ")
                ));
            }
            if library.has_thread_locals && settings.executor != Executor::Sequential {
                warn(format_args!(
                    "the model has thread-local variables, which are right in a parallel run only if events leave them alone"
                ));
            }
        }
        Ok(Arc::new(model))
    }

    fn perform(&self, mut task: RunTask, execute: &RunSimulation) -> Result<Option<Finished>, Error> {
        let (loaded, settings) = (&self.loaded, task.settings.clone());
        let model = self.begin(&settings, false)?;
        let checksums =
            (settings.executor != Executor::Sequential).then(|| loaded.library.checksum_globals());
        let spool = Arc::new(Mutex::new(Spool::new(task.observer.on_output.take())));
        let sink = Arc::clone(&spool);
        task.observer.on_output = Some(Box::new(move |record| lock(&sink).take(record)));
        *lock(&loaded.interrupt) = Some(Arc::clone(&task.observer.interrupt));
        task.observer.interrupt.fetch_or(loaded.is_stopped.load(SeqCst), SeqCst);

        let limit = memory_limit(&settings);
        let left = limit
            .checked_sub(model.kept_bytes)
            .filter(|&left| left > 0)
            .ok_or(Error::OutOfMemory { limit })?;
        // Ranks compare their settings, and each keeps the same.
        task.settings.max_memory =
            settings.max_memory.map(|_| left).or((settings.membership.is_none()).then_some(left));
        let simulation = task.simulation(&model);
        let mut outcome = watching_for_endless_calls(|| execute(simulation)).map_err(|error| match error {
            Error::OutOfMemory { .. } => Error::OutOfMemory { limit },
            other => lock(&spool).refusal.take().unwrap_or(other),
        });
        *lock(&loaded.ending) = outcome.as_ref().ok().map(Option::is_some);
        outcome.iter_mut().flatten().for_each(|outcome| model.make_resident(&mut outcome.states));
        checksums.into_iter().for_each(|checksums| warn_of_changes(&checksums));
        let conclude = |mut outcome: Outcome<CState>| {
            let notices = model.notices(&outcome.states);
            outcome.stats.committed -= notices;
            outcome.stats.executed -= notices;
            outcome.stats.peak_memory_bytes += model.kept_bytes;
            if outcome.end_reason == EndReason::Interrupted && loaded.is_stopped.load(SeqCst) {
                outcome.end_reason = EndReason::Stopped;
            }
            let finished = finish(&*model, &mut outcome)?;
            if let withdrawn @ 1.. = model.withdrawn_votes(&mut outcome.states, &settings)? {
                warn(format_args!(
                    "the run ended once OnGVT had been true for each LP, but it is false again for {withdrawn}; a parallel run of \
                     ROOT-Sim would go on until it is true for all at once\n  advice: Let OnGVT stay true once it is, or \
                     have it return false and give --end."
                ));
            }
            let emit = |record: &_| lock(&spool).take(record).map_err(Error::unwritten);
            model.conclude((&mut outcome.states, outcome.time), &settings, emit).map(|()| finished)
        };
        let finished = outcome.and_then(|outcome| outcome.map(conclude).transpose());
        let flushed = lock(&spool).finish().map_err(Error::unwritten);
        // The process may be about to die by the signal that ended the run.
        CFile::flush_all();
        finished.and_then(|finished| flushed.map(|()| finished))
    }
}

fn warn_of_changes(checksums: &GlobalChecksums) {
    const REMEDY: &str = "`check` looks closer, and --sequential is safe";
    if let Some(changed) = checksums.changed_global() {
        warn(format_args!(
            "handlers changed {changed}, which all LPs share and no rollback restores, so this run may be wrong; {REMEDY}"
        ));
    } else if let Some(pointer) = checksums.pointer_into_an_lp(true) {
        warn(format_args!(
            "{pointer}, and that memory has changed; if other LPs' events use it, this run may be wrong; {REMEDY}"
        ));
    }
}

/// Ends the process by the signal that has come, with what the model's files have been given so far.
fn give_up_on((lp, time): (u32, u64)) {
    let cause = Fault::Foreign("the run was interrupted, and the handler does not return".into());
    signals::pass_on_at_exit();
    Failure::Run(Error::model(lp, f64::from_bits(time), cause)).exit()
}

/// Warns about a handler that runs for long, naming its LP, since it may be in an endless loop. Such a one does not
/// hold up Ctrl-C.
fn watching_for_endless_calls<R>(run: impl FnOnce() -> R) -> R {
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        let watch = move || {
            let (mut ages, mut demanded_seconds, mut has_warned) = (FxHashMap::default(), 0, false);
            while ended.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                let aged = |call| (call, ages.get(&call).map_or(0, |age| age + 1));
                ages = foreign_calls().into_iter().map(aged).collect();
                if signals::is_end_demanded() {
                    demanded_seconds += 1;
                    let is_stuck =
                        |&(_, &age): &(_, &u32)| age.min(demanded_seconds) >= INTERRUPTED_CALL_SECONDS;
                    ages.iter().filter(is_stuck).min().into_iter().for_each(|(&call, _)| give_up_on(call));
                }
                let long_calls = ages.iter().filter(|&(_, &age)| age == LONG_CALL_SECONDS);
                if let Some(((lp, time), _)) = long_calls.min().filter(|_| !has_warned) {
                    has_warned = true;
                    warn(format_args!(
                        "LP {lp} at time {}: the handler has run for {LONG_CALL_SECONDS} s, and may never return",
                        f64::from_bits(*time)
                    ));
                }
            }
        };
        drop(std::thread::Builder::new().name("long calls".into()).spawn_scoped(scope, watch));
        run()
    })
}

impl Runnable for CRun {
    fn execute(self: Arc<Self>, task: RunTask) -> Result<Finished, Error> {
        let finished = self.perform(task, &|simulation| simulation.execute().map(Some))?;
        Ok(finished.expect("a process that is alone gets the outcome"))
    }

    #[cfg(feature = "mpi")]
    fn execute_on(self: Arc<Self>, cluster: &Cluster, task: RunTask) -> Result<Option<Finished>, Error> {
        self.perform(task, &|simulation| cluster.execute(simulation))
    }

    fn check(self: Arc<Self>, task: CheckTask) -> Result<Assessment, Error> {
        let (model, library) = (self.begin(&task.settings, true)?, self.loaded.library);
        let pointer = library.checksum_globals().pointer_into_an_lp(false);
        let advice = match &pointer {
            Some(pointer) => format!(
                "Note that {pointer}. An event must not change another LP's memory, nor read what changes there."
            ),
            None => ADVICE.into(),
        };
        let checked = || check::run(model, task, Some(&advice));
        let mut assessment = watching_for_endless_calls(|| library.write_protected(checked))?;
        assessment.text += "\n  no event wrote to a global, or sent a pointer into its LP's heap";
        if let Some(pointer) = pointer {
            assessment.text +=
                &format!("\n  but {pointer}; other LPs may read there only what never changes");
        }
        Ok(assessment)
    }

    fn name_of(&self, _: usize) -> Option<String> {
        None
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}
