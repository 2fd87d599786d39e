//! Runs that start from a saved one.

use super::generated::END;
use super::global_steps::model;
use super::script::*;
use super::timed::{oracle, run_anyhow};
use crate::*;

#[test]
fn a_branch_with_the_same_seed_is_the_rest_of_the_run_on_every_executor() {
    let (file, mut branches) = (tempfile::NamedTempFile::new().unwrap(), 0);
    for seed in 0..case_count(100) {
        let (model, middle) = (model(seed), 5.0);
        let origin = oracle(&model, seed).until(middle).save(file.path(), "any").run().unwrap();
        if origin.end_reason != EndReason::EndTime {
            continue;
        }
        let whole = oracle(&model, seed).warmup(middle).sample_every(1.0).run().unwrap();
        let branch =
            run_anyhow(&model, (seed, seed), |run| run.branch_from(file.path()).sample_every(1.0)).unwrap();
        assert!(
            branch.states == whole.states && branch.output == whole.output[origin.output.len()..],
            "seed {seed}"
        );
        assert_eq!(branch.stats.committed, whole.stats.committed - origin.stats.committed);
        assert_eq!(branch.statistics.figures(), whole.statistics.figures(), "seed {seed}");
        let (own, all) = (branch.statistics.series("x"), whole.statistics.series("x"));
        assert!(
            own.iter()
                .map(|one| (one.start, one.n, one.mean))
                .eq(all[5..].iter().map(|one| (one.start, one.n, one.mean)))
        );
        branches += 1;
    }
    assert!(branches > 0);
}

#[test]
fn another_seed_gives_other_draws_and_a_saved_branch_resumes() {
    let model = script::<false>(3, one_each, |state, _, cx| {
        state.items.push(cx.rng().random());
        cx.count("events", 1);
        cx.send(cx.lp(), 1.0, note(0));
        if cx.now() == 4.0 && cx.lp() == 2 {
            cx.stop();
        }
    });
    let folder = tempfile::tempdir().unwrap();
    let [origin, later] = ["origin", "later"].map(|name| folder.path().join(name));
    let warm = model.sequential().save(&origin, ()).run().unwrap();
    let branch = |seed: u64| model.by_default().branch_from(&origin).seed(seed);
    let [same, other, third] = [0, 1, 2].map(|seed| branch(seed).until(END).run().unwrap());
    let fresh = model.sequential().seed(1).run().unwrap();
    assert!([&same, &other].iter().all(|run| run.states[0].items[..4] == warm.states[0].items));
    let mut draws = [&same, &other, &third].map(|run| run.states[0].items[4]).to_vec();
    draws.extend([fresh.states[0].items[0], other.states[1].items[4]]);
    assert_eq!(std::collections::HashSet::<u64>::from_iter(draws).len(), 5);
    assert_eq!((other.statistics.count("events"), other.statistics.duration()), (21, END - 4.0));

    branch(1).until(7.5).save(&later, ()).run().unwrap();
    assert_same(&other, &model.by_default().resume(&later, ()).until(END).run().unwrap(), &"resumed");
    assert!(error_of(branch(1).until(4.0)).contains("later than the saved run's time, 4"));
    assert!(error_of(branch(1).until(9.0).save(&origin, ())).contains("would replace"));
    let larger = script::<false>(4, one_each, |_, _, _| {}).by_default().branch_from(&origin).until(9.0);
    assert!(error_of(larger).starts_with("invalid from: "));
}

#[test]
fn no_step_is_taken_in_the_past_of_a_saved_run() {
    let model = |times: Vec<f64>| {
        let model = script::<false>(2, one_each, |_, _, cx| cx.send(cx.lp(), 1.0, note(0)));
        model.stepping(times, |_, step| step.emit("step"))
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    model(vec![2.0]).sequential().until(5.5).save(file.path(), "any").run().unwrap();
    let changed = model(vec![3.0, 5.0, 7.0]);
    let resumed = changed.sequential().until(9.0).resume(file.path(), "any").run().unwrap();
    assert_eq!(Vec::from_iter(resumed.output.iter().map(|line| line.time)), [2.0, 7.0]);
}
