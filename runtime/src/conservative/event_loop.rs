//! One worker's loop through its events, which saves nothing.

use std::any::Any;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use super::{WindowEpoch, WindowWorker};
use crate::basics::error::Error;
use crate::basics::event::{Event, Key, Message};
use crate::basics::sharing::{Mutex, lock, note_transfer};
use crate::comm::messages_in;
use crate::engine::lines::Lines;
use crate::engine::queue::Queue;
use crate::engine::running::{InOrder, Stop};
use crate::engine::shard::{AnyShard, Shard};
use crate::machine::hints::{prefetch_all, prefetch_to_write};
use crate::model::{Context, Model};
use crate::policy::partition::LpMap;
use crate::policy::survey::{Hop, Survey};
use crate::preempt::{Fibers, Watch};

const STRIDE_OUTPUT_BYTES: usize = 32 << 10;

/// Why a worker takes no more events.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Halt {
    Stopped,
    Failed(Box<Error>),
    /// Its handler was aborted part-way.
    Abandoned,
}

/// What has happened since the last barrier.
pub(crate) struct Effects {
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

/// What the driver sees of an event loop.
#[derive(Default)]
pub(crate) struct LoopState {
    pub effects: Effects,
    pub halt: Option<Halt>,
    /// The key and the LP of the last event to start, and on the testbed its declared cost.
    pub last: Key,
    pub lp: u32,
    pub modelled_us: Option<f64>,
    /// Whether the last run ended for want of events.
    pub is_drained: bool,
    pub has_leaked: bool,
    /// Takes the sends, while there is one.
    pub survey: Option<Survey>,
}

/// [`Inboxes`] with their types erased.
pub(crate) trait AnyInboxes: Send + Sync {
    /// The loop of a core, which takes what `shard` has until it is finished.
    fn event_loop<'a>(
        &'a self,
        epoch: &'a WindowEpoch,
        core: usize,
        shard: &mut dyn AnyShard,
        state: &mut LoopState,
    ) -> Box<dyn AnyWindowLoop + 'a>;

    /// Takes a `Vec<Message<E>>` that other ranks have sent to `worker`.
    fn import(&self, worker: usize, messages: &mut dyn Any, map: &LpMap);
}

pub(crate) trait AnyWindowLoop {
    /// Runs up to `count` events before `limit`. It ends early after much output or allocation, and after a send
    /// to another worker before `limit`. After any halt but a stop, the shard is only fit to be dropped.
    fn run(&mut self, state: &mut LoopState, limit: &Key, count: u64, fibers: &mut Fibers, watch: Watch);

    /// Posts what was sent to other workers. Returns how many events that is, and how many go to other ranks.
    fn post(&mut self) -> (u64, u64);

    fn take_mail(&mut self);

    fn next_key(&mut self) -> Key;

    fn finish(&mut self, shard: &mut dyn AnyShard, worker: &mut WindowWorker);
}

/// The events that wait for each worker of a rank.
pub(crate) struct Inboxes<M: Model> {
    model: Arc<M>,
    events: Vec<CachePadded<Inbox<M::Event>>>,
}

type Inbox<E> = Mutex<Vec<Event<E>>>;

struct WindowLoop<'a, M: Model> {
    epoch: &'a WindowEpoch,
    inboxes: &'a Inboxes<M>,
    core: usize,
    shard: Shard<M>,
    cx: Context<M>,
    /// For each worker of this rank, and then for all other ranks.
    outgoing: Vec<Vec<Event<M::Event>>>,
    /// The workers of this rank that got the last mail.
    receivers: Vec<usize>,
    mail: Vec<Event<M::Event>>,
}

impl<M: Model> Inboxes<M> {
    pub fn new(model: Arc<M>, workers: usize) -> Self {
        Self { model, events: (0..workers).map(|_| Mutex::new(Vec::new()).into()).collect() }
    }
}

impl<M: Model> AnyInboxes for Inboxes<M> {
    fn event_loop<'a>(
        &'a self,
        epoch: &'a WindowEpoch,
        core: usize,
        shard: &mut dyn AnyShard,
        state: &mut LoopState,
    ) -> Box<dyn AnyWindowLoop + 'a> {
        let mut shard = Shard::<M>::take(shard);
        let mut outgoing = Vec::from_iter(self.events.iter().map(|_| Vec::new()));
        state.effects.earliest_sent =
            shard.unqueued.iter().map(|event| event.header.key()).fold(Key::NEVER, Key::min);
        outgoing.push(std::mem::take(&mut shard.unqueued));
        let cx = epoch.plan.context();
        Box::new(WindowLoop {
            epoch,
            inboxes: self,
            core,
            shard,
            cx,
            outgoing,
            receivers: Vec::new(),
            mail: Vec::new(),
        })
    }

    fn import(&self, worker: usize, messages: &mut dyn Any, map: &LpMap) {
        let mut inbox = lock(&self.events[worker]);
        for message in messages_in::<M::Event>(messages).drain(..) {
            if let Message::Event(mut event) = message {
                event.header.attempt = map.index(event.header.to) as u32;
                inbox.push(event);
            }
        }
    }
}

impl<M: Model> AnyWindowLoop for WindowLoop<'_, M> {
    fn run(&mut self, state: &mut LoopState, limit: &Key, count: u64, fibers: &mut Fibers, watch: Watch) {
        let Shard { lp_states, queue, .. } = &mut self.shard;
        let LoopState { effects, survey, halt, .. } = state;
        let (map, limit) = (&*self.epoch.map, *limit);
        let first_worker = self.epoch.first_worker;
        let worker = first_worker + self.core;
        let remote = self.outgoing.len() - 1;
        let outgoing = &mut self.outgoing[..];
        let mut last = effects.events + count;
        let most_output = effects.output.bytes() + STRIDE_OUTPUT_BYTES;
        let is_reported = self.epoch.plan.settings.recording.report;
        let is_alone = map.workers() == 1;
        let after = move |queue: &mut Queue<M::Event>, cx: &mut Context<M>| {
            effects.events += 1;
            if let Some(survey) = survey {
                survey_sends(survey, cx, is_reported);
            }
            while !cx.sends.is_empty() {
                let mut sent = cx.take_send();
                if is_alone {
                    sent.header.attempt = sent.header.to;
                    queue.push(sent);
                    continue;
                }
                let receiver = map.worker(sent.header.to);
                sent.header.attempt = map.index(sent.header.to) as u32;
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
                outgoing[receiver.wrapping_sub(first_worker).min(remote)].push(sent);
            }
            if cx.extras.is_some() {
                *halt = take_extras(cx, effects);
                if halt.is_some() || effects.output.bytes() > most_output {
                    return false;
                }
            }
            effects.events < last
        };
        self.cx.reset_modelled_cost(0);
        let events = InOrder { model: &*self.inboxes.model, lp_states, queue, cx: &mut self.cx };
        let stop = events.run::<true>(&limit, (fibers, watch), after);
        state.last = self.cx.key();
        state.lp = self.cx.lp;
        state.modelled_us = self.cx.modelled_cost.as_ref().and_then(|cost| cost.micros);
        state.is_drained = matches!(stop, Stop::Drained);
        if let Stop::Failed { error, has_leaked } = stop {
            state.halt = Some(error.map_or(Halt::Abandoned, |error| Halt::Failed(error.into())));
            state.has_leaked = has_leaked;
        }
    }

    fn post(&mut self) -> (u64, u64) {
        let workers = self.outgoing.len() - 1;
        let count = self.outgoing.iter().map(Vec::len).sum::<usize>() as u64;
        self.receivers.clear();
        for (receiver, inbox) in self.inboxes.events.iter().enumerate() {
            if !self.outgoing[receiver].is_empty() {
                self.receivers.push(receiver);
                prefetch_to_write(&**inbox);
            }
        }
        // Each worker starts at another inbox, so that they seldom want the same one.
        start_after(self.core, &mut self.receivers);
        for &receiver in &self.receivers {
            // Copying them all at once is far cheaper than writing each to lines that the receiver has read.
            let mut inbox = lock(&self.inboxes.events[receiver]);
            note_transfer(size_of_val(&self.outgoing[receiver][..]), true);
            inbox.append(&mut self.outgoing[receiver]);
        }
        let remote_count = self.outgoing[workers].len() as u64;
        if let Some(remote) = self.epoch.remote.as_ref().filter(|_| remote_count > 0) {
            let mut messages = Vec::from_iter(self.outgoing[workers].drain(..).map(Message::Event));
            remote.send_queue.enqueue(&mut messages, &|lp| self.epoch.map.rank(lp));
        }
        (count, remote_count)
    }

    fn take_mail(&mut self) {
        std::mem::swap(&mut self.mail, &mut lock(&self.inboxes.events[self.core]));
        prefetch_all(&self.mail);
        self.mail.drain(..).for_each(|event| self.shard.queue.push(event));
    }

    fn next_key(&mut self) -> Key {
        self.shard.queue.first().map_or(Key::NEVER, |first| first.key())
    }

    fn finish(&mut self, shard: &mut dyn AnyShard, worker: &mut WindowWorker) {
        std::mem::swap(Shard::of(shard), &mut self.shard);
        worker.position.reached_end = self.cx.reached_end;
        worker.accumulators = self.cx.take_accumulators();
    }
}

/// Rotates the sorted `workers` so that those after `own` come first.
fn start_after(own: usize, workers: &mut [usize]) {
    workers.rotate_left(workers.partition_point(|&worker| worker < own));
}

#[inline(always)]
fn hop<E>(now: f64, sent: &Event<E>) -> Hop {
    Hop { from: sent.header.sender, to: sent.header.to, delay: f64::from_bits(sent.header.time) - now }
}

#[cold]
fn survey_sends<M: Model>(survey: &mut Survey, cx: &Context<M>, is_reported: bool) {
    for sent in &cx.sends {
        survey.hop(hop(cx.now, sent));
        if let Some(show) = cx.rules.show_event.filter(|_| is_reported) {
            survey.name_hop(hop(cx.now, sent), &|| show(&sent.payload));
        }
    }
}

#[cold]
fn take_extras<M: Model>(cx: &mut Context<M>, effects: &mut Effects) -> Option<Halt> {
    let extras = match cx.take_extras() {
        Ok(extras) => extras,
        Err(error) => return Some(Halt::Failed(error.into())),
    };
    effects.output.extend(cx.key(), cx.lp, &extras.output);
    extras.stop.then_some(Halt::Stopped)
}
