//! The file of a saved run.
//!
//! It holds [`MAGIC`], the version, records, the CRC-32 of all that, and [`END`]. Numbers are little-endian.
//! A record is a length of 8 bytes and that many more. The first is the [`RunHeader`], in postcard. Then come
//! the statistics, each LP and each pending event, as [`encoding`] writes them.
//!
//! So the serde layouts of those types are part of the format. Stored files in the tests hold them fixed.
//!
//! Format 2 has the folder's inode and the [`Lineage`] after the header, in the same record, and [`Accumulators`] for statistics. Format 1
//! has [`FirstAccumulators`].

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::encoding::{self, Codec};
use super::growing::Extent;
use super::tables::SavedTable;
use super::timers::Tags;
use crate::basics::error::Error;
use crate::basics::event::Header;
use crate::comm::Push;
use crate::engine::cut::{Cut, Position};
use crate::engine::shard::AnyShard;
use crate::engine::step_clock::StepClock;
use crate::machine::files::{PendingFile, folder_of};
use crate::model::outcome::Output;
use crate::model::statistics::{Accumulators, FirstAccumulators};

const MAGIC: &[u8; 16] = b"tickwarp run\r\n\x1a\n";
const END: &[u8; 8] = b"the end\n";
const VERSION: u32 = 2;

const HEAD_BYTES: u64 = MAGIC.len() as u64 + 4;
const TAIL_BYTES: u64 = 4 + END.len() as u64;

/// All but the LPs, their events and the statistics.
#[derive(Serialize, Deserialize)]
pub(crate) struct RunHeader {
    pub model: String,
    pub parameters: String,
    /// The command line's own settings.
    pub memo: String,
    pub seed: u64,
    pub warmup: f64,
    pub until: f64,
    pub lps: u32,
    pub events: u64,
    pub position: Position,
    pub is_stopped: bool,
    pub is_finished: bool,
    pub save_every: Option<Duration>,
    pub wall_seconds: f64,
    pub(super) extents: Extents,
    /// The lines that no sink took.
    pub output: Vec<Output>,
}

/// What format 2 adds to the header.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Lineage {
    /// The seed of `set_up`, and the start of the statistics. A branch has the first from its origin.
    pub set_up_seed: u64,
    pub start: f64,
    pub sample_period: Option<f64>,
    /// No global step at or before this time is still to come.
    pub steps_done_until: f64,
}

impl RunHeader {
    /// The time at which the states hold.
    pub fn time(&self) -> f64 {
        let has_reached_end = self.is_finished && !self.is_stopped && self.until.is_finite();
        if has_reached_end { self.until } else { self.position.time }
    }

    fn lineage_in_format_1(&self) -> Lineage {
        let steps_done_until = self.time().next_down();
        Lineage { set_up_seed: self.seed, start: 0.0, sample_period: None, steps_done_until }
    }
}

/// A path is relative to the saved run's folder if it lies within that, so that they can move together.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Extents {
    pub lines: Option<(OsString, Extent)>,
    pub tables: Option<(OsString, Vec<SavedTable>)>,
}

struct Checksummed<'a> {
    out: &'a mut dyn Write,
    crc: crc32fast::Hasher,
}

impl Checksummed<'_> {
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.crc.update(bytes);
        self.out.write_all(bytes)
    }

    fn record(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.put(&(bytes.len() as u64).to_le_bytes())?;
        self.put(bytes)
    }
}

/// Replaces the file once the new one is whole. `body` pushes the LPs and the events. The outer error is the file's,
/// and the inner that of `body`.
pub(super) fn write(
    path: &Path,
    (header, lineage): (&RunHeader, Lineage),
    accumulators: &Accumulators,
    body: &mut dyn FnMut(&mut Push) -> Result<(), Error>,
) -> Result<Result<(), Error>, String> {
    let mut body_failure = None;
    let fill = |out: &mut dyn Write| {
        let mut out = Checksummed { out, crc: crc32fast::Hasher::new() };
        out.put(MAGIC)?;
        out.put(&VERSION.to_le_bytes())?;
        out.record(&postcard::to_stdvec(&(header, folder_inode(path), lineage)).map_err(io::Error::other)?)?;
        let mut bytes = Vec::new();
        encoding::write(accumulators, &mut bytes).map_err(io::Error::other)?;
        out.record(&bytes)?;
        let mut written = Ok(());
        let pushed = body(&mut |record| {
            written = out.record(record);
            written.as_ref().map(drop).map_err(|cause| Error::System(cause.to_string()))
        });
        written?;
        pushed.map_err(|error| io::Error::other(body_failure.insert(error).to_string()))?;
        out.out.write_all(&out.crc.finalize().to_le_bytes())?;
        out.out.write_all(END)
    };
    let written = PendingFile::open(path).and_then(|file| file.write(fill));
    body_failure.map_or(written.map(Ok), |error| Ok(Err(error)))
}

/// A file that has been checked. It stays open, and so can be read again after it has been replaced.
pub(crate) struct SavedRun {
    pub path: PathBuf,
    file: File,
    body_end: u64,
    version: u32,
    pub checksum: u32,
    /// False if the file is known to lie in the very folder in which it was saved.
    pub(super) may_be_a_copy: bool,
    pub header: RunHeader,
    pub lineage: Lineage,
}

/// A part of a file, read without moving the file's own position.
pub(super) struct Section<'a> {
    pub file: &'a File,
    pub at: u64,
    pub end: u64,
}

impl Read for Section<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (buffer.len() as u64).min(self.end - self.at) as usize;
        let count = self.file.read_at(&mut buffer[..wanted], self.at)?;
        self.at += count as u64;
        Ok(count)
    }
}

struct Records<'a> {
    input: BufReader<Section<'a>>,
    bytes: Vec<u8>,
}

/// The error says what is wrong with the file.
type Checked<T> = Result<T, String>;

const DAMAGED: &str = "it is damaged";

impl<'a> Records<'a> {
    fn new(file: &'a File, end: u64) -> Self {
        let input = BufReader::with_capacity(1 << 16, Section { file, at: HEAD_BYTES, end });
        Self { input, bytes: Vec::new() }
    }

    fn next(&mut self) -> Checked<&[u8]> {
        let mut length = [0; 8];
        self.bytes.clear();
        let read = self.input.read_exact(&mut length);
        let length = u64::from_le_bytes(length);
        match read.and_then(|()| self.input.by_ref().take(length).read_to_end(&mut self.bytes)) {
            Ok(count) if count as u64 == length => Ok(&self.bytes),
            Err(cause) if cause.kind() != io::ErrorKind::UnexpectedEof => Err(cause.to_string()),
            _ => Err(DAMAGED.into()),
        }
    }

    fn value<T: DeserializeOwned>(&mut self) -> Checked<T> {
        postcard::from_bytes(self.next()?).map_err(|_| DAMAGED.into())
    }
}

pub(super) fn refusal(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::setting("resume", format!("{}: {cause}", path.display()))
}

/// Makes the refusal of a saved run name `--from`.
pub(crate) fn for_branch(error: Error) -> Error {
    match error {
        Error::Setting { name, reason } if name == "resume" => Error::setting("from", reason),
        other => other,
    }
}

impl SavedRun {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let open = || {
            // Opening a pipe would wait for a writer.
            if !path.metadata().map_err(|cause| cause.to_string())?.is_file() {
                return Err("it is not a file".to_owned());
            }
            let file = File::open(path).map_err(|cause| cause.to_string())?;
            let (version, body_end, checksum) = verify(&file).map_err(|cause| cause.to_string())?;
            let mut records = Records::new(&file, body_end);
            let of_format_1 = |header: RunHeader| {
                let lineage = header.lineage_in_format_1();
                (header, None, lineage)
            };
            let (header, inode, lineage) =
                if version < 2 { of_format_1(records.value()?) } else { records.value()? };
            let may_be_a_copy = inode.is_none() || inode != folder_inode(path);
            Ok(Self {
                path: path.to_owned(),
                file,
                body_end,
                version,
                checksum,
                may_be_a_copy,
                header,
                lineage,
            })
        };
        open().map_err(|cause| refusal(path, cause))
    }

    /// Gives a cut that has no shards its own LPs and their events. With a `seed`, their generators start anew from that.
    pub fn load(
        &self,
        codec: &dyn Codec,
        cut: &mut Cut,
        empty: &dyn AnyShard,
        seed: Option<u64>,
    ) -> Checked<()> {
        let RunHeader { lps, position, is_stopped, .. } = self.header;
        let mut records = Records::new(&self.file, self.body_end);
        let changed =
            |what: &str| format!("its {what} are not those of this program, whose types must have changed");
        let mut checksum = [0; 4];
        if self.file.read_exact_at(&mut checksum, self.body_end).is_err()
            || checksum != self.checksum.to_le_bytes()
        {
            return Err("it has been overwritten, and the run has to go back to it".into());
        }
        records.next()?;
        let accumulators = match self.version {
            ..2 => encoding::read::<FirstAccumulators>(records.next()?).map(Accumulators::from),
            _ => encoding::read(records.next()?),
        };
        let accumulators = accumulators.ok_or(DAMAGED)?;
        if !accumulators.is_compatible() {
            return Err("its tallies were made with a libm that rounds otherwise".into());
        }
        // The ranks' parts add up to the run's, so only rank 0 takes what the run has counted.
        cut.position = Position { committed: 0, ..position };
        cut.is_stopped = is_stopped;
        // The model's steps may now fall otherwise, and none is taken in the states' past.
        let past = if position.committed > 0 { position.time } else { StepClock::START.done_until };
        cut.steps = StepClock::after(self.lineage.steps_done_until.max(past));
        if cut.ranks.start == 0 {
            cut.position = position;
            cut.accumulators = accumulators;
        }
        cut.shards = cut.workers().map(|worker| empty.new_empty(cut.map.slots_of(worker).len(), 0)).collect();
        let tags = &mut Tags::default();
        for lp in 0..lps {
            let record = records.next()?;
            if let Some(shard) = cut.shard_of(lp) {
                codec.read_state(record, (lp, seed), shard, tags).ok_or_else(|| changed("states"))?;
            }
        }
        let mut is_damaged = false;
        for (worker, shard) in cut.workers().zip(&cut.shards) {
            shard.for_each_header(&mut |&Header { to, .. }| {
                is_damaged |= to >= lps || cut.map.worker(to) != worker
            });
        }
        for _ in 0..self.header.events {
            let mut cut = Some(&mut *cut);
            let mut place = |header: &Header| {
                is_damaged |=
                    header.to >= lps || !(position.time..f64::INFINITY).contains(&header.key().time());
                cut.take().filter(|_| !is_damaged)?.shard_of(header.to)
            };
            codec.read_event(records.next()?, tags, &mut place).ok_or_else(|| changed("events"))?;
        }
        if is_damaged { Err(DAMAGED.into()) } else { Ok(()) }
    }
}

fn folder_inode(path: &Path) -> Option<u64> {
    Some(folder_of(path).metadata().ok()?.ino())
}

/// Refuses a file from a later release.
pub(super) fn require_known(version: u32, newest: u32) -> io::Result<()> {
    let this = env!("CARGO_PKG_VERSION");
    let cause = format!(
        "it has format {version}, and tickwarp {this} reads formats up to {newest}; upgrade tickwarp"
    );
    if version > newest { Err(io::Error::other(cause)) } else { Ok(()) }
}

/// The version, where the records end, and the checksum.
fn verify(file: &File) -> io::Result<(u32, u64, u32)> {
    let refuse = |cause: &str| Err(io::Error::other(cause));
    let length = file.metadata()?.len();
    let mut head = Vec::new();
    Section { file, at: 0, end: HEAD_BYTES }.read_to_end(&mut head)?;
    let (magic, version) = head.split_at(head.len().min(MAGIC.len()));
    if length == 0 {
        return refuse("it is empty");
    } else if !MAGIC.starts_with(magic) {
        return refuse("it is not a run that tickwarp saved, or it was copied as text");
    }
    let version = version.try_into().map_or(0, u32::from_le_bytes);
    require_known(version, VERSION)?;
    let (body_end, mut tail) = (length.saturating_sub(TAIL_BYTES), [0; TAIL_BYTES as usize]);
    if body_end < HEAD_BYTES || file.read_exact_at(&mut tail, body_end).map(|()| !tail.ends_with(END))? {
        return refuse("it is cut short, or its end is damaged");
    }
    let mut body = Section { file, at: 0, end: body_end };
    let mut crc = crc32fast::Hasher::new();
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = body.read(&mut buffer)? {
        crc.update(&buffer[..count]);
    }
    let checksum = crc.finalize();
    if !tail.starts_with(&checksum.to_le_bytes()) {
        return refuse("it is damaged: its checksum is wrong");
    }
    Ok((version, body_end, checksum))
}
