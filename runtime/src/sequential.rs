//! One event at a time, in order. This is the oracle for every other executor.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::basics::error::{Error, NameOf};
use crate::basics::event::Key;
use crate::basics::stats::Stats;
use crate::comm::Local;
use crate::engine::cut::{Cut, Position, Restart};
use crate::engine::event_log::EventLog;
use crate::engine::finish::Finish;
use crate::engine::global_steps::GlobalSteps;
use crate::engine::memory::Memory;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::engine::queue::Queue;
use crate::engine::running::{InOrder, LpState, Stop};
use crate::engine::shard::{AnyShard, Shard};
use crate::model::execution::{Execution, Mode};
use crate::model::insight::{Insight, Sample, WorkerInsight};
use crate::model::outcome::Output;
use crate::model::statistics::Accumulators;
use crate::model::{Context, Model};
use crate::policy::partition::{LpMap, Profile};
use crate::preempt::{Fibers, ThreadSetup, Watch};

/// How often the clock, the interrupt flag and the memory limit are looked at, and the most events in between.
const CHECK_PERIOD: Duration = Duration::from_millis(1);
const MOST_STRIDE: u64 = 4096;

/// All of a sequential run that does not know the model. The cut has one shard.
pub(crate) struct SequentialRun<'a> {
    plan: &'a Plan,
    cut: Cut,
    observer: Observer,
    memory: Memory,
    profile: Option<Profile>,
}

/// The part that knows the model.
pub(crate) trait SequentialLoop {
    /// Calls every `init`, or with `is_resumed` queues the events that were loaded.
    fn start(&mut self, run: &mut SequentialRun, is_resumed: bool, fibers: &mut Fibers) -> Result<(), Error>;

    /// Runs up to `count` events before `limit`.
    fn run_events(
        &mut self,
        run: &mut SequentialRun,
        limit: Key,
        count: u64,
        fibers: &mut Fibers,
    ) -> Result<(), Error>;

    /// Calls `stage` on a handler's stack. Its panic is an error of the last event.
    fn guarded(&mut self, fibers: &mut Fibers, stage: &mut dyn FnMut()) -> Result<(), Error>;

    /// Adds to the cut what the context has gathered since the last call.
    fn update_cut(&mut self, run: &mut SequentialRun);
}

pub(crate) fn run(
    events: &mut dyn SequentialLoop,
    (empty, steps, name_of): (&dyn AnyShard, &dyn GlobalSteps, &NameOf),
    plan: &Plan,
    mut observer: Observer,
    restart: &mut dyn Restart,
) -> Result<Finish, Error> {
    let settings = &plan.settings;
    let _thread_setup = ThreadSetup::new()?;
    let fibers = &mut Fibers::new(settings.stack_size)?;
    let profile_path = settings.record_profile.as_deref();
    let log = observer.event_log.take();
    let chosen = log.as_ref().map_or(Ok(Vec::new()), |log| log.choose(plan.rules.lps, name_of))?;
    let mut run = SequentialRun {
        plan,
        cut: Cut::new(Arc::new(LpMap::blocks(plan.rules.lps, 1)), 0..1, &plan.scope),
        observer,
        memory: Memory::new(plan.rules.memory_limit, 0, 1),
        profile: profile_path.map(|path| Profile::start(path, plan.rules.lps)).transpose()?,
    };
    let is_resumed = restart.load(&mut run.cut, empty)?;
    if !is_resumed {
        run.cut.shards.push(empty.new_empty(plan.rules.lps, 0));
    }
    run.memory.check()?;
    steps.seek(&mut run.cut)?;
    events.start(&mut run, is_resumed, fibers)?;

    let resumed = run.cut.position.committed;
    let mut start = Instant::now();
    let mut last_check = start;
    let mut stride = 1;
    let is_interrupted = loop {
        let horizon = run.cut.steps.horizon(settings.until);
        let has_event = run.cut.has_event_before(&horizon);
        if run.cut.is_stopped {
            break false;
        } else if run.observer.interrupt.load(Relaxed) {
            break true;
        } else if !has_event && run.cut.steps.next >= settings.until {
            break false;
        } else if run.observer.is_past_deadline() {
            events.update_cut(&mut run);
            let ran = start.elapsed();
            let goes_on = restart.save(&run.cut, &Local, &mut run.observer, ran.as_secs_f64());
            start = Instant::now() - ran;
            last_check = Instant::now();
            if !goes_on {
                break true;
            }
        }
        match &log {
            _ if !has_event => {
                let committed = run.cut.position.committed;
                steps.take((&mut run.cut, committed), plan, &Local, &mut run.observer)?
            }
            Some(log) => run_logged(events, &mut run, (log, &chosen, name_of), (horizon, stride), fibers)?,
            None => events.run_events(&mut run, horizon, stride, fibers)?,
        }
        if run.memory.check().is_err() {
            run.cut.shards[0].sweep_timers(&run.cut.map);
            run.memory.check()?;
        }
        let now = Instant::now();
        stride =
            if now - last_check < CHECK_PERIOD { MOST_STRIDE.min(2 * stride) } else { stride.div_ceil(4) };
        last_check = now;
        let Position { committed, time, .. } = run.cut.position;
        let sample =
            Sample::at_cut((now - start).as_nanos() as u64, time, committed - resumed, run.memory.used());
        events.guarded(fibers, &mut || run.observer.observe(sample))?;
    };
    let wall = start.elapsed();
    events.update_cut(&mut run);
    run.profile.take().map(Profile::save).transpose()?;

    let stats =
        Stats { wall_seconds: wall.as_secs_f64(), peak_memory_bytes: run.memory.peak(), ..Stats::default() };
    let committed = run.cut.position.committed - resumed;
    let ns = wall.as_nanos() as f64;
    let mut execution =
        Execution { why: "--sequential is set".into(), sequential_ns: ns, ..Execution::default() };
    execution.add(Mode::Sequential, 1, ns as u64, committed as i64);
    execution.spent.handlers = ns;
    let worker = WorkerInsight {
        lps: plan.rules.lps,
        stats: Stats { committed, executed: committed, ..stats.clone() },
        grain_ns: ns / committed.max(1) as f64,
        ..WorkerInsight::default()
    };
    let SequentialRun { cut, observer, .. } = run;
    let insight = Insight { workers: vec![worker], ..Insight::default() };
    Ok(Finish { cut, is_interrupted, observer, stats, execution, insight })
}

/// Runs up to `count` events before `horizon`. Within the log's span they go one at a time.
fn run_logged(
    events: &mut dyn SequentialLoop,
    run: &mut SequentialRun,
    (log, is_chosen, name_of): (&EventLog, &[bool], &NameOf),
    (horizon, count): (Key, u64),
    fibers: &mut Fibers,
) -> Result<(), Error> {
    for _ in 0..count {
        let first = run.cut.shards[0].first_queued().filter(|(header, _)| header.is_before(&horizon));
        let Some((&header, event)) = first.filter(|_| !run.cut.is_stopped) else { break };
        if !log.span.contains(&header.key().time()) {
            let limit = if header.is_before(&log.start()) { horizon.min(log.start()) } else { horizon };
            return events.run_events(run, limit, count, fibers);
        }
        let (event, before) =
            (is_chosen[header.to as usize].then(|| (log.show)(event)), run.cut.position.committed);
        events.run_events(run, header.key().next(), 1, fibers)?;
        if let Some(event) = event.filter(|_| run.cut.position.committed > before) {
            run.observer.emit(&log.line(
                &header,
                &event,
                run.cut.shards[0].state(header.to as usize),
                name_of,
            ))?;
        }
    }
    Ok(())
}

pub(crate) struct ModelLoop<'a, M: Model> {
    pub model: &'a M,
    pub cx: Context<M>,
}

impl<M: Model> SequentialLoop for ModelLoop<'_, M> {
    fn start(&mut self, run: &mut SequentialRun, is_resumed: bool, fibers: &mut Fibers) -> Result<(), Error> {
        let SequentialRun { plan, cut, observer, memory, .. } = run;
        if is_resumed {
            cut.shards[0].queue_events(&cut.map, 0, None);
            self.cx.now = cut.position.time;
            return Ok(());
        }
        let (shard, cx) = (Shard::<M>::of(&mut *cut.shards[0]), &mut self.cx);
        let mut init = || {
            // As in a parallel run, nothing is emitted unless every `init` succeeds.
            let mut output = Vec::new();
            let mut keep = |line: Output| {
                output.push(line);
                Ok(())
            };
            for lp in 0..plan.rules.lps as u32 {
                shard.lp_states.push(LpState::init(plan.init_state(self.model, lp, cx), cx));
                cut.is_stopped |= apply_effects(cx, &mut shard.queue, &mut keep)?;
                memory.check()?;
            }
            output.iter().try_for_each(|line| observer.emit(line))
        };
        let mut result = Ok(());
        let ran = fibers.ready().run_guarded(|| result = init());
        ran.map_err(|fault| self.cx.error(fault, None)).and(result)
    }

    fn run_events(
        &mut self,
        run: &mut SequentialRun,
        limit: Key,
        count: u64,
        fibers: &mut Fibers,
    ) -> Result<(), Error> {
        let SequentialRun { cut, observer, profile, .. } = run;
        let Shard { lp_states, queue, .. } = Shard::<M>::of(&mut *cut.shards[0]);
        let committed = &mut cut.position.committed;
        let last = *committed + count;
        let mut stopped = Ok(false);
        let after = |queue: &mut Queue<M::Event>, cx: &mut Context<M>| {
            *committed += 1;
            if let Some(profile) = profile {
                profile.count(cx.sender, cx.lp);
            }
            match apply_effects(cx, queue, &mut |line| observer.emit(&line)) {
                Ok(false) => return *committed < last,
                ended => stopped = ended,
            }
            false
        };
        let events = InOrder { model: self.model, lp_states, queue, cx: &mut self.cx };
        if let Stop::Failed { error, .. } = events.run::<false>(&limit, (fibers, Watch::NEVER), after) {
            return Err(error.expect("no watch was set"));
        }
        cut.position.time = cut.position.time.max(self.cx.now);
        stopped.map(|stopped| cut.is_stopped = stopped)
    }

    fn guarded(&mut self, fibers: &mut Fibers, stage: &mut dyn FnMut()) -> Result<(), Error> {
        fibers.ready().run_guarded(stage).map_err(|fault| self.cx.error(fault, None))
    }

    fn update_cut(&mut self, run: &mut SequentialRun) {
        run.cut.position.reached_end |= self.cx.reached_end;
        run.cut.accumulators.append(self.cx.take_accumulators());
        self.cx.accumulators = Some(Accumulators::new(&run.plan.scope).into());
    }
}

type Emit<'a> = dyn FnMut(Output) -> Result<(), Error> + 'a;

/// Returns true if the handler has stopped the run.
#[inline(always)]
fn apply_effects<M: Model>(
    cx: &mut Context<M>,
    queue: &mut Queue<M::Event>,
    emit: &mut Emit,
) -> Result<bool, Error> {
    while !cx.sends.is_empty() {
        queue.push(cx.take_send());
    }
    if cx.extras.is_some() { apply_extras(cx, emit) } else { Ok(false) }
}

#[cold]
fn apply_extras<M: Model>(cx: &mut Context<M>, emit: &mut Emit) -> Result<bool, Error> {
    let extras = cx.take_extras()?;
    extras.output.into_iter().map(|text| Output { time: cx.now, lp: cx.lp(), text }).try_for_each(emit)?;
    Ok(extras.stop)
}
