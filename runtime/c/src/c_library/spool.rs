//! Deferred stream I/O. Handlers' writes travel among the emitted lines, and happen when those commit.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use tickwarp::Error;
use tickwarp::foreign::{handler_error, lock};

use super::c_file::{CFile, FIRST_OWN_STREAM};
use super::file_uses::{self, FileUses, WAITS};
use super::stream_op::StreamOp;

/// The engine's own warnings about the model. Of those with the same last line, only the first shows.
pub(crate) const WARNINGS: u64 = 0;
pub(crate) const STANDARD_OUTPUT: u64 = 1;
pub(crate) const STANDARD_ERROR: u64 = 2;

/// The files that handlers have opened, with their paths. The model's `main` may use them after the run.
static FILES: Mutex<BTreeMap<u64, (CFile, String)>> = Mutex::new(BTreeMap::new());

/// Encodes a stream operation as an output line. Each byte becomes a `char`, since it may not be UTF-8.
pub(crate) fn pack(stream: u64, op: StreamOp, bytes: &[u8]) -> String {
    let mut record = format!("{}{stream}:", op as u32);
    record.extend(bytes.iter().copied().map(char::from));
    record
}

fn unpack(record: &str) -> Option<(u64, StreamOp, Vec<u8>)> {
    let (head, letters) = record.split_once(':')?;
    let (op, stream) = head.split_at_checked(1)?;
    let bytes = letters.chars().map(|letter| letter as u8).collect();
    Some((stream.parse().ok()?, *StreamOp::ALL.get(op.parse::<usize>().ok()?)?, bytes))
}

/// What `records` put on standard output and standard error.
pub(crate) fn printed(records: &[String]) -> String {
    let is_printed = |(stream, op, _): &(u64, StreamOp, Vec<u8>)| {
        [STANDARD_OUTPUT, STANDARD_ERROR].contains(stream) && *op == StreamOp::Write
    };
    let writes = records.iter().filter_map(|record| unpack(record)).filter(is_printed);
    let bytes: Vec<u8> = writes.flat_map(|(.., bytes)| bytes).collect();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn failed(path: &str) -> impl Fn(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("{path}: {cause}"))
}

/// Performs `op`, which is not for a standard stream.
pub(crate) fn apply_to_file(stream: u64, op: StreamOp, bytes: &[u8]) -> io::Result<()> {
    let [path, new_path] = file_uses::parts(bytes);
    let too_late = |verb: &'static str| {
        move |cause: io::Error| {
            io::Error::other(format!(
                "cannot {verb} {}, though the handler was told otherwise: {cause}",
                path.display()
            ))
        }
    };
    let closed = || io::Error::other("the model used a file that it had closed");
    let close = |(file, path): (CFile, String)| file.close().map_err(failed(&path));
    match op {
        StreamOp::Read
        | StreamOp::Probe
        | StreamOp::RemoveMissing
        | StreamOp::Command
        | StreamOp::DeferredCommand => Ok(()),
        StreamOp::Remove if path.is_dir() && !path.is_symlink() => {
            std::fs::remove_dir(path).map_err(too_late("remove"))
        }
        StreamOp::Remove => std::fs::remove_file(path).map_err(too_late("remove")),
        StreamOp::Rename => std::fs::rename(path, new_path).map_err(too_late("rename")),
        // An adopted stream stays open for the next replication.
        StreamOp::Close if stream < FIRST_OWN_STREAM => Ok(()),
        StreamOp::Write if stream < FIRST_OWN_STREAM => {
            CFile::adopted(stream).ok_or_else(closed)?.write(bytes)
        }
        StreamOp::Open => {
            let mut parts = bytes.split(|&byte| byte == 0);
            let [mode, path] =
                [(); 2].map(|()| CString::new(parts.next().unwrap_or_default()).unwrap_or_default());
            let name = path.to_string_lossy().into_owned();
            let file = CFile::open(&path, &mode).map_err(failed(&name))?;
            let old = lock(&FILES).insert(stream, (file, name));
            old.map_or(Ok(()), close)
        }
        StreamOp::Write => lock(&FILES)
            .get(&stream)
            .map_or(Err(closed()), |(file, path)| file.write(bytes).map_err(failed(path))),
        StreamOp::Close => lock(&FILES).remove(&stream).map_or(Err(closed()), close),
    }
}

fn run_command(command: &Path) -> Result<(), String> {
    let cause = match Command::new("/bin/sh").arg("-c").arg(command).status() {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(cause) => cause.to_string(),
    };
    Err(format!("system(\"{}\") returned 0, and then failed with {cause}\n  {WAITS}", command.display()))
}

fn flush_files() -> io::Result<()> {
    lock(&FILES).values().try_for_each(|(file, path)| file.flush().map_err(failed(path)))
}

/// Takes a line with its time and its LP.
type LineSink = Box<dyn FnMut(f64, usize, String) -> io::Result<()> + Send>;

pub(crate) struct Spool {
    lines: LineSink,
    /// The bytes printed since the last newline, and the time and LP that printed them.
    unfinished: Vec<u8>,
    origin: (f64, usize),
    /// The last lines of the warnings so far.
    warned: BTreeSet<String>,
    files: FileUses,
    /// Why the run has failed, if that is no fault of the output.
    pub refusal: Option<Error>,
}

impl Spool {
    /// Standard output goes to `lines`.
    pub fn new(lines: LineSink) -> Self {
        Self {
            lines,
            unfinished: Vec::new(),
            origin: (0.0, 0),
            warned: BTreeSet::new(),
            files: FileUses::default(),
            refusal: None,
        }
    }

    pub fn take(&mut self, time: f64, lp: usize, record: &str) -> io::Result<()> {
        let (stream, op, bytes) = unpack(record).ok_or(io::ErrorKind::InvalidData)?;
        self.origin = (time, lp);
        match (stream, op) {
            (WARNINGS, StreamOp::Write) => self.warn(&String::from_utf8_lossy(&bytes)),
            (STANDARD_ERROR, StreamOp::Write) => io::stderr().write_all(&bytes),
            (STANDARD_OUTPUT, StreamOp::Write) => {
                bytes.split_inclusive(|&byte| byte == b'\n').try_for_each(|piece| {
                    self.unfinished.extend_from_slice(piece);
                    self.unfinished.pop_if(|byte| *byte == b'\n').map_or(Ok(()), |_| self.end_line())
                })
            }
            _ => self.use_file(stream, op, &bytes),
        }
    }

    fn use_file(&mut self, stream: u64, mut op: StreamOp, bytes: &[u8]) -> io::Result<()> {
        let ((time, lp), [path, _]) = (self.origin, file_uses::parts(bytes));
        if matches!(op, StreamOp::Remove | StreamOp::RemoveMissing) {
            // Models remove a file before they write it, and seldom look at the result.
            let exists = path.symlink_metadata().is_ok()
                && (op == StreamOp::Remove || self.files.may_have_made(bytes));
            if exists != (op == StreamOp::Remove) {
                let (fact, told) =
                    if exists { ("exists", "failed") } else { ("does not exist", "succeeded") };
                self.warn(&format!(
                    "warning: LP {lp} removed {}, which {fact}\n  The handler was told that it {told}, since a removal waits \
                     for its commit.\n",
                    path.display()
                ))?;
            }
            op = if exists { StreamOp::Remove } else { StreamOp::RemoveMissing };
        }
        let mut noted = self.files.note((stream, op, bytes), true);
        if op == StreamOp::DeferredCommand && noted.is_ok() {
            flush_files()?;
            noted = self.files.run_deferred(|| run_command(path));
        }
        match noted {
            Ok(warning) => {
                warning.into_iter().try_for_each(|text| self.warn(&format!("warning: {text}\n")))?;
                apply_to_file(stream, op, bytes)
            }
            Err(cause) => {
                self.refusal = Some(handler_error(lp, time, cause));
                Err(io::ErrorKind::InvalidInput.into())
            }
        }
    }

    fn warn(&mut self, text: &str) -> io::Result<()> {
        let is_new = self.warned.insert(text.lines().last().unwrap_or_default().into());
        if is_new { io::stderr().write_all(text.as_bytes()) } else { Ok(()) }
    }

    fn end_line(&mut self) -> io::Result<()> {
        let ((time, lp), text) = (self.origin, String::from_utf8_lossy(&self.unfinished).into_owned());
        self.unfinished.clear();
        (self.lines)(time, lp, text)
    }

    pub fn finish(&mut self) -> io::Result<()> {
        if self.unfinished.is_empty() { Ok(()) } else { self.end_line() }.and(flush_files())
    }
}
