//! What a study has done so far: its records, its first failure, and runs.csv.

use std::io;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::study::Study;
use super::warnings;
use crate::basics::error::Error;
use crate::basics::settings::Recording;
use crate::basics::sync::lock;
use crate::basics::text::shell_word;
use crate::cli::options::config::plain;
use crate::cli::output::ordered::OrderedOutput;
use crate::cli::output::points::Points;
use crate::cli::output::record::{self, Finished};
use crate::cli::output::runs::{Runs, StoredRun};
use crate::cli::output::tables;
use crate::machine::files::PendingFile;
use crate::model::rows::RUNS_TABLE;
use crate::storage::{Lead, Tables};

/// Between rewrites of runs.csv lie at least this long, and this many times as long as the last one took.
const LEAST_LISTING_PAUSE: Duration = Duration::from_millis(20);
const PAUSE_IN_LISTINGS: u32 = 20;

pub(super) struct Done {
    pub runs: Runs,
    /// The earliest run that this process executed without an error.
    pub first: Option<(u64, Finished)>,
    first_error: Option<(u64, Error)>,
    are_errors_alike: bool,
    pub failed: u64,
    pub reused: u64,
    /// The runs that `--precision` did not need.
    pub spared: u64,
    pub is_interrupted: bool,
}

impl Done {
    pub fn new(study: &Study) -> Result<Self, Error> {
        let later = &study.flags.later;
        let runs = match &study.saved_flags {
            Some(flags) => {
                Runs::saved(later.save.as_deref(), later.resume.as_deref(), flags, later.tables.is_some())?
            }
            None => Runs::default(),
        };
        Ok(Self {
            runs,
            first: None,
            first_error: None,
            are_errors_alike: true,
            failed: 0,
            reused: 0,
            spared: 0,
            is_interrupted: false,
        })
    }

    /// Takes a run and its output from the saved study, if it is there. What a report records is never saved.
    pub fn reuse(&mut self, study: &Study, output: &OrderedOutput, run: u64) -> bool {
        let settings = &study.settings;
        let is_recorded =
            run == 0 && (settings.recording != Recording::default() || settings.record_profile.is_some());
        // Taking the key now also notes the input files as they are before the run.
        let key = study.saved_flags.is_some().then(|| study.key(run));
        let is_reused = key.filter(|_| !is_recorded).is_some_and(|key| {
            let lead = Lead::new(study.seed(run), &study.point(run));
            output.replay(run, lead, |out| self.runs.reuse(run, key, out))
        });
        self.reused += u64::from(is_reused);
        is_reused
    }

    /// Returns false if the study is to be saved, and cannot be.
    pub fn add(
        &mut self,
        study: &Study,
        output: &OrderedOutput,
        run: u64,
        result: Result<Finished, Error>,
    ) -> bool {
        match result {
            Ok(finished) => {
                let mut kept = output.take_kept(run).filter(|_| !finished.is_interrupted());
                let stored = StoredRun {
                    key: kept.is_some().then(|| study.key(run)),
                    has_rows: study.flags.later.tables.is_some(),
                    answer: Value::from(record::answer(&finished)).to_string(),
                    engine: Value::from(record::engine(&finished)).to_string(),
                    warning: warnings::of_statistics(&finished),
                };
                match &mut kept {
                    Some((items, length)) => self.runs.add(run, &stored, (items, *length)),
                    None => self.runs.add(run, &stored, (&mut io::empty(), 0)),
                }
                self.is_interrupted |= finished.is_interrupted();
                self.first.take_if(|(first, _)| *first > run);
                self.first.get_or_insert((run, finished));
            }
            Err(error) => {
                self.runs.add(run, &StoredRun::failed(&error.to_string()), (&mut io::empty(), 0));
                self.failed += 1;
                self.are_errors_alike &= self.first_error.as_ref().is_none_or(|(_, first)| *first == error);
                self.first_error.take_if(|(first, _)| *first > run);
                self.first_error.get_or_insert((run, error));
            }
        }
        !self.runs.has_failed()
    }

    /// Keeps runs.csv up to date until the sender of `stop` is dropped.
    pub fn keep_listing(done: &Mutex<Self>, study: &Study, stop: &Receiver<()>) {
        // A pipe's reader would take the first listing for the whole.
        if !matches!(Self::listing_file(study), Ok(Some(file)) if !file.is_in_place()) {
            return;
        }
        let mut listed = 0;
        let mut pause = LEAST_LISTING_PAUSE;
        while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let done = lock(done);
            let start = Instant::now();
            // Only the last listing reports a failure.
            if done.first.is_some() && done.runs.count() != listed && done.list(study).is_ok() {
                listed = done.runs.count();
            }
            pause = LEAST_LISTING_PAUSE.max(start.elapsed() * PAUSE_IN_LISTINGS);
        }
    }

    fn listing_file(study: &Study) -> Result<Option<PendingFile>, String> {
        let folder = study.flags.later.tables.as_deref().filter(|_| study.is_several());
        folder.map(|folder| PendingFile::open(&Tables::path(folder, RUNS_TABLE))).transpose()
    }

    /// Writes runs.csv, if the study has one.
    pub fn list(&self, study: &Study) -> Result<(), String> {
        let Some(file) = Self::listing_file(study)? else { return Ok(()) };
        let points = Points::new(&self.runs, study);
        file.write(|out| tables::write_table(out, &points))
    }

    /// The first error, with the flags and seed of its run where there are several runs.
    pub fn first_failure(&self, study: &Study) -> Option<Error> {
        let (run, error) = self.first_error.as_ref()?;
        let is_shared = self.are_errors_alike && self.failed == self.runs.count();
        if (*run == 0 && !study.is_sweep()) || (is_shared && matches!(error, Error::Setting { .. })) {
            return Some(error.clone());
        }
        let flag = |(key, value): (String, Value)| format!("--{key}={} ", shell_word(&plain(&value)));
        let flags: String = study.point(*run).into_iter().map(flag).collect();
        Some(Error::System(format!(
            "with {flags}--seed {}: {error}\n{}",
            study.seed(*run),
            error.backtrace()
        )))
    }
}
