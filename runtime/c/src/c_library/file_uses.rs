//! Which files handlers have read and written. A write waits for its commit, so a read would miss it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tickwarp::foreign::resolve;

use super::c_file::{self, CFile, FIRST_OWN_STREAM};
use super::stream_op::StreamOp;

const ADVICE: &str = "advice: What handlers write appears only when their events commit. Keep the data in the LP's state, \
    send it in an event, or use the file after the run.";

const REREAD: &str = "advice: An event that runs again would read the new contents; --sequential is safe.";

pub(super) const WAITS: &str =
    "advice: In a parallel run, system() waits for its event to commit; --sequential is safe.";

/// The two parts of an operation's bytes.
pub(crate) fn parts(bytes: &[u8]) -> [&Path; 2] {
    let mut parts = bytes.split(|&byte| byte == 0);
    [(); 2].map(|()| OsStr::from_bytes(parts.next().unwrap_or_default()).as_ref())
}

/// What a read or a probe of `path` would see now.
fn version(op: StreamOp, path: &Path) -> String {
    match path.metadata() {
        Ok(found) if op == StreamOp::Probe => format!("{:o}", found.mode()),
        Ok(found) => format!("{} {} {}.{}", found.ino(), found.len(), found.ctime(), found.ctime_nsec()),
        Err(_) => "missing".into(),
    }
}

/// The bytes of a read or a probe with the file's version, which tells at the commit whether a command has changed it.
pub(crate) fn with_version(op: StreamOp, bytes: &[u8]) -> Vec<u8> {
    let [path, _] = parts(bytes);
    [path.as_os_str().as_bytes(), version(op, path).as_bytes()].join(&0)
}

/// A stream, an operation and its bytes.
type Operation<'a> = (u64, StreamOp, &'a [u8]);

/// The bits of an LP's time, and how many streams it has opened.
type Moment = (u64, u32);

/// What a use of a file concerns. A change of its existence changes its contents too.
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
    /// By file and LP: the last moment at which a removal found it missing.
    missing_until: BTreeMap<(PathBuf, usize), Moment>,
    has_run_a_command: bool,
}

impl FileUses {
    /// Whether the operation names a file that waits for a write.
    pub fn is_pending(&self, bytes: &[u8]) -> bool {
        parts(bytes).into_iter().any(|path| self.changed.contains_key(&resolve(path)))
    }

    /// Whether a removal finds nothing. An event that may run again gives its `moment`, and then gets the same answer,
    /// though the file has come since.
    pub fn is_missing(&mut self, bytes: &[u8], lp: usize, moment: Option<Moment>) -> bool {
        let [given, _] = parts(bytes);
        let key = (resolve(given), lp);
        if self.missing_until.get(&key).zip(moment).is_some_and(|(&until, moment)| moment <= until) {
            return true;
        }
        let is_missing = !self.changed.contains_key(&key.0) && given.symlink_metadata().is_err();
        self.missing_until.extend(moment.filter(|_| is_missing).map(|moment| (key, moment)));
        is_missing
    }

    /// Whether a committed write or command may have made the file.
    pub fn may_have_made(&self, bytes: &[u8]) -> bool {
        self.has_run_a_command || self.is_pending(bytes)
    }

    /// Has `command` run, after what handlers wrote to adopted streams. Fails if it has changed an input that is open, and
    /// warns if one that was read.
    pub fn run_deferred(
        &mut self,
        command: impl FnOnce() -> Result<(), String>,
    ) -> Result<Option<String>, String> {
        self.has_run_a_command = true;
        self.streams.iter().copied().filter_map(CFile::adopted).for_each(|file| drop(file.flush()));
        let inputs = c_file::input_paths();
        let watched = inputs.iter().chain(self.read.keys());
        let before: Vec<String> = watched.clone().map(|path| version(StreamOp::Read, path)).collect();
        command()?;
        let Some((path, _)) =
            watched.zip(before).find(|(path, before)| version(StreamOp::Read, path) != *before)
        else {
            return Ok(None);
        };
        match (inputs.contains(path), path.display()) {
            (true, name) => {
                Err(format!("a command changed {name}, which the model has open for reading\n  {WAITS}"))
            }
            (false, name) => {
                Ok(Some(format!("a command changed {name}, which an event has read\n  {REREAD}")))
            }
        }
    }

    /// Notes the next operation. Returns a warning if it may be wrong, and fails if it is.
    pub fn note(
        &mut self,
        operation @ (_, op, bytes): Operation,
        is_event: bool,
    ) -> Result<Option<String>, String> {
        let [first, seen] = parts(bytes);
        match op {
            StreamOp::Read | StreamOp::Probe
                if self.has_run_a_command && seen.as_os_str() != &*version(op, first) =>
            {
                Err(format!(
                    "the handler read {}, which an earlier command may have changed\n  {WAITS}",
                    first.display()
                ))
            }
            StreamOp::Read => self.read(first, Aspect::Contents, is_event).map(|()| None),
            StreamOp::Probe => self.read(first, Aspect::Existence, is_event).map(|()| None),
            StreamOp::Command | StreamOp::DeferredCommand => self.check_command(&first.to_string_lossy(), op),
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
        } else if is_event {
            self.read.entry(path).and_modify(|least| *least = aspect.min(*least)).or_insert(aspect);
        }
        Ok(())
    }

    fn check_command(&self, command: &str, op: StreamOp) -> Result<Option<String>, String> {
        let names = || self.changed.keys().filter_map(|path| Some(path.file_name()?.to_string_lossy()));
        let words =
            || command.split(|letter: char| letter.is_whitespace() || "/'\"<>|;&=()".contains(letter));
        if let Some(name) = names().find(|name| words().any(|word| word == name)) {
            return Err(format!(
                "the handler ran a command on {name}, which a handler has changed\n  {ADVICE}"
            ));
        }
        let warning = |name| {
            format!("a handler ran a command, which does not see what was written to {name}\n  {ADVICE}")
        };
        Ok(names().next().filter(|_| op == StreamOp::Command).map(warning))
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
