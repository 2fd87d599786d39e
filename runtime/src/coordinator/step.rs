//! What passes between the processes and the leader: statistics go up, and a step comes down.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::basics::error::Error;
use crate::conservative::WindowConfig;
use crate::engine::cut::Position;
use crate::engine::lines::Backlog;
use crate::policy::partition::LpMap;
use crate::policy::survey::Survey;

/// What the processes do next. An epoch comes with its LP map if that is a new one. `Restore` goes back to the global
/// checkpoint, or to the start of the run unless every process has one.
#[derive(Serialize, Deserialize)]
pub(super) enum Step {
    Conservative(Option<Arc<LpMap>>, WindowStep),
    TimeWarp(Option<Arc<LpMap>>, TimeWarpStep),
    Restore { has_checkpoint: bool },
    Save,
    Global { committed: u64 },
    End { is_stopped: bool, is_interrupted: bool },
}

#[derive(Serialize, Deserialize)]
pub(super) struct WindowStep {
    pub config: WindowConfig,
    pub checkpoint: CheckpointAction,
    pub is_replay: bool,
    /// What an event takes in a sequential run, as far as is known.
    pub event_ns: u64,
    /// How many epochs the watchdogs have aborted.
    pub aborts: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct TimeWarpStep {
    /// The time of the cut, and each worker's events in a unit of time if that is known.
    pub time: f64,
    pub rate: Option<f64>,
    pub is_replay: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum CheckpointAction {
    Drop,
    Keep,
    Take,
}

/// How a process stands after a step, or several merged.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct EpochStats {
    /// What has committed and not yet been passed on, and the failure that ends the run.
    pub output: Backlog,
    pub failure: Option<Error>,
    /// The messages that Time Warp posted, less those that it took in.
    pub mail_balance: i64,
    pub position: Position,
    pub undone: u64,
    pub pending: usize,
    /// The time of the next global step, and whether an event is pending before that and the end time.
    pub step_time: f64,
    pub has_work: bool,
    pub is_stopped: bool,
    pub is_interrupted: bool,
    pub has_leaked: bool,
    pub lacks_checkpoint: bool,
    /// After windows, each worker's survey and the time for which it ran events.
    pub surveys: Vec<Survey>,
    pub loads: Vec<f64>,
    /// The rest are the highest of any process: its memory, and what it took to save a state, to take the
    /// checkpoint and to change the map.
    pub fullness: f64,
    pub memory_bytes: u64,
    pub save_ns: f64,
    pub checkpoint_ns: Option<u64>,
    pub remap_ns: Option<u64>,
}

impl EpochStats {
    pub fn merge(mut self, mut other: Self) -> Self {
        self.output.append(&mut other.output);
        self.failure = self.failure.or(other.failure);
        self.mail_balance += other.mail_balance;
        self.position = self.position.merge(other.position);
        self.undone += other.undone;
        self.pending += other.pending;
        self.has_work |= other.has_work;
        self.is_stopped |= other.is_stopped;
        self.is_interrupted |= other.is_interrupted;
        self.has_leaked |= other.has_leaked;
        self.lacks_checkpoint |= other.lacks_checkpoint;
        self.surveys.append(&mut other.surveys);
        self.loads.append(&mut other.loads);
        self.fullness = self.fullness.max(other.fullness);
        self.memory_bytes = self.memory_bytes.max(other.memory_bytes);
        self.save_ns = self.save_ns.max(other.save_ns);
        self.checkpoint_ns = self.checkpoint_ns.max(other.checkpoint_ns);
        self.remap_ns = self.remap_ns.max(other.remap_ns);
        self
    }
}
