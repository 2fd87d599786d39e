//! The runs that a command line asks for: each point of a sweep, with each seed.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use clap::Arg;
use serde_json::Value;

use super::runnable::{Built, ModelKind};
use crate::basics::digest;
use crate::basics::error::Error;
use crate::basics::settings::{Recording, Settings, require};
use crate::basics::sync::lock;
use crate::cli::failure::Failure;
use crate::cli::options::arguments::{Arguments, gist, nearest};
use crate::cli::options::config::Table;
use crate::cli::options::flags::Flags;
use crate::cli::options::inputs::contents_of;
use crate::cli::options::spelling::{find_flag, is_list, is_switch};
use crate::cli::options::values::SweepAxis;
use crate::cli::options::{MOST_RUNS, effective, later, resumed};
use crate::cli::output::points::StudyDesign;
use crate::cli::output::record::{RecordHeader, SweepPoint};
use crate::cli::output::summary::counted;
use crate::cli::program::clip;
use crate::preempt::describe_panic;
use crate::storage::{Identity, StorageOptions};

pub(crate) struct Study<'a> {
    pub kind: &'a ModelKind,
    pub arguments: &'a Arguments,
    /// The swept flag whose value `--baseline` fixes, and that value, by their places.
    baseline: Option<(usize, usize)>,
    pub only_tables: Option<&'static [String]>,
    pub flags: Flags,
    /// The first run's settings. In a sweep, the end time is still to be filled in.
    pub settings: Settings,
    pub header: RecordHeader,
    /// For a single run.
    pub storage_options: StorageOptions,
    /// What the file of a study keeps, if it has one.
    pub saved_flags: Option<String>,
    /// The flags that change the answer and are not swept.
    parameters: Table,
    /// The contents of the files that flags name, as first seen.
    inputs: Mutex<BTreeMap<String, Option<String>>>,
    is_several: bool,
    /// The last model to be built, and the run that it was for.
    built: Mutex<Option<(u64, Built)>>,
}

impl<'a> Study<'a> {
    /// `complete` may fill in settings that the flags leave open.
    pub fn new(
        kind: &'a ModelKind,
        arguments: &'a Arguments,
        complete: impl FnOnce(&mut Settings),
    ) -> Result<Self, Failure> {
        let (flags, model) = (Flags::read(&arguments.matches)?, kind.command());
        let (mut settings, mut built) = (flags.settings().map_err(|error| arguments.of_engine(error))?, None);
        check_sweep(arguments, &model, flags.replications().unwrap_or(1))?;
        let baseline =
            flags.later.baseline.as_ref().map(|baseline| find_baseline(arguments, baseline)).transpose()?;
        let resumes_study = arguments.saved.as_ref().map(|saved| saved.is_study);
        let is_several =
            !arguments.axes.is_empty() || flags.replications().is_some() || resumes_study == Some(true);
        if is_several {
            require(
                resumes_study != Some(false),
                "resume",
                "that file holds one run, not a sweep or replications",
            )?;
            let has_file = flags.later.save.is_some() || flags.later.resume.is_some();
            require(has_file || flags.later.save_every.is_none(), "save-every", "needs a file to save to")?;
        }
        let changed = resumed::compare(arguments, &model, &effective::configuration(arguments, &settings))?;
        if arguments.axes.is_empty() {
            let first = (kind.build)(
                &arguments.matches,
                flags.run.end,
                arguments.set_up_seed.unwrap_or(settings.seed),
            );
            if !changed.is_empty() {
                // A flag's own parser may be what reads the file.
                arguments.overridden(&[])?;
            }
            changed.into_iter().try_for_each(resumed::ChangedFile::refuse_if_read)?;
            settings.until = built.insert((0, first?)).1.end;
        }
        complete(&mut settings);
        let is_alone = settings.membership.is_none();
        require(
            is_alone || flags.later.logged_lps.is_empty(),
            "log-events",
            "needs a single process; start it without mpirun or srun",
        )?;
        let config = effective::configuration(arguments, &settings);
        let later = &flags.later;
        let file = later.save.as_deref().or(later.resume.as_deref());
        let memo = file.map(|file| (resumed::memo(arguments, &model, &config, file, is_several), file));
        let identity = Identity { model: kind.name.into(), parameters: String::new() };
        let (from, origin_checksum) =
            (later.from.clone(), arguments.origin.as_ref().and_then(|origin| origin.checksum));
        let mut storage_options =
            StorageOptions { identity, from, origin_checksum, ..StorageOptions::default() };
        let mut saved_flags = None;
        if is_several {
            saved_flags = memo.map(|(memo, file)| resumed::study_memo(memo, arguments, kind.name, file));
        } else {
            storage_options = StorageOptions {
                save: later.save.clone(),
                save_every: later.save_every,
                resume: later.resume.clone(),
                tables: later.tables.clone().filter(|_| later.is_saved_or_resumed()),
                memo: memo.map(|(memo, _)| Value::from(memo).to_string()).unwrap_or_default(),
                ..storage_options
            };
        }
        Ok(Self {
            kind,
            arguments,
            baseline,
            // Every context has this list, and contexts are plain values.
            only_tables: Some(&later.only_tables)
                .filter(|tables| !tables.is_empty())
                .map(|tables| &*tables.clone().leak()),
            flags,
            settings,
            storage_options,
            saved_flags,
            parameters: resumed::parameters(arguments, &model, &config),
            header: RecordHeader { model: kind.name, ranks: None, config },
            inputs: Mutex::default(),
            is_several,
            built: Mutex::new(built),
        })
    }

    pub fn is_sweep(&self) -> bool {
        !self.arguments.axes.is_empty()
    }

    /// Whether the study is a sweep or has replications, even if only one.
    pub fn is_several(&self) -> bool {
        self.is_several
    }

    pub fn replications(&self) -> u64 {
        self.flags.replications().unwrap_or(1)
    }

    /// The number of runs. The seed varies fastest among them, and the first swept flag slowest.
    pub fn runs(&self) -> u64 {
        self.arguments.axes.iter().map(|axis| axis.values.len() as u64).product::<u64>() * self.replications()
    }

    pub fn seed(&self, run: u64) -> u64 {
        self.settings.seed + run % self.replications()
    }

    pub fn point_number(&self, run: u64) -> u64 {
        run / self.replications()
    }

    /// Whether each replication needs a model of its own.
    pub fn differs_by_seed(&self, built: &Built) -> bool {
        built.is_seeded && self.arguments.set_up_seed.is_none()
    }

    fn swept(&self, run: u64) -> Vec<(&str, &str)> {
        let mut rest = self.point_number(run) as usize;
        let mut pick = |SweepAxis { key, values }: &'a SweepAxis| {
            let index = rest % values.len();
            rest /= values.len();
            (&**key, &*values[index])
        };
        let mut values: Vec<(&str, &str)> = self.arguments.axes.iter().rev().map(&mut pick).collect();
        values.reverse();
        values
    }

    pub fn point(&self, run: u64) -> SweepPoint {
        let typed = |key: &str, value: &str| match find_flag(&self.arguments.command, key) {
            Some(flag) if is_switch(flag) => Value::Bool(value == "true"),
            flag => flag.map_or(Value::Null, |flag| effective::typed(flag, OsStr::new(value))),
        };
        self.swept(run).into_iter().map(|(key, value)| (key.to_owned(), typed(key, value))).collect()
    }

    /// Such as "4 points: x = 0 | 3 | 1 | 5". A decimal comma shows here.
    pub fn list_points(&self) -> String {
        let list = |axis: &SweepAxis| format!("{} = {}", axis.key, clip(axis.values.join(" | "), 200));
        let axes = Vec::from_iter(self.arguments.axes.iter().map(list)).join("; ");
        format!("{}: {axes}", counted((self.runs() / self.replications()) as usize, "point"))
    }

    /// A digest of all that a run's answer depends on, with the contents of files in place of their names.
    pub fn key(&self, run: u64) -> u64 {
        let mut parameters = BTreeMap::from_iter(self.parameters.clone().into_iter().chain(self.point(run)));
        let mut inputs = lock(&self.inputs);
        for value in parameters.values_mut() {
            let items =
                if let Value::Array(items) = value { &mut items[..] } else { std::slice::from_mut(value) };
            for item in items {
                let Value::String(name) = item else { continue };
                if let Some(contents) = inputs.entry(name.clone()).or_insert_with(|| contents_of(name)) {
                    name.clone_from(contents);
                }
            }
        }
        digest::of(&(Value::from_iter(parameters).to_string(), self.seed(run)))
    }

    /// The model and the settings of a run. Only the first is recorded.
    pub fn prepare(&self, run: u64) -> Result<(Built, Settings), Error> {
        let as_error = |failure: Failure| match failure {
            Failure::Run(error) => error,
            Failure::Parser(error) => Error::System(gist(&error)),
            _ => Error::System("cannot build the model".into()),
        };
        catch_unwind(AssertUnwindSafe(|| self.build(run))).map_err(describe_panic)?.map_err(as_error)
    }

    /// As `prepare`, but always builds a new model.
    pub fn prepare_anew(&self, run: u64) -> Result<(Built, Settings), Error> {
        *lock(&self.built) = None;
        self.prepare(run)
    }

    fn build(&self, run: u64) -> Result<(Built, Settings), Failure> {
        let matches = self.arguments.overridden(&self.swept(run))?;
        let flags = Flags::read(&matches)?;
        let set_up_seed = self.arguments.set_up_seed.unwrap_or(self.seed(run));
        let serves = |(other, built): &(u64, Built)| {
            *other == run
                || (!self.differs_by_seed(built) && self.point_number(*other) == self.point_number(run))
        };
        let seed = self.seed(run);
        let mut last = lock(&self.built);
        last.take_if(|last| !serves(last));
        let kept = last.clone().map(|(_, built)| built);
        drop(last);
        let built = kept.map_or_else(|| (self.kind.build)(&matches, flags.run.end, set_up_seed), Ok)?;
        *lock(&self.built) = Some((run, built.clone()));
        let warmup = flags.later.warmup;
        let mut settings = Settings { until: built.end, seed, warmup, ..self.settings.clone() };
        if run > 0 {
            (settings.recording, settings.record_profile) = (Recording::default(), None);
        }
        Ok((built, settings))
    }
}

impl StudyDesign for Study<'_> {
    fn replications(&self) -> u64 {
        Study::replications(self)
    }

    fn describe(&self, run: u64) -> (SweepPoint, u64) {
        (self.point(run), self.seed(run))
    }

    fn baseline_of(&self, run: u64) -> Option<u64> {
        let (axis, value) = self.baseline?;
        let lengths = Vec::from_iter(self.arguments.axes[axis..].iter().map(|axis| axis.values.len() as u64));
        let stride = self.replications() * lengths[1..].iter().product::<u64>();
        Some(run - run / stride % lengths[0] * stride + value as u64 * stride).filter(|&other| other != run)
    }
}

fn find_baseline(
    arguments: &Arguments,
    SweepAxis { key, values }: &SweepAxis,
) -> Result<(usize, usize), Error> {
    let refuse = |cause: String| Error::setting("baseline", cause);
    let axis = arguments.axes.iter().position(|axis| axis.key == *key);
    let axis = axis.ok_or_else(|| refuse(format!("`{key}` is not swept")))?;
    let swept = &arguments.axes[axis].values;
    let is_meant = |value: &String| match &values[..] {
        [given] => value == given || given.parse::<f64>().is_ok_and(|number| value.parse() == Ok(number)),
        _ => false,
    };
    let missing = || refuse(format!("give one of the values of `{key}`: {}", clip(swept.join(" | "), 200)));
    Ok((axis, swept.iter().position(is_meant).ok_or_else(missing)?))
}

/// Rejects the errors in a sweep that show without building a model.
fn check_sweep(arguments: &Arguments, model: &clap::Command, seeds: u64) -> Result<(), Error> {
    let runs = arguments.axes.iter().fold(seeds, |runs, axis| runs.saturating_mul(axis.values.len() as u64));
    require(runs <= MOST_RUNS, "sweep", &format!("it makes over {MOST_RUNS} runs"))?;
    let may_sweep = |flag: &&Arg| {
        !is_list(flag)
            && (model.get_arguments().any(|own| own.get_id() == flag.get_id())
                || ["end", later::WARMUP].contains(&flag.get_id().as_str()))
    };
    for (index, SweepAxis { key, values }) in arguments.axes.iter().enumerate() {
        let refuse = |cause: String| Err(Error::setting("sweep", cause));
        let Some(flag) = find_flag(&arguments.command, key).filter(may_sweep) else {
            let keys: Vec<&str> =
                arguments.command.get_arguments().filter(may_sweep).filter_map(Arg::get_long).collect();
            return refuse(match nearest(key, keys.iter().copied()) {
                _ if key == "seed" => "--replications N runs N seeds".into(),
                Some(near) if find_flag(&arguments.command, key).is_none() => {
                    format!("there is no flag `{key}`; did you mean `{near}`?")
                }
                _ => format!("`{key}` cannot be swept; these can: {}", keys.join(", ")),
            });
        };
        if arguments.is_typed(flag) || arguments.axes[..index].iter().any(|axis| axis.key == *key) {
            return refuse(format!("`{key}` is given twice"));
        }
        let mut seen = HashSet::new();
        for value in values {
            if let Err(error) = arguments.overridden(&[(key, value)]) {
                return refuse(format!("{}; give each value, with commas between them", gist(&error)));
            } else if !seen.insert(value) {
                let is_real = effective::typed(flag, OsStr::new(value)).is_f64();
                let hint = if is_real { "; write a decimal point, not a comma" } else { "" };
                return refuse(format!("`{key}` has the value {value} twice{hint}"));
            }
        }
    }
    Ok(())
}
