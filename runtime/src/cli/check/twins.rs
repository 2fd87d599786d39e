//! Two sequential runs of a model in step, which lend the calls that are to be audited.
//!
//! Whatever makes a handler not repeat, in any event, shows as a difference between them.

use std::any::Any;

use super::call::{CallEffects, CallInput, Data, LpCopy};
use super::kind::Kind;
use super::sample::{Sampler, Suspect};
use crate::basics::error::Error;
use crate::basics::event::{Event, Header, Key};
use crate::cli::output::digest;
use crate::cli::program::Program;
use crate::engine::flight::Core;
use crate::engine::plan::Plan;
use crate::engine::queue::Queue;
use crate::machine::task::Fiber;
use crate::model::Context;

pub(super) enum Pause {
    /// A call and its twin, with the digest of both states. The caller makes them, and gives back their effects.
    Audit(Box<[CallInput; 2]>, Option<u64>),
    Differs(Suspect),
    Rest,
    Over,
}

pub(super) trait Twins {
    /// Makes up to `count` calls that the sample does not want.
    fn advance(&mut self, fiber: &mut Fiber, sample: &mut Sampler, count: u64) -> Result<Pause, Error>;

    /// Takes the effects of an audited call, which left both states with this digest.
    fn take_back(&mut self, header: &Header, effects: [CallEffects; 2], digest: u64);

    /// The time of the next call, unless the run is over.
    fn next_time(&mut self) -> Option<f64>;

    /// The first LP whose states differ.
    fn compare_all(&mut self) -> Option<Suspect>;
}

struct Pair<S> {
    /// `None` while they are lent.
    cores: Option<[Core<S>; 2]>,
    /// When the states were last compared, and their digest if no event has run since.
    agreed_at: f64,
    digest: Option<u64>,
}

pub(super) struct TwinRuns<'a, P: Program> {
    plan: &'a Plan<P>,
    pairs: Vec<Pair<P::State>>,
    queue: Queue<[P::Event; 2]>,
    contexts: [Context<P>; 2],
    is_stopped: bool,
}

impl<'a, P: Program> TwinRuns<'a, P> {
    pub fn new(plan: &'a Plan<P>) -> Self {
        let contexts = [(); 2].map(|()| Context::new(plan.rules));
        Self { plan, pairs: Vec::new(), queue: Queue::new(), contexts, is_stopped: false }
    }

    fn suspect(&self, header: &Header) -> Suspect {
        Suspect { lp: header.to, since: self.pairs[header.to as usize].agreed_at, until: header.key() }
    }

    /// Returns `None` if the states differ.
    fn compare(&mut self, lp: u32, now: f64) -> Option<u64> {
        let pair = &mut self.pairs[lp as usize];
        if pair.digest.is_none() {
            let [one, other] = pair.cores.as_ref()?.each_ref().map(|core| digest::of(&core.state));
            pair.digest = Some((one == other).then_some(one)?);
        }
        pair.agreed_at = now;
        pair.digest
    }

    fn init_next(&mut self, sample: &mut Sampler) -> Result<Option<Pause>, Error> {
        let lp = self.pairs.len() as u32;
        let header = Header::of_init(lp);
        self.pairs.push(Pair { cores: None, agreed_at: 0.0, digest: None });
        if sample.wants(&header, None) {
            return Ok(Some(Pause::Audit(
                [(); 2].map(|()| CallInput { header, operands: None }).into(),
                None,
            )));
        }
        self.pairs[lp as usize].cores = Some(self.contexts.each_mut().map(|cx| self.plan.init_lp(lp, cx)));
        self.take_effects(&header)
    }

    fn handle_next(&mut self, sample: &mut Sampler) -> Result<Option<Pause>, Error> {
        let Event { header, payload } = self.queue.next();
        if sample.wants(header, Some(Kind::of(&payload[0], header.sender != header.to))) {
            return Ok(self.queue.pop_before(&Key::NEVER).map(|event| self.lend(event)));
        }
        let (header, pair) = (*header, &mut self.pairs[header.to as usize]);
        for ((core, cx), payload) in pair.cores.iter_mut().flatten().zip(&mut self.contexts).zip(payload) {
            cx.begin(&header);
            cx.cursor = core.cursor.clone();
            self.plan.model.handle(&mut core.state, payload, cx);
            core.cursor = cx.cursor.clone();
        }
        pair.digest = None;
        self.queue.drop_next();
        self.take_effects(&header)
    }

    fn lend(&mut self, Event { header, payload }: Event<[P::Event; 2]>) -> Pause {
        let Some(digest) = self.compare(header.to, header.key().time()) else {
            return Pause::Differs(self.suspect(&header));
        };
        let [core, twin] = self.pairs[header.to as usize].cores.take().expect("one call is lent at a time");
        let [event, twin_event] = payload;
        let input = |Core { state, cursor }: Core<P::State>, event: P::Event| CallInput {
            header,
            operands: Some((LpCopy { state: Box::new(state), cursor }, Box::new(event))),
        };
        Pause::Audit([input(core, event), input(twin, twin_event)].into(), Some(digest))
    }

    /// Compares all that the two calls did but for their states, which would take too long.
    fn take_effects(&mut self, header: &Header) -> Result<Option<Pause>, Error> {
        let [one, other] = &mut self.contexts;
        let is_alike = |(one, other): (&Event<P::Event>, &Event<P::Event>)| {
            one.header == other.header && digest::of(&one.payload) == digest::of(&other.payload)
        };
        let is_same = one.cursor == other.cursor
            && one.extras == other.extras
            && one.sends.len() == other.sends.len()
            && one.sends.iter().zip(&other.sends).all(is_alike);
        if !is_same {
            return Ok(Some(Pause::Differs(self.suspect(header))));
        }
        for (sent, twin) in one.sends.drain(..).zip(other.sends.drain(..)) {
            self.queue.push(Event { header: sent.header, payload: [sent.payload, twin.payload] });
        }
        if other.extras.take().is_some() {
            self.is_stopped |= one.take_extras()?.stop;
        }
        Ok(None)
    }

    fn run(&mut self, sample: &mut Sampler, count: u64) -> Result<Pause, Error> {
        for _ in 0..count {
            let pause = match self.pairs.len() < self.plan.rules.lps {
                true => self.init_next(sample)?,
                false if self.is_stopped || !self.queue.has_before(&Key::NEVER) => Some(Pause::Over),
                false => self.handle_next(sample)?,
            };
            if pause.is_some() || self.contexts[0].cpu.has_grown() {
                return Ok(pause.unwrap_or(Pause::Rest));
            }
        }
        Ok(Pause::Rest)
    }
}

fn downcast<T: 'static>(data: Box<dyn Data>) -> T {
    *(data as Box<dyn Any>).downcast().expect("this model's state or event")
}

impl<P: Program> Twins for TwinRuns<'_, P> {
    fn advance(&mut self, fiber: &mut Fiber, sample: &mut Sampler, count: u64) -> Result<Pause, Error> {
        let mut pause = Ok(Pause::Rest);
        let ran = fiber.run_guarded(|| pause = self.run(sample, count));
        ran.map_err(|fault| {
            self.contexts[0].error(fault, self.queue.at_hand().map(|(header, payload)| (header, &payload[0])))
        })?;
        pause
    }

    fn take_back(&mut self, header: &Header, [first, twin]: [CallEffects; 2], digest: u64) {
        self.is_stopped |= first.extras.stop;
        for (sent, twin) in first.sends.into_iter().zip(twin.sends) {
            self.queue
                .push(Event { header: sent.header, payload: [sent.payload, twin.payload].map(downcast) });
        }
        let core = |lp: LpCopy| Core { state: downcast(lp.state), cursor: lp.cursor };
        let cores = first.lp.ok().zip(twin.lp.ok()).map(|(lp, twin)| [core(lp), core(twin)]);
        self.pairs[header.to as usize] = Pair { cores, agreed_at: header.key().time(), digest: Some(digest) };
    }

    fn next_time(&mut self) -> Option<f64> {
        match self.pairs.len() < self.plan.rules.lps {
            true => Some(0.0),
            false => self.queue.first().filter(|_| !self.is_stopped).map(|first| first.key().time()),
        }
    }

    fn compare_all(&mut self) -> Option<Suspect> {
        let lp = (0..self.pairs.len() as u32).find(|&lp| self.compare(lp, f64::INFINITY).is_none())?;
        Some(Suspect { lp, since: self.pairs[lp as usize].agreed_at, until: Key::NEVER })
    }
}
