//! The functions that the model's side of the bridge calls. `c/bridge.h` declares them, in this order.

mod streams;

use std::collections::BTreeSet;
use std::ffi::{CStr, CString, OsString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::{Mutex, OnceLock, PoisonError};

use super::c_file;
use super::call::{CallContext, CanEndFn, DispatchFn, Handlers, Scratch, ShortContent, StreamOp};
use super::globals::with_common_heap;
use super::heap::{Heap, HeapError};
use super::library::Library;
use super::regions::{COMMON, LP_ARENAS, at};
use super::{arena, inputs};
use crate::basics::error::{Error, Fault};
use crate::machine::files;
use crate::preempt::{exclusive, unpreempted};

/// The run that a model with its own `main` asks for, through `RootsimRun`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct RunRequest {
    pub lps: u64,
    /// 0 for none.
    pub end: f64,
    /// 0 for any number.
    pub threads: u32,
    pub is_serial: bool,
    pub is_silent: bool,
    dispatch: DispatchFn,
    can_end: CanEndFn,
}

impl RunRequest {
    pub fn handlers(&self) -> Handlers {
        Handlers { dispatch: self.dispatch, can_end: self.can_end }
    }
}

/// What the model can ask of the engine outside handlers.
pub(crate) trait Runner: Sync {
    fn run(&self, request: RunRequest) -> c_int;
    fn stop(&self);
    /// Returns false if the C library should perform the operation.
    fn stream(&self, stream: u64, op: StreamOp, bytes: &[u8]) -> bool;
}

/// The addresses of the parameters' words that first calls have looked up.
static NOTED_WORDS: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

static RUNNER: OnceLock<&'static dyn Runner> = OnceLock::new();

#[repr(C)]
struct Bridge {
    phase: extern "C" fn() -> c_int,
    allocate: extern "C-unwind" fn(usize, usize) -> *mut c_void,
    resize: unsafe extern "C-unwind" fn(*mut c_void, usize) -> *mut c_void,
    release: unsafe extern "C-unwind" fn(*mut c_void),
    set_state: extern "C-unwind" fn(*mut c_void),
    send: unsafe extern "C-unwind" fn(u64, f64, u32, *const u8, usize),
    random: extern "C-unwind" fn() -> u64,
    lp: extern "C" fn() -> u32,
    stop: extern "C-unwind" fn(),
    fail: unsafe extern "C-unwind" fn(*const c_char),
    new_stream: extern "C-unwind" fn() -> u64,
    stream: unsafe extern "C-unwind" fn(u64, StreamOp, *const u8, usize) -> bool,
    adopt: unsafe extern "C" fn(*mut c_void),
    run: unsafe extern "C" fn(*const RunRequest) -> c_int,
    note_word: extern "C" fn(*const c_char),
    open_to_read: unsafe extern "C-unwind" fn(*const c_char, *const c_char) -> *mut libc::FILE,
    block_size: unsafe extern "C-unwind" fn(*mut c_void) -> usize,
    scratch: extern "C-unwind" fn() -> *mut Scratch,
    lock: extern "C-unwind" fn(),
    unlock: extern "C-unwind" fn(),
    lock_until_return: extern "C-unwind" fn(),
    warn: unsafe extern "C-unwind" fn(*const c_char, *const c_char),
    keep_scratch: unsafe extern "C-unwind" fn(*mut libc::FILE),
    is_deferred: extern "C-unwind" fn(usize) -> bool,
    begin_reading: extern "C-unwind" fn(usize, bool) -> bool,
    end_reading: extern "C-unwind" fn(usize),
}

static BRIDGE: Bridge = Bridge {
    phase,
    allocate,
    resize,
    release,
    set_state,
    send,
    random,
    lp,
    stop,
    fail,
    new_stream: streams::new_stream,
    stream: streams::stream,
    adopt: c_file::adopt,
    run,
    note_word,
    open_to_read: streams::open_to_read,
    block_size,
    scratch,
    lock,
    unlock,
    lock_until_return,
    warn,
    keep_scratch: streams::keep_scratch,
    is_deferred: streams::is_deferred,
    begin_reading: streams::begin_reading,
    end_reading: streams::end_reading,
};

type Main = unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char) -> c_int;

#[repr(C)]
struct LibraryLink {
    bridge: *const Bridge,
    main: Option<Main>,
    process_event: Option<DispatchFn>,
    on_gvt: Option<CanEndFn>,
    lps: *mut u32,
    bridge_code: usize,
    seed: u64,
    is_in_order: bool,
}

/// What the model's side needs to know of a run.
pub(crate) struct RunTerms {
    pub lps: u32,
    pub seed: u64,
    /// Whether each event runs once, in order, and alone.
    pub is_in_order: bool,
    pub has_ranks: bool,
}

unsafe extern "C" {
    static environ: *const *const c_char;
}

impl Library {
    /// Loads the shared object in `bytes`, which `tickwarp cc` has built.
    /// Its `main` draws from `seed`.
    pub fn open(bytes: Vec<u8>, seed: u64, runner: &'static dyn Runner) -> Result<&'static Self, Error> {
        let library = Self::load(&bytes)?;
        RUNNER.get_or_init(|| runner);
        // SAFETY: this is the library's `LibraryLink`, and none of its code is running.
        let link = unsafe { &mut *library.link() };
        (link.bridge, link.seed) = (&BRIDGE, seed);
        library.bridge_code.get_or_init(|| link.bridge_code);
        Ok(library)
    }

    fn link(&self) -> *mut LibraryLink {
        at(self.link).cast()
    }

    /// Calls the model's `main`. Returns `None` if it has none.
    pub fn run_main(&self, words: &[OsString]) -> Option<c_int> {
        let own = |word: &OsString| CString::new(word.as_bytes()).unwrap_or_default().into_raw().cast_const();
        let list: &[*const c_char] = Vec::leak(words.iter().map(own).chain([std::ptr::null()]).collect());
        // SAFETY: the arguments are as C wants them, and last for good.
        unsafe { (*self.link()).main.map(|main| main(words.len() as c_int, list.as_ptr(), environ)) }
    }

    /// `ProcessEvent` and `OnGVT`, if the model defines both.
    pub fn named_handlers(&self) -> Option<Handlers> {
        // SAFETY: this is the library's `LibraryLink`.
        unsafe { Some(Handlers { dispatch: (*self.link()).process_event?, can_end: (*self.link()).on_gvt? }) }
    }

    /// Begins a run, with an empty heap for each LP. No other run may be going on.
    pub fn begin_run(&self, RunTerms { lps, seed, is_in_order, has_ranks }: RunTerms) -> Result<(), Error> {
        let link = self.link();
        // SAFETY: these are variables of the library, none of whose handlers is running.
        unsafe { (*(*link).lps, (*link).seed, (*link).is_in_order) = (lps, seed, is_in_order) };
        inputs::begin_run(has_ranks);
        c_file::renumber();
        let refusal =
            || Error::System(format!("the system refuses the addresses for the heaps of {lps} LPs"));
        arena::lay_out(lps as usize).then_some(()).ok_or_else(refusal)
    }

    /// Copies `words` to the common heap, where the model can keep pointers to them. Returns the pointers.
    pub fn copy_parameters(&self, words: &[OsString]) -> Vec<u8> {
        let copy_word = |word: &OsString| {
            let copy = allocate(word.len() + 1, 0);
            // SAFETY: a block that is not null has this room, and is zeroed.
            unsafe {
                copy.cast::<u8>()
                    .copy_from(word.as_bytes().as_ptr(), if copy.is_null() { 0 } else { word.len() })
            };
            copy.addr()
        };
        words.iter().map(copy_word).flat_map(usize::to_ne_bytes).collect()
    }

    /// For each word in a `list` from `copy_parameters`, whether the model has read it since the last call.
    pub fn take_noted_words(&self, list: &[u8]) -> Vec<bool> {
        let noted = std::mem::take(&mut *NOTED_WORDS.lock().unwrap_or_else(PoisonError::into_inner));
        list.as_chunks().0.iter().map(|word| noted.contains(&usize::from_ne_bytes(*word))).collect()
    }
}

/// Touches each page, so that a bad pointer traps now, while the handler can still be discarded.
///
/// # Safety
/// The bytes are not written during `'a`. Outside handlers, they are readable.
#[inline]
unsafe fn readable<'a>(start: *const u8, bytes: usize) -> &'a [u8] {
    let Some(last) = bytes.checked_sub(1) else { return &[] };
    // SAFETY: a read that traps does not return, and each page has been read before the slice is made.
    unsafe {
        let mut offset = 0;
        while offset < last {
            start.wrapping_add(offset).read_volatile();
            offset += 4096;
        }
        start.wrapping_add(last).read_volatile();
        std::slice::from_raw_parts(start, bytes)
    }
}

/// 0 outside handlers, 1 in an LP's first or last call, and 2 in an event.
extern "C" fn phase() -> c_int {
    // SAFETY: the context of a running handler is alive.
    CallContext::current().map_or(0, |cx| 1 + c_int::from(unsafe { cx.as_ref() }.is_event))
}

extern "C" fn lp() -> u32 {
    // SAFETY: as above.
    CallContext::current().map_or(0, |cx| unsafe { cx.as_ref() }.lp)
}

extern "C-unwind" fn random() -> u64 {
    // SAFETY: as above, and the service does not call the model.
    CallContext::current().map_or_else(
        || exit_for_misuse("a random number was drawn"),
        |mut cx| unsafe { cx.as_mut() }.services.random(),
    )
}

#[cold]
fn exit_for_misuse(what: &str) -> ! {
    eprintln!("error: {what} outside any handler");
    std::process::exit(1)
}

/// Allocates for the model's `main`, which like any C program gets null when memory runs out.
fn in_common(action: impl FnOnce(&mut Heap) -> Result<usize, HeapError>) -> usize {
    match with_common_heap(action) {
        Ok(address) => address,
        Err(HeapError::NoRoom(_)) => 0,
        Err(_) => exit_for_misuse("a block was freed twice or overrun"),
    }
}

/// An `alignment` of 0 is the usual one.
extern "C-unwind" fn allocate(bytes: usize, alignment: usize) -> *mut c_void {
    let outside = || in_common(|heap| heap.allocate_aligned(bytes, alignment, usize::MAX));
    at(CallContext::serve(|cx| cx.allocate(bytes, alignment)).unwrap_or_else(outside))
}

/// Whether a block outside the LP arenas may be changed now. An event could not undo that.
fn is_free_to_change(address: usize) -> bool {
    phase() < 2 && LP_ARENAS.slot_of(address).is_none()
}

/// # Safety
/// As for C's `realloc`, with a block that is not null.
unsafe extern "C-unwind" fn resize(block: *mut c_void, bytes: usize) -> *mut c_void {
    let address = block.addr();
    let resize_own = |cx: &mut CallContext| {
        let most_bytes = cx.most_bytes;
        let moved = cx.with_heap_of(address, |heap| heap.resize(address, bytes, most_bytes));
        cx.require(moved, address)
    };
    if !is_free_to_change(address) {
        return at(
            CallContext::serve(resize_own).unwrap_or_else(|| exit_for_misuse("an LP's block was resized"))
        );
    }
    match COMMON.slot_of(address) {
        Some(_) => at(in_common(|heap| heap.resize(address, bytes, usize::MAX))),
        // SAFETY: the caller's contract leaves only the C library's own blocks.
        None => unsafe { libc::realloc(block, bytes) },
    }
}

/// # Safety
/// As for C's `free`, with a block that is not null.
unsafe extern "C-unwind" fn release(block: *mut c_void) {
    let address = block.addr();
    if !is_free_to_change(address) {
        // After the run an LP's blocks need no freeing.
        CallContext::serve(|cx| cx.free(address));
        return;
    }
    match COMMON.slot_of(address) {
        Some(_) => _ = in_common(|heap| heap.free(address).map(|()| 0)),
        // SAFETY: the caller's contract leaves only the C library's own blocks.
        None => unsafe { libc::free(block) },
    }
}

/// # Safety
/// As for `malloc_usable_size`, with a block that is not null.
unsafe extern "C-unwind" fn block_size(block: *mut c_void) -> usize {
    let address = block.addr();
    let of_own = |cx: &mut CallContext| {
        let size = cx.with_heap_of(address, |heap| heap.size_of(address));
        cx.require(size, address)
    };
    match (LP_ARENAS.slot_of(address), COMMON.slot_of(address)) {
        // SAFETY: outside handlers no run is going on.
        (Some(lp), _) => CallContext::serve(of_own)
            .unwrap_or_else(|| unsafe { Heap::of(&LP_ARENAS, lp) }.size_of(address).unwrap_or(0)),
        (_, Some(_)) => {
            let of_common = || with_common_heap(|heap| heap.size_of(address)).unwrap_or(0);
            CallContext::serve(|_| of_common()).unwrap_or_else(of_common)
        }
        // SAFETY: the caller's contract leaves only the C library's own blocks.
        _ => unsafe { libc::malloc_usable_size(block) },
    }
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
            files::warn(format_args!("an event called {function}(), which {hazard}; the run may be wrong"));
        }
    });
}

extern "C-unwind" fn set_state(state: *mut c_void) {
    CallContext::serve(|cx| cx.heap.arena.header.root = state.expose_provenance())
        .unwrap_or_else(|| exit_for_misuse("SetState was called"));
}

/// # Safety
/// As for [`readable`].
unsafe extern "C-unwind" fn send(to: u64, time: f64, kind: u32, content: *const u8, bytes: usize) {
    // SAFETY: the caller's contract.
    let content = unsafe { readable(content, bytes) };
    let is_plain = |word: u64| LP_ARENAS.tier_of(word as usize).is_none();
    match (CallContext::current(), ShortContent::of(content)) {
        (Some(mut cx), Some(short)) if is_plain(short.0) && is_plain(short.1) => {
            // SAFETY: the context of a running handler is alive, and the service does not call the model.
            unsafe { cx.as_mut() }.services.send_short(to, time, kind, short, bytes);
        }
        _ => send_any(to, time, kind, content),
    }
}

#[inline(never)]
fn send_any(to: u64, time: f64, kind: u32, content: &[u8]) {
    let send = |cx: &mut CallContext| {
        let is_pointer = |word: &[u8; 8]| cx.heap.holds(usize::from_ne_bytes(*word));
        let has_pointer = to != u64::from(cx.lp) && content.as_chunks().0.iter().any(is_pointer);
        cx.services.send(to, time, kind, content, has_pointer);
    };
    CallContext::serve(send).unwrap_or_else(|| exit_for_misuse("ScheduleNewEvent was called"));
}

extern "C-unwind" fn stop() {
    CallContext::serve(|cx| cx.services.stop()).or_else(|| RUNNER.get().map(|runner| runner.stop()));
}

/// # Safety
/// `cause` is a string.
unsafe extern "C-unwind" fn fail(cause: *const c_char) {
    // SAFETY: the caller's contract.
    let cause = unsafe { CStr::from_ptr(cause) };
    CallContext::serve(|cx| cx.services.fail(Fault::Foreign(cause.to_string_lossy().trim_end().into())));
}

/// # Safety
/// `request` is valid, and has both handlers.
unsafe extern "C" fn run(request: *const RunRequest) -> c_int {
    // SAFETY: the caller's contract.
    RUNNER.get().filter(|_| phase() == 0).map_or(-1, |runner| runner.run(unsafe { *request }))
}

extern "C" fn note_word(word: *const c_char) {
    if phase() == 1 {
        unpreempted(|| NOTED_WORDS.lock().unwrap_or_else(PoisonError::into_inner).insert(word.addr()));
    }
}
