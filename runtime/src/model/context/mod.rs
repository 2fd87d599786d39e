//! The interface through which a handler acts on the simulation.

mod recording;
mod scheduling;

use std::any::Any;

use serde::{Deserialize, Serialize};

use super::Model;
use super::statistics::{Accumulators, Observation, Scope};
use super::timers::TimerChange;
use crate::basics::error::{Error, Fault, Scene, with_sender};
use crate::basics::event::{Event, Header, Key};
use crate::basics::random::{self, Random};
use crate::machine::containers::take_last;
use crate::preempt::{self, Cpu, PlatformGuard};
use tickwarp_asm::cpu::in_register;

/// What a handler knows of the simulation, and how it acts on it.
///
/// Any handler can be preempted where it sends, sets a timer or records, and at [`rng`](Self::rng),
/// [`critical`](Self::critical) and [`poll`](Self::poll).
pub struct Context<M: Model> {
    pub(crate) now: f64,
    pub(crate) lp: u32,
    /// The running event's [`Key::order`].
    pub(crate) order: u64,
    pub(crate) sender: u32,
    pub(crate) cursor: Cursor,
    /// Sends wait here until the handler returns, so an abandoned event leaves no trace.
    pub(crate) sends: Vec<Event<M::Event>>,
    /// Timer changes also wait until the handler returns.
    pub(crate) timer_changes: Vec<TimerChange>,
    /// Present in modes that never undo a single event. Otherwise observations wait in the next field.
    pub(crate) accumulators: Option<Box<Accumulators>>,
    pub(crate) observations: Vec<Observation>,
    /// Whether a send fell at or past the end time, and was dropped.
    pub(crate) reached_end: bool,
    pub(crate) extras: Option<Box<Extras>>,
    /// Present on the testbed only.
    pub(crate) modelled_cost: Option<Box<EventCost>>,
    pub(crate) cpu: &'static Cpu,
    pub(crate) rules: Rules,
}

/// [`Context::poll`], for code that has no context at hand, such as an iterator or a solver's callback.
///
/// It costs about a nanosecond unless an earlier event is waiting. It does nothing outside a handler, on a thread that
/// the handler has started, or inside [`Context::critical`].
#[inline]
pub fn poll() {
    Cpu::current().poll();
}

/// The limits on sends, which are the same for every event of a run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub lps: usize,
    /// Sends at or past this time are dropped. A run that may go on past its end time keeps them all.
    pub until: f64,
    /// The declared lookahead, or 0.
    pub lookahead: f64,
    pub memory_limit: u64,
    pub show_event: Option<ShowEvent>,
    pub wants_rows: bool,
    /// The tables whose rows are wanted, unless all are.
    pub only_tables: Option<&'static [String]>,
}

impl Rules {
    pub fn declared_lookahead(&self) -> Option<f64> {
        Some(self.lookahead).filter(|&lookahead| lookahead > 0.0)
    }

    /// Rules with no end time and no lookahead.
    pub fn open(lps: usize, memory_limit: u64) -> Self {
        Self {
            lps,
            until: f64::INFINITY,
            lookahead: 0.0,
            memory_limit,
            show_event: None,
            wants_rows: false,
            only_tables: None,
        }
    }

    #[inline]
    pub fn wants_table(&self, table: &str) -> bool {
        self.wants_rows && self.only_tables.is_none_or(|tables| tables.iter().any(|wanted| wanted == table))
    }
}

/// Formats an event of the model, for an error.
pub(crate) type ShowEvent = fn(&dyn Any) -> String;

/// The engine's part of an LP's state: its generator and its count of sends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cursor {
    #[serde(with = "random::words")]
    pub random: Random,
    pub sent: u64,
}

impl Cursor {
    pub fn new(seed: u64, lp: u32) -> Self {
        Self { random: Random::new(seed, lp.into()), sent: 0 }
    }

    #[inline(always)]
    pub fn word_by_word(&self) -> Self {
        Self { random: self.random.word_by_word(), sent: in_register(self.sent) }
    }
}

/// The effects that few events have.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Extras {
    pub output: Vec<String>,
    pub stop: bool,
    pub fault: Option<Fault>,
    pub scene: Scene,
}

/// The modelled cost of an event.
#[derive(Debug, Default)]
pub(crate) struct EventCost {
    /// `None` if the handler declared nothing.
    pub micros: Option<f64>,
    /// How much had been declared at each return from platform mode.
    pub polls: Vec<f64>,
    pub switches_seen: u64,
    /// The handler's total of returns from platform mode.
    pub switches: u64,
    /// How long the handler really took, where that is measured.
    pub real_us: Option<f64>,
}

impl EventCost {
    /// Takes the thread's count of switches before and after the handler.
    pub fn close(&mut self, before: u64, after: u64) {
        self.switches = after.saturating_sub(before);
        if after != self.switches_seen {
            self.polls.extend(self.micros);
        }
    }
}

impl<M: Model> Context<M> {
    const ANYWHERE: bool = M::PREEMPTIBLE.anywhere;

    pub(crate) fn new(rules: Rules) -> Self {
        Self {
            now: 0.0,
            lp: 0,
            order: 0,
            sender: 0,
            cursor: Cursor::new(0, 0),
            sends: Vec::new(),
            timer_changes: Vec::new(),
            accumulators: None,
            observations: Vec::new(),
            reached_end: false,
            extras: None,
            modelled_cost: None,
            cpu: Cpu::current(),
            rules,
        }
    }

    /// A context that adds observations to its accumulators at once, for events that run in order.
    pub(crate) fn accumulating(rules: Rules, scope: &Scope) -> Self {
        Self { accumulators: Some(Accumulators::new(scope).into()), ..Self::new(rules) }
    }

    pub(crate) fn take_accumulators(&mut self) -> Accumulators {
        *self.accumulators.take().unwrap_or_default()
    }

    /// Sets the current event. `header.to` is an LP number, not a slot.
    #[inline(always)]
    pub(crate) fn set_event(&mut self, header: &Header) {
        (self.lp, self.now, self.order, self.sender) =
            (header.to, f64::from_bits(header.time), header.order, header.sender);
    }

    /// As `set_event`, for an event that this thread is about to handle.
    #[inline(always)]
    pub(crate) fn begin(&mut self, header: &Header) {
        self.set_event(header);
        self.cpu.note_event(self.lp, self.now);
    }

    /// The key of the last event to start, or `Key::FIRST`.
    pub(crate) fn key(&self) -> Key {
        Key { time: self.now.to_bits(), order: self.order, sender: self.sender }
    }

    /// Records why a handler did not return, unless it has recorded a fault itself. `event` is `None` for
    /// `init`.
    #[cold]
    pub(crate) fn note_fault(&mut self, fault: Fault, event: Option<&M::Event>) {
        let backtrace = preempt::take_backtrace();
        let show = |(show, event): (ShowEvent, &M::Event)| {
            Some(with_sender(&preempt::catch_silently(|| show(event)).ok()?, self.sender))
        };
        let scene = Scene::new(self.rules.show_event.zip(event).and_then(show), backtrace);
        let extras = self.extras.get_or_insert_default();
        extras.scene = scene;
        extras.fault.get_or_insert(fault);
        self.timer_changes = Vec::new();
    }

    /// The effects that the handler has left, or its error.
    #[cold]
    pub(crate) fn take_extras(&mut self) -> Result<Extras, Error> {
        match *self.extras.take().unwrap_or_default() {
            Extras { fault: Some(fault), scene, .. } => {
                Err(Error::Model { lp: self.lp(), time: self.now, fault, scene })
            }
            extras => Ok(extras),
        }
    }

    /// The error for a handler that did not return. `next` is its event, unless that has been dropped.
    #[cold]
    pub(crate) fn error(&mut self, fault: Fault, next: Option<(&Header, &M::Event)>) -> Error {
        let own = next.filter(|(header, _)| header.key() == self.key());
        self.note_fault(fault, own.map(|(_, event)| event));
        self.take_extras().expect_err("a fault has just been noted")
    }

    /// The last of the sends, of which there is one.
    #[inline(always)]
    pub(crate) fn take_send(&mut self) -> Event<M::Event> {
        take_last(&mut self.sends).word_by_word()
    }

    /// Empties `sends`, and frees the buffer if it is large compared with the memory limit.
    #[inline]
    pub(crate) fn clear_sends(&mut self) {
        if self.sends.capacity() as u64
            > self.rules.memory_limit / (256 * size_of::<Event<M::Event>>() as u64)
        {
            std::mem::take(&mut self.sends).into_iter().for_each(preempt::discard);
        }
        while let Some(event) = self.sends.pop() {
            preempt::discard(event);
        }
    }

    /// Drops whatever a handler has left here.
    pub(crate) fn forget_effects(&mut self) {
        self.clear_sends();
        self.timer_changes = Vec::new();
        (self.extras, self.reached_end, self.observations) = (None, false, Vec::new());
    }

    #[inline(always)]
    fn platform_guard(&self) -> PlatformGuard {
        if Self::ANYWHERE {
            preempt::make_room_for_platform();
        }
        self.cpu.platform_guard(Self::ANYWHERE)
    }

    /// The time of the event.
    #[inline]
    pub fn now(&self) -> f64 {
        self.now
    }

    /// The LP that is handling the event.
    #[inline]
    pub fn lp(&self) -> usize {
        self.lp as usize
    }

    /// This LP's generator.
    #[inline]
    pub fn rng(&mut self) -> &mut Random {
        self.cpu.check();
        &mut self.cursor.random
    }

    #[cold]
    pub(crate) fn fail(&mut self, fault: Fault) {
        self.extras.get_or_insert_default().fault.get_or_insert(fault);
        preempt::unwind_handler();
    }

    /// Ends the run after this event, if it commits.
    ///
    /// This is how a model states its own end condition. Every executor stops at the same event:
    /// the first one, in event order, that calls this.
    pub fn stop(&mut self) {
        let guard = self.platform_guard();
        self.extras.get_or_insert_default().stop = true;
        guard.end();
    }

    /// Runs `section` with no preemption, for code that cannot meet the contract of
    /// [`Preemptible::anywhere`](crate::Preemptible::anywhere).
    ///
    /// What it does is not rolled back. Memory that it allocates is not freed if the event is
    /// later discarded part-way. Memory that the handler allocated outside it would be, so clone
    /// such data in here before sharing it.
    pub fn critical<R>(&mut self, section: impl FnOnce() -> R) -> R {
        let guard = self.platform_guard();
        let result = self.cpu.without_polls(section);
        guard.end();
        result
    }

    /// Yields if an earlier event is waiting. Call this, or the function [`poll`], in a long loop of a model
    /// that is not preemptible anywhere.
    #[inline]
    pub fn poll(&mut self) {
        self.cpu.count_and_check();
    }

    /// Declares that the code just run stands for `micros` µs on the testbed's clock.
    /// On real cores this does nothing.
    #[inline]
    pub fn cost(&mut self, micros: f64) {
        if self.modelled_cost.is_some() {
            self.charge(micros);
        }
    }

    /// Works for `micros` µs, as synthetic models do: a calibrated count of instructions on real
    /// cores, so time spent suspended does not count, and a declared [`cost`](Self::cost) on the testbed.
    pub fn busy(&mut self, micros: f64) {
        if self.modelled_cost.is_some() {
            self.charge(micros);
        } else {
            let rate = crate::machine::spin::known_rate()
                .unwrap_or_else(|| self.critical(crate::machine::spin::rate));
            crate::machine::spin::spin((micros * rate) as u64);
        }
    }

    /// Clears the last event's modelled cost. `switches` is the thread's count so far.
    pub(crate) fn reset_modelled_cost(&mut self, switches: u64) {
        if let Some(cost) = &mut self.modelled_cost {
            cost.polls.clear();
            (cost.micros, cost.real_us, cost.switches_seen) = (None, None, switches);
        }
    }

    #[cold]
    fn charge(&mut self, micros: f64) {
        let guard = self.platform_guard();
        if let Some(cost) = &mut self.modelled_cost {
            let so_far = cost.micros.unwrap_or(0.0);
            if std::mem::replace(&mut cost.switches_seen, self.cpu.switches()) != self.cpu.switches() {
                cost.polls.push(so_far);
            }
            cost.micros = Some(so_far + if micros > 0.0 { micros.min(1e9) } else { 0.0 });
        }
        guard.end_unchecked();
    }
}
