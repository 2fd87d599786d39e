//! A model and its settings, checked and ready to run.

use std::sync::Arc;

use crate::error::{Error, Fault};
use crate::hardware::usable_memory;
use crate::job::Core;
use crate::model::Model;
use crate::model::{Context, Cursor, Rules};
use crate::settings::{Executor, Settings, require};
use crate::task::{Cpu, allocator_is_installed};

pub(crate) struct Plan<M> {
    pub model: Arc<M>,
    pub settings: Settings,
    pub rules: Rules,
}

impl<M> Clone for Plan<M> {
    fn clone(&self) -> Self {
        Self { model: self.model.clone(), settings: self.settings.clone(), rules: self.rules }
    }
}

impl<M: Model> Plan<M> {
    pub fn new(model: Arc<M>, settings: Settings) -> Result<Self, Error> {
        if Cpu::current().is_in_handler() {
            return Err(Error::Unavailable("a simulation cannot start inside a handler".into()));
        }
        settings.validate()?;
        if settings.max_memory.is_some() && !allocator_is_installed() {
            return Err(Error::Unavailable(
                "a memory limit needs tickwarp::Allocator as the global allocator".into(),
            ));
        }
        let memory_limit = settings.max_memory.unwrap_or_else(|| usable_memory() / 10 * 8);
        let lps = model.lps();
        require((1..u32::MAX as usize).contains(&lps), "lps", "a model must have from 1 to 4294967294 LPs")?;
        let needed = lps as u128 * (size_of::<Core<M::State>>() as u128 + 32);
        require(
            needed <= memory_limit.into(),
            "lps",
            &format!(
                "{lps} LPs need at least {} MiB, and max-memory is {} MiB",
                needed >> 20,
                memory_limit >> 20
            ),
        )?;
        let lookahead = M::lookahead(&model);
        require(
            lookahead >= 0.0,
            "lookahead",
            &format!("the model declares {lookahead}; it must be 0 or more"),
        )?;
        // Adding zero turns -0.0, whose bits would sort last, into 0.0.
        let rules = Rules { lps, until: settings.until + 0.0, lookahead, memory_limit };
        Ok(Self { model, rules, settings })
    }

    /// The stack for engine code, which clones and drops states just as a handler may.
    pub fn engine_stack(&self) -> usize {
        self.settings.stack_size + (1 << 20) + 8 * (size_of::<M::State>() + size_of::<M::Event>())
    }

    pub fn is_modelled(&self) -> bool {
        matches!(self.settings.executor, Executor::Testbed(_))
    }

    /// Runs `Model::init` for one LP. Its effects are left in `cx`.
    pub fn init_lp(&self, lp: u32, cx: &mut Context<M>) -> Core<M::State> {
        (cx.now, cx.order, cx.lp, cx.cursor) = (0.0, 0, lp, Cursor::new(self.settings.seed, lp));
        Core { state: self.model.init(cx), cursor: cx.cursor.clone() }
    }
}

/// The error for a handler that ended with `fault`. One that it noted in its context came first.
pub(crate) fn handler_error<M: Model>(cx: &mut Context<M>, fault: Fault) -> Error {
    let noted = cx.extras.as_mut().and_then(|extras| extras.fault.take());
    Error::model(cx.lp, cx.now, noted.unwrap_or(fault))
}
