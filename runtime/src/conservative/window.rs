//! The window controller. At each barrier it sets the next window bound (LBTS), commits what lies below GVT, and
//! decides whether the epoch ends.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::WindowConfig;
use super::barrier::WindowBound;
use super::event_loop::Halt;
use super::reduction::Reduction;
use crate::basics::error::Error;
use crate::basics::event::{Key, earliest_arrival};
use crate::engine::lines::Backlog;
use crate::engine::memory::Memory;
use crate::engine::observer::Observer;
use crate::model::execution::Mode;
use crate::model::insight::Sample;
use crate::policy::survey::Hop;
use crate::strategy::{LOOKAHEAD_MARGIN, Throughput};

/// The observer hears of progress at most this often.
const SAMPLE_PERIOD_NS: u64 = 100_000;

/// A window with this few events for a worker is too narrow, however long they take.
const FEW_EVENTS: u64 = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Ending {
    /// The shards make a cut.
    Cut,
    /// The shards make a cut whose last event called `stop`.
    Stopped,
    /// The shards are lost. The run must go back, and run again the events before `goal`.
    Invalid {
        goal: Key,
        cause: Invalidity,
    },
    Failed(Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Invalidity {
    /// A send landed inside the open window.
    LookaheadViolation,
    /// One worker called `stop`, and another had run past that event.
    Overshoot,
    /// A handler was aborted, or memory ran out.
    Aborted,
}

#[derive(Default)]
pub(crate) struct WindowController {
    pub config: WindowConfig,
    /// The memory of all ranks at the last barrier.
    memory_bytes: u64,
    pub observer: Observer,
    pub ending: Option<Ending>,
    /// Everything before this has committed, and its output has been or is being passed on.
    pub gvt: Key,
    /// No worker has started an event at or after this.
    pub reached: Key,
    limit: Key,
    /// The lookahead has held for every event that committed.
    pub lookahead: f64,
    /// The width of a window: the lookahead, or less where that would keep workers apart for long.
    pub width: f64,
    pub shortest: Hop,
    pub windows: u64,
    output: Backlog,
    output_error: Option<Error>,
    has_output_failed: bool,
    /// All since the first barrier, and the part after warming up and before surveying.
    pub whole: Throughput,
    warm_up: Option<Throughput>,
    steady_end: Option<Throughput>,
    /// When the first barrier, the last one and the last sample were.
    start_ns: Option<u64>,
    barrier_ns: u64,
    sampled_ns: u64,
}

impl WindowController {
    pub(super) fn new(config: WindowConfig, observer: Observer) -> Self {
        Self { config, observer, lookahead: config.lookahead, width: config.width, ..Self::default() }
    }

    pub fn steady(&self) -> Throughput {
        let steady = self.steady_end.unwrap_or(self.whole).since(&self.warm_up.unwrap_or_default());
        if steady.events > 0.0 { steady } else { self.whole }
    }

    /// Completes the merged local minima of this rank.
    pub(super) fn complete(&self, mut all: Reduction, memory: &Memory) -> Reduction {
        memory.add(std::mem::take(&mut all.uncounted_bytes));
        all.is_interrupted = self.observer.interrupt.load(Relaxed);
        all.is_above_watermark = self.config.is_above_watermark(memory);
        // A sequential run would have passed its output on already.
        all.is_over_limit =
            memory.is_over_limit() && memory.is_over_limit_without(self.output.bytes() + all.output.bytes());
        all.memory_bytes = memory.used();
        all
    }

    /// Sets the next window bound, or ends the epoch. Only the controller of rank 0 does this.
    pub(super) fn decide(&mut self, mut reduction: Reduction, now_ns: u64) -> WindowBound {
        let Reduction { gvt, earliest_sent, most_events, has_surveyed, .. } = reduction;
        self.reached = self.reached.max(reduction.reached);
        self.memory_bytes = reduction.memory_bytes;
        self.shortest = self.shortest.or_shorter(reduction.shortest);
        self.whole.events += reduction.events as f64;
        self.whole.useful_ns += reduction.busy_ns as f64;
        self.output.append(&mut reduction.output);
        let elapsed_ns = now_ns - *self.start_ns.get_or_insert(now_ns);
        self.whole.ns = elapsed_ns as f64;
        if let Some(error) = self.output_error.take() {
            return self.end(Ending::Failed(error));
        } else if earliest_sent < self.limit {
            let goal = self.committed();
            return self.end(Ending::Invalid { goal, cause: Invalidity::LookaheadViolation });
        }
        self.adjust_width(gvt, now_ns, most_events);
        self.gvt = gvt;
        if let Some(ending) = self.halt_ending(&reduction) {
            return self.end(ending);
        }
        let (is_surveyed, is_time_up) = self.check_time(elapsed_ns, has_surveyed);
        let must_end = reduction.is_interrupted
            || (self.windows > 0 && (reduction.is_above_watermark || self.observer.is_past_deadline()));
        let is_closing = (is_time_up || must_end) && gvt >= self.config.emitted_until;
        if self.is_cut() && (is_closing || gvt >= self.config.goal) {
            return self.end(Ending::Cut);
        }
        self.windows += 1;
        self.limit = match reduction.halt {
            Some((key, _)) => self.limit.min(key.next()),
            None if is_closing => self.reached,
            None => self.window_end().min(self.config.goal).max(self.reached),
        };
        WindowBound { limit: self.limit, is_surveyed, is_over: false }
    }

    fn end(&mut self, ending: Ending) -> WindowBound {
        self.ending = Some(ending);
        WindowBound { limit: Key::FIRST, is_surveyed: false, is_over: true }
    }

    fn is_cut(&self) -> bool {
        self.reached <= self.gvt
    }

    /// GVT, or that of an earlier try at these events if it is further.
    pub fn committed(&self) -> Key {
        self.gvt.max(self.config.emitted_until)
    }

    /// A halt counts once every event before it has run.
    fn halt_ending(&self, reduction: &Reduction) -> Option<Ending> {
        let aborted = |goal: Key| Ending::Invalid { goal, cause: Invalidity::Aborted };
        let overshot = |goal: Key| Ending::Invalid { goal, cause: Invalidity::Overshoot };
        match reduction.halt.as_ref().filter(|(key, _)| self.gvt >= *key) {
            Some((_, Halt::Failed(error))) => Some(Ending::Failed((**error).clone())),
            Some((_, Halt::Stopped)) if self.is_cut() => Some(Ending::Stopped),
            Some((key, Halt::Stopped)) => Some(overshot(key.next())),
            Some((_, Halt::Abandoned)) if reduction.is_interrupted => Some(aborted(self.committed())),
            Some((key, Halt::Abandoned)) => Some(aborted(key.next().max(self.committed()))),
            // Only at a cut does the run hold what a sequential one would.
            None if reduction.is_over_limit && !self.is_cut() => Some(aborted(self.committed())),
            None => None,
        }
    }

    fn adjust_width(&mut self, gvt: Key, now_ns: u64, most_events: u64) {
        if self.config.is_learned {
            self.lookahead = self.lookahead.min(LOOKAHEAD_MARGIN * self.shortest.delay);
        }
        let advance = gvt.time() - self.gvt.time();
        let round_ns = now_ns - self.barrier_ns;
        let is_sparse = most_events <= FEW_EVENTS;
        if gvt < self.limit {
            self.width = if is_sparse { self.width } else { advance / 2.0 };
        } else if self.windows > 0 && (round_ns < self.config.round_ns / 4 || is_sparse) {
            self.width = if self.width > 0.0 { 2.0 * self.width } else { advance };
        }
        self.width = self.width.min(self.lookahead);
        self.barrier_ns = now_ns;
    }

    /// The next window bound (LBTS).
    fn window_end(&self) -> Key {
        match self.config.configuration.mode {
            Mode::Sequential => Key::NEVER,
            Mode::LockStep => self.gvt.next(),
            // Events of one time and depth cannot affect each other, whatever the lookahead.
            _ if self.config.is_learned => {
                Key::before(self.gvt.time() + self.width).max(self.gvt.next_depth())
            }
            _ => Key::before(earliest_arrival(self.gvt.time(), self.width)).max(self.gvt.next_depth()),
        }
    }

    /// Whether the next window is surveyed, and whether the epoch has lasted long enough.
    fn check_time(&mut self, elapsed_ns: u64, has_surveyed: bool) -> (bool, bool) {
        let WindowConfig { ns, survey, .. } = self.config;
        if elapsed_ns >= ns / 4 && elapsed_ns < ns {
            self.warm_up.get_or_insert(self.whole);
        }
        let is_due = elapsed_ns >= ns && self.windows > 0;
        if is_due {
            self.steady_end.get_or_insert(self.whole);
        }
        match survey {
            Some(survey) if survey.is_throughout => (true, is_due),
            Some(_) => {
                let surveyed_ns = self.whole.ns - self.steady_end.unwrap_or(self.whole).ns;
                (is_due, has_surveyed || surveyed_ns > ns as f64 / 4.0)
            }
            None => (false, is_due),
        }
    }

    pub(super) fn has_much_output(&self) -> bool {
        self.output.is_long()
    }

    /// Passes on what has committed, and returns how many lines that is. The other workers need not wait for this.
    pub(super) fn emit_committed(&mut self, now_ns: u64) -> u64 {
        let emitted = self.observer.emitted;
        if !self.output.is_empty()
            && !self.has_output_failed
            && let Err(error) = self.output.pass_on(&self.gvt, &mut self.observer)
        {
            match &mut self.ending {
                Some(ending) => *ending = Ending::Failed(error),
                None => self.output_error = Some(error),
            }
            self.has_output_failed = true;
        }
        let has_advanced = self.is_cut() && (self.config.emitted_until..Key::NEVER).contains(&self.gvt);
        if now_ns >= self.sampled_ns + SAMPLE_PERIOD_NS && has_advanced && self.ending.is_none() {
            self.sampled_ns = now_ns;
            let events = self.whole.events as u64;
            self.observer.observe(Sample::at_cut(now_ns, self.gvt.time(), events, self.memory_bytes));
        }
        self.observer.emitted - emitted
    }
}
