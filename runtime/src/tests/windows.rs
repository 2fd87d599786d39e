//! Windows in set cases: a declared lookahead, handlers that go wrong in a wrong window, and memory.

use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rand::Rng;

use super::generated::mix;
use super::script::*;
use crate::strategy::{EpochPlan, Limits, Strategy};
use crate::*;

const MIB: u64 = 1 << 20;

/// Four tokens for each LP hop about, at least 1 apart. Each event first does `deed`.
fn hopping<const ANYWHERE: bool>(
    lps: usize,
    words: usize,
    deed: impl Fn(&mut State, &mut Cx<ANYWHERE>) + Send + Sync + 'static,
) -> Script<ANYWHERE> {
    let init = move |state: &mut State, cx: &mut Cx<ANYWHERE>| {
        state.items = vec![0; words];
        (0..4).for_each(|nth| cx.send((cx.lp() + 1) % lps, f64::from(nth) / 4.0, note(0)));
    };
    script(lps, init, move |state, event, cx| {
        state.count = mix(state.count, cx.now().to_bits());
        if event.kind == 0 {
            deed(state, cx);
            let (to, delay) = (cx.rng().random_range(0..lps), cx.rng().random_range(1.0..2.0));
            cx.send(to, delay, note(0));
        }
    })
}

fn on_testbed<const ANYWHERE: bool>(model: &Script<ANYWHERE>, until: f64) -> Simulation<Script<ANYWHERE>> {
    model.by_default().until(until).testbed(Testbed::new(4))
}

/// Windows with a lookahead of 1 and the LPs in blocks, until they fail or memory is tight. Then the base mode.
struct WindowsFirst {
    limits: Arc<Limits>,
    first: Option<Mode>,
}

impl Strategy for WindowsFirst {
    fn next(&mut self) -> EpochPlan {
        let mode = self.first.take().unwrap_or(self.limits.base.mode);
        EpochPlan { mode, map: self.limits.base_map().clone(), lookahead: 1.0, ns: u64::MAX, survey: None }
    }

    fn explain(&self, _: Mode) -> String {
        "it was forced".into()
    }
}

fn in_windows<M: Model>(mut simulation: Simulation<M>) -> Result<Outcome<M::State>, Error> {
    simulation.request.extensions.strategy =
        Some(Box::new(|limits| Box::new(WindowsFirst { limits, first: Some(Mode::Conservative) })));
    simulation.execute()
}

#[track_caller]
fn assert_sequential<const ANYWHERE: bool>(model: &Script<ANYWHERE>, until: f64, outcome: &Outcome<State>) {
    assert_same(&model.by_default().until(until).sequential().run().unwrap(), outcome, &outcome.execution);
}

#[test]
fn a_send_below_the_declared_lookahead_is_the_same_fault_everywhere() {
    let model = hopping::<false>(64, 0, |_, cx| {
        cx.send(cx.lp(), 0.0, note(1));
        if cx.lp() == 7 && cx.now() > 40.0 {
            cx.send(9, 0.5, note(1));
        }
    });
    let model = model.declaring(1.0);
    let expected = model.by_default().sequential().run().unwrap_err();
    let text = expected.to_string();
    assert!(text.starts_with("LP 7 at time 4"), "{text}");
    assert!(text.contains("LP 9 with the delay 0.5, below the declared lookahead of 1"), "{text}");
    assert_eq!(in_windows(model.by_default().workers(3)).unwrap_err(), expected);
    for simulation in
        [model.by_default(), on_testbed(&model, 99.0), model.by_default().sync(SyncMode::Optimistic)]
    {
        assert_eq!(simulation.run().unwrap_err(), expected);
    }
    for lookahead in [-1.0, f64::NAN] {
        let error = model.clone().declaring(lookahead).by_default().run().unwrap_err().to_string();
        assert!(error.starts_with("invalid lookahead: the model declares"), "{error}");
    }
}

#[test]
fn a_declared_lookahead_needs_no_copy_even_to_stop() {
    let stop = |_: &mut State, cx: &mut Cx<false>| {
        if cx.now() > 900.0 && cx.lp() == 5 {
            cx.stop();
        }
    };
    let learned = hopping(256, 32 << 10, stop);
    let declared = learned.clone().declaring(1.0);
    let [copied, uncopied] = [&learned, &declared].map(|model| on_testbed(model, 1e3).run().unwrap());
    for outcome in [&copied, &uncopied] {
        assert_sequential(&learned, 1e3, outcome);
        assert_eq!(outcome.execution.mode(), Mode::Conservative, "{:?}", outcome.execution);
        assert!(outcome.stats.coasted > 0);
    }
    assert!(copied.stats.peak_memory_bytes > 128 * MIB && uncopied.stats.peak_memory_bytes < 70 * MIB);
    assert_eq!(uncopied.stats.checkpoints, 0);
}

#[test]
fn the_copy_gives_way_to_the_memory_limit() {
    let grow = |state: &mut State, cx: &mut Cx<true>| {
        if cx.now() > 100.0 && state.items.is_empty() {
            state.items = vec![1; 5 << 10];
        }
    };
    let _cpus = have_the_cpus();
    // The states come to 10 MiB, which fits once and not twice.
    let (growing, grown) = (hopping(256, 0, grow), hopping(256, 5 << 10, grow));
    let limited = |model: &Script<true>, until| model.by_default().until(until).max_memory(16 * MIB);
    let check = |model, until, outcome: Outcome<State>| {
        assert_sequential(model, until, &outcome);
        assert!(outcome.execution.windows > 0 && outcome.stats.peak_memory_bytes > 16 * MIB);
    };
    check(&grown, 3.0, in_windows(limited(&grown, 3.0).workers(2)).unwrap());
    check(&growing, 600.0, limited(&growing, 600.0).testbed(Testbed::new(4)).run().unwrap());
    assert_sequential(&growing, 600.0, &limited(&growing, 600.0).run().unwrap());
}

fn recurse(depth: u64) -> u64 {
    let frame = black_box(vec![depth; 4]);
    if black_box(true) { recurse(depth + 1) + frame[3] } else { 0 }
}

/// LP 1 runs `premature` at time 50.5, and only then does LP 0 send the event that should have come just before.
fn trap<const ANYWHERE: bool>(premature: fn(&mut State, &mut Cx<ANYWHERE>), is_modelled: bool) -> Stats {
    let sprung = Cue::default();
    let cue = sprung.clone();
    let init = |_: &mut State, cx: &mut Cx<ANYWHERE>| {
        cx.send(cx.lp(), 1.0, note(0));
        cx.send(cx.lp(), 50.0 + cx.lp() as f64 / 2.0, note(1));
    };
    let model = script(2, init, move |state, event, cx| match (event.kind, cx.lp()) {
        (0, lp) => cx.send(1 - lp, 1.0, note(0)),
        (1, 0) => {
            // The testbed runs one handler at a time, so a cost takes the place of the wait.
            cx.cost(1000.0);
            cue.wait(u64::from(!is_modelled));
            cx.send(1, 0.25, note(2));
        }
        (1, _) if state.count == 0 => {
            cue.give(1);
            premature(state, cx);
        }
        _ => state.count += 1,
    });
    let _cpus = have_the_cpus();
    let run = model.by_default().until(60.0).max_memory(64 * MIB);
    let run = if is_modelled { run.testbed(Testbed::new(2)) } else { run.workers(2) };
    let outcome = in_windows(run).unwrap();
    assert_eq!((sprung.step(), outcome.execution.lookahead_violations), (1, 1));
    assert_sequential(&model, 60.0, &outcome);
    outcome.stats
}

#[test]
fn an_endless_loop_an_overflow_or_a_vast_allocation_in_a_wrong_window_vanishes() {
    for is_modelled in [false, true] {
        assert_eq!(trap::<true>(|_, _| while black_box(true) {}, is_modelled).abandoned, 1);
        trap::<true>(|state, _| state.count = recurse(0), is_modelled);
        trap::<true>(|state, _| state.items = black_box(vec![0; 1 << 58]), is_modelled);
        let stats = trap::<false>(|state, _| state.items = vec![0; 10 << 20], is_modelled);
        assert!(stats.peak_memory_bytes > 64 * MIB, "{stats:?}");
        trap::<false>(|_, cx| (0..u64::MAX).for_each(|_| cx.send(0, 1.0, note(0))), is_modelled);
    }
}

#[test]
fn a_worker_that_broke_off_its_window_still_shows_the_guess_wrong() {
    let init = |_: &mut State, cx: &mut Cx<true>| {
        (1..=50).for_each(|time| cx.send(cx.lp(), time.into(), note(0)));
        (1..200).for_each(|nth| cx.send(0, 50.0 + f64::from(nth) / 1e4, note(1)));
        cx.send(cx.lp(), 50.1 + cx.lp() as f64 / 10.0, note(2));
    };
    let stuck = Cue::default();
    // LP 0 has enough output to go to the barrier, well before it sends what LP 1 is stuck without.
    let model = script(2, init, move |state, event, cx| match (event.kind, cx.lp()) {
        (1, _) => {
            stuck.wait(1);
            (0..100).for_each(|line| cx.emit(line));
        }
        (2, 0) => cx.send(1, 0.01, note(3)),
        (2, _) => {
            stuck.give(1);
            while black_box(state.count) == 0 {}
        }
        (kind, _) => state.count += kind,
    });
    let _cpus = have_the_cpus();
    let outcome = in_windows(model.by_default().until(60.0).workers(2)).unwrap();
    assert_eq!((outcome.stats.abandoned, outcome.execution.lookahead_violations), (1, 1));
    assert_sequential(&model, 60.0, &outcome);
}

#[test]
fn an_interrupt_ends_a_run_whose_handler_never_returns() {
    let flag = Arc::new(AtomicBool::new(false));
    let raise = flag.clone();
    let model = hopping::<true>(16, 0, move |_, cx| {
        cx.emit(cx.lp());
        while cx.now() > 30.0 {
            raise.store(true, SeqCst);
        }
    });
    let outcome = model.by_default().interrupt_on(flag).run().unwrap();
    let oracle = model.by_default().until(outcome.time.next_up()).sequential().run().unwrap();
    assert_eq!(outcome.end_reason, EndReason::Interrupted);
    assert!(oracle.states == outcome.states && oracle.output == outcome.output);
    assert!(outcome.stats.abandoned > 0);
}

#[test]
fn the_strategy_learns_a_lookahead_and_a_shorter_one_when_it_collapses() {
    let model = hopping::<false>(512, 0, |_, cx| {
        if cx.now() > 150.0 {
            let to = cx.rng().random_range(0..512);
            cx.send(to, 0.3, note(1));
        }
    });
    let outcome = on_testbed(&model, 300.0).run().unwrap();
    assert_sequential(&model, 300.0, &outcome);
    let Outcome { execution, stats, .. } = outcome;
    let share = execution.share(Mode::Conservative).committed as f64 / stats.committed as f64;
    assert!(execution.lookahead_violations == 1 && share > 0.9, "{execution:?}");
    assert!(stats.modelled_seconds.unwrap() < stats.committed as f64 * 1e-6 / 2.5, "{stats:?}");
}

#[test]
fn lps_move_to_keep_zero_delay_partners_together_and_the_load_even() {
    // Only the first 128 LPs work, and each of the first 64 has a partner among the next.
    let partner = |lp: usize| 64 + lp * 37 % 64;
    let init = |_: &mut State, cx: &mut Cx<false>| {
        (0..if cx.lp() < 64 { 16 } else { 0 }).for_each(|_| cx.send(cx.lp(), 1.0, note(0)))
    };
    let model = script(512, init, move |state, _, cx| {
        state.count = mix(state.count, cx.now().to_bits());
        let (to, delay) = (cx.rng().random_range(0..64), cx.rng().random_range(1.0..2.0));
        if cx.lp() < 64 { cx.send(partner(cx.lp()), 0.0, note(0)) } else { cx.send(to, delay, note(0)) }
    });
    let [moving, fixed] = [on_testbed(&model, 300.0), on_testbed(&model, 300.0).partition(Partition::Block)]
        .map(|simulation| simulation.run().unwrap());
    assert_sequential(&model, 300.0, &moving);
    let execution = &moving.execution;
    assert!(execution.mode() == Mode::Conservative && execution.moved_lps > 0, "{execution:?}");
    assert_eq!((fixed.execution.moved_lps, fixed.stats.worker_messages), (0, 0));
    assert!(3.0 * moving.stats.modelled_seconds.unwrap() < fixed.stats.modelled_seconds.unwrap());
}

#[test]
fn a_given_number_of_workers_and_a_given_partition_are_obeyed() {
    let threads = Arc::new(std::sync::Mutex::new(std::collections::HashSet::new()));
    let seen = threads.clone();
    let model = hopping::<false>(30, 0, move |_, cx| {
        seen.lock().unwrap().insert((cx.lp() % 3, std::thread::current().name().unwrap().to_owned()));
    });
    let _cpus = have_the_cpus();
    let outcome = model.by_default().until(2000.0).workers(3).partition(Partition::RoundRobin).run().unwrap();
    assert_eq!((outcome.execution.share(Mode::Sequential).ns, outcome.execution.moved_lps), (0, 0));
    // States are rebuilt on the coordinator's thread at a cut.
    threads.lock().unwrap().retain(|(_, name)| name != "coordinator");
    assert_eq!(*threads.lock().unwrap(), (0..3).map(|worker| (worker, format!("worker {worker}"))).collect());
}

#[test]
fn output_that_waits_for_a_barrier_does_not_break_the_memory_limit() {
    let model = hopping::<false>(16, 0, |_, cx| cx.emit("x".repeat(64 << 10)));
    let by_time_warp = model.simulation().until(100.0).testbed(Testbed::new(4));
    for simulation in [model.by_default().until(100.0), on_testbed(&model, 100.0), by_time_warp] {
        let Outcome { stats, execution, .. } =
            simulation.max_memory(4 * MIB).on_output(|_| Ok(())).run().unwrap();
        assert!(stats.committed > 4000 && stats.peak_memory_bytes < 6 * MIB, "{stats:?} {execution:?}");
    }
}

#[test]
fn a_handler_that_catches_its_own_end_changes_nothing() {
    let init = |_: &mut State, cx: &mut Cx<false>| {
        cx.send(cx.lp(), 50.015, note(1));
        (1..60).for_each(|time| cx.send(cx.lp(), f64::from(time) + cx.lp() as f64 / 100.0, note(0)))
    };
    let tries = Cue::default();
    // LP 2 stops the run just after an event of LP 1, whose first try lasts until the watchdog aborts it.
    let model = script(3, init, move |_, event, cx| {
        let is_due = event.kind == 0 && cx.now() as u32 == 50;
        if cx.lp() == 1 && is_due {
            tries.give(tries.step() + 1);
            let wait = AssertUnwindSafe(|| {
                while tries.step() == 1 {
                    cx.poll();
                }
            });
            let is_whole = catch_unwind(wait).is_ok();
            let _ = catch_unwind(AssertUnwindSafe(|| cx.emit(is_whole)));
        } else if cx.lp() == 2 && is_due {
            cx.stop();
        }
    });
    let _cpus = have_the_cpus();
    let outcome = in_windows(model.by_default().until(60.0).workers(3)).unwrap();
    assert_eq!(outcome.stats.abandoned, 1);
    assert_eq!(Vec::from_iter(outcome.output.iter().map(|line| &line.text)), ["true"]);
}

#[test]
fn very_long_events_share_a_window() {
    let model = hopping::<false>(64, 0, |_, cx| cx.cost(300_000.0)).declaring(1.0);
    let outcome = in_windows(model.by_default().until(8.0).testbed(Testbed::new(2))).unwrap();
    let (seconds, work) = (outcome.stats.modelled_seconds.unwrap(), outcome.stats.committed as f64 * 0.3);
    assert!(seconds < 0.75 * work, "{seconds} for {work}");
}
