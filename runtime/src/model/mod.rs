//! The interface that a model's author sees.
//!
//! A [`Model`] is a sequential event handler over one state for each LP. A handler acts only through its
//! [`Context`], which buffers sends, timer changes and output until it returns, so an aborted event leaves no
//! trace. Everything that a handler changes is either saved with the LP (the state, generator and timers) or
//! held back until commit (output, rows and statistics).

#[forbid(unsafe_code)]
pub mod collections;
#[forbid(unsafe_code)]
mod context;
#[forbid(unsafe_code)]
pub(crate) mod delay;
#[forbid(unsafe_code)]
pub(crate) mod execution;
#[forbid(unsafe_code)]
pub(crate) mod global_step;
#[forbid(unsafe_code)]
pub(crate) mod insight;
#[forbid(unsafe_code)]
pub mod kinds;
#[forbid(unsafe_code)]
pub(crate) mod outcome;
mod preemptible;
#[forbid(unsafe_code)]
pub mod resource;
#[forbid(unsafe_code)]
pub(crate) mod rows;
#[forbid(unsafe_code)]
pub(crate) mod states;
#[forbid(unsafe_code)]
pub(crate) mod statistics;
#[forbid(unsafe_code)]
pub(crate) mod timers;

#[cfg(feature = "cli")]
pub(crate) use context::Extras;
pub use context::{Context, poll};
pub(crate) use context::{Cursor, EventCost, Rules, ShowEvent};
pub use preemptible::Preemptible;

use crate::basics::random::Random;
use crate::preempt::catch_silently;
use global_step::GlobalStep;
use states::States;

/// A simulation model: logical processes (LPs), numbered from 0, that exchange timestamped events.
///
/// A handler may run more than once for an event, and for events that turn out never to happen.
/// So it must depend only on `self`, the state, the event and its [`Context`], and change only
/// the state and the context. `tickwarp check` finds breaches of this rule.
pub trait Model: Sized + Send + Sync + 'static {
    /// The state of one LP. It may own heap data; the engine saves it with `Clone`.
    type State: Clone + Send + 'static;

    /// What one LP sends to another, of any size.
    type Event: Clone + Send + 'static;

    /// Where a running handler may lose the CPU. See [`Preemptible::BY_UNWINDING`] and [`Preemptible::anywhere`].
    const PREEMPTIBLE: Preemptible<Self> = Preemptible::AT_CONTEXT_CALLS;

    /// The number of LPs.
    fn lps(&self) -> usize;

    /// Builds the state of LP `cx.lp()` at time 0, and sends its first events.
    fn init(&self, cx: &mut Context<Self>) -> Self::State;

    /// Handles one event.
    fn handle(&self, state: &mut Self::State, event: &Self::Event, cx: &mut Context<Self>);

    /// The part, below `parts`, that `lp` belongs to under [`Partition::Model`](crate::Partition::Model).
    ///
    /// Parts with neighbouring numbers share a rank. The default gives each part a run of LPs.
    fn part(&self, lp: usize, parts: usize) -> usize {
        lp * parts / self.lps()
    }

    /// The least delay with which a handler sends to another LP. A shorter one is a
    /// [`Fault::BelowLookahead`](crate::Fault::BelowLookahead) on every executor, unless only the rounding of times makes it so.
    ///
    /// The default, 0, declares nothing: the engine then learns the lookahead, and keeps a copy of
    /// the states in case it was wrong. A declaration saves that memory. In exchange, a large run
    /// that ends by [`Context::stop`] is repeated from `init`, to stop every worker at that event.
    ///
    /// Like the functions below, this takes no `self`, so that it never clashes with a model's own method.
    fn lookahead(_model: &Self) -> f64 {
        0.0
    }

    /// Completes the model before the run, with a generator that follows the run's seed.
    ///
    /// Draw here what no handler changes, such as a random graph. It is then never copied with a state.
    fn set_up(_model: &mut Self, rng: &mut Random) {
        // This tells the command line that one model serves every seed. An unchanged generator would not show that:
        // a set-up may draw from a clone of it.
        *rng = Random::UNUSED;
    }

    /// Among events at one time, those of a higher priority run first. The default is 0 for all.
    ///
    /// An event that was sent with no delay still runs after those that were waiting with its sender's.
    #[inline(always)]
    fn priority(_event: &Self::Event) -> i8 {
        0
    }

    /// What errors, `check`, the report and the trace call an LP, such as "switch 3".
    fn lp_name(_model: &Self, _lp: usize) -> Option<String> {
        None
    }

    /// The time of each [global step](Self::global_step), numbered from 0, or `None` if there are no more.
    /// The times must rise. For a step every 5, return `Some(5.0 * (number + 1) as f64)`.
    fn global_step_time(_model: &Self, _number: u64) -> Option<f64> {
        None
    }

    /// Reads all the `states` after every event before the step's time, and before any other. It may then send
    /// events to any LPs, write output, or stop the run. A step that is due keeps the run going, as an event does.
    ///
    /// Like a handler it may run more than once, and on a cluster it runs on every rank. So it must depend only
    /// on its arguments; what it is to remember belongs in an LP's state.
    fn global_step(_model: &Self, _states: &States<Self::State>, _step: &mut GlobalStep<Self>) {}

    /// For the engine's own models: prefetches what the LP's next event needs besides its state.
    #[doc(hidden)]
    #[inline(always)]
    fn prefetch_beyond_state(_lp: u32) {}

    /// For the engine's own models: whether copying this state takes little time and little stack.
    #[doc(hidden)]
    #[inline(always)]
    fn is_quick_to_save(_state: &Self::State) -> bool {
        false
    }
}

/// A panic here must not hide the error that wants the name.
pub(crate) fn name_of<M: Model>(model: &M) -> impl Fn(usize) -> Option<String> {
    move |lp| catch_silently(|| M::lp_name(model, lp)).ok().flatten()
}
