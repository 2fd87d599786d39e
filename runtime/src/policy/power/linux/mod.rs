//! Linux's cpufreq and RAPL interfaces. Errors are messages that name the cause and the remedy.

mod cpufreq;
mod frequencies;
mod journal;
mod rapl;
#[cfg(test)]
mod tests;
#[cfg(test)]
pub(crate) mod tree;

use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;

pub(crate) use frequencies::Frequencies;
#[cfg_attr(not(feature = "cli"), allow(unused_imports))]
pub(crate) use journal::{Journal, Leftovers};
pub(crate) use rapl::Meter;

/// The folder that holds `sys` and `run`.
#[derive(Clone, Debug)]
pub(crate) struct Machine {
    root: PathBuf,
}

impl Machine {
    pub fn this() -> Self {
        Self::at(&crate::machine::topology::system_root())
    }

    pub fn at(root: &Path) -> Self {
        Self { root: root.to_owned() }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }
}

fn failure(action: &str, path: &Path, cause: &io::Error) -> String {
    let is_denied = cause.kind() == io::ErrorKind::PermissionDenied;
    let remedy = if is_denied { "; run as root, or grant access as docs/power.md shows" } else { "" };
    format!("cannot {action} {}: {cause}{remedy}", path.display())
}

/// The value of a sysfs attribute.
fn read<T: FromStr>(path: &Path) -> Result<T, String> {
    let text = std::fs::read_to_string(path).map_err(|cause| failure("read", path, &cause))?;
    text.trim()
        .parse()
        .map_err(|_| format!("{} holds the unexpected value {:?}", path.display(), text.trim()))
}
