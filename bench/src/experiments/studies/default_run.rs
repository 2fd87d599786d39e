//! The run with no flags against the sequential one, on models written the natural way.

use super::workloads::{TEN_MICROS, mixed, pcs};
use crate::experiments::options::Options;
use crate::experiments::quantity::{ESTIMATED_SPEED_UP, IN_TIME_WARP, IN_WINDOWS, RSS_MIB, SECONDS};
use crate::experiments::run::{Run, Workload};
use crate::experiments::table::Target::{self, AtLeast, AtMost};
use crate::experiments::table::{Figure, Row, Table};

const MOVING_FIFTH: &str = "queueing --hop 4 --hot-period 20000";

/// Each sequential run takes two seconds or more.
pub fn tables(options: &Options) -> Vec<Table> {
    let store = |flags: &str| format!("kvstore --keys {}{flags}", options.size(50_000, 500));
    let row = |(name, model, end, least): (&str, &str, f64, f64)| {
        let workload = options.workload(model, end);
        compare(name, &workload.by_default(), &workload.sequential(), Some(AtLeast(least)))
    };
    let with_lookahead = [
        ("dense", "phold", 3600.0, 1.4),
        ("traffic", "traffic", 50_000.0, 1.4),
        ("epidemic", "epidemic", 180.0, 1.4),
        ("airport", "airport", 70_000.0, 1.4),
        ("fattree", "fattree", 25e6, 1.4),
        ("kvstore", &store(""), 1e6, 1.4),
        ("a moving fifth", MOVING_FIFTH, 130_000.0, 1.4),
    ];
    let without = [
        ("phold, 10 µs events", &*format!("{TEN_MICROS} --lookahead 0 --mean 1"), 13.0, 1.8),
        ("pcs", pcs(options), 10.0, 1.8),
        ("datastore", "datastore", 16.0, 1.5),
        ("mixed, 4 LPs", &mixed(4), 4500.0, 1.0),
        ("kvstore, no wire, versioned", &store(" --wire 0 --versioned"), 1.5e6, 1.2),
        ("kvstore, no wire", &store(" --wire 0"), 1e6, 0.9),
        ("one token", "queueing --stations 3000 --customers 1", 2e7, 0.9),
        ("zero-delay hops", "queueing", 22_000.0, 0.9),
    ];
    let beside_a_loop = [with_lookahead[0], with_lookahead[4], without[1]].map(|(name, model, end, _)| {
        let workload = options.workload(model, end);
        let (run, base) = (workload.by_default().beside_a_loop(), workload.sequential().beside_a_loop());
        compare(name, &run, &base, Some(AtLeast(0.8)))
    });
    vec![
        Table::new("lookahead", "The default run on models with a least delay", with_lookahead.map(row)),
        Table::new("no-lookahead", "The default run on models with none", without.map(row)),
        Table::new("busy", "The default run beside a busy loop", beside_a_loop),
        Table::new(
            "copy",
            "Peak memory against the sequential run",
            [memory(&options.workload(&store(""), 1e6))],
        ),
    ]
}

fn compare(name: &str, run: &Run, sequential: &Run, target: Option<Target>) -> Row {
    Row::new(name)
        .with("Seconds", "sequential", Figure::of(SECONDS, sequential))
        .with("Speed-up", "measured", Figure::speed_up(run, sequential).target(target))
        .with("Speed-up", "its own estimate", Figure::of(ESTIMATED_SPEED_UP, run))
        .with("Share", "windows", Figure::of(IN_WINDOWS, run))
        .with("Share", "Time Warp", Figure::of(IN_TIME_WARP, run))
}

fn memory(store: &Workload) -> Row {
    let ratio = Figure::ratio(RSS_MIB, &store.by_default(), &store.sequential());
    Row::new("kvstore").with("Ratio", "resident", ratio.target(AtMost(2.2)))
}
