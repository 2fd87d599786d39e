//! What a run is to keep, checked against the saved run that it resumes.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::outputs::{Outputs, Places};
use super::saved_run::{Lineage, RunHeader, SavedRun, for_branch, refusal};
use crate::basics::error::Error;
use crate::basics::settings::{Settings, require};
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::machine::files::{PendingFile, keep_as_old, resolve, warn};
use crate::model::statistics::Scope;

/// The model's serde code may count on the stack of a main thread.
const LEAST_SERDE_STACK: usize = 8 << 20;

/// What a resumed run must have in common with the saved one, besides its seed and warm-up.
#[derive(Clone, Default)]
pub(crate) struct Identity {
    pub model: String,
    pub parameters: String,
}

/// What the user wants kept. The fields are documented on the methods of `Simulation` that set them.
#[derive(Clone, Default)]
pub(crate) struct StorageOptions {
    pub identity: Identity,
    pub save: Option<PathBuf>,
    pub save_every: Option<Duration>,
    pub resume: Option<PathBuf>,
    pub from: Option<PathBuf>,
    /// The checksum that `from` had when its flags were read.
    pub origin_checksum: Option<u32>,
    pub tables: Option<PathBuf>,
    /// Where emitted lines go in place of the sink. `Some(None)` keeps the sink whatever the saved run did.
    pub lines: Option<Option<PathBuf>>,
    /// Stored for the command line.
    pub memo: String,
}

pub(crate) struct Storage {
    pub(super) options: StorageOptions,
    places: Places,
    pub(super) resumed: Option<SavedRun>,
    /// The run that this one branches from.
    pub(super) origin: Option<SavedRun>,
}

impl Storage {
    /// What `options` leaves open is as it was for the run that is resumed. So is saving, if that had not finished.
    pub fn new(mut options: StorageOptions) -> Result<Self, Error> {
        require(
            options.resume.is_none() || options.from.is_none(),
            "from",
            "cannot be combined with resume",
        )?;
        let origin = options.from.as_deref().map(SavedRun::open).transpose().map_err(for_branch)?;
        if let (Some(origin), Some(checksum)) = (&origin, options.origin_checksum) {
            let cause = format!("{} has changed since this study began; use a copy", origin.path.display());
            require(origin.checksum == checksum, "from", &cause)?;
        }
        let resumed = options.resume.as_deref().map(SavedRun::open).transpose()?;
        let before = resumed.as_ref().map(Places::of).unwrap_or_default();
        if let Some(saved) = &resumed
            && (!saved.header.is_finished || options.save_every.is_some())
        {
            options.save.get_or_insert(saved.path.clone());
            options.save_every = options.save_every.or(saved.header.save_every);
        }
        if let Some(period) = options.save_every {
            require(options.save.is_some(), "save-every", "needs a file to save to")?;
            require(!period.is_zero(), "save-every", "must be above 0")?;
        }
        let places = Places {
            lines: options.lines.clone().unwrap_or(before.lines),
            tables: options.tables.clone().or(before.tables),
        };
        Ok(Self { options, places, resumed, origin })
    }

    pub fn resumed(&self) -> Option<&RunHeader> {
        self.resumed.as_ref().map(|saved| &saved.header)
    }

    /// The run whose states this one starts with, whether it resumes that or branches from it.
    pub fn loaded(&self) -> Option<(&RunHeader, Lineage)> {
        self.resumed.as_ref().or(self.origin.as_ref()).map(|saved| (&saved.header, saved.lineage))
    }

    /// States that were built for one set-up keep it, whatever the seed of a branch.
    pub fn set_up_seed(&self, settings: &Settings) -> u64 {
        self.loaded().map_or(settings.seed, |(_, lineage)| lineage.set_up_seed)
    }

    /// What the ranks of a cluster must agree on.
    #[cfg(feature = "mpi")]
    pub fn terms(&self) -> [(&'static str, String); 2] {
        let checksum = self
            .resumed
            .as_ref()
            .or(self.origin.as_ref())
            .map_or("none".into(), |saved| format!("{:08x}", saved.checksum));
        [("save", format!("{:?}", self.options.save)), ("the checksum of the saved run", checksum)]
    }

    /// Refuses another run's file. This comes before the model is set up for the seed.
    pub fn check(&self, settings: &Settings) -> Result<(), Error> {
        if let Some(SavedRun { path, header, .. }) = &self.origin {
            let (model, time) = (&self.options.identity.model, header.time());
            let cause =
                format!("{}: it was saved with the model {}, not {model}", path.display(), header.model);
            require(header.model == *model, "from", &cause)?;
            return require(
                settings.until > time,
                "end",
                &format!("must be later than the saved run's time, {time}"),
            );
        }
        let Some(saved) = &self.resumed else { return Ok(()) };
        let show = |period: Option<f64>| period.map_or("none".into(), |period| period.to_string());
        let (header, Identity { model, parameters }) = (&saved.header, &self.options.identity);
        let terms = [
            ("the model", header.model.clone(), model.clone()),
            ("the parameters", header.parameters.clone(), parameters.clone()),
            ("the seed", header.seed.to_string(), settings.seed.to_string()),
            ("the warm-up", header.warmup.to_string(), settings.warmup.to_string()),
            ("the sampling period", show(saved.lineage.sample_period), show(settings.sample_period)),
        ];
        if let Some((term, then, now)) = terms.into_iter().find(|(_, then, now)| then != now) {
            return Err(refusal(&saved.path, format!("it was saved with {term} {then}, not {now}")));
        }
        let is_ahead = settings.until > header.position.time || settings.until >= header.until;
        require(is_ahead, "end", &format!("the saved run has already reached time {}", header.position.time))
    }

    pub fn complete(&self, plan: &mut Plan) -> Result<(), Error> {
        let (settings, is_stored) = (&plan.settings, self.options.save.is_some() || self.loaded().is_some());
        plan.rules.wants_rows |= self.places.tables.is_some();
        let has_statistics = settings.warmup == 0.0 || settings.warmup < settings.until || is_stored;
        require(has_statistics, "warmup", &format!("must be below the end time, {}", settings.until))?;
        let is_whole = settings.record_profile.is_none() || self.options.save_every.is_none();
        require(is_whole, "save-every", "cannot be combined with record-profile")?;
        let lps = plan.rules.lps;
        let fit = |saved: &SavedRun| match saved.header.lps as usize == lps {
            true => Ok(()),
            false => Err(refusal(&saved.path, format!("it has {} LPs, not {lps}", saved.header.lps))),
        };
        self.resumed.iter().try_for_each(fit)?;
        self.origin.iter().try_for_each(fit).map_err(for_branch)?;
        let resumed_start = self.resumed.as_ref().map_or(0.0, |saved| saved.lineage.start);
        let start = self.origin.as_ref().map_or(resumed_start, |saved| saved.header.time());
        plan.scope = Scope::new(start, settings.warmup, settings.sample_period);
        if is_stored {
            plan.coordinator_stack = plan.engine_stack.max(LEAST_SERDE_STACK);
            // A later run may have a later end, and needs the events past this one.
            plan.rules.until = f64::INFINITY;
        }
        Ok(())
    }

    pub(super) fn open_files(&self, observer: &mut Observer, settings: &Settings) -> Result<Outputs, Error> {
        if let Some(path) = &self.options.save {
            PendingFile::open(path).map_err(|cause| Error::setting("save", cause))?;
            let is_apart = self.options.from.as_deref().map(resolve) != Some(resolve(path));
            require(is_apart, "save", "it would replace the run that this one branches from")?;
            if self.options.resume.as_deref().map(resolve) != Some(resolve(path)) {
                keep_if_resumable(path)?;
            }
        }
        // The files may have been carried further since, by a run that was not saved.
        let is_done =
            |header: &RunHeader| header.is_stopped || (header.is_finished && settings.until <= header.until);
        let is_idle = self.options.save.is_none() && self.resumed().is_some_and(is_done);
        let places = if is_idle { Places::default() } else { self.places.clone() };
        let outputs = Outputs::open(places, self.resumed.as_ref())?;
        outputs.connect(observer, settings.seed);
        if let Some(header) = self.resumed() {
            (observer.output, observer.resumed) = (header.output.clone(), header.position.committed);
        }
        Ok(outputs)
    }
}

/// Running a job's first command again must not lose what it had done.
pub(crate) fn keep_if_resumable(path: &Path) -> Result<(), Error> {
    let is_unfinished = SavedRun::open(path).is_ok_and(|saved| !saved.header.is_finished);
    #[cfg(feature = "cli")]
    let is_study = super::StudyFile::is_at(path);
    #[cfg(not(feature = "cli"))]
    let is_study = false;
    if is_unfinished || is_study {
        let is_busy = File::open(path)
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)));
        require(!is_busy, "save", &format!("another process is running the study in {}", path.display()))?;
        let kept = keep_as_old(path, |path, old| std::fs::hard_link(path, old));
        let (path, what) = (path.display(), if is_study { "a study" } else { "an unfinished run" });
        warn(format_args!("{path} holds {what}, which --resume would carry on; this starts anew{kept}"));
    }
    Ok(())
}
