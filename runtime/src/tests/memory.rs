//! Memory stays bounded. These count the run's own heap, so other tests do not disturb them.

use std::hint::black_box;

use super::script::*;
use crate::*;

const MIB: u64 = 1 << 20;

fn litter<const ANYWHERE: bool>(state: &mut State, cx: &mut Cx<ANYWHERE>) -> Vec<u8> {
    state.items = vec![1; 300];
    state.names.insert(99, "x".repeat(500));
    cx.send(0, 1.0, Note { kind: 0, data: vec![2; 400] });
    cx.emit("never seen");
    vec![3; 600]
}

#[test]
fn a_hundred_thousand_aborted_events_leave_memory_flat() {
    let cut_off = ambush::<true>(|state, cx, started| {
        let local = litter(state, cx);
        started();
        while !black_box(&local).is_empty() {}
    });
    let stats = survive(cut_off, 100_000, |run| run.preempt(Preempt::Doorbell));
    assert!(stats.abandoned >= 100_000 && stats.preemptions.doorbell > 50_000, "{stats:?}");
    // Leaking even the smallest block each time would come to 3 MiB.
    assert!(stats.peak_memory_bytes < 2 * MIB, "{stats:?}");
}

#[test]
fn unwound_events_leave_memory_flat() {
    let polling = ambush::<false>(|state, cx, started| {
        let local = litter(state, cx);
        started();
        while !black_box(&local).is_empty() {
            cx.poll();
        }
    });
    let stats = survive(polling, 10_000, |run| run.preempt(Preempt::Poll));
    assert!(stats.abandoned >= 10_000 && stats.peak_memory_bytes < 2 * MIB, "{stats:?}");
}

#[test]
fn events_that_own_heap_and_all_go_one_way_leave_memory_flat() {
    let _cpus = have_the_cpus();
    let init = |_: &mut State, cx: &mut Cx<false>| cx.send(0, 1.0, note(0));
    let model = script(2, init, |state, event, cx| {
        state.count =
            event.data.iter().fold(state.count, |sum, &byte| sum.wrapping_mul(3).wrapping_add(byte.into()));
        if cx.lp() == 0 {
            state.count += 1;
            cx.send(0, 1.0, note(0));
            cx.send(1, 0.0, Note { kind: 1, data: vec![state.count as _; 100 + state.count as usize % 200] });
        }
    });
    let run = || model.simulation().until(100_000.0);
    let oracle = run().sequential().run().unwrap();
    for checkpoint in [Checkpoint::Every(1), Checkpoint::Every(5)] {
        for simulation in [run().workers(2), run().testbed(Testbed::new(2))] {
            let outcome = simulation.checkpoint(checkpoint).run().unwrap();
            assert_same(&oracle, &outcome, &checkpoint);
            // The payloads come to 40 MB at least.
            assert!(outcome.stats.peak_memory_bytes < 20 * MIB, "{:?}", outcome.stats);
        }
    }
}

/// A fast LP with a large state and far-future time-outs, beside a slow one that sends it stragglers.
fn hare_and_tortoise() -> Script<true> {
    let init = |state: &mut State, cx: &mut Cx<true>| {
        state.items = vec![0; 4096];
        cx.send(cx.lp(), 1.0, note(0));
    };
    script(2, init, |state, event, cx| {
        state.count = state.count.wrapping_mul(31).wrapping_add(event.kind + 1);
        if cx.lp() == 0 {
            cx.busy(20_000.0);
            cx.send(1, 0.5, note(1));
            cx.send(0, 1.0, note(0));
        } else if event.kind == 0 {
            cx.send(1, 0.01, note(0));
            cx.send(1, 45.0, note(2));
        }
    })
}

#[test]
fn speculation_gives_way_to_the_memory_limit() {
    let _cpus = have_the_cpus();
    let model = hare_and_tortoise();
    let run = || model.simulation().until(60.0).checkpoint(Checkpoint::Every(1)).throttle(Throttle::Off);
    let oracle = model.simulation().until(60.0).testbed(Testbed::new(1)).run().unwrap();
    let modelled = |cores| run().testbed(Testbed::new(cores));
    let unlimited = modelled(2).run().unwrap();
    assert!(unlimited.stats.peak_memory_bytes > 100 * MIB);
    for simulation in [modelled(2), run().workers(2), modelled(4).controllers(2)] {
        let limited = simulation.max_memory(16 * MIB).run().unwrap();
        assert_same(&oracle, &limited, &"limited");
        let stats = limited.stats;
        assert!(stats.rollbacks > 0 && stats.peak_memory_bytes <= 16 * MIB, "{stats:?}");
    }
    assert_same(&run().sequential().run().unwrap(), &oracle, &"oracle");
}

#[test]
fn an_early_far_future_event_does_not_hold_the_history_up() {
    let model = script::<true>(4, near_and_far, |state, event, cx| {
        state.count += 1;
        if event.kind == 0 {
            cx.busy(100.0);
            cx.send(3, 1.0, note(1));
        } else if event.kind == 1 && state.count < 100_000 {
            cx.send(3, 1.0, note(1));
        }
    });
    let outcome = model.simulation().checkpoint(Checkpoint::Every(3)).testbed(Testbed::new(2)).run().unwrap();
    assert_same(&model.sequential().run().unwrap(), &outcome, &"far future");
    assert!(outcome.stats.peak_memory_bytes < 4 * MIB && outcome.stats.rollbacks == 0, "{:?}", outcome.stats);
}

#[test]
fn allocation_logs_give_way_to_the_memory_limit() {
    let init = |state: &mut State, cx: &mut Cx<true>| {
        state.chain = (0..1000).fold(None, |next, _| Some(Box::new(Link(next))));
        cx.send(cx.lp(), 1.0, note(0));
    };
    let model = script(200, init, |_, _, cx| cx.cost(50.0));
    let run = model.on_testbed(2).preempt(Preempt::Poll).max_memory(7 * MIB);
    let stats = run.run().unwrap().stats;
    assert!(stats.committed == 200 && stats.peak_memory_bytes > 7 * MIB, "{stats:?}");
}

#[test]
fn a_population_that_cannot_fit_ends_the_run() {
    let breed = |_: &mut State, _: &Note, cx: &mut Cx<true>| (0..2).for_each(|lp| cx.send(lp, 1.0, note(0)));
    let model = script(2, one_each, breed);
    for simulation in [
        model.sequential(),
        model.simulation().workers(2),
        model.on_testbed(2),
        model.by_default(),
        model.by_default().workers(2),
        model.by_default().testbed(Testbed::new(2)),
    ] {
        assert_eq!(simulation.max_memory(8 * MIB).run().unwrap_err(), Error::OutOfMemory { limit: 8 * MIB });
    }
    let flood = script::<true>(1, |_, cx| (0..u64::MAX).for_each(|_| cx.send(0, 1.0, note(0))), |_, _, _| {});
    let error = flood.simulation().max_memory(8 * MIB).run().unwrap_err();
    assert_eq!(error, Error::model(0, 0.0, Fault::TooManySends));
}

#[test]
fn blocks_keep_their_contents_as_they_grow_and_shrink_through_the_cache() {
    let _blocks = crate::preempt::ThreadSetup::new().unwrap();
    let mut kept: Vec<Vec<u8>> = (1..400).map(|length| vec![length as u8; length]).collect();
    for step in [7, 16, 300] {
        for (index, block) in kept.iter_mut().enumerate() {
            block.reserve_exact(step);
            block.extend(std::iter::repeat_n(index as u8 ^ 0xff, step));
            block.truncate(index + 1);
            block.shrink_to_fit();
            assert!(black_box(vec![0u8; index]).iter().all(|&byte| byte == 0));
        }
    }
    assert!((1..).zip(&kept).all(|(length, block)| *block == vec![length as u8; length]));
}

#[test]
fn an_event_aborted_in_the_allocator_leaks_nothing_without_an_allocation_log() {
    let allocating = ambush::<true>(|state, cx, started| {
        let local = litter(state, cx);
        started();
        (0..20_000).for_each(|_| drop(black_box(local.clone())));
    });
    let stats = survive(allocating, 2000, |run| run);
    assert!(stats.preemptions.platform_return > 0 && stats.peak_memory_bytes < MIB, "{stats:?}");
}
