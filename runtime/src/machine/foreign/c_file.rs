//! The model's own streams, to which the engine writes what has committed.

use std::ffi::{CStr, c_int, c_void};
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

// After standard output and standard error come those that the model opened outside handlers, and
// then those that handlers opened, whose numbers are no addresses.
const FIRST_ADOPTED_STREAM: u64 = 3;
pub(crate) const FIRST_OWN_STREAM: u64 = 1 << 62;

/// In the order of their numbers. A closed one is 0.
static ADOPTED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

pub(super) fn adopted() -> MutexGuard<'static, Vec<usize>> {
    ADOPTED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// # Safety
/// The stream stays open until it is given to `disown`.
pub(super) unsafe extern "C" fn adopt(stream: *mut c_void) {
    adopted().push(stream.expose_provenance());
}

pub(super) fn disown(stream: usize) {
    adopted().iter_mut().filter(|known| **known == stream).for_each(|known| *known = 0);
}

/// Unlike a stream's address, it is the same on every rank.
pub(super) fn number_of(stream: usize) -> Option<u64> {
    adopted()
        .iter()
        .position(|&known| known == stream && stream != 0)
        .map(|index| FIRST_ADOPTED_STREAM + index as u64)
}

/// The streams that each LP's running handler has opened for reading, and not yet closed.
static READING: Mutex<Vec<(u32, usize)>> = Mutex::new(Vec::new());

fn reading() -> MutexGuard<'static, Vec<(u32, usize)>> {
    READING.lock().unwrap_or_else(PoisonError::into_inner)
}

unsafe extern "C" {
    fn __fsetlocking(stream: *mut libc::FILE, kind: c_int) -> c_int;
}

pub(super) fn open_to_read(lp: u32, path: &CStr, mode: &CStr) -> *mut libc::FILE {
    const BY_CALLER: c_int = 2;
    let Ok(CFile(stream)) = CFile::open(path, mode) else { return std::ptr::null_mut() };
    // SAFETY: it is open. A handler that traps inside the C library would otherwise keep its lock for good.
    unsafe { __fsetlocking(stream, BY_CALLER) };
    reading().push((lp, stream.expose_provenance()));
    stream
}

/// Closes the LP's `stream`, or with `None` all that a handler left which was cut off. Returns false if there was none.
pub(super) fn close_reading(lp: u32, stream: Option<usize>) -> bool {
    let is_meant = |open: &mut (u32, usize)| open.0 == lp && stream.is_none_or(|stream| open.1 == stream);
    let closed: Vec<(u32, usize)> = reading().extract_if(.., is_meant).collect();
    closed.iter().for_each(|&(_, stream)| drop(CFile(std::ptr::with_exposed_provenance_mut(stream)).close()));
    !closed.is_empty()
}

/// For a handler that has returned. What it has left open is the model's.
pub(super) fn forget_reading(lp: u32) {
    reading().retain(|open| open.0 != lp);
}

/// A stream of the C library. One that is never closed is flushed when the process exits.
pub(crate) struct CFile(*mut libc::FILE);

// SAFETY: the C library locks its streams.
unsafe impl Send for CFile {}

impl CFile {
    pub fn open(path: &CStr, mode: &CStr) -> io::Result<Self> {
        // SAFETY: both are strings.
        let stream = unsafe { libc::fopen(path.as_ptr(), mode.as_ptr()) };
        if stream.is_null() { Err(io::Error::last_os_error()) } else { Ok(Self(stream)) }
    }

    pub fn write_to_adopted(number: u64, bytes: &[u8]) -> io::Result<()> {
        let adopted = adopted();
        let stream = adopted
            .get(number.wrapping_sub(FIRST_ADOPTED_STREAM) as usize)
            .filter(|&&stream| stream != 0)
            .ok_or(io::ErrorKind::NotFound)?;
        Self(std::ptr::with_exposed_provenance_mut(*stream)).write(bytes)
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

    /// Flushes every stream of the process, so that what it has printed comes before what the engine will.
    pub fn flush_all() {
        // SAFETY: null stands for all of them.
        unsafe { libc::fflush(std::ptr::null_mut()) };
    }
}
