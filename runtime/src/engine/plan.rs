//! A model and its settings, checked and ready to run.

use std::sync::Arc;

use crate::basics::error::Error;
use crate::basics::event::Header;
use crate::basics::settings::{Executor, Settings, require};
use crate::engine::flight::Core;
use crate::engine::memory::Memory;
use crate::machine::quota;
use crate::machine::task::{Cpu, allocator_is_installed};
use crate::model::Model;
use crate::model::{Context, Cursor, Rules};
use crate::policy::preempt::Patience;

pub(crate) struct Plan<M> {
    pub model: Arc<M>,
    pub settings: Settings,
    pub rules: Rules,
    pub patience: Arc<Patience>,
}

impl<M> Clone for Plan<M> {
    fn clone(&self) -> Self {
        let (model, patience) = (self.model.clone(), self.patience.clone());
        Self { model, settings: self.settings.clone(), rules: self.rules, patience }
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
        let memory_limit =
            settings.max_memory.unwrap_or(quota::usable_memory(Self::stack_bytes(&settings)) / 10 * 8);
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
        let rules = Rules { lps, until: settings.until + 0.0, lookahead, memory_limit, show_event: None };
        Ok(Self { model, rules, settings, patience: Arc::default() })
    }

    /// About the address space that the run's stacks take.
    fn stack_bytes(settings: &Settings) -> u64 {
        (settings.cores() as u64 + 1).saturating_mul(2 * settings.stack_size as u64 + (2 << 20))
    }

    /// The memory of this process, in which `ranks` ranks have `cores` cores and `lps` LPs in all.
    pub fn parallel_memory(&self, ranks: usize, cores: usize, lps: usize) -> Arc<Memory> {
        let limit = self
            .settings
            .max_memory
            .map_or(self.rules.memory_limit, |each| each.saturating_mul(ranks as u64));
        Arc::new(Memory::new(limit, limit / 16 + (256 << 10) * cores as u64 + 32 * lps as u64))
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
        cx.begin(&Header::of_init(lp));
        cx.cursor = Cursor::new(self.settings.seed, lp);
        Core { state: self.model.init(cx), cursor: cx.cursor.clone() }
    }
}
