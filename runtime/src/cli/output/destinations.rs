//! The files that a run will write, checked before it starts.

use std::path::PathBuf;

use crate::basics::error::Error;
use crate::basics::settings::{Partition, Settings};
use crate::cli::options::flags::Flags;
use crate::machine::files::{PendingFile, resolve};

pub(crate) struct Destinations {
    pub output: Option<PendingFile>,
    pub report: Option<PendingFile>,
    pub trace: Option<PendingFile>,
}

impl Destinations {
    /// Refuses a path that cannot be written, or that another flag names too.
    pub fn open(flags: &Flags, settings: &Settings) -> Result<Self, Error> {
        let mut taken: Vec<(&str, PathBuf)> = Vec::new();
        taken.extend(flags.run.config.as_deref().map(|path| ("config", resolve(path))));
        taken.extend(flags.later.from.as_deref().map(|path| ("from", resolve(path))));
        if let Some(Partition::Profile(path)) = &settings.partition {
            taken.push(("partition", resolve(path)));
        }
        let [save, resume] =
            [&flags.later.save, &flags.later.resume].map(|path| path.as_deref().map(resolve));
        if save != resume {
            taken.extend(resume.map(|path| ("resume", path)));
        }
        let mut open = |name: &'static str, path: &Option<PathBuf>| {
            let Some(path) = path else { return Ok(None) };
            let file = PendingFile::open(path).map_err(|cause| Error::setting(name, cause))?;
            let resolved = resolve(path);
            let clash = taken.iter().find(|(_, path)| *path == resolved && !file.is_in_place());
            if let Some((other, _)) = clash {
                let cause = format!("{} is also the file of --{other}", path.display());
                return Err(Error::setting(name, cause));
            }
            taken.push((name, resolved));
            Ok(Some(file))
        };
        // The run writes these two itself.
        open("save", &flags.later.save)?;
        open("record-profile", &flags.output.record_profile)?;
        Ok(Self {
            output: open("output", &flags.output.output)?,
            report: open("report", &flags.output.report)?,
            trace: open("trace", &flags.output.trace)?,
        })
    }
}
