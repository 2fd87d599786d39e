//! The functions that the wrappers call. `engine.h` declares them, in this order.

use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::{Mutex, PoisonError};

use tickwarp::foreign::{self, exclusive};
use tickwarp::{Error, Fault};

use super::context::{CallContext, Scratch, exit_for_misuse, phase};
use super::streams::{self, OutsideStreams};
use super::{lp_memory, memory};
use crate::c_library::stream_op::StreamOp;
use crate::c_library::{c_file, inputs};
use crate::loader::library::Library;

#[repr(C)]
struct ServiceTable {
    phase: extern "C" fn() -> c_int,
    lp: extern "C" fn() -> u32,
    random: extern "C-unwind" fn() -> u64,
    fail: unsafe extern "C-unwind" fn(*const c_char),
    warn: unsafe extern "C-unwind" fn(*const c_char, *const c_char),
    scratch: extern "C-unwind" fn() -> *mut Scratch,
    lock: extern "C-unwind" fn(),
    unlock: extern "C-unwind" fn(),
    lock_until_return: extern "C-unwind" fn(),
    allocate: extern "C-unwind" fn(usize, usize) -> *mut c_void,
    resize: unsafe extern "C-unwind" fn(*mut c_void, usize) -> *mut c_void,
    release: unsafe extern "C-unwind" fn(*mut c_void),
    block_size: unsafe extern "C-unwind" fn(*mut c_void) -> usize,
    new_stream: extern "C-unwind" fn() -> u64,
    stream: unsafe extern "C-unwind" fn(u64, StreamOp, *const u8, usize) -> bool,
    adopt: unsafe extern "C" fn(*mut c_void),
    open_to_read: unsafe extern "C-unwind" fn(*const c_char, *const c_char) -> *mut libc::FILE,
    keep_scratch: unsafe extern "C-unwind" fn(*mut libc::FILE),
    is_deferred: extern "C-unwind" fn(usize) -> bool,
    begin_reading: extern "C-unwind" fn(usize, bool) -> bool,
    end_reading: extern "C-unwind" fn(usize),
}

static SERVICES: ServiceTable = ServiceTable {
    phase,
    lp,
    random,
    fail,
    warn,
    scratch,
    lock,
    unlock,
    lock_until_return,
    allocate: memory::allocate,
    resize: memory::resize,
    release: memory::release,
    block_size: memory::block_size,
    new_stream: streams::new_stream,
    stream: streams::stream,
    adopt: c_file::adopt,
    open_to_read: streams::open_to_read,
    keep_scratch: streams::keep_scratch,
    is_deferred: streams::is_deferred,
    begin_reading: streams::begin_reading,
    end_reading: streams::end_reading,
};

#[repr(C)]
struct EngineLink {
    services: *const ServiceTable,
    wrappers: usize,
    is_in_order: bool,
}

fn link_of(library: &Library) -> *mut EngineLink {
    library.variable(c"tickwarp_link").expect("loading has found it").cast()
}

/// Lets the wrappers reach the engine. None of the library's code may be running.
pub(crate) fn connect(library: &Library, outside: OutsideStreams) {
    streams::OUTSIDE.get_or_init(|| outside);
    // SAFETY: this is the library's `struct link`.
    let link = unsafe { &mut *link_of(library) };
    link.services = &SERVICES;
    library.wrappers.get_or_init(|| link.wrappers);
}

/// Begins a run, with an empty heap for each LP. No other run may be going on. In one that `is_in_order`, each event runs
/// once, and alone.
pub(crate) fn begin_run(
    library: &Library,
    lps: u32,
    is_in_order: bool,
    has_ranks: bool,
) -> Result<(), Error> {
    // SAFETY: this is a variable of the library, none of whose handlers is running.
    unsafe { (*link_of(library)).is_in_order = is_in_order };
    inputs::begin_run(has_ranks);
    c_file::renumber();
    let refusal = || Error::System(format!("the system refuses the addresses for the heaps of {lps} LPs"));
    lp_memory::lay_out(lps as usize).then_some(()).ok_or_else(refusal)
}

extern "C" fn lp() -> u32 {
    // SAFETY: the context of a running handler is alive.
    CallContext::current().map_or(0, |cx| unsafe { cx.as_ref() }.lp)
}

extern "C-unwind" fn random() -> u64 {
    // SAFETY: as above, and the service does not call the model.
    CallContext::current().map_or_else(
        || exit_for_misuse("a random number was drawn"),
        |mut cx| unsafe { cx.as_mut() }.services.random(),
    )
}

extern "C-unwind" fn scratch() -> *mut Scratch {
    let zeroed = |cx: &mut CallContext| {
        if !std::mem::replace(&mut cx.has_scratch, true) {
            // SAFETY: it points into the frame of the call.
            unsafe { cx.scratch.write(Scratch::default()) };
        }
        cx.scratch
    };
    CallContext::serve(zeroed).unwrap_or_default()
}

extern "C-unwind" fn lock() {
    CallContext::serve(|cx| {
        cx.needs_cleanup = true;
        exclusive::enter();
    });
}

extern "C-unwind" fn lock_until_return() {
    if CallContext::serve(|cx| std::mem::replace(&mut cx.keeps_lock, true)) == Some(false) {
        lock();
    }
}

extern "C-unwind" fn unlock() {
    CallContext::serve(|_| exclusive::leave());
}

/// Warns at once, since a line for each call would make an event's output depend on timing.
///
/// # Safety
/// Both are constant strings.
unsafe extern "C-unwind" fn warn(function: *const c_char, hazard: *const c_char) {
    static WARNED: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());
    CallContext::serve(|_| {
        if WARNED.lock().unwrap_or_else(PoisonError::into_inner).insert(function.addr()) {
            // SAFETY: the caller's contract.
            let [function, hazard] =
                [function, hazard].map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy());
            foreign::warn(format_args!("an event called {function}(), which {hazard}; the run may be wrong"));
        }
    });
}

/// # Safety
/// `cause` is a string.
unsafe extern "C-unwind" fn fail(cause: *const c_char) {
    // SAFETY: the caller's contract.
    let cause = unsafe { CStr::from_ptr(cause) };
    CallContext::serve(|cx| cx.services.fail(Fault::Foreign(cause.to_string_lossy().trim_end().into())));
}
