//! What a run records for the report and the trace, when asked to.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::basics::error::NameOf;
use crate::basics::stats::{Stats, Trigger};

/// Times are on the run's own clock, real or modelled, from its start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Insight {
    pub timeline: Timeline,
    /// One for each worker; for a sequential run, one.
    pub workers: Vec<WorkerInsight>,
    /// The time to save a state, if the run measured it to choose a mode.
    pub save_ns: f64,
    pub findings: Findings,
    /// The model's names for the LPs that are mentioned here.
    pub names: FxHashMap<u32, String>,
}

impl Insight {
    pub fn name_lps(&mut self, name_of: &NameOf) {
        let spans = self.workers.iter().flat_map(|worker| &worker.spans).map(|span| span.lp);
        let culprits = self.workers.iter().flat_map(|worker| &worker.culprits).map(|(lp, _)| *lp);
        let partners = self.findings.short_sends.iter().flat_map(|send| [send.from, send.to]);
        for lp in spans.chain(culprits).chain(partners).chain(self.findings.busiest().map(|(lp, _)| lp)) {
            if let Entry::Vacant(place) = self.names.entry(lp) {
                name_of(lp as usize).map(|name| place.insert(name));
            }
        }
    }

    #[cfg(feature = "cli")]
    pub fn name(&self, lp: u32) -> String {
        self.names.get(&lp).cloned().unwrap_or_else(|| format!("LP {lp}"))
    }
}

/// What a run has seen of its model.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Findings {
    /// The most events that were pending at a cut, and the lines and rows that were emitted.
    pub most_pending: usize,
    pub emitted: u64,
    /// Of each survey, the LP with the largest share of the time, and that share.
    pub busiest_lps: Vec<(u32, f64)>,
    pub short_sends: Vec<ShortSend>,
}

impl Findings {
    /// That of the median survey, since an interrupt can make any LP the busiest in one.
    pub fn busiest(&self) -> Option<(u32, f64)> {
        let mut sorted = self.busiest_lps.clone();
        sorted.sort_by(|one, other| one.1.total_cmp(&other.1));
        sorted.get(sorted.len().checked_sub(1)? / 2).copied()
    }
}

/// The shortest send of one kind of event that was seen between two LPs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ShortSend {
    pub kind: String,
    pub from: u32,
    pub to: u32,
    pub delay: f64,
}

impl ShortSend {
    /// The variant of an enum, from the event's JSON. Any other event is just that.
    pub fn kind_of(json: &str) -> String {
        let name = json.trim_start_matches('{').strip_prefix('"').and_then(|rest| rest.split('"').next());
        name.filter(|name| name.starts_with(char::is_uppercase)).unwrap_or("an event").into()
    }

    /// Keeps the shortest of each kind in `sends`, shortest first, and none that is much longer than that.
    pub fn add_to(self, sends: &mut Vec<Self>) {
        const MOST_KINDS: usize = 8;
        const ALIKE_DELAYS: f64 = 2.0;
        if !sends.iter().any(|other| other.kind == self.kind && other.delay <= self.delay) {
            sends.retain(|other| other.kind != self.kind);
            sends.insert(sends.partition_point(|other| other.delay <= self.delay), self);
            let longest = ALIKE_DELAYS * sends[0].delay;
            sends.truncate(MOST_KINDS.min(sends.partition_point(|send| send.delay <= longest)));
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct WorkerInsight {
    pub lps: usize,
    pub stats: Stats,
    /// Time spent with nothing to run or held back, summed over the worker's cores.
    pub idle_ns: u64,
    /// The mean length of an event.
    pub grain_ns: f64,
    /// Element `i` counts the rollbacks that undid from `2^i` to `2^(i+1) - 1` events.
    pub rollback_lengths: Vec<u64>,
    /// LPs whose events or anti-messages caused rollbacks here, with how many, in no order.
    pub culprits: Vec<(u32, u64)>,
    /// The first spans of the run.
    pub spans: Vec<Span>,
    /// Whether the limit on spans was reached.
    pub truncated: bool,
}

/// Something that a core did. A rollback and a preemption take no time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Span {
    pub kind: SpanKind,
    pub core: u32,
    pub lp: u32,
    /// The simulated time of the event, or the one rolled back to.
    pub time: f64,
    pub start_ns: u64,
    pub end_ns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum SpanKind {
    /// An event, or the part of one between preemptions.
    Event,
    Preemption(Trigger),
    Abandoned,
    Rollback {
        undone: u32,
    },
}

/// The totals at one moment.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub at_ns: u64,
    pub gvt: f64,
    /// The latest time that any worker has reached.
    pub farthest: f64,
    pub committed: u64,
    pub executed: u64,
    pub memory_bytes: u64,
}

impl Sample {
    /// The totals of an executor that has run nothing beyond GVT.
    pub fn at_cut(at_ns: u64, gvt: f64, committed: u64, memory_bytes: u64) -> Self {
        Self { at_ns, gvt, farthest: gvt, committed, executed: committed, memory_bytes }
    }
}

/// Samples over the whole run, thinned as it goes so that their number stays bounded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Timeline {
    pub samples: Vec<Sample>,
    spacing_ns: u64,
}

impl Timeline {
    const MOST: usize = 512;

    pub fn record(&mut self, sample: Sample) {
        if self.samples.last().is_some_and(|last| sample.at_ns < last.at_ns + self.spacing_ns) {
            return;
        }
        self.samples.push(sample);
        if self.samples.len() == Self::MOST {
            self.samples = self.samples.iter().step_by(2).copied().collect();
            self.spacing_ns = sample.at_ns / self.samples.len() as u64;
        }
    }
}
