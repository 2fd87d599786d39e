//! The model's entry points, and the functions behind ROOT-Sim's. `c/bridge.h` declares those, in this order.

use std::collections::BTreeSet;
use std::ffi::{CString, OsString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::{Mutex, OnceLock};

use tickwarp::Preemptible;
use tickwarp::foreign::code::unpreempted;
use tickwarp::foreign::lock;

use crate::call::context::{
    self, CallArguments, CallContext, Services, ShortContent, exit_for_misuse, phase,
};
use crate::call::lp_memory::LpMemory;
use crate::call::memory::{allocate, readable};
use crate::heap::regions::LP_ARENAS;
use crate::loader::library::Library;

// Models declare these with many widths of integer. Each reads its own part of the register.
type DispatchFn = unsafe extern "C-unwind" fn(u64, f64, u64, *mut c_void, u64, *mut c_void);
type CanEndFn = unsafe extern "C-unwind" fn(u64, *mut c_void) -> u8;
type Main = unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char) -> c_int;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Handlers {
    dispatch: DispatchFn,
    can_end: CanEndFn,
}

/// Whether to ask an LP after its handler if the run can end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Poll {
    Never,
    IfItHasAState,
    Always,
}

impl Handlers {
    /// For the one model, which does nothing but [`call`](Self::call).
    pub const fn preemptible<M>() -> Preemptible<M> {
        // SAFETY: its states and events allocate only in platform mode.
        unsafe { Preemptible::foreign() }
    }

    /// The same vote to end the run, with a handler that does nothing.
    pub fn only_polling(self) -> Self {
        extern "C-unwind" fn ignore(_: u64, _: f64, _: u64, _: *mut c_void, _: u64, _: *mut c_void) {}
        Self { dispatch: ignore, ..self }
    }

    /// Runs the handler on `memory`. Returns whether the LP was polled and voted to end the run.
    ///
    /// The frames from here down to the fiber's base may be discarded, so they hold no lock.
    #[inline(always)]
    pub fn call(
        &self,
        memory: &mut LpMemory,
        (arguments, now, kind): (CallArguments, f64, u32),
        poll: Poll,
        services: &mut dyn Services,
    ) -> bool {
        let (lp, bytes) = (u64::from(arguments.lp), arguments.content.len() as u64);
        // SAFETY: the handlers are the model's, which is trusted. Its frames own nothing outside the heap, and the
        // caller's nothing that soundness needs.
        unsafe {
            context::call(
                memory,
                arguments,
                services,
                #[inline(always)]
                |content, state| {
                    (self.dispatch)(lp, now, kind.into(), content, bytes, state.get());
                    let is_polled =
                        poll == Poll::Always || (poll == Poll::IfItHasAState && !state.get().is_null());
                    is_polled && (self.can_end)(lp, state.get()) != 0
                },
            )
        }
    }
}

/// The run that a model with its own `main` asks for, through `RootsimRun`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct RunRequest {
    pub lps: u64,
    /// 0 for none.
    pub end: f64,
    /// 0 for any number.
    pub threads: u32,
    pub is_serial: bool,
    pub is_silent: bool,
    pub handlers: Handlers,
}

/// What the model can ask of the engine outside handlers.
pub(super) trait Runner: Sync {
    fn run(&self, request: RunRequest) -> c_int;
    fn stop(&self);
}

/// The addresses of the parameters' words that first calls have looked up.
static NOTED_WORDS: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

static RUNNER: OnceLock<&'static dyn Runner> = OnceLock::new();

#[repr(C)]
struct Bridge {
    set_state: extern "C-unwind" fn(*mut c_void),
    send: unsafe extern "C-unwind" fn(u64, f64, u32, *const u8, usize),
    stop: extern "C-unwind" fn(),
    run: unsafe extern "C" fn(*const RunRequest) -> c_int,
    note_word: extern "C" fn(*const c_char),
}

static BRIDGE: Bridge = Bridge { set_state, send, stop, run, note_word };

#[repr(C)]
struct ModelLink {
    bridge: *const Bridge,
    main: Option<Main>,
    process_event: Option<DispatchFn>,
    on_gvt: Option<CanEndFn>,
    lps: *mut u32,
    seed: u64,
}

unsafe extern "C" {
    static environ: *const *const c_char;
}

impl Library {
    /// Lets the model reach ROOT-Sim's functions. Its `main` draws from `seed`.
    pub(super) fn serve_rootsim(&self, seed: u64, runner: &'static dyn Runner) {
        RUNNER.get_or_init(|| runner);
        // SAFETY: none of the library's code is running.
        unsafe { ((*self.link()).bridge, (*self.link()).seed) = (&BRIDGE, seed) };
    }

    fn link(&self) -> *mut ModelLink {
        self.variable(c"tickwarp_model").expect("`tickwarp cc` links it into every model").cast()
    }

    /// Calls the model's `main`. Returns `None` if it has none.
    pub(super) fn run_main(&self, words: &[OsString]) -> Option<c_int> {
        let own = |word: &OsString| CString::new(word.as_bytes()).unwrap_or_default().into_raw().cast_const();
        let list: &[*const c_char] = Vec::leak(words.iter().map(own).chain([std::ptr::null()]).collect());
        // SAFETY: the arguments are as C wants them, and last for good.
        unsafe { (*self.link()).main.map(|main| main(words.len() as c_int, list.as_ptr(), environ)) }
    }

    /// `ProcessEvent` and `OnGVT`, if the model defines both.
    pub(super) fn named_handlers(&self) -> Option<Handlers> {
        // SAFETY: this is the library's `struct model`.
        unsafe { Some(Handlers { dispatch: (*self.link()).process_event?, can_end: (*self.link()).on_gvt? }) }
    }

    /// Tells the model of its next run. No other may be going on.
    pub(super) fn announce_run(&self, lps: u32, seed: u64) {
        // SAFETY: these are variables of the library, none of whose handlers is running.
        unsafe { (*(*self.link()).lps, (*self.link()).seed) = (lps, seed) };
    }

    /// Copies `words` to the common heap, where the model can keep pointers to them. Returns the pointers.
    pub(super) fn copy_parameters(&self, words: &[OsString]) -> Vec<u8> {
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
    pub(super) fn take_noted_words(&self, list: &[u8]) -> Vec<bool> {
        let noted = std::mem::take(&mut *lock(&NOTED_WORDS));
        list.as_chunks().0.iter().map(|word| noted.contains(&usize::from_ne_bytes(*word))).collect()
    }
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
/// `request` is valid, and has both handlers.
unsafe extern "C" fn run(request: *const RunRequest) -> c_int {
    // SAFETY: the caller's contract.
    RUNNER.get().filter(|_| phase() == 0).map_or(-1, |runner| runner.run(unsafe { *request }))
}

extern "C" fn note_word(word: *const c_char) {
    if phase() == 1 {
        unpreempted(|| lock(&NOTED_WORDS).insert(word.addr()));
    }
}
