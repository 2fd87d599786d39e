//! The services for streams.

use std::ffi::{CStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use tickwarp::Fault;

use super::context::CallContext;
use super::memory::readable;
use crate::c_library::c_file::{self, CFile, FIRST_OWN_STREAM};
use crate::c_library::stream_op::StreamOp;

/// Performs an operation on a numbered stream outside handlers. Returns false to leave it to the C library.
pub(crate) type OutsideStreams = fn(u64, StreamOp, &[u8]) -> bool;

pub(super) static OUTSIDE: OnceLock<OutsideStreams> = OnceLock::new();

pub(crate) extern "C-unwind" fn new_stream() -> u64 {
    FIRST_OWN_STREAM | CallContext::serve(|cx| cx.services.new_stream()).unwrap_or_default()
}

/// `stream` is 0, 1, 2, one from `new_stream` or an address. Returns false to leave `op` to the C library.
///
/// # Safety
/// As for [`readable`].
pub(crate) unsafe extern "C-unwind" fn stream(
    stream: u64,
    op: StreamOp,
    start: *const u8,
    bytes: usize,
) -> bool {
    // SAFETY: the caller's contract.
    let bytes = unsafe { readable(start, bytes) };
    let is_numbered = stream <= 2 || stream >= FIRST_OWN_STREAM;
    let in_handler = |cx: &mut CallContext| {
        let number = if is_numbered { Some(stream) } else { c_file::number_of(stream as usize) };
        match number {
            Some(number) => cx.services.stream(number, op, bytes),
            None if op == StreamOp::Write && waits_for_commit(cx, stream as usize) => {
                let cause = "the handler wrote to a stream that fopen did not open for writing, that another rank sent, or \
                             that is on memory or a temporary file and was not opened by this event";
                cx.services.fail(Fault::Foreign(cause.into()));
                false
            }
            None => op == StreamOp::Close && c_file::close_private(cx.lp, Some(stream as usize)),
        }
    };
    CallContext::serve(in_handler).unwrap_or_else(|| {
        if op == StreamOp::Close {
            c_file::disown(stream as usize);
        }
        is_numbered && OUTSIDE.get().is_some_and(|perform| perform(stream, op, bytes))
    })
}

/// `fopen` for reading, from a handler.
///
/// # Safety
/// Both are strings.
pub(crate) unsafe extern "C-unwind" fn open_to_read(
    path: *const c_char,
    mode: *const c_char,
) -> *mut libc::FILE {
    // SAFETY: the caller's contract.
    let (path, mode) = unsafe { (CStr::from_ptr(path), CStr::from_ptr(mode)) };
    let open = |cx: &mut CallContext| {
        cx.needs_cleanup = true;
        c_file::open_to_read(cx.lp, path, mode)
    };
    CallContext::serve(open).unwrap_or_default()
}

/// # Safety
/// The running event has just opened the stream.
pub(crate) unsafe extern "C-unwind" fn keep_scratch(stream: *mut libc::FILE) {
    // SAFETY: the caller's contract. `fclose` closes a private stream through `close_private`.
    CallContext::serve(|cx| unsafe { c_file::keep_private(cx.lp, stream, true) });
}

fn waits_for_commit(cx: &CallContext, stream: usize) -> bool {
    c_file::number_of(stream).is_some() || (cx.is_event && c_file::is_scratch(cx.lp, stream) != Some(true))
}

pub(crate) extern "C-unwind" fn is_deferred(stream: usize) -> bool {
    CallContext::serve(|cx| waits_for_commit(cx, stream)).unwrap_or(false)
}

/// Called before an event reads. Returns true if the stream outlives the event, and needs [`end_reading`].
pub(crate) extern "C-unwind" fn begin_reading(stream: usize, is_in_order: bool) -> bool {
    let begin = |cx: &mut CallContext| {
        if let Some(file) = c_file::number_of(stream).and_then(CFile::adopted).filter(CFile::is_writable) {
            cx.services.stream(0, StreamOp::Read, file.path().as_os_str().as_bytes());
        }
        let is_lasting = c_file::is_scratch(cx.lp, stream).is_none() && !is_in_order;
        if is_lasting && let Err(cause) = cx.positions.begin_reading(cx.lp, stream) {
            cx.services.fail(Fault::Foreign(cause));
        }
        is_lasting
    };
    CallContext::serve(begin).unwrap_or(false)
}

pub(crate) extern "C-unwind" fn end_reading(stream: usize) {
    CallContext::serve(|cx| cx.positions.end_reading(stream));
}
