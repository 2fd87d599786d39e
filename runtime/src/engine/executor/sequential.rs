//! One event at a time, in order. This is the oracle for every other executor.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::basics::error::Error;
use crate::basics::event::{Event, Key};
use crate::basics::stats::Stats;
use crate::engine::flight::{Core, InOrder, Stop};
use crate::engine::memory::Memory;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::engine::queue::Queue;
use crate::machine::hints::advise_huge_pages;
use crate::machine::task::{Enlistment, Fibers, Watch, discard};
use crate::model::Context;
use crate::model::Model;
use crate::model::conduct::Conduct;
use crate::model::insight::{Insight, Sample, WorkerInsight};
use crate::model::outcome::{EndReason, Outcome, Output};
use crate::policy::partition::Profile;

/// How often the clock, the interrupt flag and the memory limit are looked at.
const CHECK_PERIOD: Duration = Duration::from_millis(1);

struct Run<M: Model> {
    plan: Plan<M>,
    cores: Vec<Core<M::State>>,
    queue: Queue<M::Event>,
    cx: Context<M>,
    observer: Observer,
    memory: Memory,
    profile: Option<Profile>,
    stopped: bool,
    stats: Stats,
}

pub(crate) fn run<M: Model>(plan: Plan<M>, observer: Observer) -> Result<Outcome<M::State>, Error> {
    let _enlistment = Enlistment::new()?;
    let mut fibers = Fibers::new(plan.settings.stack_size)?;
    let mut run = Run {
        memory: Memory::new(plan.rules.memory_limit, 0),
        cores: Vec::with_capacity(plan.rules.lps),
        queue: Queue::new(),
        cx: Context::new(plan.rules),
        profile: plan
            .settings
            .record_profile
            .as_deref()
            .map(|path| Profile::start(path, plan.rules.lps))
            .transpose()?,
        stopped: false,
        stats: Stats::default(),
        observer,
        plan,
    };
    let ending = run.guarded(&mut fibers, Run::initialise).and_then(|()| run.run_to_end(&mut fibers));
    match ending {
        Ok(reason) => run.into_outcome(reason),
        Err(error) => {
            // A state that a panic left halfway may well panic again.
            run.cores.into_iter().for_each(discard);
            Err(error)
        }
    }
}

impl<M: Model> Run<M> {
    /// For `init` and the user's sinks, which get a handler's stack and whose panics are errors.
    fn guarded(
        &mut self,
        fibers: &mut Fibers,
        stage: impl Fn(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut result = Ok(());
        fibers.ready().run_guarded(|| result = stage(self)).map_err(|fault| self.cx.error(fault, None))?;
        result
    }

    fn initialise(&mut self) -> Result<(), Error> {
        advise_huge_pages(&self.cores);
        // As in a parallel run, nothing is emitted unless every `init` succeeds.
        let sink = self.observer.on_output.take();
        for lp in 0..self.plan.rules.lps as u32 {
            self.cores.push(self.plan.init_lp(lp, &mut self.cx));
            self.stopped |= apply_effects(&mut self.cx, &mut self.queue, &mut self.observer)?;
            self.memory.check()?;
        }
        self.observer.on_output = sink;
        std::mem::take(&mut self.observer.output).into_iter().try_for_each(|line| self.observer.emit(line))
    }

    fn run_to_end(&mut self, fibers: &mut Fibers) -> Result<EndReason, Error> {
        let start = Instant::now();
        let (mut stride, mut last_check) = (1, start);
        let ending = loop {
            if self.stopped {
                break EndReason::Stopped;
            } else if self.observer.interrupt.load(Relaxed) {
                break EndReason::Interrupted;
            } else if self.queue.len() == 0 {
                break if self.cx.reached_end { EndReason::EndTime } else { EndReason::Drained };
            }
            self.run_events(stride, fibers)?;
            self.memory.check()?;
            let now = Instant::now();
            stride =
                if now - last_check < CHECK_PERIOD { (stride * 2).min(4096) } else { stride.div_ceil(4) };
            last_check = now;
            let sample = Sample {
                at_ns: (now - start).as_nanos() as u64,
                gvt: self.cx.now,
                farthest: self.cx.now,
                committed: self.stats.committed,
                executed: self.stats.committed,
                memory_bytes: self.memory.used(),
            };
            self.guarded(fibers, |run| {
                run.observer.observe(sample);
                Ok(())
            })?;
        };
        self.stats.wall_seconds = start.elapsed().as_secs_f64();
        Ok(ending)
    }

    fn run_events(&mut self, count: u64, fibers: &mut Fibers) -> Result<(), Error> {
        let Self { plan, cores, queue, cx, observer, profile, stats, .. } = self;
        let (last, mut stopped) = (stats.committed + count, Ok(false));
        let after = |queue: &mut Queue<M::Event>, cx: &mut Context<M>| {
            stats.committed += 1;
            if let Some(profile) = profile {
                profile.count(cx.sender, cx.lp);
            }
            match apply_effects(cx, queue, observer) {
                Ok(false) => return stats.committed < last,
                ended => stopped = ended,
            }
            false
        };
        let events = InOrder { model: &*plan.model, cores, queue, cx };
        match events.run::<false>(&Key::NEVER, (fibers, Watch::NEVER), after) {
            Stop::Broken { error, .. } => Err(error.expect("no watch was set")),
            _ => stopped.map(|stopped| self.stopped = stopped),
        }
    }

    fn into_outcome(mut self, end_reason: EndReason) -> Result<Outcome<M::State>, Error> {
        if let Some(profile) = self.profile.take() {
            profile.save()?;
        }
        let stats =
            Stats { executed: self.stats.committed, peak_memory_bytes: self.memory.peak(), ..self.stats };
        let grain_ns = stats.wall_seconds * 1e9 / stats.committed.max(1) as f64;
        let worker = WorkerInsight {
            lps: self.cores.len(),
            stats: stats.clone(),
            grain_ns,
            ..WorkerInsight::default()
        };
        Ok(Outcome {
            states: self.cores.into_iter().map(|core| core.state).collect(),
            output: self.observer.output,
            end_reason,
            time: if end_reason == EndReason::EndTime { self.plan.rules.until } else { self.cx.now },
            conduct: Conduct::sequential(&stats),
            stats,
            insight: self.observer.timeline.map(|timeline| Insight {
                timeline,
                workers: vec![worker],
                save_ns: 0.0,
            }),
        })
    }
}

/// Returns true if the handler has stopped the run.
#[inline(always)]
fn apply_effects<M: Model>(
    cx: &mut Context<M>,
    queue: &mut Queue<M::Event>,
    observer: &mut Observer,
) -> Result<bool, Error> {
    while let Some(event) = cx.sends.pop().map(Event::word_by_word) {
        queue.push(event);
    }
    if cx.extras.is_some() { apply_extras(cx, observer) } else { Ok(false) }
}

#[cold]
fn apply_extras<M: Model>(cx: &mut Context<M>, observer: &mut Observer) -> Result<bool, Error> {
    let (extras, time, lp) = (cx.take_extras()?, cx.now, cx.lp());
    extras.output.into_iter().try_for_each(|text| observer.emit(Output { time, lp, text }))?;
    Ok(extras.stop)
}
