//! A run's settings, checked against its model.

use std::sync::Arc;

use crate::basics::error::Error;
use crate::basics::event::Header;
use crate::basics::settings::{Executor, Settings, require};
use crate::engine::memory::Memory;
use crate::engine::running::LpState;
use crate::machine::quota;
use crate::model::insight::Span;
use crate::model::statistics::{MOST_INTERVALS, Scope};
use crate::model::{Context, Cursor, Model, Rules};
use crate::preempt::policy::GracePeriod;
use crate::preempt::{Cpu, allocator_is_installed};

pub(crate) fn memory_limit(settings: &Settings) -> u64 {
    let stack_bytes =
        (settings.cores() as u64 + 1).saturating_mul(2 * settings.stack_size as u64 + (2 << 20));
    let share = settings.membership.and_then(|membership| membership.memory_bytes);
    settings.max_memory.unwrap_or(quota::usable_memory(share, stack_bytes) / 10 * 8)
}

/// Whether saving a state of this model is too cheap to be worth measuring.
#[inline(always)]
pub(crate) const fn is_state_plain<M: Model>() -> bool {
    size_of::<M::State>() <= 256 && !std::mem::needs_drop::<M::State>()
}

#[derive(Clone)]
pub(crate) struct Plan {
    pub settings: Settings,
    pub rules: Rules,
    pub scope: Scope,
    pub grace_period: Arc<GracePeriod>,
    pub is_preemptible_anywhere: bool,
    pub may_unwind: bool,
    pub is_state_plain: bool,
    /// Whether a clone of a state has other memory to run in. A C model's goes back to the same addresses.
    pub can_relocate: bool,
    /// The stack for engine code, which clones and drops states just as a handler may.
    pub engine_stack: usize,
    pub coordinator_stack: usize,
}

impl Plan {
    pub fn new<M: Model>(model: &M, settings: Settings) -> Result<Self, Error> {
        let (lp_bytes, event_bytes) = (size_of::<LpState<M>>(), size_of::<M::Event>());
        let mut plan = Self::checked(settings, model.lps(), M::lookahead(model), lp_bytes)?;
        plan.is_preemptible_anywhere = M::PREEMPTIBLE.anywhere;
        plan.may_unwind = M::PREEMPTIBLE.unwinds;
        plan.is_state_plain = is_state_plain::<M>();
        plan.can_relocate = !plan.is_state_plain && !M::PREEMPTIBLE.is_foreign();
        plan.engine_stack += 8 * (lp_bytes + event_bytes);
        plan.coordinator_stack = plan.engine_stack;
        Ok(plan)
    }

    fn checked(mut settings: Settings, lps: usize, lookahead: f64, lp_bytes: usize) -> Result<Self, Error> {
        if Cpu::current().is_in_handler() {
            return Err(Error::Unavailable("a simulation cannot start inside a handler".into()));
        }
        settings.validate()?;
        if settings.max_memory.is_some() && !allocator_is_installed() {
            return Err(Error::Unavailable(
                "a memory limit needs tickwarp::Allocator as the global allocator".into(),
            ));
        }
        let memory_limit = memory_limit(&settings);
        require((1..u32::MAX as usize).contains(&lps), "lps", "a model must have from 1 to 4294967294 LPs")?;
        // The testbed's ranks share this machine, unless each is given a limit.
        let ranks =
            if settings.membership.is_some() || settings.max_memory.is_some() { settings.ranks() } else { 1 };
        let needed = lps.div_ceil(ranks) as u128 * (lp_bytes as u128 + 32);
        let each = if ranks > 1 { format!(" in each of {ranks} ranks") } else { String::new() };
        let (needed_mib, limit_mib) = (needed >> 20, memory_limit >> 20);
        let shortage =
            format!("{lps} LPs need at least {needed_mib} MiB{each}, and max-memory is {limit_mib} MiB");
        require(needed <= memory_limit.into(), "lps", &shortage)?;
        let negative = format!("the model declares {lookahead}; it must be 0 or more");
        require(lookahead >= 0.0, "lookahead", &negative)?;
        let intervals = settings.sample_period.map_or(0.0, |period| settings.until / period);
        let rule = format!("it makes over {MOST_INTERVALS} intervals up to the end time");
        require(intervals <= MOST_INTERVALS.into() || settings.until.is_infinite(), "sample-every", &rule)?;
        // Adding zero turns -0.0, whose bits would sort last, into 0.0.
        settings.until += 0.0;
        let rules = Rules { until: settings.until, lookahead, ..Rules::open(lps, memory_limit) };
        Ok(Self {
            rules,
            scope: Scope::new(0.0, settings.warmup, settings.sample_period),
            grace_period: Arc::default(),
            is_preemptible_anywhere: false,
            may_unwind: false,
            is_state_plain: false,
            can_relocate: false,
            engine_stack: settings.stack_size + (1 << 20),
            coordinator_stack: 0,
            settings,
        })
    }

    /// The memory of this process, in which `ranks` ranks have `cores` cores and `lps` LPs in all.
    pub fn parallel_memory(&self, ranks: usize, cores: usize, lps: usize) -> Arc<Memory> {
        let given = self.settings.max_memory.map(|each| each.saturating_mul(ranks as u64));
        let limit = given.unwrap_or(self.rules.memory_limit);
        // A trace is no part of the model. Its spans are gathered in lists that double, and then copied.
        let limit = limit.saturating_add((4 * size_of::<Span>() * self.settings.recording.spans) as u64);
        Arc::new(Memory::new(limit, limit / 16 + (256 << 10) * cores as u64 + 32 * lps as u64, cores))
    }

    pub fn is_modelled(&self) -> bool {
        matches!(self.settings.executor, Executor::Testbed(_))
    }

    pub fn measures_events(&self) -> bool {
        matches!(&self.settings.executor, Executor::Testbed(testbed) if testbed.measures_events)
    }

    /// A context for events that are never undone one by one.
    pub fn context<M: Model>(&self) -> Context<M> {
        let mut cx = Context::accumulating(self.rules, &self.scope);
        cx.modelled_cost = self.is_modelled().then(Box::default);
        cx
    }

    /// Runs `Model::init` for one LP. Its effects, cursor and timers are left in `cx`.
    #[inline(never)]
    pub fn init_state<M: Model>(&self, model: &M, lp: u32, cx: &mut Context<M>) -> M::State {
        cx.begin(&Header::of_init(lp));
        cx.cursor = Cursor::new(self.settings.seed, lp);
        model.init(cx)
    }
}
