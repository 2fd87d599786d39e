//! A thread's mode, application or platform, and the check-and-switch on leaving platform mode.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, compiler_fence};
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::allocation_log::AllocationLog;
use super::block_cache::BlockCache;
use super::fatal::end_for_handler;
use super::trap;
use crate::basics::error::Fault;
use crate::basics::stats::Trigger;

/// The stack that an interrupt needs below the handler's: XSAVE's area, the hook and a margin.
pub(crate) const INTERRUPT_ROOM: usize = 32 << 10;

/// An aborted handler may catch the unwind this often, and then gets this long to return.
const MOST_UNWINDS: u32 = 100;
const GRACE: Duration = Duration::from_secs(10);

/// What the signal handler or kernel module reads and writes: `struct extra_tick_gate` of the uapi header.
#[repr(C)]
pub(crate) struct Gate {
    /// 1 in application mode of a model that is preemptible anywhere. Delivering an interrupt closes it.
    pub open: AtomicU32,
    /// [`Gate::TICK`] or [`Gate::DOORBELL`], set on delivery.
    pub cause: AtomicU32,
    /// An interrupt is delivered only while the stack pointer is in this range.
    pub stack_low: AtomicUsize,
    /// 0 while no handler runs.
    pub stack_high: AtomicUsize,
}

impl Gate {
    pub const TICK: u32 = 1;
    pub const DOORBELL: u32 = 2;
}

/// The preemption condition: a running event must yield once `alarm <= threshold`.
#[derive(Clone, Copy)]
pub(crate) struct Watch<'a> {
    pub alarm: &'a AtomicU64,
    pub threshold: u64,
}

static SILENT: AtomicU64 = AtomicU64::new(u64::MAX);

impl Watch<'_> {
    pub const NEVER: Watch<'static> = Watch { alarm: &SILENT, threshold: 0 };
    const ALWAYS: Watch<'static> = Watch { alarm: &SILENT, threshold: u64::MAX };

    #[inline]
    pub fn is_due(self) -> bool {
        self.alarm.load(Relaxed) <= self.threshold
    }
}

/// Why control came back from a handler's stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Returned,
    /// Inside a `Context` call, from which the handler can unwind.
    PausedAtCall,
    /// At an instruction or an allocation, from which the handler cannot unwind.
    PausedAnywhere(Trigger),
    /// The allocator refused this many bytes to a handler whose frames may be discarded.
    AllocationFailed(usize),
    /// Out of stack, where the model's contract lets the frames be discarded.
    Overflowed,
    /// Out of stack anywhere else, which ends the process.
    FatalOverflow,
    /// Foreign code trapped, and its frames may be discarded.
    Trapped,
}

impl Exit {
    /// Why the handler cannot go on, if it has just failed and cannot unwind.
    #[cold]
    pub fn fault(self) -> Option<Fault> {
        match self {
            Self::AllocationFailed(bytes) => Some(Fault::Allocation(bytes)),
            Self::Overflowed => Some(Fault::StackOverflow),
            Self::Trapped => Some(trap::last()),
            _ => None,
        }
    }
}

/// The progress of aborting the running handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Abort {
    NotRequested,
    /// Each `Context` call unwinds, this many more times.
    Unwinding(u32),
    /// The handler caught every unwind, and may run until this deadline.
    Caught(Instant),
}

/// Held while a handler is in platform mode. Ending it restores the gate.
#[must_use]
pub(crate) struct PlatformGuard {
    cpu: &'static Cpu,
    was_open: bool,
}

impl PlatformGuard {
    /// Reopens the gate and then checks for preemption, so an interrupt that found it closed is not missed.
    #[inline]
    pub fn end(self) {
        self.cpu.reopen(self.was_open);
        self.cpu.count_and_check();
    }

    /// Reopens the gate without counting a switch or checking for preemption.
    pub fn end_unchecked(self) {
        self.cpu.reopen(self.was_open);
    }
}

/// The state that a thread shares with its signal handlers, its allocator and the kernel module.
pub(crate) struct Cpu {
    pub(crate) gate: Gate,
    alarm: Cell<*const AtomicU64>,
    threshold: Cell<u64>,
    /// Returns from platform mode so far. An interrupt may make it lose a count.
    switches: Cell<u64>,
    /// The running handler's allocation log, or null.
    pub(super) allocation_log: Cell<*mut AllocationLog>,
    /// The call context of the running handler's foreign code, or null if it has none.
    pub(super) foreign_call: AtomicPtr<()>,
    /// The scheduler's saved stack pointer while a handler runs.
    pub(super) scheduler: Cell<*mut u8>,
    /// Whether the fiber has borrowed the free part of that stack.
    is_on_engine_stack: Cell<bool>,
    /// The saved stack pointer of the handler that has just paused.
    pub(super) paused: Cell<*mut u8>,
    pub(super) exit: Cell<Exit>,
    abort: Cell<Abort>,
    /// The LP and the time of the last handler to start or resume, for a fatal error's message.
    pub(super) lp: AtomicU32,
    pub(super) time: AtomicU64,
    /// Whether the thread belongs to a run, and whether its panics stay silent outside handlers too.
    pub(super) is_in_run: Cell<bool>,
    pub(super) is_silenced: Cell<bool>,
    /// Whether the handler is in a section that must not be preempted.
    ignores_polls: Cell<bool>,
    /// Bytes allocated less bytes freed, since last taken.
    pub(super) heap_change: Cell<isize>,
    /// The `FreedBlocks` that takes what the thread frees, or null.
    pub(super) collector: Cell<*mut ()>,
    /// Whether what is being freed came from this thread, and so may be cached outside a handler too.
    pub(super) frees_own_blocks: Cell<bool>,
    pub(super) blocks: BlockCache,
}

thread_local! {
    static CPU: Cpu = const {
        Cpu {
            gate: Gate {
                open: AtomicU32::new(0),
                cause: AtomicU32::new(0),
                stack_low: AtomicUsize::new(0),
                stack_high: AtomicUsize::new(0),
            },
            alarm: Cell::new(&raw const SILENT),
            threshold: Cell::new(0),
            switches: Cell::new(0),
            allocation_log: Cell::new(ptr::null_mut()),
            foreign_call: AtomicPtr::new(ptr::null_mut()),
            scheduler: Cell::new(ptr::null_mut()),
            is_on_engine_stack: Cell::new(false),
            paused: Cell::new(ptr::null_mut()),
            exit: Cell::new(Exit::Returned),
            abort: Cell::new(Abort::NotRequested),
            lp: AtomicU32::new(0),
            time: AtomicU64::new(0),
            is_in_run: Cell::new(false),
            is_silenced: Cell::new(false),
            ignores_polls: Cell::new(false),
            heap_change: Cell::new(0),
            collector: Cell::new(ptr::null_mut()),
            frees_own_blocks: Cell::new(false),
            blocks: BlockCache::new(),
        }
    };
}

impl Cpu {
    #[inline]
    pub fn current() -> &'static Self {
        // SAFETY: the value has no destructor, so it lasts as long as the thread, and `Cpu` is not
        // `Sync`, so the reference cannot leave the thread.
        CPU.with(|cpu| unsafe { &*ptr::from_ref(cpu) })
    }

    #[inline]
    pub fn is_in_handler(&self) -> bool {
        self.gate.stack_high.load(Relaxed) != 0
    }

    #[inline]
    pub fn has_allocation_log(&self) -> bool {
        !self.allocation_log.get().is_null()
    }

    #[inline]
    pub fn note_event(&self, lp: u32, time: f64) {
        self.lp.store(lp, Relaxed);
        self.time.store(time.to_bits(), Relaxed);
        compiler_fence(SeqCst);
    }

    pub(super) fn event(&self) -> (u32, f64) {
        (self.lp.load(Relaxed), f64::from_bits(self.time.load(Relaxed)))
    }

    #[inline]
    pub fn switches(&self) -> u64 {
        self.switches.get()
    }

    /// # Safety
    /// The alarm must stay valid until the next call.
    #[inline]
    pub(super) unsafe fn set_watch(&self, watch: Watch) {
        self.alarm.set(watch.alarm);
        self.threshold.set(watch.threshold);
    }

    /// Keeps the running handler from being preempted. Returns its watch.
    #[cfg(feature = "rootsim")]
    pub(super) fn withdraw_watch(&self) -> (*const AtomicU64, u64) {
        (self.alarm.replace(&raw const SILENT), self.threshold.replace(0))
    }

    /// # Safety
    /// It is the running handler's, from `withdraw_watch`.
    #[cfg(feature = "rootsim")]
    pub(super) unsafe fn restore_watch(&self, (alarm, threshold): (*const AtomicU64, u64)) {
        self.alarm.set(alarm);
        self.threshold.set(threshold);
    }

    /// Whether something earlier than the running event is waiting.
    #[inline]
    pub fn is_due(&self) -> bool {
        // SAFETY: `set_watch` requires it.
        Watch { alarm: unsafe { &*self.alarm.get() }, threshold: self.threshold.get() }.is_due()
    }

    #[inline]
    pub fn is_gate_open(&self) -> bool {
        self.gate.open.load(Relaxed) != 0
    }

    /// Closes the gate, if it `may_be_open`, and tells whether it was open.
    #[inline]
    pub fn enter_platform(&self, may_be_open: bool) -> bool {
        if !may_be_open {
            return false;
        }
        let was_open = self.is_gate_open();
        self.gate.open.store(0, Relaxed);
        compiler_fence(SeqCst);
        was_open
    }

    #[inline]
    pub(crate) fn reopen(&self, was_open: bool) {
        compiler_fence(SeqCst);
        self.gate.open.store(was_open.into(), Relaxed);
        compiler_fence(SeqCst);
    }

    /// Closes the gate at the end of a handler.
    #[inline]
    pub fn close_gate(&self, may_be_open: bool) {
        if may_be_open {
            self.reopen(false);
        }
    }

    /// Closes the gate for code that will go back to the handler.
    #[inline]
    pub fn platform_guard(&'static self, may_be_open: bool) -> PlatformGuard {
        PlatformGuard { cpu: self, was_open: self.enter_platform(may_be_open) }
    }

    /// Opens the gate as a handler starts. The caller then makes the [`check`](Self::check) that an interrupt
    /// may have missed.
    ///
    /// # Safety
    /// The frames on this fiber may be suspended or discarded at any instruction.
    #[inline]
    pub unsafe fn open_gate(&self) {
        self.reopen(true);
    }

    #[inline]
    pub fn count_and_check(&self) {
        self.switches.set(self.switches.get() + 1);
        self.check();
    }

    /// As `count_and_check`, from any of the model's code. The engine runs some of that on a fiber too, such as a
    /// state's `Clone`, and always silenced.
    #[inline]
    pub fn poll(&self) {
        self.switches.set(self.switches.get() + 1);
        if self.is_due() && !self.is_silenced.get() && !self.ignores_polls.get() {
            self.pause_at_call();
        }
    }

    /// Runs `section`, in which [`poll`](Self::poll) does nothing.
    #[inline]
    pub fn without_polls<R>(&self, section: impl FnOnce() -> R) -> R {
        struct RestoreFlag<'a>(&'a Cell<bool>, bool);
        impl Drop for RestoreFlag<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.set(self.1);
            }
        }
        let _restore = RestoreFlag(&self.ignores_polls, self.ignores_polls.replace(true));
        section()
    }

    /// The check-and-switch of a `Context` call.
    #[inline]
    pub fn check(&self) {
        if self.is_due() {
            self.pause_at_call();
        }
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        !matches!(self.abort.get(), Abort::NotRequested)
    }

    /// Runs `resume` so that the handler which it continues unwinds, now and at later calls.
    pub fn with_abort<R>(&self, resume: impl FnOnce(Watch) -> R) -> R {
        self.abort.set(Abort::Unwinding(MOST_UNWINDS));
        let result = resume(Watch::ALWAYS);
        self.abort.set(Abort::NotRequested);
        result
    }

    #[cold]
    #[inline(never)]
    fn pause_at_call(&self) {
        // Like an interrupt, this leaves alone a handler that is short of stack: with the gate closed,
        // an overflow would end the process.
        let is_short_of_stack = self.is_gate_open() && stack_address() < self.gate.stack_low.load(Relaxed);
        if is_short_of_stack || std::thread::panicking() {
            return;
        }
        let was_open = self.enter_platform(true);
        self.pause_while_due(Exit::PausedAtCall);
        match self.abort.get() {
            Abort::Unwinding(0) => self.abort.set(Abort::Caught(Instant::now() + GRACE)),
            Abort::Unwinding(left) => {
                self.abort.set(Abort::Unwinding(left - 1));
                unwind_handler();
            }
            Abort::Caught(end) if Instant::now() > end => end_for_handler(
                self.event(),
                &"the event was undone, but its handler does not return, and catches the unwinding that is to end it",
            ),
            _ => {}
        }
        self.reopen(was_open);
    }

    /// Leaves platform mode from the allocator, which must not unwind.
    #[inline]
    pub(super) fn leave_allocator(&self) {
        self.reopen(true);
        self.switches.set(self.switches.get() + 1);
        if self.is_due() {
            self.enter_platform(true);
            // SAFETY: the gate was open and has just been closed.
            unsafe { self.check_and_switch(Trigger::PlatformReturn) };
            self.reopen(true);
        }
    }

    /// Suspends the running handler, perhaps for good, if something earlier is waiting.
    ///
    /// # Safety
    /// The caller runs on the handler's stack, and has closed a gate that was open.
    #[inline(never)]
    pub unsafe fn check_and_switch(&self, trigger: Trigger) {
        if !std::thread::panicking() {
            self.pause_while_due(Exit::PausedAnywhere(trigger));
        }
    }

    /// Checks again on resuming, since a message that came just before then rang no doorbell.
    fn pause_while_due(&self, exit: Exit) {
        while self.is_due() && !self.is_aborted() {
            self.pause(exit);
        }
    }

    /// Exits a handler whose allocation has failed. Rust would abort the process, though the event may be
    /// speculative and the size nonsense.
    ///
    /// # Safety
    /// As for `check_and_switch`.
    #[cold]
    pub(super) unsafe fn fail_allocation(&self, bytes: usize) {
        if !self.is_aborted() && !std::thread::panicking() {
            self.pause(Exit::AllocationFailed(bytes));
        }
    }

    /// Runs `action` on the thread's own stack, which is larger than a fiber's. The process ends if it unwinds.
    #[inline(always)]
    pub fn on_engine_stack<F: FnMut()>(&self, mut action: F) {
        unsafe extern "C" fn entry<F: FnMut()>(action: *mut u8) {
            // SAFETY: the caller below passes its closure, and waits.
            unsafe { (*action.cast::<F>())() };
        }
        if !self.is_in_handler() {
            return action();
        }
        assert!(!self.is_gate_open() && !self.is_on_engine_stack.replace(true));
        let top = self.scheduler.get().map_addr(|address| address & !15);
        let mut fiber = ptr::null_mut();
        // SAFETY: while a fiber runs, the scheduler's stack is free below its stored pointer, and no other call of this
        // is using it. `pause` refuses to switch from there.
        unsafe { tickwarp_asm::call((&raw mut action).cast(), entry::<F>, top, &raw mut fiber) };
        self.is_on_engine_stack.set(false);
    }

    /// Switches to the scheduler. Only an open gate or a real watch leads here, so a handler is running.
    fn pause(&self, exit: Exit) {
        assert!(!self.is_on_engine_stack.get());
        self.exit.set(exit);
        let foreign_call = self.foreign_call.load(Relaxed);
        // SAFETY: `Fiber` stored the scheduler's stack on its way in.
        keeping_errno(|| unsafe { tickwarp_asm::switch(self.paused.as_ptr(), self.scheduler.get()) });
        self.foreign_call.store(foreign_call, Relaxed);
    }
}

#[inline(always)]
fn stack_address() -> usize {
    let local = 0u8;
    std::hint::black_box(&raw const local).addr()
}

pub(crate) fn keeping_errno(action: impl FnOnce()) {
    let errno = Errno::last_raw();
    action();
    Errno::set_raw(errno);
}

/// Leaves the running handler by unwinding. Where panics abort, it runs on instead.
pub(crate) fn unwind_handler() {
    if cfg!(panic = "unwind") && !std::thread::panicking() {
        std::panic::resume_unwind(Box::new(()));
    }
}
