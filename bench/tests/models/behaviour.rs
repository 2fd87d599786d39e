//! Each flag and mechanism has the effect that the manual gives it.

use tickwarp::Model;
use tickwarp_bench::models::{Datastore, Epidemic, Pcs, Queueing};

use crate::{build, items, number, run};

#[test]
fn allocation_does_not_change_the_store() {
    let states = |allocation| run::<Datastore>(&format!("--nodes 3 --allocation {allocation}"), 1.0).states;
    assert!(states("spread") == states("clustered"));
}

#[test]
fn aborts_come_from_conflicts() {
    let abort_rate = |flags| run::<Datastore>(&format!("--nodes 4 {flags}"), 1.0).get("abort_rate");
    assert_eq!(abort_rate("--writes 0"), 0.0);
    assert_eq!(abort_rate("--batch 1 --remote 0"), 0.0);
    let rates = ["--keys 16384", "--batch 10", "--batch 20"].map(abort_rate);
    assert!(0.0 < rates[0] && rates.is_sorted_by(|a, b| 1.2 * a < *b), "{rates:?}");
}

#[test]
fn remote_accesses_add_latency() {
    let latency =
        |remote| run::<Datastore>(&format!("--nodes 4 --remote {remote}"), 1.0).get("mean_latency_ms");
    assert!(latency(1) > 1.5 * latency(0));
}

#[test]
fn interference_raises_power_and_outage() {
    let [light, heavy] =
        [0.25, 0.75].map(|load| run::<Pcs>(&format!("--cells 8 --channels 100 --utilization {load}"), 600.0));
    for figure in ["mean_power", "outage"] {
        assert!(heavy.get(figure) > 1.4 * light.get(figure), "{figure}");
    }
    assert!(heavy.get("dropped_by_signal") > 0.0);
}

#[test]
fn without_handoff_outage_ends_no_call() {
    let run = run::<Pcs>("--cells 8 --channels 100 --utilization 0.75 --no-handoff", 600.0);
    assert!(run.get("outage") > 0.0);
    assert_eq!([run.get("handoffs"), run.get("dropping")], [0.0, 0.0]);
}

#[test]
fn each_call_meets_the_target_or_is_at_full_power() {
    let run = run::<Pcs>("--cells 8 --channels 200 --utilization 0.75", 60.0);
    let mut limited = 0;
    for cell in &run.states {
        let calls: Vec<[f64; 3]> = items(&cell["radio"]["calls"])
            .map(|call| [&call["line"]["channel"], &call["received"], &call["gain"]].map(number))
            .collect();
        for &[channel, received, gain] in &calls {
            let others = calls.iter().filter(|other| other[0] != channel);
            let leaks = others.map(|other| other[1] * (0.04 / 200.0 + 0.015 / (other[0] - channel).powi(2)));
            let sir = received / (0.002 + leaks.sum::<f64>());
            limited += usize::from(received == gain);
            // The model leaves out the leak from distant channels, which this sum includes.
            assert!(received <= gain && sir < 10.3 && (sir > 9.0 || received == gain), "{sir}");
        }
    }
    assert!(limited > 0);
}

#[test]
fn the_epidemic_finds_its_own_locality_under_a_shuffle() {
    let parts = |flags| {
        let model = build::<Epidemic>(&format!("--locations 400 {flags}")).unwrap();
        (0..400).map(|lp| model.part(lp, 4)).collect::<Vec<_>>()
    };
    let (plain, mut shuffled) = (parts(""), parts("--shuffle"));
    assert!(plain.iter().zip(&shuffled).filter(|(a, b)| a != b).count() > 250);

    // After one move along the ring, most people are still in the part where they began.
    let run = run::<Epidemic>("--locations 400 --people 4 --shuffle --rewire 0 --moves 1", 30.0);
    let mut stayed = 0;
    for (lp, here) in run.states.iter().enumerate() {
        let homes = items(&here["people"]).map(|person| number(&person["id"]) as usize / 4);
        stayed += homes.filter(|&home| home != lp && shuffled[home] == shuffled[lp]).count();
    }
    assert!(stayed > 1500, "{stayed}");
    shuffled.sort_unstable();
    assert_eq!(plain, shuffled);
}

#[test]
fn shortcuts_speed_the_epidemic_up() {
    let flags = "--locations 500 --people 8 --infected 0.001 --contacts 2";
    let attack_rate =
        |rewire| run::<Epidemic>(&format!("{flags} --rewire {rewire}"), 25.0).get("attack_rate");
    assert!(attack_rate(0.5) > 1.5 * attack_rate(0.0));
}

#[test]
fn the_load_follows_the_hot_fifth_round_the_ring() {
    // The last of these fifths wraps round, in the second lap.
    for (end, first) in [(2050.0, 10), (10_050.0, 50), (38_050.0, 90)] {
        let arrivals = |end| {
            let run = run::<Queueing>("--stations 100 --customers 20 --hot-period 20000", end);
            run.states.iter().map(|server| number(&server["arrivals"])).collect::<Vec<_>>()
        };
        let (before, after) = (arrivals(end), arrivals(end + 100.0));
        for lp in 0..100 {
            assert_eq!(after[lp] > before[lp], (lp + 100 - first) % 100 < 20, "LP {lp} at {end}");
        }
    }
}
