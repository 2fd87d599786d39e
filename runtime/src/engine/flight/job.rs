//! One event on its way through a handler.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::core::Core;
use crate::basics::error::Fault;
use crate::basics::event::{Event, Header};
use crate::basics::stats::Trigger;
use crate::machine::task::{Cpu, Exit, Fiber, Fibers, Ledger, Watch, handler_fault};
use crate::model::Model;
use crate::model::timers::Turn;
use crate::model::{Context, Rules};

/// What a job has done to its LP's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Damage {
    Untouched,
    /// The handler ran to its end.
    Changed,
    /// It unwound. The state may be dropped, but means nothing.
    Unwound,
    /// It was cut off. The state must not be read, cloned or dropped.
    Wrecked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ran {
    Finished,
    Paused(Trigger),
}

/// What the handler borrows. It has an allocation of its own, so the job can move while paused.
struct Frame<M: Model> {
    cx: Context<M>,
    model: Arc<M>,
    core: *mut Core<M>,
    payload: Option<M::Event>,
    /// How the handler ended, if it has just unwound.
    unwound: Option<Fault>,
    /// Whether the handler may go on to further events. See [`Job::sprint`].
    is_sprinting: bool,
}

/// A reusable slot for an event in flight.
///
/// Invariant: `frame` is touched only by the handler while `paused` is `Some`.
pub(crate) struct Job<M: Model> {
    frame: NonNull<Frame<M>>,
    paused: Option<(Fiber, Exit)>,
    ledger: *mut Ledger,
    /// Set where several jobs may hold one core. It is true while one runs, and after one has spoilt the core.
    claim: *const AtomicBool,
    pub header: Header,
    pub lp: u32,
    damage: Damage,
    /// The checkpoint taken just before this event, and whether the next event takes another.
    pub checkpoint: u32,
    pub ends_interval: bool,
    /// The time that the handler has had, where the worker measures it.
    pub spent_ns: u64,
    /// The share of the modelled cost that the testbed has played out.
    pub played: f64,
    /// Whether the testbed has ended the handler, and not merely paused it.
    pub is_given_up: bool,
}

// SAFETY: the state and the event are `Send`, `load` grants exclusive use of the core and the
// ledger, and `resume` refuses a paused handler on another thread.
unsafe impl<M: Model> Send for Job<M> {}

impl<M: Model> Job<M> {
    pub fn new(model: Arc<M>, rules: Rules, billed: bool) -> Self {
        let mut cx = Context::new(rules);
        cx.bill = billed.then(Box::default);
        let frame =
            Frame { cx, model, core: ptr::null_mut(), payload: None, unwound: None, is_sprinting: false };
        Self {
            frame: NonNull::from(Box::leak(Box::new(frame))),
            paused: None,
            ledger: ptr::null_mut(),
            claim: ptr::null(),
            header: Header { time: 0, order: 0, sender: 0, to: 0, attempt: 0 },
            lp: 0,
            damage: Damage::Untouched,
            checkpoint: 0,
            ends_interval: false,
            spent_ns: 0,
            played: 0.0,
            is_given_up: false,
        }
    }

    #[inline]
    fn frame(&mut self) -> &mut Frame<M> {
        assert!(self.paused.is_none(), "the handler is still using its frame");
        // SAFETY: the job owns the frame, and no handler is borrowing it.
        unsafe { self.frame.as_mut() }
    }

    /// The effects of the finished handler. The caller clears what it takes.
    #[inline]
    pub fn context(&mut self) -> &mut Context<M> {
        &mut self.frame().cx
    }

    #[inline]
    pub fn damage(&self) -> Damage {
        self.damage
    }

    pub fn is_paused(&self) -> bool {
        self.paused.is_some()
    }

    /// On the testbed, the finished handler's returns from platform mode.
    #[inline]
    pub fn modelled_switches(&mut self) -> Option<u64> {
        if self.is_paused() { None } else { self.context().bill.as_ref().map(|bill| bill.switches) }
    }

    /// # Safety
    /// Until `unload`, `core`, `ledger` and `claim` stay valid; the last two may be null. Nothing else
    /// uses the core or the ledger meanwhile, but for jobs that have the same claim.
    #[inline(always)]
    pub(super) unsafe fn load(
        &mut self,
        event: Event<M::Event>,
        lp: u32,
        core: *mut Core<M>,
        ledger: *mut Ledger,
        claim: *const AtomicBool,
    ) {
        let frame = self.frame();
        (frame.core, frame.payload) = (core, Some(event.payload));
        frame.cx.set_event(&Header { to: lp, ..event.header });
        (self.header, self.lp, self.ledger, self.claim) = (event.header, lp, ledger, claim);
        (self.damage, self.spent_ns, self.played, self.is_given_up) = (Damage::Untouched, 0, 0.0, false);
    }

    /// Gives the payload back, to the owner of `core`.
    #[inline]
    pub(super) fn unload(&mut self, core: *mut Core<M>) -> Option<M::Event> {
        let frame = self.frame();
        assert!(std::mem::replace(&mut frame.core, ptr::null_mut()) == core);
        frame.payload.take()
    }

    /// Starts or resumes the handler, until it ends or `watch` falls due.
    #[inline(always)]
    pub fn run(&mut self, fibers: &mut Fibers, watch: Watch) -> Ran {
        if self.paused.is_some() {
            return self.resume(fibers, watch);
        }
        assert!(self.damage == Damage::Untouched && !self.frame().core.is_null());
        // SAFETY: the job is loaded.
        let was_claimed = unsafe { self.claim.as_ref() }.is_some_and(|claim| claim.swap(true, Acquire));
        assert!(!was_claimed, "an LP's events must run one after another");
        self.damage = Damage::Changed;
        self.frame().cx.cpu = fibers.ready().cpu;
        // SAFETY: `entry` catches every unwind, `drop` ends the frames or the process, and `load` vouches for the ledger.
        let exit =
            unsafe { fibers.ready().start(entry::<M>, self.frame.as_ptr().cast(), watch, self.ledger) };
        if exit == Exit::Returned && self.frame().unwound.is_none() {
            return self.release_claim();
        }
        self.settle(fibers.take_ready(), exit, fibers)
    }

    #[inline]
    fn release_claim(&self) -> Ran {
        // SAFETY: the job is loaded.
        unsafe { self.claim.as_ref() }.into_iter().for_each(|claim| claim.store(false, Release));
        Ran::Finished
    }

    #[inline]
    fn can_sprint(&mut self) -> bool {
        self.ledger.is_null()
            && self.claim.is_null()
            && self.damage == Damage::Untouched
            && !self.frame().core.is_null()
    }

    /// As `run`, but stays on the fiber for as long as `reload` finishes this job and loads another
    /// event into it, without a ledger. This saves a fine-grain event a fifth of its time.
    ///
    /// Returns `None` once `reload` has returned false, which leaves the job empty. After a pause
    /// or a fault `reload` is not called again, and the job is as `run` would have left it.
    #[inline(always)]
    pub fn sprint<F: FnMut(&mut Self) -> bool>(
        &mut self,
        fibers: &mut Fibers,
        watch: Watch,
        reload: F,
    ) -> Option<Ran> {
        assert!(self.can_sprint());
        let frame = self.frame();
        (frame.cx.cpu, frame.is_sprinting) = (fibers.ready().cpu, true);
        let mut sprint = Sprint { job: self, reload, is_over: false, panic: None };
        // SAFETY: as in `run`. `sprint` is gone after a pause, but the entry looks at it only while `is_sprinting`.
        let exit = unsafe {
            fibers.ready().start(sprint_entry::<M, F>, (&raw mut sprint).cast(), watch, ptr::null_mut())
        };
        let Sprint { is_over, panic, .. } = sprint;
        // SAFETY: the frame is ours, and the handler never borrows this field.
        unsafe { (*self.frame.as_ptr()).is_sprinting = false };
        if let Some(panic) = panic {
            resume_unwind(panic);
        }
        (!is_over).then(|| self.settle(fibers.take_ready(), exit, fibers))
    }

    #[cold]
    fn resume(&mut self, fibers: &mut Fibers, watch: Watch) -> Ran {
        let Some((mut fiber, _)) = self.paused.take() else { return Ran::Finished };
        assert!(ptr::eq(fiber.cpu, Cpu::current()), "a suspended event changed threads");
        fiber.cpu.note_event(self.lp, self.header.key().time());
        // SAFETY: the handler paused on this thread, and the job is still loaded.
        let exit = unsafe { fiber.resume(watch, self.ledger) };
        self.settle(fiber, exit, fibers)
    }

    #[cold]
    fn settle(&mut self, fiber: Fiber, exit: Exit, fibers: &mut Fibers) -> Ran {
        if exit == Exit::Returned {
            fibers.give_back(fiber);
            if let Some(fault) = self.frame().unwound.take() {
                self.damage = Damage::Unwound;
                self.note_fault(fault);
                return Ran::Finished;
            }
            return self.release_claim();
        }
        self.paused = Some((fiber, exit));
        match (exit, exit.fault()) {
            (_, Some(fault)) => self.cut_off(fault, fibers),
            (Exit::PausedAnywhere(trigger), _) => Ran::Paused(trigger),
            _ => Ran::Paused(Trigger::PlatformReturn),
        }
    }

    fn cut_off(&mut self, fault: Fault, fibers: &mut Fibers) -> Ran {
        self.discard(fibers);
        self.note_fault(fault);
        Ran::Finished
    }

    fn note_fault(&mut self, fault: Fault) {
        let Frame { cx, payload, .. } = self.frame();
        cx.note_fault(fault, payload.as_ref());
    }

    /// Only exits made with the gate open lead here.
    fn discard(&mut self, fibers: &mut Fibers) {
        if let Some((mut fiber, _)) = self.paused.take() {
            assert!(ptr::eq(fiber.cpu, Cpu::current()), "a suspended event changed threads");
            // SAFETY: the gate opens only for a model that has declared `Preemptible::anywhere`.
            unsafe { fiber.discard_frames() };
            fibers.give_back(fiber);
            self.damage = Damage::Wrecked;
        }
    }

    /// Whether the handler is paused in the allocator with no ledger, so that discarding it would leak.
    pub fn should_run_out(&self) -> bool {
        self.ledger.is_null()
            && matches!(self.paused, Some((_, Exit::PausedAnywhere(Trigger::PlatformReturn))))
    }

    /// Stops the handler for good, if it is paused.
    pub fn abandon(&mut self, fibers: &mut Fibers) {
        match self.paused {
            Some((_, Exit::PausedAtCall)) => {
                let cpu = Cpu::current();
                cpu.with_doom(|always| self.resume(fibers, always));
                // A handler that caught the unwind has not done what the event says.
                self.damage = self.damage.max(Damage::Unwound);
            }
            Some((_, Exit::PausedAnywhere(_))) => self.discard(fibers),
            _ => {}
        }
    }

    /// Drops whatever the handler sent or emitted.
    pub fn forget_effects(&mut self) {
        self.context().forget_effects();
    }
}

impl<M: Model> Drop for Job<M> {
    fn drop(&mut self) {
        // Any other handler's fiber ends the process here.
        if let Some((mut fiber, _)) = self.paused.take()
            && M::PREEMPTIBLE.anywhere
        {
            // SAFETY: the model's contract allows it, and the table never drops a core that is still lent.
            unsafe { fiber.discard_frames() };
        }
        // SAFETY: `new` leaked this box, and no handler is borrowing it.
        drop(unsafe { Box::from_raw(self.frame.as_ptr()) });
    }
}

struct Sprint<M: Model, F> {
    job: *mut Job<M>,
    reload: F,
    is_over: bool,
    /// From `reload`, and so no fault of a handler.
    panic: Option<Box<dyn Any + Send>>,
}

/// The bottom of the stack of [`Job::run`].
unsafe extern "C" fn entry<M: Model>(frame: *mut u8) {
    // SAFETY: `Job::run` passes its frame.
    unsafe { call_handler(frame.cast::<Frame<M>>()) };
}

/// The bottom of the stack of [`Job::sprint`].
unsafe extern "C" fn sprint_entry<M: Model, F: FnMut(&mut Job<M>) -> bool>(sprint: *mut u8) {
    let sprint = sprint.cast::<Sprint<M, F>>();
    // SAFETY: `Job::sprint` waits, and keeps the job in place, for as long as `is_sprinting` holds.
    // No reference to either is live across a handler, during which that may change.
    unsafe {
        let (job, frame) = ((*sprint).job, (*(*sprint).job).frame.as_ptr());
        loop {
            (*job).damage = Damage::Changed;
            call_handler(frame);
            if !(*frame).is_sprinting || (*frame).unwound.is_some() {
                return;
            }
            let reload = || {
                let is_loaded = ((*sprint).reload)(&mut *job);
                assert!((*job).frame.as_ptr() == frame && (!is_loaded || (*job).can_sprint()));
                is_loaded
            };
            match catch_unwind(AssertUnwindSafe(reload)) {
                Ok(true) => {}
                Ok(false) => return (*sprint).is_over = true,
                Err(panic) => return (*sprint).panic = Some(panic),
            }
        }
    }
}

/// # Safety
/// The frame is that of a loaded job, which leaves it alone until this returns or is discarded.
#[inline(always)]
unsafe fn call_handler<M: Model>(frame: *mut Frame<M>) {
    // SAFETY: the caller vouches for the frame, and `Job::load` for the core.
    let (core, cx, model, payload, unwound) = unsafe {
        (&mut *(*frame).core, &mut (*frame).cx, &*(*frame).model, &(*frame).payload, &mut (*frame).unwound)
    };
    let (Some(payload), cpu) = (payload, cx.cpu) else { return };
    cx.cursor = core.cursor.word_by_word();
    cpu.note_event(cx.lp, cx.now);
    let result = catch_unwind(AssertUnwindSafe(|| {
        if let Turn::Skip { next_call } = core.take_turn(cx.lp, (cx.sender, cx.order), cx.rules.end) {
            return cx.stay_silent(next_call);
        }
        if M::PREEMPTIBLE.from_the_start {
            // SAFETY: the model has declared this, and the frames below the handler own nothing.
            unsafe { cpu.open_gate() };
        }
        cpu.check();
        model.handle(&mut core.state, payload, cx);
        cpu.close_gate(M::PREEMPTIBLE.anywhere);
        core.update(cx);
    }));
    if let Err(panic) = result {
        cpu.close_gate(M::PREEMPTIBLE.anywhere);
        *unwound = Some(handler_fault(panic));
    }
}
