//! One worker's loop through its events, which saves nothing.

use std::sync::Arc;

use super::lines::Lines;
use crate::cut::Shard;
use crate::error::Error;
use crate::event::{Event, Key};
use crate::hardware::prefetch;
use crate::model::{Context, Model};
use crate::partition::Assignment;
use crate::plan::Plan;
use crate::survey::{Hop, Survey};
use crate::task::{Fibers, Frames, Watch};

const STRIDE_OUTPUT_BYTES: usize = 32 << 10;

/// Why a lane takes no more events.
#[derive(Clone, Debug)]
pub(super) enum Halt {
    Stopped,
    Failed(Box<Error>),
    /// Its handler was given up part-way.
    Abandoned,
}

/// What has happened since the workers last met.
pub(super) struct Effects {
    pub events: u64,
    /// The earliest event that went to another worker, and the shortest such send.
    pub earliest_sent: Key,
    pub shortest: Hop,
    pub output: Lines,
}

impl Default for Effects {
    fn default() -> Self {
        Self { events: 0, earliest_sent: Key::NEVER, shortest: Hop::NONE, output: Lines::default() }
    }
}

pub(super) struct Lane<M: Model> {
    model: Arc<M>,
    assignment: Arc<Assignment>,
    worker: usize,
    pub shard: Shard<M>,
    pub cx: Context<M>,
    /// With the context, this makes the key of the last event to start.
    sender: u32,
    /// By worker.
    pub outgoing: Vec<Vec<Event<M::Event>>>,
    pub effects: Effects,
    pub halt: Option<Halt>,
    /// Whether the last run ended for want of events.
    pub is_dry: bool,
    /// Whether a handler's memory was lost with its frames.
    pub has_leaked: bool,
    /// Takes the sends, while there is one.
    pub survey: Option<Survey>,
}

impl<M: Model> Lane<M> {
    pub fn new(plan: &Plan<M>, assignment: Arc<Assignment>, worker: usize, shard: Shard<M>) -> Self {
        let mut cx = Context::new(plan.rules);
        cx.bill = plan.is_modelled().then(Box::default);
        Self {
            model: plan.model.clone(),
            outgoing: (0..assignment.workers()).map(|_| Vec::new()).collect(),
            assignment,
            worker,
            shard,
            cx,
            sender: 0,
            effects: Effects::default(),
            halt: None,
            is_dry: false,
            has_leaked: false,
            survey: None,
        }
    }

    /// The key of the last event to start, or `Key::FIRST`.
    pub fn last(&self) -> Key {
        Key { time: self.cx.now.to_bits(), order: self.cx.order, sender: self.sender }
    }

    /// Runs up to `count` events before `limit`. It ends early after much output or allocation, and after a send
    /// to another worker before `limit`. After any halt but a stop, the shard is only fit to be dropped.
    pub fn run(&mut self, limit: &Key, count: u64, fibers: &mut Fibers, watch: Watch) {
        // SAFETY: `run_events` opens the gate as the model allows, and a state that was cut off is leaked below.
        let Err(mishap) = (unsafe { fibers.run_until_due(watch, || self.run_events(limit, count)) }) else {
            return;
        };
        let error = mishap.fault.map(|fault| self.cx.error(fault, self.shard.queue.at_hand()));
        self.halt = Some(error.map_or(Halt::Abandoned, |error| Halt::Failed(error.into())));
        self.cx.clear_sends();
        if mishap.frames == Frames::Discarded {
            std::mem::forget(self.shard.cores.swap_remove(self.assignment.index(self.cx.lp)));
            self.has_leaked = true;
        }
    }

    #[inline(never)]
    fn run_events(&mut self, limit: &Key, count: u64) {
        let (model, assignment, cpu, limit) = (&*self.model, &*self.assignment, self.cx.cpu, *limit);
        let (Shard { cores, queue, .. }, cx, effects) = (&mut self.shard, &mut self.cx, &mut self.effects);
        let (cores, worker, mut last) = (&mut cores[..], self.worker, effects.events + count);
        let most_output = effects.output.bytes() + STRIDE_OUTPUT_BYTES;
        self.is_dry = false;
        while effects.events < last {
            if !queue.has_before(&limit) {
                self.is_dry = true;
                break;
            }
            let event = queue.next();
            if let Some(upcoming) = queue.upcoming(8) {
                prefetch(cores.as_ptr().wrapping_add(upcoming.attempt as usize));
            }
            let (header, core) = (&event.header, &mut cores[event.header.attempt as usize]);
            cx.begin(header.to, header.time, header.order);
            self.sender = header.sender;
            cx.cursor = core.cursor.word_by_word();
            if M::PREEMPTIBLE.anywhere {
                cpu.enter_application(true);
            }
            model.handle(&mut core.state, &event.payload, cx);
            cpu.enter_platform(M::PREEMPTIBLE.anywhere);
            if cpu.is_doomed() {
                // The handler caught the unwind that was to end it.
                break;
            }
            core.cursor = cx.cursor.word_by_word();
            queue.drop_next();
            effects.events += 1;
            if let Some(survey) = &mut self.survey {
                survey_sends(survey, cx);
            }
            while let Some(mut sent) = cx.sends.pop().map(Event::word_by_word) {
                let receiver = assignment.worker(sent.header.to);
                sent.header.attempt = assignment.index(sent.header.to) as u32;
                if receiver == worker {
                    queue.push(sent);
                    continue;
                }
                if sent.header.is_before(&effects.earliest_sent) {
                    effects.earliest_sent = sent.header.key();
                    if sent.header.is_before(&limit) {
                        // The next handler might never return, and then nobody would hear of this.
                        last = 0;
                    }
                }
                effects.shortest = effects.shortest.or_shorter(hop(cx.now, &sent));
                self.outgoing[receiver].push(sent);
            }
            if cx.extras.is_some() {
                let key = Key { time: cx.now.to_bits(), order: cx.order, sender: self.sender };
                self.halt = take_extras(cx, key, effects);
                if self.halt.is_some() || effects.output.bytes() > most_output {
                    break;
                }
            }
            if cpu.has_grown() {
                break;
            }
        }
    }
}

#[inline(always)]
fn hop<E>(now: f64, sent: &Event<E>) -> Hop {
    Hop { from: sent.header.sender, to: sent.header.to, delay: f64::from_bits(sent.header.time) - now }
}

#[cold]
fn survey_sends<M: Model>(survey: &mut Survey, cx: &Context<M>) {
    cx.sends.iter().for_each(|sent| survey.hop(hop(cx.now, sent)));
}

#[cold]
fn take_extras<M: Model>(cx: &mut Context<M>, key: Key, effects: &mut Effects) -> Option<Halt> {
    let extras = match cx.take_extras() {
        Ok(extras) => extras,
        Err(error) => return Some(Halt::Failed(error.into())),
    };
    extras.output.iter().for_each(|text| effects.output.push(key, cx.lp, text));
    extras.stop.then_some(Halt::Stopped)
}
