//! Why a run fails.

use serde::{Deserialize, Serialize};

use crate::event::MAX_DEPTH;

/// Why a run was refused or did not finish.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// A setting has a value that makes no sense. Nothing ran.
    #[error("invalid {name}: {reason}")]
    #[non_exhaustive]
    Setting {
        /// The setting, spelled as its command-line flag without the dashes.
        name: String,
        /// What is wrong with it.
        reason: String,
    },
    /// This machine or build lacks something that the settings ask for. Nothing ran.
    #[error("{0}")]
    Unavailable(String),
    /// A handler failed in an event that the sequential run also reaches.
    #[error("LP {lp} at time {time}: {fault}")]
    #[non_exhaustive]
    Model {
        /// The LP whose handler failed.
        lp: usize,
        /// The time of the event.
        time: f64,
        /// What it did.
        fault: Fault,
    },
    /// The states and pending events do not fit in the memory limit, even with no speculation.
    #[error("the committed states and events need more than the memory limit of {} MiB", *limit as f64 / 1048576.0)]
    #[non_exhaustive]
    OutOfMemory {
        /// The limit in bytes.
        limit: u64,
    },
    /// The system failed the run: a write, a thread, another rank, or a panic outside any handler.
    #[error("{0}")]
    System(String),
}

impl Error {
    /// A bad value for the setting or model parameter `name`.
    pub fn setting(name: &str, reason: impl Into<String>) -> Self {
        Self::Setting { name: name.to_owned(), reason: reason.into() }
    }

    /// Of two errors, the one that a sequential run meets first, as far as that can be told.
    pub(crate) fn or_earlier(self, other: Self) -> Self {
        match (&self, &other) {
            (Self::Model { lp, time, .. }, Self::Model { lp: other_lp, time: other_time, .. })
                if (other_time, other_lp) < (time, lp) =>
            {
                other
            }
            _ => self,
        }
    }

    pub(crate) fn model(lp: u32, time: f64, fault: Fault) -> Self {
        Self::Model { lp: lp as usize, time, fault }
    }
}

/// What a handler did wrong.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Fault {
    /// It panicked, with this message and place.
    #[error("the handler panicked: {0}")]
    Panic(String),
    /// It sent an event with this negative or NaN delay.
    #[error("sent an event with the delay {0}; a delay must be 0 or more")]
    BadDelay(f64),
    /// It sent an event to this LP, which does not exist.
    #[error("sent an event to LP {0}, which does not exist")]
    BadDestination(usize),
    /// It ran out of stack.
    #[error("the handler overflowed its stack; end the recursion or raise stack-size")]
    StackOverflow,
    /// It asked for this many bytes at once, and the system refused.
    #[error("the handler could not allocate {0} bytes")]
    Allocation(usize),
    /// It extended a chain of a million events that never advanced time.
    #[error("a chain of zero-delay events reached the limit of {MAX_DEPTH} without advancing time")]
    ZeroDelayCycle,
    /// It sent more events at once than fit in the memory limit.
    #[error("sent more events at once than fit in the memory limit")]
    TooManySends,
    /// It sent to another LP sooner than [`Model::lookahead`](crate::Model::lookahead) allows.
    #[error("sent an event to LP {to} with the delay {delay}, below the declared lookahead of {lookahead}")]
    #[non_exhaustive]
    BelowLookahead {
        /// The receiver.
        to: usize,
        /// The delay of the send.
        delay: f64,
        /// What the model declared.
        lookahead: f64,
    },
}
