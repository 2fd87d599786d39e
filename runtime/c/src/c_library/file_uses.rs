//! Which files handlers have read and written. A write waits for its commit, so a read would miss it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use tickwarp::foreign::resolve;

use super::c_file::{CFile, FIRST_OWN_STREAM};
use super::stream_op::StreamOp;

const ADVICE: &str = "advice: What handlers write appears only when their events commit. Keep the data in the LP's state, \
    send it in an event, or use the file after the run.";

/// The two parts of an operation's bytes.
pub(crate) fn parts(bytes: &[u8]) -> [&Path; 2] {
    let mut parts = bytes.split(|&byte| byte == 0);
    [(); 2].map(|()| OsStr::from_bytes(parts.next().unwrap_or_default()).as_ref())
}

#[derive(Default)]
pub(crate) struct FileUses {
    written: BTreeSet<PathBuf>,
    /// The adopted streams whose files are among those.
    streams: BTreeSet<u64>,
    /// What events have read.
    read: BTreeSet<PathBuf>,
}

impl FileUses {
    /// Whether the operation names a file that waits for a write.
    pub fn is_pending(&self, bytes: &[u8]) -> bool {
        parts(bytes).into_iter().any(|path| self.written.contains(&resolve(path)))
    }

    /// Notes the next operation. Returns a warning if it may be wrong, and fails if it is.
    pub fn note(
        &mut self,
        (stream, op, bytes): (u64, StreamOp, &[u8]),
        is_event: bool,
    ) -> Result<Option<String>, String> {
        let [first, second] = parts(bytes);
        Ok(match op {
            StreamOp::Open => self.write(second),
            StreamOp::Remove => self.write(first),
            StreamOp::Rename => self.write(first).or(self.write(second)),
            StreamOp::Write if stream < FIRST_OWN_STREAM && self.streams.insert(stream) => {
                CFile::adopted(stream).and_then(|file| self.write(&file.path()))
            }
            StreamOp::Write | StreamOp::Close => None,
            StreamOp::Read => {
                let path = resolve(first);
                if self.written.contains(&path) {
                    return Err(format!(
                        "the handler read {}, which a handler has changed\n  {ADVICE}",
                        first.display()
                    ));
                }
                self.read.extend(is_event.then_some(path));
                None
            }
            StreamOp::Command => {
                let command = first.to_string_lossy();
                let names =
                    || self.written.iter().filter_map(|path| Some(path.file_name()?.to_string_lossy()));
                let words = || {
                    command.split(|letter: char| letter.is_whitespace() || "/'\"<>|;&=()".contains(letter))
                };
                if let Some(name) = names().find(|name| words().any(|word| word == name)) {
                    return Err(format!(
                        "the handler ran a command on {name}, which a handler has changed\n  {ADVICE}"
                    ));
                }
                names().next().map(|name| {
                    format!(
                        "a handler ran a command, which does not see what was written to {name}\n  {ADVICE}"
                    )
                })
            }
        })
    }

    fn write(&mut self, given: &Path) -> Option<String> {
        let path = resolve(given);
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return None;
        }
        let advice = "advice: An event that runs again would read the new contents; --sequential is safe.";
        let warning =
            || format!("a handler changed {}, which an event has read\n  {advice}", given.display());
        let warning = self.read.contains(&path).then(warning);
        self.written.insert(path);
        warning
    }
}
