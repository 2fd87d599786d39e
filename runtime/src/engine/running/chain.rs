//! A chain: events that run one after another on one fiber, with no switch of stacks between them.
//!
//! The [`RunningEvent`] is loaded, and the LP's loan counted, only if a handler pauses or fails.

use std::any::Any;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr;

use super::event::{Frame, Ran, RunningEvent, handle};
use super::table::Lp;
use crate::basics::event::Header;
use crate::model::{Context, Model};
use crate::preempt::{Fibers, Watch, handler_fault};

/// An event that is to run, with its LP and that LP's number.
pub(crate) struct ChainedEvent<'a, M: Model> {
    pub header: Header,
    pub lp: &'a Lp<M>,
    pub number: u32,
}

/// What a chain takes its events from. Both methods run on the handlers' stack.
pub(crate) trait EventSource<M: Model> {
    /// The LP must be [idle](Lp::is_idle), and the event no stale one of a timer.
    ///
    /// Its payload goes straight to `place`, since each move on the way may stall.
    fn next(&mut self, place: &mut MaybeUninit<Option<M::Event>>) -> Option<ChainedEvent<'_, M>>;

    /// Takes back the event that `next` gave, and its effects.
    fn finish(&mut self, payload: Option<M::Event>, cx: &mut Context<M>);
}

struct Chain<M: Model, S> {
    source: *mut S,
    frame: *mut Frame<M>,
    /// Null between handlers.
    lp: *const Lp<M>,
    /// A panic of the source, which is no handler's fault.
    panic: Option<Box<dyn Any + Send>>,
}

impl<M: Model> RunningEvent<M> {
    /// Runs the events of `source`, and returns `None` once it has no more. If a handler pauses or fails, the chain
    /// ends, and `self` has that event as `run` would have left it, but for the public fields.
    #[inline(always)]
    pub fn chain<S: EventSource<M>>(
        &mut self,
        source: &mut S,
        fibers: &mut Fibers,
        watch: Watch,
    ) -> Option<Ran> {
        let frame = self.unloaded_frame(fibers);
        let mut chain = Chain { source, frame, lp: ptr::null(), panic: None };
        // SAFETY: no handler has the frame before, and none borrows `is_chaining`. The entry catches every unwind.
        // `chain` and `source` are gone after a pause, but it uses them only while `is_chaining`.
        let exit = unsafe {
            (*frame).is_chaining = true;
            let exit = fibers.ready().start(entry::<M, S>, (&raw mut chain).cast(), watch, ptr::null_mut());
            (*frame).is_chaining = false;
            exit
        };
        if let Some(panic) = chain.panic {
            resume_unwind(panic);
        }
        // SAFETY: nothing has used the source since it gave this LP. From here on the loan keeps the LP in place.
        let lp_state = unsafe { chain.lp.as_ref() }?.lend_alone();
        // SAFETY: the handler has that state and the frame's payload, and no allocation log.
        Some(unsafe { self.adopt(lp_state, exit, fibers) })
    }
}

/// The bottom of the stack of [`RunningEvent::chain`].
unsafe extern "C" fn entry<M: Model, S: EventSource<M>>(chain: *mut u8) {
    let chain = chain.cast::<Chain<M, S>>();
    // SAFETY: `RunningEvent::chain` waits for as long as `is_chaining` holds, and the frame outlives the handler.
    unsafe {
        let frame = (*chain).frame;
        let Err(panic) = catch_unwind(AssertUnwindSafe(|| run_events(chain))) else { return };
        if (*frame).is_chaining && (*chain).lp.is_null() {
            (*chain).panic = Some(panic);
        } else {
            (*frame).cx.cpu.close_gate(M::PREEMPTIBLE.anywhere);
            (*frame).unwound = Some(handler_fault(panic));
        }
    }
}

/// # Safety
/// As for `entry`.
#[inline(never)]
unsafe fn run_events<M: Model, S: EventSource<M>>(chain: *mut Chain<M, S>) {
    // SAFETY: no reference to the chain or its source is live across a handler, during which they may go. The LP is
    // idle, so nothing else has its state, and the loan is counted before any other code can run. The frame has no
    // payload between handlers, and the source writes only a valid one.
    unsafe {
        let Chain { source, frame, .. } = *chain;
        loop {
            let place = &mut *(&raw mut (*frame).payload).cast();
            let Some(ChainedEvent { header, lp, number }) = (*source).next(place) else {
                return;
            };
            let lp_state = &mut *lp.idle_state();
            (*chain).lp = lp;
            lp_state.admit(&header);
            (*frame).cx.set_event(&Header { to: number, ..header });
            handle(frame, lp_state);
            if !(*frame).is_chaining {
                return;
            }
            (*chain).lp = ptr::null();
            (*source).finish((*frame).payload.take(), &mut (*frame).cx);
        }
    }
}
