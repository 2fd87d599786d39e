//! Running events in order, straight on their states.

use super::core::Core;
use crate::basics::error::Error;
use crate::basics::event::{Header, Key};
use crate::engine::queue::Queue;
use crate::machine::hints::prefetch;
use crate::machine::task::{Fibers, Frames, Watch};
use crate::model::{Context, Model};

pub(crate) struct InOrder<'a, M: Model> {
    pub model: &'a M,
    pub cores: &'a mut Vec<Core<M::State>>,
    pub queue: &'a mut Queue<M::Event>,
    pub cx: &'a mut Context<M>,
}

/// Why it takes no further event.
pub(crate) enum Stop {
    /// There is none before the limit.
    Dry,
    /// The caller has said so, or the thread's heap has grown.
    Paused,
    /// A handler failed, or was given up if there is no error. The cores are only fit to be dropped, and
    /// one `has_leaked` if its handler could not unwind.
    Broken { error: Option<Error>, has_leaked: bool },
}

impl<M: Model> InOrder<'_, M> {
    /// Runs the events before `limit`, or until `watch` falls due. `index` gives the place of an event's
    /// core. `after` takes each event's effects, and returns whether to go on.
    #[inline(always)]
    pub fn run(
        mut self,
        limit: &Key,
        (fibers, watch): (&mut Fibers, Watch),
        index: impl Fn(&Header) -> usize,
        mut after: impl FnMut(&mut Queue<M::Event>, &mut Context<M>) -> bool,
    ) -> Stop {
        let (mut is_dry, mut running) = (false, 0);
        // SAFETY: the gate is open only around a handler, when the other frames own nothing, and a core
        // that was cut off is leaked below.
        let ran = unsafe {
            fibers.run_until_due(watch, || is_dry = self.run_events(*limit, &index, &mut running, &mut after))
        };
        let Err(mishap) = ran else { return if is_dry { Stop::Dry } else { Stop::Paused } };
        let has_leaked = mishap.frames == Frames::Discarded;
        if has_leaked {
            std::mem::forget(self.cores.swap_remove(running));
        }
        let error = mishap.fault.map(|fault| self.cx.error(fault, self.queue.at_hand()));
        self.cx.clear_sends();
        Stop::Broken { error, has_leaked }
    }

    /// Returns true if it ran dry.
    #[inline(never)]
    fn run_events(
        &mut self,
        limit: Key,
        index: impl Fn(&Header) -> usize,
        running: &mut usize,
        after: &mut impl FnMut(&mut Queue<M::Event>, &mut Context<M>) -> bool,
    ) -> bool {
        let (model, cores, queue, cx) = (self.model, &mut self.cores[..], &mut *self.queue, &mut *self.cx);
        let cpu = cx.cpu;
        while queue.has_before(&limit) {
            let event = queue.next();
            if let Some(upcoming) = queue.upcoming(8) {
                prefetch(cores.as_ptr().wrapping_add(index(upcoming)));
            }
            let place = index(&event.header);
            let core = &mut cores[place];
            cx.begin(&event.header);
            cx.cursor = core.cursor.word_by_word();
            if M::PREEMPTIBLE.anywhere {
                // SAFETY: this is a plain reference. The write must not be put off past a handler that never returns.
                unsafe { std::ptr::write_volatile(running, place) };
                // SAFETY: the model has declared this.
                unsafe { cpu.enter_application(true) };
            }
            model.handle(&mut core.state, &event.payload, cx);
            cpu.enter_platform(M::PREEMPTIBLE.anywhere);
            if cpu.is_doomed() {
                // The handler caught the unwind that was to end it.
                return false;
            }
            core.cursor = cx.cursor.word_by_word();
            queue.drop_next();
            if !after(queue, cx) || cpu.has_grown() {
                return false;
            }
        }
        true
    }
}
