//! The files that a run will write, checked before it starts.

use std::path::{Path, PathBuf};

use crate::basics::error::Error;
use crate::basics::settings::{Partition, Settings};
use crate::cli::options::flags::Flags;
use crate::machine::files::PendingFile;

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
        if let Some(Partition::Profile(path)) = &settings.partition {
            taken.push(("partition", resolve(path)));
        }
        let mut open = |name: &'static str, path: &Option<PathBuf>| {
            let Some(path) = path else { return Ok(None) };
            let file = PendingFile::open(path).map_err(|cause| Error::setting(name, cause))?;
            let resolved = resolve(path);
            if let Some((other, _)) = taken.iter().find(|(_, path)| *path == resolved && !file.is_in_place())
            {
                return Err(Error::setting(
                    name,
                    format!("{} is also the file of --{other}", path.display()),
                ));
            }
            taken.push((name, resolved));
            Ok(Some(file))
        };
        // The executor writes this one itself.
        open("record-profile", &flags.output.record_profile)?;
        Ok(Self {
            output: open("output", &flags.output.output)?,
            report: open("report", &flags.output.report)?,
            trace: open("trace", &flags.output.trace)?,
        })
    }
}

/// One spelling for each file, whether or not it exists yet.
fn resolve(path: &Path) -> PathBuf {
    let in_real_folder =
        || Some(std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_real_folder).unwrap_or_else(|| path.to_owned())
}
