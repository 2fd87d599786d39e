//! The model's own streams, to which the engine writes what has committed.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_int, c_void};
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use tickwarp::foreign::lock;

// Stream numbers: 1 and 2 are standard output and error. Next come the *adopted* streams, which were open
// before the first event. Those that handlers open for writing have numbers that are no addresses.
const FIRST_ADOPTED_STREAM: u64 = 3;
pub(crate) const FIRST_OWN_STREAM: u64 = 1 << 62;

/// The addresses of the adopted streams, by number. A closed one is 0.
pub(crate) static ADOPTED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

/// # Safety
/// The stream stays open until it is given to `disown`.
pub(crate) unsafe extern "C" fn adopt(stream: *mut c_void) {
    lock(&ADOPTED).push(stream.expose_provenance());
}

pub(crate) fn disown(stream: usize) {
    lock(&ADOPTED).iter_mut().filter(|known| **known == stream).for_each(|known| *known = 0);
}

/// Numbers writable streams first. Ranks may differ in what they have closed or can read, but not write.
pub(crate) fn renumber() {
    let mut adopted = lock(&ADOPTED);
    adopted.retain(|&stream| stream != 0);
    adopted.sort_by_key(|&stream| !CFile::at(stream).is_writable());
}

/// The adopted streams, each with its position if it is only read.
pub(crate) struct Positions(BTreeMap<usize, Option<ReadPosition>>);

impl Positions {
    pub fn now() -> Self {
        let position = |file: CFile| file.position().filter(|_| !file.is_writable());
        let adopted = lock(&ADOPTED);
        let open = adopted.iter().filter(|&&stream| stream != 0);
        Self(open.map(|&stream| (stream, position(CFile::at(stream)))).collect())
    }

    /// Restores the positions and closes newer streams, so the model must have no pointer to those left.
    pub fn restore(&self) {
        for stream in lock(&ADOPTED).iter_mut().filter(|stream| **stream != 0) {
            match self.0.get(stream) {
                None => drop(CFile::at(std::mem::take(stream)).close()),
                Some(&Some(position)) => CFile::at(*stream).seek(position),
                Some(None) => {}
            }
        }
    }
}

/// The files of the adopted streams that are only read.
pub(crate) fn input_paths() -> Vec<PathBuf> {
    let adopted = lock(&ADOPTED);
    let open = adopted.iter().filter(|&&stream| stream != 0).map(|&stream| CFile::at(stream));
    open.filter(|file| !file.is_writable()).map(|file| file.path()).collect()
}

/// An adopted stream's number, which unlike its address is the same on every rank.
pub(crate) fn number_of(stream: usize) -> Option<u64> {
    let index = lock(&ADOPTED).iter().position(|&known| known == stream && stream != 0)?;
    Some(FIRST_ADOPTED_STREAM + index as u64)
}

/// A stream that an LP's running handler has opened, and not yet closed.
struct PrivateStream {
    lp: u32,
    address: usize,
    /// Whether it is on memory or a temporary file, and so may be written at once.
    is_scratch: bool,
}

static PRIVATE: Mutex<Vec<PrivateStream>> = Mutex::new(Vec::new());

unsafe extern "C" {
    fn __fsetlocking(stream: *mut libc::FILE, kind: c_int) -> c_int;
    fn __fwritable(stream: *mut libc::FILE) -> c_int;
    fn __fpurge(stream: *mut libc::FILE);
}

/// # Safety
/// The stream is open, and from now on only [`close_private`] closes it.
pub(crate) unsafe fn keep_private(lp: u32, stream: *mut libc::FILE, is_scratch: bool) {
    CFile(stream).leave_locking_to_caller();
    lock(&PRIVATE).push(PrivateStream { lp, address: stream.expose_provenance(), is_scratch });
}

pub(crate) fn open_to_read(lp: u32, path: &CStr, mode: &CStr) -> *mut libc::FILE {
    let Ok(CFile(stream)) = CFile::open(path, mode) else { return std::ptr::null_mut() };
    // SAFETY: it has just been opened.
    unsafe { keep_private(lp, stream, false) };
    stream
}

/// Whether a stream of the LP's running handler is a scratch stream. `None` if that handler did not open it.
pub(crate) fn is_scratch(lp: u32, stream: usize) -> Option<bool> {
    lock(&PRIVATE).iter().find(|open| (open.lp, open.address) == (lp, stream)).map(|open| open.is_scratch)
}

/// Closes the LP's `stream`, or with `None` all that its discarded handler left open. False if none was.
pub(crate) fn close_private(lp: u32, stream: Option<usize>) -> bool {
    let is_meant =
        |open: &mut PrivateStream| open.lp == lp && stream.is_none_or(|stream| open.address == stream);
    let closed: Vec<PrivateStream> = lock(&PRIVATE).extract_if(.., is_meant).collect();
    for open in &closed {
        let file = CFile::at(open.address);
        if open.is_scratch {
            // SAFETY: it is open. A write that was cut off must not go on.
            unsafe { __fpurge(file.0) };
        }
        drop(file.close());
    }
    !closed.is_empty()
}

/// Called when a handler returns. What a first call leaves open is adopted, so that an event which closes it
/// can run again. Returns what was left.
pub(crate) fn forget_private(lp: u32, is_event: bool) -> Vec<usize> {
    let mut left: Vec<usize> =
        lock(&PRIVATE).extract_if(.., |open| open.lp == lp).map(|open| open.address).collect();
    if !is_event {
        // Writable streams keep their numbers. Those that `main` only reads stay last, since ranks may differ in them.
        left.sort_by_key(|&stream| !CFile::at(stream).is_writable());
        let mut adopted = lock(&ADOPTED);
        let written = adopted.iter().take_while(|&&stream| stream != 0 && CFile::at(stream).is_writable());
        let place = written.count();
        adopted.splice(place..place, left.iter().copied());
    }
    left
}

/// An offset, and whether a read has met the end there.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReadPosition(i64, bool);

/// A stream of the C library. One that is never closed is flushed when the process exits.
pub(crate) struct CFile(*mut libc::FILE);

// SAFETY: the C library locks its streams.
unsafe impl Send for CFile {}

impl CFile {
    /// Callers give only streams that are listed as open.
    fn at(address: usize) -> Self {
        Self(std::ptr::with_exposed_provenance_mut(address))
    }

    pub(crate) fn is_writable(&self) -> bool {
        // SAFETY: the stream is open.
        unsafe { __fwritable(self.0) != 0 }
    }

    pub fn open(path: &CStr, mode: &CStr) -> io::Result<Self> {
        // SAFETY: both are strings.
        let stream = unsafe { libc::fopen(path.as_ptr(), mode.as_ptr()) };
        if stream.is_null() { Err(io::Error::last_os_error()) } else { Ok(Self(stream)) }
    }

    /// The caller does not close it, and is done with it before the model's `main` goes on.
    pub fn adopted(number: u64) -> Option<Self> {
        let adopted = lock(&ADOPTED);
        let stream = adopted.get(number.wrapping_sub(FIRST_ADOPTED_STREAM) as usize);
        stream.filter(|&&stream| stream != 0).map(|&stream| Self::at(stream))
    }

    /// Empty if it has none.
    pub fn path(&self) -> PathBuf {
        // SAFETY: the stream is open.
        std::fs::read_link(format!("/proc/self/fd/{}", unsafe { libc::fileno(self.0) })).unwrap_or_default()
    }

    /// A handler that traps inside the C library would otherwise keep the stream's lock for good.
    pub(crate) fn leave_locking_to_caller(&self) {
        const BY_CALLER: c_int = 2;
        // SAFETY: the stream is open, and only one LP uses it.
        unsafe { __fsetlocking(self.0, BY_CALLER) };
    }

    pub(crate) fn position(&self) -> Option<ReadPosition> {
        // SAFETY: the stream is open.
        let (offset, is_at_end) = unsafe { (libc::ftello(self.0), libc::feof(self.0) != 0) };
        (offset >= 0).then_some(ReadPosition(offset, is_at_end))
    }

    pub(crate) fn seek(&self, position @ ReadPosition(offset, is_at_end): ReadPosition) {
        if self.position() != Some(position) {
            // SAFETY: the stream is open.
            unsafe {
                libc::fseeko(self.0, offset, libc::SEEK_SET);
                if is_at_end {
                    libc::fgetc(self.0);
                }
            }
        }
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<()> {
        // SAFETY: the stream is open, and the bytes are readable.
        let count = unsafe { libc::fwrite(bytes.as_ptr().cast(), 1, bytes.len(), self.0) };
        if count == bytes.len() { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    pub fn flush(&self) -> io::Result<()> {
        // SAFETY: the stream is open.
        if unsafe { libc::fflush(self.0) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    pub fn close(self) -> io::Result<()> {
        // SAFETY: the stream is open, and is not used again.
        if unsafe { libc::fclose(self.0) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Flushes every stream of the process, so that what it has printed comes before what the engine will. No event may
    /// be running, since its own streams have no lock.
    pub fn flush_all() {
        // SAFETY: null stands for all of them.
        unsafe { libc::fflush(std::ptr::null_mut()) };
    }
}
