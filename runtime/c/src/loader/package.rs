//! A program: this executable, with a model's shared object after it.

use std::fs::{File, Permissions};
use std::hint::black_box;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tickwarp::Error;
use tickwarp::foreign::resolve;

const ITSELF: &str = "/proc/self/exe";
const SIGN_BYTES: usize = 24;

/// A marker, then zeros. `write` patches in the model's length and checksum.
static MARK: [u8; SIGN_BYTES + 12] = *b"tickwarp's C model \xf0\x9f\xc3\x28:\0\0\0\0\0\0\0\0\0\0\0\0";

/// `black_box` makes the compiler read the patched bytes, and emit no second copy of the marker.
fn mark() -> (&'static [u8], &'static [u8]) {
    black_box(&MARK).split_at(SIGN_BYTES)
}

/// The embedded shared object, or `None` if this is the plain `tickwarp` command.
pub(crate) fn embedded() -> Option<Result<Vec<u8>, Error>> {
    let (length, checksum) = mark().1.split_first_chunk()?;
    let length = Some(u64::from_le_bytes(*length)).filter(|&length| length > 0)?;
    let read = || -> io::Result<Vec<u8>> {
        let (mut file, mut model) = (File::open(ITSELF)?, Vec::new());
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(length)))?;
        file.read_to_end(&mut model).map(|_| model)
    };
    Some(match read() {
        Ok(model) if crc32fast::hash(&model).to_le_bytes() == checksum => Ok(model),
        Ok(_) => Err(Error::System(
            "this program has lost its model, as it does if it is stripped; build it again".into(),
        )),
        Err(cause) => Err(Error::System(format!("cannot read the model from {ITSELF}: {cause}"))),
    })
}

/// Writes a copy of this executable with `model` embedded, replacing `path` atomically.
pub(crate) fn write(path: &Path, model: &[u8]) -> io::Result<()> {
    let mut program = std::fs::read(ITSELF)?;
    let place = memchr::memmem::find(&program, mark().0).ok_or(io::ErrorKind::InvalidData)? + SIGN_BYTES;
    let entry = [&(model.len() as u64).to_le_bytes()[..], &crc32fast::hash(model).to_le_bytes()].concat();
    program[place..][..entry.len()].copy_from_slice(&entry);
    program.extend_from_slice(model);
    let path = resolve(path);
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return std::fs::write(path, program);
    }
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o777)).tempfile_in(folder)?;
    file.write_all(&program)?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}
