//! One run or check of the loaded model, from its first calls to its last.

use std::ffi::OsString;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use super::adapter::{CModel, CState, Interface};
use super::spool::Spool;
use crate::basics::error::Error;
use crate::basics::settings::{Executor, Settings};
use crate::basics::sync::lock;
use crate::cli::check::{self, Assessment, Length};
use crate::cli::commands::runnable::{Brief, Runnable, finish};
use crate::cli::output::record::Finished;
use crate::cli::program::simulation;
#[cfg(feature = "mpi")]
use crate::cluster::Cluster;
use crate::machine::files::warn;
use crate::machine::foreign::{CFile, Globals, Handlers, Library};
use crate::model::outcome::{EndReason, Outcome};
use crate::simulation::Simulation;

/// What the runs of one command line share.
pub(super) struct Series {
    pub library: &'static Library,
    pub handlers: Handlers,
    pub interface: Interface,
    /// As they were before the first run, if there may be others.
    pub globals: Mutex<Option<Globals>>,
    pub has_run: AtomicBool,
    /// Whether the model has asked for the end from outside a handler, and how to tell the run.
    pub is_stopped: AtomicBool,
    pub interrupt: Mutex<Option<Arc<AtomicBool>>>,
}

pub(super) struct Recipe {
    pub series: Arc<Series>,
    pub lps: u32,
    pub parameters: Vec<OsString>,
    pub is_one_of_several: bool,
}

type Execute<'a> = dyn Fn(Simulation<CModel>) -> Result<Option<Outcome<CState>>, Error> + 'a;

impl Recipe {
    fn begin(&self, settings: &Settings, is_strict: bool) -> Result<Arc<CModel>, Error> {
        let Series { library, handlers, interface, globals, .. } = &*self.series;
        CFile::flush_all();
        if self.is_one_of_several {
            lock(globals).get_or_insert_with(|| Globals::copy(library)).put_back();
        }
        library.make_room_for(self.lps)?;
        let content = &library.lodge_words(&self.parameters);
        CModel::begin((*handlers, *interface), (self.lps, content), settings, is_strict).map(Arc::new)
    }

    fn perform(&self, mut brief: Brief, execute: &Execute) -> Result<Option<Finished>, Error> {
        let (series, settings) = (&self.series, brief.settings.clone());
        let model = self.begin(&settings, false)?;
        let sealed = (settings.executor != Executor::Sequential).then(|| series.library.seal());
        let spool = Arc::new(Mutex::new(Spool::new(brief.observer.on_output.take())));
        let sink = Arc::clone(&spool);
        brief.observer.on_output = Some(Box::new(move |record| lock(&sink).take(record)));
        *lock(&series.interrupt) = Some(Arc::clone(&brief.observer.interrupt));
        brief.observer.interrupt.fetch_or(series.is_stopped.load(SeqCst), SeqCst);
        series.has_run.store(true, SeqCst);

        let outcome = execute(simulation(&model, brief.settings, brief.observer, brief.keeping));
        if let Some(changed) = sealed.and_then(|sealed| sealed.first_change()) {
            warn(format_args!(
                "handlers changed {changed}, which all LPs share and no rollback restores, so this run may be \
                 wrong; `check` finds the event, and --sequential is safe"
            ));
        }
        let unwritten = |cause: std::io::Error| Error::System(format!("cannot write the output: {cause}"));
        let conclude = |mut outcome: Outcome<CState>| {
            let notices = model.notices(&outcome.states);
            outcome.stats.committed -= notices;
            outcome.stats.executed -= notices;
            if outcome.end_reason == EndReason::Interrupted && series.is_stopped.load(SeqCst) {
                outcome.end_reason = EndReason::Stopped;
            }
            let finished = finish(&*model, &mut outcome)?;
            let emit = |record: &_| lock(&spool).take(record).map_err(unwritten);
            model.conclude((outcome.states, outcome.time), &settings, emit).map(|()| finished)
        };
        let finished = outcome.and_then(|outcome| outcome.map(conclude).transpose());
        let flushed = lock(&spool).finish().map_err(unwritten);
        finished.and_then(|finished| flushed.map(|()| finished))
    }
}

impl Runnable for Recipe {
    fn execute(self: Arc<Self>, brief: Brief) -> Result<Finished, Error> {
        let finished = self.perform(brief, &|simulation| simulation.execute().map(Some))?;
        Ok(finished.expect("a process that is alone gets the outcome"))
    }

    #[cfg(feature = "mpi")]
    fn execute_on(self: Arc<Self>, cluster: &Cluster, brief: Brief) -> Result<Option<Finished>, Error> {
        self.perform(brief, &|simulation| cluster.execute(simulation))
    }

    fn check(
        self: Arc<Self>,
        settings: Settings,
        length: Length,
        interrupt: Arc<AtomicBool>,
    ) -> Result<Assessment, Error> {
        let (model, library) = (self.begin(&settings, true)?, self.series.library);
        let pointer = library.pointer_into_an_lp();
        let mut verdict = library
            .write_protected(|| check::run(model, settings, length, interrupt))
            .map_err(|error| match (&pointer, error) {
                (Some((holder, lp)), error @ (Error::Model { .. } | Error::System(_))) => {
                    Error::System(format!("{error}\n  note:   {holder} points into the heap of LP {lp}"))
                }
                (_, error) => error,
            })?;
        verdict.text += "\n  no event wrote to a global, or sent a pointer into its LP's heap";
        if let Some((holder, lp)) = pointer {
            verdict.text += &format!(
                "\n  but {holder} points into the heap of LP {lp}; other LPs may read there only what never changes"
            );
        }
        Ok(verdict)
    }

    fn name_of(&self, _: usize) -> Option<String> {
        None
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}
