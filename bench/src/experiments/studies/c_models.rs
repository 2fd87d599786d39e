//! ROOT-Sim's own models, which the user has built.

use super::preemption::{Contest, PAPER_CORES};
use crate::experiments::options::Options;
use crate::experiments::quantity::{EFFICIENCY, MICROS_OF_HANDLER, RSS_MIB, SECONDS};
use crate::experiments::run::{C_CORRECTNESS, C_PCS, C_PHOLD, Cores, Run};
use crate::experiments::table::Target::{AtLeast, AtMost};
use crate::experiments::table::{Figure, Row, Table};

pub fn tables(options: &Options) -> Vec<Table> {
    let programs = &options.programs;
    let pairs = [
        ("phold", C_PHOLD, &programs.phold, 3.0),
        ("correctness", C_CORRECTNESS, &programs.correctness, 1.0),
    ];
    let rows =
        pairs.into_iter().filter(|(_, _, paths, _)| !paths.is_empty()).map(|(name, programs, _, least)| {
            let [ours, theirs] = programs.map(Run::Whole);
            Row::new(name)
                .each("Seconds", SECONDS, &[("tickwarp", &ours), ("ROOT-Sim", &theirs)])
                .with("Speed-up", "", Figure::speed_up(&ours, &theirs).target(Some(AtLeast(least))))
                .each("Resident MiB", RSS_MIB, &[("tickwarp", &ours), ("ROOT-Sim", &theirs)])
                .with("Memory ratio", "", Figure::ratio(RSS_MIB, &ours, &theirs).target(Some(AtMost(1.0))))
        });
    let mut tables =
        vec![Table::new("side-by-side", "The same C source on tickwarp and on ROOT-Sim/core", rows)];
    if programs.pcs.is_some() {
        tables.push(pcs(options, "pcs-real", Cores::Real(2), 256));
        tables.push(pcs(options, "pcs-modelled", Cores::Virtual(PAPER_CORES), 1024));
    }
    tables.retain(|table| !table.rows.is_empty());
    tables
}

/// A call lasts 120 s, and a cell has 1,000 channels. Cells start empty, and reach 86% of their load by the end.
fn pcs(options: &Options, name: &'static str, cores: Cores, cells: u32) -> Table {
    let machine = if cores.is_virtual() { "--cost event=measured" } else { "" };
    let rows = [25, 50, 75].map(|percent| {
        let model = format!("{C_PCS} --lps {cells} ta {} complete_calls 1000000", 12.0 / f64::from(percent));
        let contest = Contest::new(
            format!("{percent}% utilization"),
            &options.workload(&model, 240.0),
            cores,
            machine,
            -1.0,
        );
        contest.gains().with("Efficiency", "off", Figure::of(EFFICIENCY, &contest.off)).with(
            "µs an event",
            "",
            Figure::of(MICROS_OF_HANDLER, &contest.off),
        )
    });
    Table::new(
        name,
        format!("The authors' PCS with {cells} cells on {cores}, against classic Time Warp"),
        rows,
    )
}
