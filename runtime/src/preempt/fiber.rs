//! The stack that a handler runs on.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::allocation_log::AllocationLog;
use super::cpu::{Cpu, Exit, INTERRUPT_ROOM, Watch};
use super::fatal::end_for_handler;
use super::stack::Stack;
use super::{overflow, panics};
use crate::basics::error::{Error, Fault};

/// A user-level thread. It is neither `Send` nor `Sync`: a suspended handler never changes threads.
pub(crate) struct Fiber {
    stack: Stack,
    /// Non-null while the stack holds frames that may still be live.
    paused: *mut u8,
    pub cpu: &'static Cpu,
}

impl Fiber {
    pub fn new(stack_size: usize) -> Result<Self, Error> {
        overflow::install_handler();
        let stack =
            Stack::new(stack_size).map_err(|cause| Error::System(format!("cannot map a stack: {cause}")))?;
        Ok(Self { stack, paused: ptr::null_mut(), cpu: Cpu::current() })
    }

    /// Runs `body`, which calls handlers, with no preemption.
    ///
    /// A stack overflow ends the process.
    pub fn run_guarded(&mut self, mut body: impl FnMut()) -> Result<(), Fault> {
        self.run_logged(None, &mut body)
    }

    /// Runs `body` where interrupts reach it, though none switches.
    #[cfg(feature = "cli")]
    pub fn run_interruptibly(&mut self, mut body: impl FnMut()) -> Result<(), Fault> {
        self.run_guarded(|| {
            Cpu::current().reopen(true);
            body();
        })
        .inspect_err(|fault| {
            // The body's frames were discarded, which no contract allowed.
            if !matches!(fault, Fault::Panic(_)) {
                end_for_handler(self.cpu.event(), fault);
            }
        })
    }

    /// Replaces `state` by a clone, and returns an allocation log of that clone's blocks.
    ///
    /// # Safety
    /// The state is that of a model which is preemptible anywhere.
    pub unsafe fn adopt<S: Clone>(&mut self, state: &mut S) -> Result<AllocationLog, Fault> {
        let (mut log, cpu) = (AllocationLog::default(), self.cpu);
        if std::mem::needs_drop::<S>() {
            self.run_logged(Some(&mut log), &mut || {
                cpu.reopen(true);
                let clone = state.clone();
                cpu.enter_platform(true);
                panics::discard(std::mem::replace(state, clone));
            })?;
        }
        Ok(log)
    }

    fn run_logged(
        &mut self,
        log: Option<&mut AllocationLog>,
        mut body: &mut dyn FnMut(),
    ) -> Result<(), Fault> {
        let log = log.map_or(ptr::null_mut(), ptr::from_mut);
        let mut frame: (&mut &mut dyn FnMut(), Option<Fault>) = (&mut body, None);
        let entry = guarded::<&mut dyn FnMut()>;
        // SAFETY: the frame outlives the call, which cannot pause under `Watch::NEVER`.
        match unsafe { self.start(entry, (&raw mut frame).cast(), Watch::NEVER, log) } {
            Exit::Returned => frame.1.map_or(Ok(()), Err),
            exit => {
                // SAFETY: the other exits need an open gate, and so the model's contract.
                unsafe { self.discard_frames() };
                Err(exit.fault().unwrap_or(Fault::StackOverflow))
            }
        }
    }

    /// # Safety
    /// `entry` must not unwind. What `argument` and `log` point to must stay valid until it has
    /// returned or its frames are discarded.
    #[inline]
    pub unsafe fn start(
        &mut self,
        entry: unsafe extern "C" fn(*mut u8),
        argument: *mut u8,
        watch: Watch,
        log: *mut AllocationLog,
    ) -> Exit {
        assert!(self.paused.is_null() && !self.cpu.is_in_handler(), "the stack or the thread is in use");
        let (top, scheduler) = (self.stack.top(), self.cpu.scheduler.as_ptr());
        // SAFETY: the stack is mapped, aligned and free; the caller vouches for the rest.
        self.enter(watch, log, || unsafe { tickwarp_asm::call(argument, entry, top, scheduler) })
    }

    /// # Safety
    /// The last exit was a pause, and what `start` required still holds.
    pub unsafe fn resume(&mut self, watch: Watch, log: *mut AllocationLog) -> Exit {
        assert!(!self.cpu.is_in_handler(), "the thread is in use");
        let paused = std::mem::replace(&mut self.paused, ptr::null_mut());
        let scheduler = self.cpu.scheduler.as_ptr();
        // SAFETY: `Cpu::pause` stored this stack, on this thread, and nothing has run on it since.
        self.enter(watch, log, || unsafe { tickwarp_asm::switch(scheduler, paused) })
    }

    /// Frees the stack for another handler, without running the destructors of its frames.
    ///
    /// # Safety
    /// The model's contract must allow that.
    pub unsafe fn discard_frames(&mut self) {
        self.paused = ptr::null_mut();
    }

    #[inline]
    fn enter(&mut self, watch: Watch, log: *mut AllocationLog, switch: impl FnOnce()) -> Exit {
        let cpu = self.cpu;
        // SAFETY: the watch is withdrawn below, before its borrow ends.
        unsafe { cpu.set_watch(watch) };
        cpu.allocation_log.set(log);
        cpu.gate.stack_low.store(self.stack.bottom() as usize + INTERRUPT_ROOM, Relaxed);
        cpu.gate.stack_high.store(self.stack.top() as usize, Relaxed);
        switch();
        cpu.gate.stack_high.store(0, Relaxed);
        cpu.allocation_log.set(ptr::null_mut());
        cpu.foreign_call.store(ptr::null_mut(), Relaxed);
        // SAFETY: this alarm is a static.
        unsafe { cpu.set_watch(Watch::NEVER) };
        let exit = cpu.exit.get();
        if exit != Exit::Returned {
            cpu.exit.set(Exit::Returned);
            #[cfg(feature = "rootsim")]
            super::exclusive::forget();
            self.paused = match exit {
                Exit::FatalOverflow => end_for_handler(cpu.event(), &Fault::StackOverflow),
                Exit::Overflowed | Exit::Trapped => self.stack.top(),
                _ => cpu.paused.get(),
            };
        }
        exit
    }
}

/// The entry point of a fiber that runs a closure. Takes the closure, and a slot for its panic.
unsafe extern "C" fn guarded<F: FnMut()>(argument: *mut u8) {
    // SAFETY: whoever starts this passes such a pair, and keeps it until this ends or is left for good.
    let (body, fault) = unsafe { &mut *argument.cast::<(&mut F, Option<Fault>)>() };
    let result = catch_unwind(AssertUnwindSafe(body));
    Cpu::current().enter_platform(true);
    *fault = result.err().map(panics::handler_fault);
}

/// What became of the frames of a handler that did not return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Frames {
    Unwound,
    /// The handler's state may be halfway through an update.
    Discarded,
}

/// How [`Fibers::run_until_due`] was cut short.
pub(crate) struct EarlyExit {
    /// `None` if the watch fell due.
    pub fault: Option<Fault>,
    pub frames: Frames,
}

impl Drop for Fiber {
    fn drop(&mut self) {
        // The frames may have lent to other threads what this thread or its run is about to drop.
        if !self.paused.is_null() {
            end_for_handler(self.cpu.event(), &"the run failed while this handler was suspended");
        }
    }
}

/// A thread's pool of fibers. One is always ready; a paused handler takes that one with it.
pub(crate) struct Fibers {
    ready: Fiber,
    spare: Vec<Fiber>,
}

impl Fibers {
    pub fn new(stack_size: usize) -> Result<Self, Error> {
        Ok(Self { ready: Fiber::new(stack_size)?, spare: Vec::new() })
    }

    #[inline]
    pub fn ready(&mut self) -> &mut Fiber {
        &mut self.ready
    }

    /// Runs `body`, which calls handlers, and aborts it if `watch` falls due.
    ///
    /// # Safety
    /// `body` opens the gate only around a handler that is preemptible anywhere. After
    /// [`Frames::Discarded`] the caller never uses or drops that handler's state.
    #[inline]
    pub unsafe fn run_until_due<F: FnMut()>(&mut self, watch: Watch, mut body: F) -> Result<(), EarlyExit> {
        let mut frame: (&mut F, Option<Fault>) = (&mut body, None);
        // SAFETY: the frame outlives this call, by the end of which the handler is over for good.
        let exit = unsafe { self.ready.start(guarded::<F>, (&raw mut frame).cast(), watch, ptr::null_mut()) };
        if exit == Exit::Returned {
            return frame
                .1
                .map_or(Ok(()), |fault| Err(EarlyExit { fault: Some(fault), frames: Frames::Unwound }));
        }
        // SAFETY: the caller's contract.
        Err(unsafe { self.abort(exit) })
    }

    /// # Safety
    /// As for `run_until_due`, whose fiber has just made this exit.
    #[cold]
    unsafe fn abort(&mut self, mut exit: Exit) -> EarlyExit {
        let fault = exit.fault();
        if exit == Exit::PausedAtCall {
            // SAFETY: the handler paused on this thread, and all that it borrows is still there.
            exit = Cpu::current().with_abort(|always| unsafe { self.ready.resume(always, ptr::null_mut()) });
        }
        // SAFETY: an aborted handler pauses at no call, and the other exits are made with the gate open.
        unsafe { self.ready.discard_frames() };
        EarlyExit { fault, frames: if exit == Exit::Returned { Frames::Unwound } else { Frames::Discarded } }
    }

    pub fn take_ready(&mut self) -> Fiber {
        let next = self.spare.pop().map_or_else(|| Fiber::new(self.ready.stack.usable()), Ok);
        // No `RunningEvent` owns a handler that has just paused, so unwinding could not end it.
        let fail = |error: Error| {
            if self.ready.paused.is_null() {
                panics::fail_run(error)
            } else {
                end_for_handler(self.ready.cpu.event(), &error)
            }
        };
        let next = next.unwrap_or_else(fail);
        std::mem::replace(&mut self.ready, next)
    }

    pub fn give_back(&mut self, fiber: Fiber) {
        self.spare.push(fiber);
    }
}
