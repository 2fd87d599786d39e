//! A file that is written in place, and can be taken back to a length that it once had.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::basics::error::Error;

/// So much of each end tells a file from another.
const SAMPLE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Extent {
    length: u64,
    checksum: u32,
}

impl Extent {
    fn of(file: &File, length: u64) -> io::Result<Self> {
        let mut sample = vec![0; 2 * length.min(SAMPLE_BYTES) as usize];
        let (head, tail) = sample.split_at_mut(length.min(SAMPLE_BYTES) as usize);
        file.read_exact_at(head, 0)?;
        file.read_exact_at(tail, length.saturating_sub(SAMPLE_BYTES))?;
        Ok(Self { length, checksum: crc32fast::hash(&sample) })
    }

    /// Whether the file at `path` begins as it did.
    pub fn fits(self, path: &Path) -> bool {
        path.is_file() && File::open(path).and_then(|file| Self::of(&file, self.length)).ok() == Some(self)
    }
}

pub(super) struct Growing {
    path: PathBuf,
    out: BufWriter<File>,
}

fn failure(path: &Path, cause: io::Error) -> Error {
    Error::System(format!("cannot write {}: {cause}", path.display()))
}

impl Growing {
    /// Keeps what is within `extent`, which must fit, or else nothing.
    pub fn open(path: &Path, extent: Option<Extent>) -> Result<Self, Error> {
        let open = || {
            let mut file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
            file.set_len(extent.map_or(0, |extent| extent.length))?;
            file.seek(io::SeekFrom::End(0))?;
            Ok(Self { path: path.to_owned(), out: BufWriter::with_capacity(32 << 10, file) })
        };
        open().map_err(|cause| failure(path, cause))
    }

    pub fn write_line(&mut self, line: impl std::fmt::Display) -> Result<(), Error> {
        writeln!(self.out, "{line}").map_err(|cause| failure(&self.path, cause))
    }

    /// Puts all on the disk.
    pub fn settle(&mut self) -> Result<Extent, Error> {
        let mut settle = || {
            let length = self.out.stream_position()?;
            self.out.flush()?;
            self.out.get_ref().sync_data()?;
            Extent::of(self.out.get_ref(), length)
        };
        settle().map_err(|cause| failure(&self.path, cause))
    }
}
