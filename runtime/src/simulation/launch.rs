//! From what the user has asked for to an outcome, with the model's types erased: open the files, run the sequential
//! executor or the coordinator, and save.

use std::sync::Arc;

use crate::basics::error::Error;
use crate::basics::settings::{Executor, Settings};
use crate::coordinator::{self, Extensions, Job, Lps, Process};
use crate::engine::cut::Cut;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::model::insight::Timeline;
use crate::model::outcome::Outcome;
use crate::sequential;
use crate::storage::{Codec, Saver, Storage, StorageOptions};

/// All of a [`Simulation`](super::Simulation) but its model.
#[derive(Default)]
pub(crate) struct RunOptions {
    pub settings: Settings,
    pub observer: Observer,
    pub storage_options: StorageOptions,
    pub extensions: Extensions,
    pub(super) codec: Option<&'static dyn Codec>,
    pub(super) given: Given,
    pub(super) is_set_up: bool,
}

/// Which settings are the user's. A resumed run takes the others from its file.
#[derive(Clone, Copy, Default)]
pub(super) struct Given {
    pub until: bool,
    pub seed: bool,
    pub warmup: bool,
}

impl RunOptions {
    /// For a model that has been set up, and with every setting given.
    #[cfg(feature = "cli")]
    pub fn complete(settings: Settings, observer: Observer, storage_options: StorageOptions) -> Self {
        let given = Given { until: true, seed: true, warmup: true };
        Self { settings, observer, storage_options, given, is_set_up: true, ..Self::default() }
    }

    pub(super) fn open_storage(&mut self) -> Result<Storage, Error> {
        let Self { settings, given, .. } = self;
        let storage = Storage::new(std::mem::take(&mut self.storage_options))?;
        if let Some((saved, lineage)) = storage.loaded() {
            settings.sample_period = settings.sample_period.or(lineage.sample_period);
            settings.until = if given.until { settings.until } else { saved.until };
            settings.seed = if given.seed { settings.seed } else { saved.seed };
            settings.warmup = if given.warmup { settings.warmup } else { saved.warmup };
        }
        storage.check(settings).map(|()| storage)
    }
}

/// A run that has been checked, and can start.
pub(crate) struct Launch {
    pub lps: Arc<dyn Lps>,
    pub plan: Plan,
    pub storage: Storage,
    request: RunOptions,
}

impl Launch {
    pub(super) fn new(
        lps: Arc<dyn Lps>,
        mut plan: Plan,
        storage: Storage,
        mut request: RunOptions,
    ) -> Result<Self, Error> {
        let observer = &mut request.observer;
        observer.timeline = plan.settings.recording.is_on().then(Timeline::default);
        plan.rules.show_event = observer.show_event;
        plan.rules.wants_rows = observer.on_row.is_some();
        plan.rules.only_tables = observer.only_tables;
        storage.complete(&mut plan)?;
        Ok(Self { lps, plan, storage, request })
    }

    /// The states stay in the cut, and a failed save in the outcome.
    pub fn run(self, process: Process) -> Result<(Outcome<()>, Cut), Error> {
        let Self { ref lps, ref plan, ref storage, request } = self;
        let RunOptions { mut observer, ref extensions, codec, .. } = request;
        let comm = process.comm;
        let name_of = |lp: usize| lps.name_of(lp);
        let run = || {
            let mut saver = Saver::open(storage, plan, &**lps, codec, comm, &mut observer)?;
            let mut finish = if plan.settings.executor == Executor::Sequential {
                let mut executor = lps.sequential(plan);
                sequential::run(
                    &mut *executor,
                    (&*lps.empty_shard(), &**lps, &name_of),
                    plan,
                    observer,
                    &mut saver,
                )?
            } else {
                coordinator::run(Job { lps, plan, extensions, observer, restart: &mut saver, process })?
            };
            let saved = saver.finish(&mut finish, comm);
            let (outcome, cut) =
                finish.into_outcome(comm, &plan.settings, storage.loaded().is_some(), &name_of)?;
            let saved = outcome.saved.clone().and(saver.flush_series()).and(saved);
            Ok((Outcome { saved, ..outcome }, cut))
        };
        let fail_job = |error: Error| comm.processes().map_or(error.clone(), |job| job.fail(error));
        run().map_err(|error| fail_job(error).named(&name_of))
    }
}
