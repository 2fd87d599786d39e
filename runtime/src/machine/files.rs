//! Reading files that people have saved, and replacing files whole.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags, FcntlArg, OFlag, fcntl};
use tempfile::NamedTempFile;

use crate::basics::text::Printable;
use crate::machine::process::duplicate;

/// Reads UTF-8, or UTF-16 with a byte-order mark. For anything else the error names the cause.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let bytes = read_bounded(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    decode(&bytes).map_err(|cause| format!("{}: {cause}; save it as UTF-8", path.display()))
}

/// A device or a pipe may never end. Reading also stops early at a run of zeros, which no text has.
fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    const FIRST_BYTES: u64 = 4096;
    const MOST_STREAMED_BYTES: u64 = 128 << 20;
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    (&file).take(FIRST_BYTES).read_to_end(&mut bytes)?;
    if !bytes.windows(8).any(|window| window == [0; 8]) {
        let most = file.metadata()?.len().max(MOST_STREAMED_BYTES);
        if (&file).take(most).read_to_end(&mut bytes)? as u64 == most {
            return Err(io::Error::other(format!("it goes on for over {} MiB", most >> 20)));
        }
    }
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |body: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = body.as_chunks::<2>();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty()).ok_or("it is not valid UTF-16".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, body @ ..] => utf16(body, u16::from_le_bytes)?,
        [0xfe, 0xff, body @ ..] => utf16(body, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, body @ ..] | body => String::from_utf8(body.to_vec()).map_err(|error| {
            let line =
                1 + body[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8, and may be in a legacy code page")
        })?,
    };
    if text.contains('\0') {
        return Err("it holds NUL bytes, as UTF-32 and UTF-16 without a byte-order mark do".into());
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Prints a warning on standard error.
pub fn warn(message: std::fmt::Arguments) {
    print_note(format_args!("warning: {message}"));
}

/// Prints a line on standard error in one write, so that it does not interleave with other threads and ranks.
pub(crate) fn print_note(message: std::fmt::Arguments) {
    let _ = io::stderr().write_all(format!("{}\n", Printable(message)).as_bytes());
}

/// Has `keep` give a file the name `FILE.old`. Returns the words that tell so, unless it failed.
pub(crate) fn keep_as_old(path: &Path, keep: fn(&Path, &Path) -> io::Result<()>) -> String {
    let old = PathBuf::from([path.as_os_str(), ".old".as_ref()].join(std::ffi::OsStr::new("")));
    let _ = std::fs::remove_file(&old);
    keep(&resolve(path), &old).map_or(String::new(), |()| format!(", and keeps that as {}", old.display()))
}

/// The canonical path of a file, whether or not it or its folders exist yet.
pub fn resolve(path: &Path) -> PathBuf {
    let in_real_folder = || Some(resolve(std::path::absolute(path).ok()?.parent()?).join(path.file_name()?));
    path.canonicalize().ok().or_else(in_real_folder).unwrap_or_else(|| path.to_owned())
}

pub(crate) fn folder_of(file: &Path) -> PathBuf {
    resolve(file).parent().map(Path::to_owned).unwrap_or_default()
}

/// A file to be written later. Opening it first refuses a bad path before any work is done.
pub(crate) struct PendingFile {
    path: PathBuf,
    /// Set if the path stands for an inherited descriptor, as `/dev/stdout` does, whose append mode is kept.
    stream: Option<File>,
}

type Contents<'a> = dyn FnOnce(&mut dyn Write) -> io::Result<()> + 'a;

/// A new file beside the old one. Where the file system allows, it has no name until it is whole,
/// so that a killed process leaves nothing.
enum Draft {
    Nameless(File),
    Named(NamedTempFile),
}

impl PendingFile {
    pub fn open(path: &Path) -> Result<Self, String> {
        // A link is written through, not replaced.
        let file = Self { path: path.canonicalize().unwrap_or_else(|_| path.to_owned()), stream: None };
        if let Some(stream) = stream_of(path) {
            let file = Self { path: path.to_owned(), stream: None };
            return Ok(Self { stream: Some(stream.map_err(|cause| file.failure(cause))?), ..file });
        }
        if file.path.is_dir() || path.as_os_str().as_encoded_bytes().last().is_none_or(|&last| last == b'/') {
            return Err(file.failure(io::ErrorKind::IsADirectory.into()));
        }
        if !file.is_in_place() {
            file.draft().map_err(|cause| file.failure(cause.kind().into()))?;
        }
        Ok(file)
    }

    /// Replaces the file only once `write` has succeeded and the bytes are on the disk.
    pub fn write(self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), String> {
        self.write_boxed(Box::new(write))
    }

    /// Not generic, so that it is compiled once.
    fn write_boxed(self, write: Box<Contents>) -> Result<(), String> {
        let fill = |file: &File| {
            let mut writer = BufWriter::new(file);
            write(&mut writer)?;
            writer.flush()
        };
        let result = match &self.stream {
            Some(stream) => fill(stream),
            None if self.is_in_place() => {
                File::options().write(true).open(&self.path).and_then(|file| fill(&file))
            }
            None => self.draft().and_then(|draft| {
                let file = match &draft {
                    Draft::Nameless(file) => file,
                    Draft::Named(named) => named.as_file(),
                };
                fill(file)?;
                if let Ok(old) = self.path.metadata() {
                    // Only root may give a file away, and some file systems have no modes.
                    let _ = fchown(file, Some(old.uid()), Some(old.gid())).or(fchown(
                        file,
                        None,
                        Some(old.gid()),
                    ));
                    let _ = file.set_permissions(old.permissions());
                }
                file.sync_all()?;
                self.publish(draft)
            }),
        };
        result.map_err(|cause| self.failure(cause))
    }

    /// A stream, a device or a pipe is written to, and not replaced.
    pub fn is_in_place(&self) -> bool {
        self.stream.is_some() || self.path.metadata().is_ok_and(|metadata| !metadata.is_file())
    }

    fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    fn draft(&self) -> io::Result<Draft> {
        let mode = self.path.metadata().map_or(0o666, |metadata| metadata.permissions().mode());
        match File::options().write(true).custom_flags(OFlag::O_TMPFILE.bits()).mode(mode).open(self.folder())
        {
            Ok(file) if name_of(&file).exists() => Ok(Draft::Nameless(file)),
            _ => tempfile::Builder::new()
                .permissions(PermissionsExt::from_mode(mode))
                .tempfile_in(self.folder())
                .map(Draft::Named),
        }
    }

    fn publish(&self, draft: Draft) -> io::Result<()> {
        let named = match draft {
            Draft::Named(named) => named.into_temp_path(),
            Draft::Nameless(file) => {
                let link = |path: &Path| {
                    Ok(nix::unistd::linkat(
                        AT_FDCWD,
                        &name_of(&file),
                        AT_FDCWD,
                        path,
                        AtFlags::AT_SYMLINK_FOLLOW,
                    )?)
                };
                tempfile::Builder::new().make_in(self.folder(), link)?.into_temp_path()
            }
        };
        match named.persist(&self.path) {
            // The new name is on the disk only with its folder. Not every file system can do that.
            Ok(()) => drop(File::open(self.folder()).and_then(|folder| folder.sync_all())),
            // A mount point cannot be replaced, so it is overwritten. If that fails, the draft stays.
            Err(refused) if refused.error.kind() == io::ErrorKind::ResourceBusy => {
                let mut draft = refused.path;
                draft.disable_cleanup(true);
                let mut target = File::create(&self.path)?;
                io::copy(&mut File::open(&draft)?, &mut target)?;
                target.sync_all()?;
                draft.close()?;
            }
            Err(refused) => return Err(refused.error),
        }
        Ok(())
    }

    fn failure(&self, cause: io::Error) -> String {
        format!("cannot write {}: {cause}", self.path.display())
    }
}

fn name_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// The open file that `path` leads to by way of `/proc/PID/fd`, or that is also standard output or error.
fn stream_of(path: &Path) -> Option<io::Result<File>> {
    let follow = |link: &PathBuf| Some(link.parent()?.join(link.read_link().ok()?));
    let descriptor =
        std::iter::successors(std::path::absolute(path).ok(), follow).take(40).find_map(|link| {
            let folder = link.parent()?.canonicalize().ok()?;
            let number: i32 = link.file_name()?.to_str()?.parse().ok()?;
            let is_own = Path::new("/proc/self").canonicalize().is_ok_and(|own| folder.starts_with(own));
            (folder.starts_with("/proc") && folder.ends_with("fd")).then_some((number, is_own))
        });
    let identity =
        |metadata: io::Result<std::fs::Metadata>| metadata.ok().map(|file| (file.dev(), file.ino()));
    let is_same = |stream: &File| path.is_file() && identity(stream.metadata()) == identity(path.metadata());
    let standard = || [1, 2].into_iter().filter_map(|number| duplicate(number).ok()).find(is_same).map(Ok);
    let stream = match descriptor {
        Some((number, true)) => duplicate(number),
        Some(_) => standard().unwrap_or_else(|| File::options().append(true).open(path)),
        None => standard()?,
    };
    Some(stream.and_then(|stream| {
        match OFlag::from_bits_retain(fcntl(&stream, FcntlArg::F_GETFL)?) & OFlag::O_ACCMODE {
            OFlag::O_RDONLY => Err(io::Error::other("it is open only for reading")),
            _ => Ok(stream),
        }
    }))
}

#[cfg(feature = "cli")]
pub(crate) fn for_each_chunk(
    input: &mut dyn Read,
    visit: &mut dyn FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    use std::io::BufRead;
    let mut input = io::BufReader::with_capacity(1 << 16, input);
    while let chunk @ [_, ..] = input.fill_buf()? {
        let count = chunk.len();
        visit(chunk)?;
        input.consume(count);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("kept");
        PendingFile::open(&path).unwrap().write(|out| out.write_all(b"good")).unwrap();
        let full = PendingFile::open(&path).unwrap().write(|out| {
            out.write_all(&[0; 100_000])?;
            Err(io::ErrorKind::StorageFull.into())
        });
        assert!(full.unwrap_err().contains("kept"));
        assert_eq!(read_text(&path).unwrap(), "good");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }

    #[test]
    fn a_replaced_file_keeps_a_mode_that_the_umask_forbids() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_permissions(PermissionsExt::from_mode(0o666)).unwrap();
        PendingFile::open(file.path()).unwrap().write(|out| out.write_all(b"new")).unwrap();
        assert_eq!(file.path().metadata().unwrap().mode() & 0o777, 0o666);
    }

    #[test]
    fn an_endless_device_is_refused() {
        assert!(read_text(Path::new("/dev/zero")).unwrap_err().contains("NUL bytes"));
        assert!(read_text(Path::new("/dev/urandom")).unwrap_err().contains("over 128 MiB"));
    }

    #[test]
    fn marked_encodings_are_read_and_others_named() {
        assert_eq!(decode(b"\xef\xbb\xbfa\r\nb").unwrap(), "a\nb");
        assert_eq!(decode(b"\xff\xfe\xb5\0s\0").unwrap(), "µs");
        assert_eq!(decode(b"\xfe\xff\0\xb5\0s").unwrap(), "µs");
        assert!(decode(b"a\n\xb5s").unwrap_err().contains("line 2"));
        assert!(decode(b"a\0b\0").unwrap_err().contains("UTF-16"));
    }
}
