//! PHOLD on a modelled cluster that grows: with a problem that grows too, and with a fixed one.

use crate::experiments::options::Options;
use crate::experiments::quantity::{EFFICIENCY, GVT_ROUNDS, RANK_MESSAGES_AN_EVENT, SECONDS};
use crate::experiments::run::Cores;
use crate::experiments::table::Target::AtLeast;
use crate::experiments::table::{Figure, Row, Table};

const CORES_A_RANK: u32 = 16;

pub fn tables(options: &Options) -> Vec<Table> {
    vec![weak(options), strong(options)]
}

fn cluster(cores: u32, latency_us: u32) -> String {
    format!("--virtual-ranks {} --link-latency-us {latency_us}", cores / CORES_A_RANK)
}

/// Every core has the same work, so efficiency is the time of one rank over that of the cluster.
fn weak(options: &Options) -> Table {
    let workload = |cores: u32| {
        options.workload(
            &format!("phold --lps {} --population 1 --grain-us 10", 256 * cores),
            options.size(8.0, 32.0),
        )
    };
    let run = |cores: u32| workload(cores).on(Cores::Virtual(cores), &cluster(cores, 2));
    let rows = options.size(&[16, 64, 256, 1024, 4096][..], &[16, 64]).iter().map(|&cores| {
        let scaling = Figure::new(SECONDS, &[&run(CORES_A_RANK), &run(cores)], |times| times[0] / times[1]);
        Row::new(format!("{cores} cores"))
            .with("Against one rank", "", scaling.target(AtLeast(0.8)))
            .with("Efficiency", "", Figure::of(EFFICIENCY, &run(cores)))
            .with("Rank messages an event", "", Figure::of(RANK_MESSAGES_AN_EVENT, &run(cores)))
            .with("GVT rounds", "", Figure::of(GVT_ROUNDS, &run(cores)))
    });
    Table::new("weak", format!("PHOLD with 256 LPs for each virtual core, on ranks of {CORES_A_RANK}"), rows)
}

/// Each case changes one thing, to show one limit.
fn strong(options: &Options) -> Table {
    let phold =
        |lps: u32, rest: &str| format!("phold --lps {} --population 1 {rest}", options.size(lps, lps / 16));
    let cases = [
        ("base", phold(65_536, "--grain-us 10"), 8.0, 2),
        ("100 µs links", phold(65_536, "--grain-us 10"), 8.0, 100),
        ("1 µs events", phold(65_536, "--grain-us 1"), 8.0, 2),
        ("2,048 LPs", phold(2048, "--grain-us 10"), 64.0, 2),
        ("2,048 LPs, 100 µs links", phold(2048, "--grain-us 10"), 64.0, 100),
    ];
    let mut rows = Vec::new();
    for (name, model, end, latency) in cases {
        let workload = options.workload(&model, options.size(end, 8.0 * end));
        let serial = workload.on(Cores::Virtual(1), "");
        for &count in options.size(&[16, 64, 256, 1024][..], &[16, 64]) {
            let run = workload.on(Cores::Virtual(count), &cluster(count, latency));
            rows.push(
                Row::new(format!("{name}, {count} cores"))
                    .with("Speed-up", "", Figure::speed_up(&run, &serial))
                    .with("Efficiency", "", Figure::of(EFFICIENCY, &run))
                    .with("Rank messages an event", "", Figure::of(RANK_MESSAGES_AN_EVENT, &run))
                    .with("GVT rounds", "", Figure::of(GVT_ROUNDS, &run)),
            );
        }
    }
    Table::new("cluster", format!("PHOLD on ranks of {CORES_A_RANK} virtual cores, against one core"), rows)
}
