//! A C model as a [`Model`].
//!
//! Models set globals in their first call, and count on those calls being made once each and in
//! order. So every process makes them all before the run, and `init` only repeats their effects.

use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::foreign::{self, Caller, Effects, HeapLimit, NoFlags, RunTerms, clip, lock};
use tickwarp::random::RngCore;
use tickwarp::{Context, Error, Fault, Model, Preemptible};

use super::bridge::{Handlers, Poll};
use super::content::Content;
use crate::c_library::c_file::CFile;
use crate::c_library::file_uses::FileUses;
use crate::c_library::inputs::rewind_inputs;
use crate::c_library::spool;
use crate::c_library::stream_op::StreamOp;
use crate::call::context::{CallArguments, Services, ShortContent};
use crate::call::lp_memory::LpMemory;

const LP_INIT: u32 = 65534;
const LP_FINI: u32 = 65535;
const INIT: u32 = 0;

const LEAST_LP_BYTES: u64 = 256;

/// Up to this size, copying a heap before each event beats keeping committed events to coast through.
const SMALL_HEAP_BYTES: usize = 512;

/// So many of the lines that a failed handler printed are shown.
const LAST_LINES: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interface {
    Core3,
    Of2016,
}

/// What to do about a message that points into its sender's heap, which is harmless unless dereferenced.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnPointer {
    Allow,
    Warn,
    Fail,
}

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

    #[inline]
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
    effects: Effects<Content>,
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
    interface: Interface,
    on_pointer: OnPointer,
    lps: usize,
    terms: RunTerms,
    init_effects: Vec<InitEffects>,
    is_stopped_at_once: bool,
    /// What first calls have done to files, and under `check` events too. The spool follows a run's events.
    file_uses: Mutex<FileUses>,
    stage: CallStage,
    /// The memory that the first calls' effects keep for the whole run.
    pub kept_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CallStage {
    FirstCalls,
    Events,
    LastCalls,
}

struct EngineServices<'a> {
    model: &'a CModel,
    metadata: &'a mut LpMetadata,
    cx: &'a mut Context<CModel>,
}

impl Services for EngineServices<'_> {
    #[inline]
    fn random(&mut self) -> u64 {
        self.cx.rng().next_u64()
    }

    #[inline]
    fn send(&mut self, to: u64, time: f64, kind: u32, content: &[u8], has_pointer: bool) {
        if has_pointer && self.model.on_pointer != OnPointer::Allow {
            self.report_pointer(to, kind);
        }
        self.cx.send_at(to as usize, time, Content::new(kind, self.priority(kind), content));
    }

    fn send_short(&mut self, to: u64, time: f64, kind: u32, content: ShortContent, bytes: usize) {
        self.cx.send_at(to as usize, time, Content::short(kind, self.priority(kind), content, bytes));
    }

    fn stop(&mut self) {
        self.cx.stop();
    }

    fn new_stream(&mut self) -> u64 {
        self.metadata.streams = (self.metadata.streams + 1) % (1 << 28);
        (self.cx.lp() as u64) << 28 | u64::from(self.metadata.streams)
    }

    fn stream(&mut self, stream: u64, op: StreamOp, bytes: &[u8]) -> bool {
        let is_for_a_file = stream > spool::STANDARD_ERROR || (stream == 0 && op != StreamOp::Write);
        let done = if is_for_a_file { self.use_file(stream, op, bytes) } else { Ok(None) };
        done.map_err(|cause| self.fail(Fault::Foreign(cause))).unwrap_or(Some(true)).unwrap_or_else(|| {
            self.cx.emit(spool::pack(stream, op, bytes));
            true
        })
    }

    /// Adds the handler's last printed lines to the fault, since they usually say why it aborted.
    fn fail(&mut self, mut fault: Fault) {
        if let Fault::Foreign(cause) = &mut fault {
            let text = spool::printed(foreign::emitted(self.cx));
            let lines: Vec<&str> = text.lines().filter(|line| !line.trim().is_empty()).collect();
            for line in &lines[lines.len().saturating_sub(LAST_LINES)..] {
                *cause += &format!("\n  printed: {}", clip((*line).into(), 300));
            }
        }
        foreign::fail(self.cx, fault);
    }
}

impl EngineServices<'_> {
    /// Returns `None` if `op` has to wait for its commit, and otherwise whether it is done.
    fn use_file(&mut self, stream: u64, op: StreamOp, bytes: &[u8]) -> Result<Option<bool>, String> {
        let (stage, is_on_path) = (self.model.stage, stream == 0);
        if stage == CallStage::LastCalls {
            // The run is over, so nothing waits.
            if is_on_path {
                CFile::flush_all();
                return Ok(Some(false));
            }
            return spool::apply_to_file(stream, op, bytes)
                .map(|()| Some(true))
                .map_err(|cause| cause.to_string());
        } else if stage == CallStage::Events
            && self.model.on_pointer != OnPointer::Fail
            && op != StreamOp::Command
        {
            if self.model.on_pointer == OnPointer::Allow && op != StreamOp::Read {
                // Only an event of a sequential run may run a command, for which this is the record.
                drop(lock(&self.model.file_uses).note((stream, op, bytes), true));
            }
            return Ok(None);
        }
        let (is_event, mut uses) = (stage == CallStage::Events, lock(&self.model.file_uses));
        let is_immediate = !is_event && is_on_path && !uses.is_pending(bytes);
        if is_immediate && matches!(op, StreamOp::Remove | StreamOp::Rename) {
            return Ok(Some(false));
        }
        let warning = uses.note((stream, op, bytes), is_event)?;
        drop(uses);
        match warning {
            Some(cause) if is_event && op != StreamOp::Command => return Err(cause),
            Some(cause) => {
                _ = self.stream(spool::WARNINGS, StreamOp::Write, format!("warning: {cause}\n").as_bytes())
            }
            None => {}
        }
        Ok((is_immediate || op == StreamOp::Command).then_some(false))
    }

    /// ROOT-Sim/core runs the higher type first.
    #[inline]
    fn priority(&self, kind: u32) -> i8 {
        if self.model.interface == Interface::Core3 { kind.min(126) as i8 } else { 0 }
    }

    #[cold]
    fn report_pointer(&mut self, to: u64, kind: u32) {
        let cause = format!(
            "sent LP {to} a pointer into its own heap, in an event of type {kind}\n  advice: That memory may have \
             been rolled back, or be on another rank, when the event runs. Send the data itself."
        );
        match self.model.on_pointer {
            OnPointer::Fail => self.fail(Fault::Foreign(cause)),
            _ => {
                let warning = format!("warning: LP {} at time {} {cause}\n", self.cx.lp(), self.cx.now());
                self.stream(spool::WARNINGS, StreamOp::Write, warning.as_bytes());
            }
        }
    }
}

impl CModel {
    /// Makes the first call of each of `lps` LPs, with `content`. The model is `is_strict` for `check`.
    pub fn begin(
        (handlers, interface): (Handlers, Interface),
        (lps, content): (u32, &[u8]),
        terms: RunTerms,
        is_strict: bool,
    ) -> Result<Self, Error> {
        let on_pointer = match terms.is_sequential {
            _ if is_strict => OnPointer::Fail,
            true => OnPointer::Allow,
            false => OnPointer::Warn,
        };
        let (needed, limit) = ((u64::from(lps) * LEAST_LP_BYTES) >> 20, terms.memory_limit >> 20);
        if needed > limit {
            let rule = format!("{lps} LPs need at least {needed} MiB, and max-memory is {limit} MiB");
            return Err(Error::setting("lps", rule));
        }
        let init_effects = Vec::with_capacity(lps as usize);
        let mut model = Self {
            handlers,
            interface,
            on_pointer,
            lps: lps as usize,
            terms,
            init_effects,
            is_stopped_at_once: false,
            file_uses: Mutex::default(),
            stage: CallStage::FirstCalls,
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
        model.stage = CallStage::Events;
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
        Self { stage, handlers, init_effects: Vec::new(), file_uses: Mutex::default(), ..*self }
    }

    /// How many LPs would now withdraw their votes, if votes have ended a run of the interface of 2016.
    pub fn withdrawn_votes(&self, states: &mut [CState]) -> Result<usize, Error> {
        if self.interface != Interface::Of2016 || !states.iter().all(|state| state.metadata.is_ready) {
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
        for (lp, state) in states.iter_mut().enumerate().filter(|_| self.interface == Interface::Core3) {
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
        let poll = match self.interface {
            _ if metadata.is_ready => Poll::Never,
            Interface::Core3 => Poll::Always,
            Interface::Of2016 => Poll::IfItHasAState,
        };
        let is_ready =
            self.handlers.call(heap, event, poll, &mut EngineServices { model: self, metadata, cx });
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
        let InitEffects { resident, state, effects: Effects { random, sends, lines, .. } } =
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
        state.heap.bytes() <= SMALL_HEAP_BYTES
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
