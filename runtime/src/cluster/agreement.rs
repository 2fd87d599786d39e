//! What ranks must agree on, lest they run different simulations and merge them.

use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::basics::error::Error;
use crate::basics::settings::{Executor, Partition, Settings};
use crate::policy::partition::LpMap;

/// Names and values, the most telling first.
pub(crate) type Agreement = Vec<(String, String)>;

pub(super) fn term(name: &str, value: impl Debug) -> (String, String) {
    (name.to_owned(), format!("{value:?}"))
}

/// A stale copy on one node has the same version and other handlers, so the bytes count too.
pub(super) fn of_program() -> Agreement {
    let hash = |bytes: Vec<u8>| {
        let mut hasher = DefaultHasher::new();
        hasher.write(&bytes);
        hasher.finish()
    };
    let executable = std::fs::read("/proc/self/exe").map_or(0, hash);
    vec![
        term("the version of tickwarp", format_args!("{}", env!("CARGO_PKG_VERSION"))),
        term("the checksum of the executable", format_args!("{executable:016x}")),
    ]
}

pub(super) fn of_run(model: &str, lps: usize, settings: &Settings) -> Agreement {
    // Spelled out, so that a new setting does not compile until it has a place here.
    let Settings {
        until,
        seed,
        warmup,
        sample_period,
        averages_to_end,
        executor,
        sync: _,
        preempt,
        backend,
        tick_us,
        alpha,
        checkpoint,
        max_memory,
        stack_size,
        pins: _,
        membership: _,
        throttle,
        partition,
        queues,
        controllers,
        recording,
        record_profile: _,
        governor: _,
        metric: _,
        control_interval_ms: _,
        power_cap: _,
        controller_share: _,
        min_mhz: _,
    } = settings;
    // Where a profile lies does not matter. Its effect is compared later.
    let partition = match partition {
        Some(Partition::Profile(_)) => &Partition::Profile("".into()),
        other => other.as_ref().unwrap_or(&Partition::Block),
    };
    vec![
        term("the model", model),
        term("the number of LPs", lps),
        term("end", until),
        term("seed", seed),
        term("warmup", warmup),
        term("sample-every", sample_period),
        term("average-to-end", averages_to_end),
        term("workers", settings.cores()),
        term("whether the number of workers is given", *executor != Executor::Threads(None)),
        term("queues", queues),
        term("controllers", controllers),
        term("partition", partition),
        term("whether a partition is given", settings.partition.is_some()),
        term("preempt", preempt),
        term("backend", backend),
        term("tick-us", tick_us),
        term("alpha", alpha),
        term("checkpoint", checkpoint),
        term("max-memory", max_memory),
        term("stack-size", stack_size),
        term("throttle", throttle),
        term("sync", settings.why_optimistic().map_or("auto", |_| "optimistic")),
        term("report", recording.report),
        term("trace", recording.spans > 0),
    ]
}

pub(super) fn of_map(map: &LpMap) -> Agreement {
    let mut hasher = DefaultHasher::new();
    map.hash(&mut hasher);
    vec![term("the checksum of the partition", format_args!("{:016x}", hasher.finish()))]
}

/// The terms of a run of ranks: those of the first, and of the first that differs, each with its number.
pub(super) type Versions = Vec<(usize, Agreement)>;

pub(super) fn merge(mut versions: Versions, later: Versions) -> Versions {
    versions.extend(later);
    versions.dedup_by(|(_, later), (_, earlier)| later == earlier);
    versions.truncate(2);
    versions
}

/// Names the first difference between rank 0 and another rank.
pub(super) fn compare(ranks: Versions) -> Result<(), Error> {
    fn value<'a>(terms: &'a Agreement, wanted: &str) -> &'a str {
        terms.iter().find(|(name, _)| name == wanted).map_or("none", |(_, value)| value)
    }
    for (rank, terms) in &ranks[1..] {
        for (name, _) in ranks[0].1.iter().chain(terms) {
            let (first, other) = (value(&ranks[0].1, name), value(terms, name));
            if first != other {
                return Err(Error::Unavailable(format!(
                    "the ranks disagree on {name}: rank 0 has {first}, and rank {rank} has {other}"
                )));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_difference_is_named() {
        let usual = of_run("Ring", 4, &Settings::default());
        let compare = |ranks: &[Agreement]| {
            compare(ranks.iter().cloned().enumerate().map(|one| vec![one]).reduce(merge).unwrap())
        };
        let complaint =
            |other: Agreement| compare(&[usual.clone(), usual.clone(), other]).unwrap_err().to_string();
        assert_eq!(compare(&[usual.clone(), usual.clone()]), Ok(()));
        assert_eq!(
            complaint(of_run("Ring", 4, &Settings { seed: 5, alpha: 1.0, ..Settings::default() })),
            "the ranks disagree on seed: rank 0 has 0, and rank 2 has 5"
        );
        assert!(complaint(of_run("Torus", 4, &Settings::default())).contains("the model"));
        assert!(
            complaint([usual.clone(), vec![term("moves", 3)]].concat()).contains("moves: rank 0 has none")
        );
    }
}
