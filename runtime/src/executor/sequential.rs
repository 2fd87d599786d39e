//! One event at a time, in order. This is the oracle for every other executor.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::conduct::Conduct;
use crate::error::Error;
use crate::event::{Event, Key};
use crate::hardware::{advise_huge_pages, prefetch};
use crate::insight::{Insight, Sample, WorkerInsight};
use crate::job::Core;
use crate::memory::Memory;
use crate::model::Context;
use crate::model::Model;
use crate::observer::Observer;
use crate::outcome::{EndReason, Outcome, Output};
use crate::partition::Profile;
use crate::plan::Plan;
use crate::queue::Queue;
use crate::stats::Stats;
use crate::task::{Enlistment, Fibers, Frames, Watch, discard};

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
    let mut ending = Ok(EndReason::Drained);
    let body = || ending = run.initialise().and_then(|()| run.run_to_end());
    // SAFETY: `run_events` opens the gate as the model allows, and a state that was cut off is leaked below.
    if let Err(mishap) = unsafe { fibers.run_until_due(Watch::NEVER, body) } {
        if mishap.frames == Frames::Discarded {
            std::mem::forget(run.cores.swap_remove(run.cx.lp()));
        }
        ending = Err(run.cx.error(mishap.fault.expect("no watch was set"), run.queue.at_hand()));
    }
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
    fn initialise(&mut self) -> Result<(), Error> {
        advise_huge_pages(&self.cores);
        // As in a parallel run, nothing is emitted unless every `init` succeeds.
        let sink = self.observer.on_output.take();
        for lp in 0..self.plan.rules.lps as u32 {
            self.cores.push(self.plan.init_lp(lp, &mut self.cx));
            self.apply_effects()?;
            self.memory.check()?;
        }
        self.observer.on_output = sink;
        std::mem::take(&mut self.observer.output).into_iter().try_for_each(|line| self.observer.emit(line))
    }

    fn run_to_end(&mut self) -> Result<EndReason, Error> {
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
            self.run_events(stride)?;
            self.memory.check()?;
            let now = Instant::now();
            stride =
                if now - last_check < CHECK_PERIOD { (stride * 2).min(4096) } else { stride.div_ceil(4) };
            last_check = now;
            self.observer.observe(Sample {
                at_ns: (now - start).as_nanos() as u64,
                gvt: self.cx.now,
                farthest: self.cx.now,
                committed: self.stats.committed,
                executed: self.stats.committed,
                memory_bytes: self.memory.used(),
            });
        };
        self.stats.wall_seconds = start.elapsed().as_secs_f64();
        Ok(ending)
    }

    fn run_events(&mut self, count: u32) -> Result<(), Error> {
        let cpu = self.cx.cpu;
        for _ in 0..count {
            if !self.queue.has_before(&Key::NEVER) {
                break;
            }
            let event = self.queue.next();
            if let Some(upcoming) = self.queue.upcoming(8) {
                prefetch(self.cores.as_ptr().wrapping_add(upcoming.to as usize));
            }
            let (core, cx) = (&mut self.cores[event.header.to as usize], &mut self.cx);
            cx.begin(event.header.to, event.header.time, event.header.order);
            cx.cursor = core.cursor.word_by_word();
            if M::PREEMPTIBLE.anywhere {
                // No interrupt comes, but an overflow may then be an error like any other.
                cpu.reopen(true);
            }
            self.plan.model.handle(&mut core.state, &event.payload, cx);
            cpu.enter_platform(M::PREEMPTIBLE.anywhere);
            core.cursor = cx.cursor.word_by_word();
            self.stats.committed += 1;
            if let Some(profile) = &mut self.profile {
                profile.count(event.header.sender, event.header.to);
            }
            self.queue.drop_next();
            self.apply_effects()?;
            if self.stopped || cpu.has_grown() {
                break;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn apply_effects(&mut self) -> Result<(), Error> {
        while let Some(event) = self.cx.sends.pop().map(Event::word_by_word) {
            self.queue.push(event);
        }
        if self.cx.extras.is_some() { self.apply_extras() } else { Ok(()) }
    }

    #[cold]
    fn apply_extras(&mut self) -> Result<(), Error> {
        let (extras, time, lp) = (self.cx.take_extras()?, self.cx.now, self.cx.lp);
        self.stopped |= extras.stop;
        extras
            .output
            .into_iter()
            .try_for_each(|text| self.observer.emit(Output { time, lp: lp as usize, text }))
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
