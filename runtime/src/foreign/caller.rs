//! Calls of a handler outside a run.

use crate::basics::error::Error;
use crate::basics::event::Header;
use crate::basics::random::Random;
use crate::basics::settings::{Executor, Settings};
use crate::engine::memory::Memory;
use crate::engine::plan::memory_limit;
use crate::model::{Context, Cursor, Model, Rules};
use crate::preempt::{Fiber, ThreadSetup};

/// The settings that a model needs to know before its run.
#[derive(Clone, Copy)]
pub struct RunTerms {
    pub seed: u64,
    pub is_sequential: bool,
    pub has_ranks: bool,
    pub memory_limit: u64,
    pub stack_size: usize,
}

impl RunTerms {
    pub(super) fn of(settings: &Settings) -> Self {
        Self {
            seed: settings.seed,
            is_sequential: settings.executor == Executor::Sequential,
            has_ranks: settings.membership.is_some(),
            memory_limit: memory_limit(settings),
            stack_size: settings.stack_size,
        }
    }
}

/// What a call has left in its context.
pub struct HandlerEffects<E> {
    pub random: Random,
    /// Each with its receiver and its time.
    pub sends: Box<[(u32, f64, E)]>,
    pub lines: Box<[String]>,
    pub stops: bool,
}

/// Calls handlers on a fiber at time 0, as `init` is called.
pub struct Caller<M: Model> {
    fiber: Fiber,
    cx: Context<M>,
    seed: u64,
    _thread_setup: ThreadSetup,
}

impl<M: Model> Caller<M> {
    pub fn new(lps: usize, terms: RunTerms) -> Result<Self, Error> {
        let (_thread_setup, fiber) = (ThreadSetup::new()?, Fiber::new(terms.stack_size)?);
        let cx = Context::new(Rules::open(lps, terms.memory_limit));
        Ok(Self { fiber, cx, seed: terms.seed, _thread_setup })
    }

    pub fn call(
        &mut self,
        lp: u32,
        mut handler: impl FnMut(&mut Context<M>),
    ) -> Result<HandlerEffects<M::Event>, Error> {
        let cx = &mut self.cx;
        cx.forget_effects();
        cx.begin(&Header::of_init(lp));
        cx.cursor = Cursor::new(self.seed, lp);
        self.fiber.run_guarded(|| handler(cx)).map_err(|fault| cx.error(fault, None))?;
        let extras = cx.take_extras()?;
        let sends = cx.sends.drain(..).map(|sent| (sent.header.to, sent.header.key().time(), sent.payload));
        Ok(HandlerEffects {
            sends: sends.collect(),
            random: cx.cursor.random.clone(),
            lines: extras.output.into(),
            stops: extras.stop,
        })
    }
}

/// Holds what this thread allocates from now on to a limit.
pub struct HeapLimit(Memory);

impl HeapLimit {
    pub fn new(bytes: u64) -> Self {
        Self(Memory::new(bytes, 0, 1))
    }

    pub fn check(&self) -> Result<(), Error> {
        self.0.check()
    }
}
