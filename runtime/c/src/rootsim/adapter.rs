//! A C model as a [`Model`].
//!
//! Models set globals in their first call, and count on those calls being made once each and in
//! order. So every process makes them all before the run, and `init` only repeats their effects.

use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::foreign::{Caller, HandlerEffects, HeapLimit, NoFlags, RunTerms, lock};
use tickwarp::{Context, Error, Model, Preemptible};

use super::bridge::{Handlers, Poll};
use super::content::Content;
use super::engine_services::{CallStage, EngineServices, Interface, RunMode, ServiceRules};
use crate::c_library::inputs::rewind_inputs;
use crate::call::context::CallArguments;
use crate::call::lp_memory::LpMemory;

const LP_INIT: u32 = 65534;
const LP_FINI: u32 = 65535;
const INIT: u32 = 0;

const LEAST_LP_BYTES: u64 = 256;

/// The engine's part of an LP's state, besides the C heap.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct LpMetadata {
    /// Whether the LP has voted to end the run. It is not asked again.
    is_ready: bool,
    /// For LP 0: how many LPs have yet to vote.
    awaited: u32,
    streams: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct CState {
    heap: LpMemory,
    #[serde(rename = "marks")]
    metadata: LpMetadata,
}

// A derived `clone_from` would allocate each checkpoint anew.
impl Clone for CState {
    fn clone(&self) -> Self {
        Self { heap: self.heap.clone(), metadata: self.metadata }
    }

    #[inline(always)]
    fn clone_from(&mut self, source: &Self) {
        self.heap.clone_from(&source.heap);
        self.metadata = source.metadata;
    }
}

/// The recorded effects of an LP's first call, which `init` replays.
struct InitEffects {
    /// The resident version of the heap, which the first `init` takes. So a sequential run never copies a
    /// heap, and is right even for LPs that share memory.
    resident: Mutex<Option<LpMemory>>,
    /// A copy, for any later `init`.
    state: CState,
    effects: HandlerEffects<Content>,
}

impl InitEffects {
    /// With the allocator's overhead for each of its three blocks, and the part of the arena that every LP has.
    fn bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 3 * 16 + 128;
        let sends = self.effects.sends.iter().map(|send| size_of_val(send) + send.2.bytes().len());
        let records = self.effects.lines.iter().map(|record| size_of_val(record) + record.len());
        size_of::<Self>() + OVERHEAD_BYTES + self.state.heap.bytes() + sends.chain(records).sum::<usize>()
    }
}

pub(super) struct CModel {
    handlers: Handlers,
    rules: ServiceRules,
    lps: usize,
    terms: RunTerms,
    init_effects: Vec<InitEffects>,
    is_stopped_at_once: bool,
    /// The memory that the first calls' effects keep for the whole run.
    pub kept_bytes: u64,
}

impl CModel {
    /// Makes the first call of each of `lps` LPs, with `content`.
    pub fn begin(
        (handlers, interface): (Handlers, Interface),
        (lps, content): (u32, &[u8]),
        terms: RunTerms,
        mode: RunMode,
    ) -> Result<Self, Error> {
        let (needed, limit) = ((u64::from(lps) * LEAST_LP_BYTES) >> 20, terms.memory_limit >> 20);
        if needed > limit {
            let rule = format!("{lps} LPs need at least {needed} MiB, and max-memory is {limit} MiB");
            return Err(Error::setting("lps", rule));
        }
        let init_effects = Vec::with_capacity(lps as usize);
        let mut model = Self {
            handlers,
            rules: ServiceRules {
                interface,
                mode,
                stage: CallStage::FirstCalls,
                file_uses: Mutex::default(),
            },
            lps: lps as usize,
            terms,
            init_effects,
            is_stopped_at_once: false,
            kept_bytes: 0,
        };
        let kind = if interface == Interface::Core3 { LP_INIT } else { INIT };
        let memory = HeapLimit::new(terms.memory_limit);
        let (mut caller, mut awaited) = (Caller::new(model.lps, terms)?, 0);
        for lp in 0..lps {
            let mut state = CState { heap: LpMemory::empty(lp), metadata: LpMetadata::default() };
            let effects = caller.call(lp, |cx| _ = model.call(&mut state, (kind, content), false, cx))?;
            awaited += u32::from(!state.metadata.is_ready);
            model.is_stopped_at_once |= effects.stops;
            model.init_effects.push(InitEffects {
                resident: Some(std::mem::replace(&mut state.heap, LpMemory::empty(lp))).into(),
                state,
                effects,
            });
            memory.check()?;
        }
        // A later LP's first call may have filled in its part of an earlier LP's table.
        for InitEffects { resident, state, .. } in &mut model.init_effects {
            lock(resident).iter().for_each(|heap| state.heap.clone_from(heap));
            memory.check()?;
        }
        model.init_effects[0].state.metadata.awaited = awaited;
        model.is_stopped_at_once |= awaited == 0;
        model.rules.stage = CallStage::Events;
        model.kept_bytes = model.init_effects.iter().map(InitEffects::bytes).sum::<usize>() as u64;
        Ok(model)
    }

    /// How many of a run's events were termination notices, and so not the model's.
    pub fn notices(&self, states: &[CState]) -> u64 {
        (self.init_effects[0].state.metadata.awaited - states[0].metadata.awaited).into()
    }

    /// Makes each final state resident, since globals may point into it.
    pub fn make_resident(&self, states: &mut [CState]) {
        self.init_effects.iter().for_each(|effects| *lock(&effects.resident) = None);
        rewind_inputs();
        states.iter_mut().for_each(|state| state.heap.make_resident());
    }

    fn for_stage(&self, stage: CallStage, handlers: Handlers) -> Self {
        let rules = ServiceRules { stage, file_uses: Mutex::default(), ..self.rules };
        Self { handlers, rules, init_effects: Vec::new(), ..*self }
    }

    /// How many LPs would now withdraw their votes, if votes have ended a run of the interface of 2016.
    pub fn withdrawn_votes(&self, states: &mut [CState]) -> Result<usize, Error> {
        if self.rules.interface != Interface::Of2016 || !states.iter().all(|state| state.metadata.is_ready) {
            return Ok(0);
        }
        let polling = self.for_stage(CallStage::Events, self.handlers.only_polling());
        let (mut caller, mut count) = (Caller::new(self.lps, self.terms)?, 0);
        for (lp, state) in states.iter_mut().enumerate() {
            state.metadata.is_ready = false;
            let has_answered =
                caller.call(lp as u32, |cx| _ = polling.call(state, (INIT, &[]), false, cx)).is_ok();
            count += usize::from(has_answered && !state.metadata.is_ready);
        }
        Ok(count)
    }

    /// Makes each LP's last call, if the interface has one.
    pub fn conclude(
        &self,
        states: &mut [CState],
        mut emit: impl FnMut(usize, &str) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut caller = Caller::new(self.lps, RunTerms { seed: !self.terms.seed, ..self.terms })?;
        let last = self.for_stage(CallStage::LastCalls, self.handlers);
        for (lp, state) in states.iter_mut().enumerate().filter(|_| self.rules.interface == Interface::Core3)
        {
            state.metadata.is_ready = true;
            let called = caller.call(lp as u32, |cx| _ = last.call(state, (LP_FINI, &[]), false, cx));
            let effects = called.map_err(|error| match error {
                Error::Model { fault, .. } => Error::System(format!("LP {lp} in LP_FINI: {fault}")),
                other => other,
            })?;
            effects.lines.iter().try_for_each(|record| emit(lp, record))?;
        }
        Ok(())
    }

    /// Returns true if the LP has just become ready for the run to end.
    #[inline(always)]
    fn call(
        &self,
        state: &mut CState,
        (kind, content): (u32, &[u8]),
        is_event: bool,
        cx: &mut Context<Self>,
    ) -> bool {
        let CState { heap, metadata } = state;
        let most_bytes = self.terms.memory_limit as usize;
        let event = (CallArguments { lp: cx.lp() as u32, content, is_event, most_bytes }, cx.now(), kind);
        let poll = match self.rules.interface {
            _ if metadata.is_ready => Poll::Never,
            Interface::Core3 => Poll::Always,
            Interface::Of2016 => Poll::IfItHasAState,
        };
        let is_ready = self.handlers.call(
            heap,
            event,
            poll,
            &mut EngineServices { rules: &self.rules, streams: &mut metadata.streams, cx },
        );
        metadata.is_ready |= is_ready;
        is_ready
    }
}

impl Model for CModel {
    type State = CState;
    type Event = Content;
    const PREEMPTIBLE: Preemptible<Self> = Handlers::preemptible();

    fn lps(&self) -> usize {
        self.lps
    }

    fn init(&self, cx: &mut Context<Self>) -> CState {
        let InitEffects { resident, state, effects: HandlerEffects { random, sends, lines, .. } } =
            &self.init_effects[cx.lp()];
        *cx.rng() = random.clone();
        sends.iter().for_each(|(to, time, content)| cx.send_at(*to as usize, *time, content.clone()));
        lines.iter().for_each(|record| cx.emit(record));
        if self.is_stopped_at_once {
            cx.stop();
        }
        let heap = lock(resident).take().inspect(LpMemory::recount);
        CState { heap: heap.unwrap_or_else(|| state.heap.clone()), metadata: state.metadata }
    }

    #[inline(always)]
    fn handle(&self, state: &mut CState, event: &Content, cx: &mut Context<Self>) {
        if event.is_notice() {
            state.metadata.awaited = state.metadata.awaited.wrapping_sub(1);
            if state.metadata.awaited == 0 {
                cx.stop();
            }
        } else if self.call(state, (event.kind(), event.bytes()), true, cx) {
            cx.send(0, 0.0, Content::NOTICE);
        }
    }

    #[inline]
    fn priority(event: &Content) -> i8 {
        event.priority()
    }

    #[inline(always)]
    fn prefetch_beyond_state(lp: u32) {
        LpMemory::prefetch(lp);
    }

    #[inline(always)]
    fn is_quick_to_save(state: &CState) -> bool {
        state.heap.is_small()
    }
}

/// A C model's flags are defined in `command_line`.
impl Program for CModel {
    const NAME: &'static str = "C";
    type Params = NoFlags;

    fn from_params(_: &NoFlags) -> Result<Self, Error> {
        Err(Error::Unavailable("a C model is built from its library".into()))
    }

    fn default_end(&self) -> f64 {
        f64::INFINITY
    }
}
