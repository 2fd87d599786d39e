//! Two sequential runs of a model in step, which lend the calls that are to be audited.
//!
//! Whatever makes a handler not repeat, in any event, shows as a difference between them.

use super::call::{Actions, AnyEvent, CallEffects, CallInput, Data, LpCopy};
use super::sample::{Sampler, Suspect};
use super::subject::{Invoker, Subject};
use crate::basics::error::Error;
use crate::basics::event::{Event, Header, Key};
use crate::engine::queue::Queue;
use crate::engine::step_clock::StepClock;
use crate::model::Rules;
use crate::model::timers::{Stamp, Timers};
use crate::preempt::{Cpu, Fiber};

pub(super) enum Pause {
    /// A call and its twin, with the digest of both states. The caller makes them, and gives back their effects.
    Audit(Box<[CallInput; 2]>, Option<u64>),
    Differs(Suspect),
    Rest,
    Over,
}

/// The payload of one event in each run.
type Payloads = [Box<dyn Data>; 2];

/// One LP in each run.
#[derive(Default)]
struct Pair {
    /// `None` while they are lent.
    lps: [Option<LpCopy>; 2],
    timers: Timers,
    /// When the states were last compared, and their digest if no event has run since.
    agreed_at: f64,
    digest: Option<u64>,
}

pub(super) struct Twins<'a> {
    rules: Rules,
    invokers: [Box<dyn Invoker + 'a>; 2],
    /// Those of the latest call and its twin.
    actions: [Actions; 2],
    pairs: Vec<Pair>,
    queue: Queue<Payloads>,
    steps: StepClock,
    /// The events so far.
    handled: u64,
    is_stopped: bool,
}

impl<'a> Twins<'a> {
    pub fn new(subject: &'a dyn Subject, rules: Rules) -> Self {
        Self {
            rules,
            invokers: [subject.invoker(), subject.invoker()],
            actions: Default::default(),
            pairs: Vec::new(),
            queue: Queue::new(),
            steps: StepClock::START,
            handled: 0,
            is_stopped: false,
        }
    }

    /// Makes up to `count` calls that the sample does not want.
    pub fn advance(&mut self, fiber: &mut Fiber, sample: &mut Sampler, count: u64) -> Result<Pause, Error> {
        self.queue.sweep_timers(self.pairs.len(), &mut |header| {
            !self.pairs[header.to as usize].timers.has(Stamp::of(header))
        });
        self.steps.seek(&|number| self.invokers[0].step_time(number))?;
        let mut pause = Ok(Pause::Rest);
        fiber.run_guarded(|| pause = self.run(sample, count)).map_err(|fault| {
            self.invokers[0]
                .error(fault, self.queue.peek_next().map(|(header, payload)| (header, &*payload[0])))
        })?;
        pause
    }

    /// Takes the effects of an audited call, which left both states with this digest.
    pub fn take_back(&mut self, header: &Header, [first, twin]: [CallEffects; 2], digest: u64) {
        self.actions = [first.actions, twin.actions];
        self.apply_actions(header.to);
        let pair = &mut self.pairs[header.to as usize];
        pair.lps = [first.lp.ok(), twin.lp.ok()];
        pair.agreed_at = header.key().time();
        pair.digest = Some(digest);
    }

    /// The time of the next call, unless the run is over.
    pub fn next_time(&mut self) -> Option<f64> {
        match self.pairs.len() < self.rules.lps {
            true => Some(0.0),
            false if self.is_stopped => None,
            false => {
                let event_time = self.queue.first().map_or(f64::INFINITY, |first| first.key().time());
                Some(event_time.min(self.steps.next)).filter(|&time| time < self.rules.until)
            }
        }
    }

    /// The first LP whose states differ.
    pub fn compare_all(&mut self) -> Option<Suspect> {
        let lp = (0..self.pairs.len() as u32).find(|&lp| self.compare(lp, f64::INFINITY).is_none())?;
        Some(Suspect { lp, since: self.pairs[lp as usize].agreed_at, until: Key::NEVER })
    }

    fn run(&mut self, sample: &mut Sampler, count: u64) -> Result<Pause, Error> {
        for _ in 0..count {
            let pause = match self.pairs.len() < self.rules.lps {
                true => self.init_next(sample)?,
                false if self.is_stopped => Some(Pause::Over),
                false if self.queue.has_before(&Key::before(self.steps.next), |_| ()) => {
                    self.handle_next(sample)?
                }
                false if self.steps.next < self.rules.until => Some(self.step()?),
                false => Some(Pause::Over),
            };
            if pause.is_some() || Cpu::current().has_grown() {
                return Ok(pause.unwrap_or(Pause::Rest));
            }
        }
        Ok(Pause::Rest)
    }

    fn step(&mut self) -> Result<Pause, Error> {
        let time = self.steps.next;
        let take = |twin: usize| {
            let lps = self.pairs.iter().filter_map(|pair| pair.lps[twin].as_ref());
            self.invokers[twin].step(&Vec::from_iter(lps.map(|lp| &*lp.state)), time, self.handled)
        };
        let (one, other) = (take(0)?, take(1)?);
        if (&one.output, one.stop) != (&other.output, other.stop) || !are_alike(&one.sends, &other.sends) {
            return self.compare_all().map(Pause::Differs).ok_or(Error::System(format!(
                "the global step at time {time} did other things for the same states\n  \
                 advice: Look for a clock, a static, or a loop over a HashMap or HashSet."
            )));
        }
        one.sends.into_iter().zip(other.sends).for_each(|sends| self.queue.push(join(sends)));
        (self.is_stopped, self.steps.done_until) = (one.stop, time);
        self.steps.seek(&|number| self.invokers[0].step_time(number)).map(|()| Pause::Rest)
    }

    fn suspect(&self, header: &Header) -> Suspect {
        Suspect { lp: header.to, since: self.pairs[header.to as usize].agreed_at, until: header.key() }
    }

    /// Returns `None` if the states differ.
    fn compare(&mut self, lp: u32, now: f64) -> Option<u64> {
        let pair = &mut self.pairs[lp as usize];
        if pair.digest.is_none() {
            let [one, other] = pair.lps.each_ref().map(|lp| Some(lp.as_ref()?.state.digest()));
            pair.digest = Some(one.filter(|_| one == other)?);
        }
        pair.agreed_at = now;
        pair.digest
    }

    fn init_next(&mut self, sample: &mut Sampler) -> Result<Option<Pause>, Error> {
        let header = Header::of_init(self.pairs.len() as u32);
        self.pairs.push(Pair::default());
        if sample.wants(&header, None) {
            let inputs = [(); 2].map(|()| CallInput { header, operands: None });
            return Ok(Some(Pause::Audit(inputs.into(), None)));
        }
        for (invoker, lp) in self.invokers.iter_mut().zip(&mut self.pairs[header.to as usize].lps) {
            invoker.call(&header, lp, None);
        }
        self.take_actions(&header)
    }

    fn handle_next(&mut self, sample: &mut Sampler) -> Result<Option<Pause>, Error> {
        let &Event { header, ref payload } = self.queue.next();
        let pair = &mut self.pairs[header.to as usize];
        if header.timer != 0 && !pair.timers.expire(Stamp::of(&header)) {
            self.queue.drop_next();
            return Ok(None);
        }
        self.handled += 1;
        if sample.wants(&header, Some(self.invokers[0].kind(&*payload[0], header.sender != header.to))) {
            return Ok(self.queue.pop_before(&Key::NEVER, |_| ()).map(|event| self.lend(event)));
        }
        for ((invoker, lp), payload) in self.invokers.iter_mut().zip(&mut pair.lps).zip(payload) {
            invoker.call(&header, lp, Some(&**payload));
        }
        pair.digest = None;
        self.queue.drop_next();
        self.take_actions(&header)
    }

    fn lend(&mut self, Event { header, payload: [event, twin_event] }: Event<Payloads>) -> Pause {
        let Some(digest) = self.compare(header.to, header.key().time()) else {
            return Pause::Differs(self.suspect(&header));
        };
        let [lp, twin] = std::mem::take(&mut self.pairs[header.to as usize].lps);
        let input = |lp: Option<LpCopy>, event| CallInput {
            header,
            operands: Some((lp.expect("one call is lent at a time"), event)),
        };
        Pause::Audit([input(lp, event), input(twin, twin_event)].into(), Some(digest))
    }

    /// Compares all that the two calls did but for their states, which would take too long.
    fn take_actions(&mut self, header: &Header) -> Result<Option<Pause>, Error> {
        for (invoker, actions) in self.invokers.iter_mut().zip(&mut self.actions) {
            invoker.take_actions(actions);
        }
        let [one, other] = &mut self.actions;
        let [cursor, twin_cursor] =
            self.pairs[header.to as usize].lps.each_ref().map(|lp| lp.as_ref().map(|lp| &lp.cursor));
        let is_same = cursor == twin_cursor
            && one.extras == other.extras
            && one.observations == other.observations
            && one.timer_changes == other.timer_changes
            && are_alike(&one.sends, &other.sends);
        if !is_same {
            return Ok(Some(Pause::Differs(self.suspect(header))));
        }
        if let Some(fault) = one.take_fault() {
            return Err(Error::model(header.to, header.key().time(), fault));
        }
        self.apply_actions(header.to);
        Ok(None)
    }

    /// Carries out and empties the actions of two calls that did the same.
    fn apply_actions(&mut self, lp: u32) {
        let [one, other] = &mut self.actions;
        one.sends.drain(..).zip(other.sends.drain(..)).for_each(|sends| self.queue.push(join(sends)));
        one.timer_changes.iter().for_each(|&change| self.pairs[lp as usize].timers.apply(change));
        self.is_stopped |= one.stops_run();
        for actions in &mut self.actions {
            actions.timer_changes.clear();
            actions.observations.clear();
            actions.extras = None;
        }
    }
}

fn are_alike(sends: &[AnyEvent], twins: &[AnyEvent]) -> bool {
    let is_alike = |(one, other): (&AnyEvent, &AnyEvent)| {
        one.header == other.header && one.payload.digest() == other.payload.digest()
    };
    sends.len() == twins.len() && sends.iter().zip(twins).all(is_alike)
}

fn join((sent, twin): (AnyEvent, AnyEvent)) -> Event<Payloads> {
    sent.map(|sent| [sent, twin.payload])
}
