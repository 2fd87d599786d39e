//! One run or check of the loaded model, from its first calls to its last.

use std::ffi::OsString;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use clap::ArgMatches;
use tickwarp::foreign::{
    ForeignCheck, ForeignProgram, ForeignRun, PassedCheck, RunTerms, Summarised, lock, output_error, warn,
};
use tickwarp::{EndReason, Error, Outcome};

use super::adapter::{CModel, CState};
use super::bridge::{Handlers, RunRequest};
use super::engine_services::{Interface, RunMode};
use super::parameters;
use crate::c_library::c_file::CFile;
use crate::c_library::spool::Spool;
use crate::call::services;
use crate::loader::globals::{GlobalChecksums, Globals};
use crate::loader::library::Library;

/// Advice for a handler that is not deterministic.
const ADVICE: &str = "Look for a clock, a thread-local, a variable that was never set, or a library's function that \
    keeps a state or allocates, such as tsearch.";

/// The model of the command line that is running.
pub(super) static CURRENT: Mutex<Option<Arc<LoadedModel>>> = Mutex::new(None);

/// What the runs of one command line share.
pub(super) struct LoadedModel {
    pub library: &'static Library,
    pub handlers: Handlers,
    pub interface: Interface,
    /// `None` for a model with no `main`.
    pub request: Option<RunRequest>,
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
    loaded: Arc<LoadedModel>,
    lps: u32,
    parameters: Vec<OsString>,
    /// So many of those come from a sweep. They are the first.
    swept_words: usize,
    is_one_of_several: bool,
}

impl CRun {
    fn begin(&self, terms: RunTerms, mode: RunMode) -> Result<Arc<CModel>, Error> {
        let LoadedModel { library, handlers, interface, globals, .. } = &*self.loaded;
        CFile::flush_all();
        if self.is_one_of_several {
            lock(globals).get_or_insert_with(|| Globals::copy(library)).restore();
        }
        library.announce_run(self.lps, terms.seed);
        services::begin_run(library, self.lps, mode == RunMode::Sequential, terms.has_ranks)?;
        let content = &library.copy_parameters(&self.parameters);
        let model = CModel::begin((*handlers, *interface), (self.lps, content), terms, mode)?;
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
            if library.has_thread_locals && !terms.is_sequential {
                warn(format_args!(
                    "the model has thread-local variables, which are right in a parallel run only if events leave them alone"
                ));
            }
        }
        Ok(Arc::new(model))
    }

    /// Takes the digest, and makes the last calls.
    fn conclude(
        &self,
        model: &CModel,
        mut outcome: Outcome<CState>,
        spool: &Mutex<Spool>,
    ) -> Result<Summarised, Error> {
        let notices = model.notices(&outcome.states);
        outcome.stats.committed -= notices;
        outcome.stats.executed -= notices;
        if outcome.end_reason == EndReason::Interrupted && self.loaded.is_stopped.load(SeqCst) {
            outcome.end_reason = EndReason::Stopped;
        }
        let summarised = Summarised::of(model, &mut outcome)?;
        if let withdrawn @ 1.. = model.withdrawn_votes(&mut outcome.states)? {
            warn(format_args!(
                "the run ended once OnGVT had been true for each LP, but it is false again for {withdrawn}; a parallel run of \
                 ROOT-Sim would go on until it is true for all at once\n  advice: Let OnGVT stay true once it is, or \
                 have it return false and give --end."
            ));
        }
        let emit = |lp: usize, record: &str| lock(spool).take(outcome.time, lp, record).map_err(output_error);
        model.conclude(&mut outcome.states, emit).map(|()| summarised)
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

impl ForeignProgram for CRun {
    type Model = CModel;
    const NO_SAVING: &'static str =
        "a C model cannot be saved, since its globals and open files would be lost";

    fn from_flags(matches: &ArgMatches, is_one_of_several: bool) -> Result<(Self, f64), Error> {
        let loaded = lock(&CURRENT).clone().expect("a command line is running");
        let given = || matches.get_one::<u64>("lps").copied().unwrap_or_default();
        let lps = loaded.request.map_or_else(given, |request| request.lps);
        if !(1..u32::MAX.into()).contains(&lps) {
            return Err(Error::setting("lps", "a model must have from 1 to 4294967294 LPs"));
        }
        let (parameters, swept_words) = parameters::words_for_model(matches);
        let end =
            loaded.request.map(|request| request.end).filter(|&end| end != 0.0).unwrap_or(f64::INFINITY);
        Ok((Self { loaded, lps: lps as u32, parameters, swept_words, is_one_of_several }, end))
    }

    fn run(&self, mut run: ForeignRun<CModel>) -> Result<Option<Summarised>, Error> {
        let (loaded, terms) = (&self.loaded, run.terms());
        let model =
            self.begin(terms, if terms.is_sequential { RunMode::Sequential } else { RunMode::Parallel })?;
        let checksums = (!terms.is_sequential).then(|| loaded.library.checksum_globals());
        let spool = Arc::new(Mutex::new(Spool::new(Box::new(run.take_output()))));
        *lock(&loaded.interrupt) = Some(run.interrupt());
        run.interrupt().fetch_or(loaded.is_stopped.load(SeqCst), SeqCst);

        let sink = Arc::clone(&spool);
        let mut outcome = run
            .execute(&model, model.kept_bytes, move |line| lock(&sink).take(line.time, line.lp, &line.text))
            .map_err(|error| lock(&spool).refusal.take().unwrap_or(error));
        *lock(&loaded.ending) = outcome.as_ref().ok().map(Option::is_some);
        outcome.iter_mut().flatten().for_each(|outcome| model.make_resident(&mut outcome.states));
        checksums.into_iter().for_each(|checksums| warn_of_changes(&checksums));
        let conclude = |outcome: Outcome<CState>| self.conclude(&model, outcome, &spool);
        let summarised = outcome.and_then(|outcome| outcome.map(conclude).transpose());
        let flushed = lock(&spool).finish().map_err(output_error);
        // The process may be about to die by the signal that ended the run.
        CFile::flush_all();
        summarised.and_then(|summarised| flushed.map(|()| summarised))
    }

    fn check(&self, check: ForeignCheck) -> Result<PassedCheck, Error> {
        let (model, library) = (self.begin(check.terms(), RunMode::Check)?, self.loaded.library);
        let mut remarks =
            String::from("\n  no event wrote to a global, or sent a pointer into its LP's heap");
        let mut advice = String::from(ADVICE);
        if let Some(pointer) = library.checksum_globals().pointer_into_an_lp(false) {
            remarks += &format!("\n  but {pointer}; other LPs may read there only what never changes");
            advice = format!(
                "Note that {pointer}. An event must not change another LP's memory, nor read what changes there."
            );
        }
        library.write_protected(|| check.execute(model, &advice, &remarks))
    }
}
