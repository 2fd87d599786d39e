//! Which files handlers have read and written. A write waits for its commit, so a read would miss it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use tickwarp::foreign::resolve;

use super::c_file::{CFile, FIRST_OWN_STREAM};
use super::stream_op::StreamOp;

const ADVICE: &str = "advice: What handlers write appears only when their events commit. Keep the data in the LP's state, \
    send it in an event, or use the file after the run.";

const REREAD: &str = "advice: An event that runs again would read the new contents; --sequential is safe.";

/// The two parts of an operation's bytes.
pub(crate) fn parts(bytes: &[u8]) -> [&Path; 2] {
    let mut parts = bytes.split(|&byte| byte == 0);
    [(); 2].map(|()| OsStr::from_bytes(parts.next().unwrap_or_default()).as_ref())
}

/// A stream, an operation and its bytes.
type Operation<'a> = (u64, StreamOp, &'a [u8]);

/// What of a file a use concerns. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Aspect {
    Contents,
    Existence,
}

#[derive(Default)]
pub(crate) struct FileUses {
    changed: BTreeMap<PathBuf, Aspect>,
    /// The adopted streams whose files are among those.
    streams: BTreeSet<u64>,
    /// What events have read, with the least change that they would see.
    read: BTreeMap<PathBuf, Aspect>,
    /// Whether a command has been deferred, which may change any file.
    has_command: bool,
}

impl FileUses {
    /// Whether the operation names a file that waits for a write.
    pub fn is_pending(&self, bytes: &[u8]) -> bool {
        parts(bytes).into_iter().any(|path| self.changed.contains_key(&resolve(path)))
    }

    /// Notes the next operation. Returns a warning if it may be wrong, and fails if it is.
    pub fn note(
        &mut self,
        operation @ (_, op, bytes): Operation,
        is_event: bool,
    ) -> Result<Option<String>, String> {
        let [first, _] = parts(bytes);
        match op {
            StreamOp::Read => self.read(first, Aspect::Contents, is_event).map(|()| None),
            StreamOp::Probe => self.read(first, Aspect::Existence, is_event).map(|()| None),
            StreamOp::Command | StreamOp::DeferredCommand => self.run(&first.to_string_lossy(), op),
            _ => Ok(self.note_changes(operation)),
        }
    }

    /// As `note`, for those operations alone that change a file.
    pub fn note_changes(&mut self, (stream, op, bytes): Operation) -> Option<String> {
        let [first, second] = parts(bytes);
        match op {
            StreamOp::Open => self.change(second, Aspect::Contents),
            StreamOp::Remove => self.change(first, Aspect::Existence),
            StreamOp::Rename => {
                self.change(first, Aspect::Existence).or(self.change(second, Aspect::Contents))
            }
            StreamOp::Write if stream < FIRST_OWN_STREAM && self.streams.insert(stream) => {
                CFile::adopted(stream).and_then(|file| self.change(&file.path(), Aspect::Contents))
            }
            _ => None,
        }
    }

    fn read(&mut self, given: &Path, aspect: Aspect, is_event: bool) -> Result<(), String> {
        let (path, name) = (resolve(given), given.display());
        if self.changed.get(&path) >= Some(&aspect) {
            return Err(format!("the handler read {name}, which a handler has changed\n  {ADVICE}"));
        } else if self.has_command {
            return Err(format!(
                "the handler read {name}, which an earlier call of system() may have changed\n  advice: In a parallel run, \
                 a command waits for its event to commit; --sequential is safe."
            ));
        } else if is_event {
            self.read.entry(path).and_modify(|least| *least = aspect.min(*least)).or_insert(aspect);
        }
        Ok(())
    }

    fn run(&mut self, command: &str, op: StreamOp) -> Result<Option<String>, String> {
        let names = || self.changed.keys().filter_map(|path| Some(path.file_name()?.to_string_lossy()));
        let words =
            || command.split(|letter: char| letter.is_whitespace() || "/'\"<>|;&=()".contains(letter));
        if let Some(name) = names().find(|name| words().any(|word| word == name)) {
            return Err(format!(
                "the handler ran a command on {name}, which a handler has changed\n  {ADVICE}"
            ));
        } else if op == StreamOp::Command {
            let warning = |name| {
                format!("a handler ran a command, which does not see what was written to {name}\n  {ADVICE}")
            };
            return Ok(names().next().map(warning));
        }
        self.has_command = true;
        let warning = |path: &PathBuf| {
            format!("a command may have changed {}, which an event has read\n  {REREAD}", path.display())
        };
        Ok(self.read.keys().next().map(warning))
    }

    /// A write to a file that is missing changes its existence too.
    fn change(&mut self, given: &Path, aspect: Aspect) -> Option<String> {
        let path = resolve(given);
        let aspect = match path.metadata() {
            Ok(found) if found.is_file() => aspect,
            Ok(_) if aspect == Aspect::Contents => return None,
            _ => Aspect::Existence,
        };
        let is_seen = self.read.get(&path).is_some_and(|&least| least <= aspect);
        self.changed.entry(path).and_modify(|most| *most = aspect.max(*most)).or_insert(aspect);
        is_seen.then(|| format!("a handler changed {}, which an event has read\n  {REREAD}", given.display()))
    }
}
