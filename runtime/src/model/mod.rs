//! What a model author implements.

mod context;

use std::marker::PhantomData;

pub use context::Context;
#[cfg(feature = "cli")]
pub(crate) use context::Extras;
pub(crate) use context::{Cursor, Rules, ShowEvent};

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

    /// Where a running handler may lose the CPU. See [`Preemptible::anywhere`].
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
    /// [`Fault::BelowLookahead`](crate::Fault::BelowLookahead) on every executor.
    ///
    /// The default, 0, declares nothing: the engine then learns the lookahead, and keeps a copy of
    /// the states in case it was wrong. A declaration saves that memory. In exchange, a large run
    /// that ends by [`Context::stop`] is repeated from `init`, to stop every worker at that event.
    ///
    /// It takes no `self`, so that it never clashes with a method of the model's own.
    fn lookahead(_model: &Self) -> f64 {
        0.0
    }
}

/// Where the handler of the model `M` may be switched out.
pub struct Preemptible<M> {
    pub(crate) anywhere: bool,
    // Ties the promise to one model, so that safe code cannot borrow another's.
    model: PhantomData<fn(M) -> M>,
}

impl<M> Preemptible<M> {
    /// Only inside calls to its [`Context`]. Any model allows this.
    ///
    /// Other handlers run on the thread during such a call. So hold no lock across one, and keep
    /// nothing in a thread-local. They end before the call returns.
    ///
    /// A handler whose event is undone runs to its end. Only one that seems endless is unwound, from
    /// such a call. A stack overflow ends the process, even in an event that would have been undone.
    pub const AT_CONTEXT_CALLS: Self = Self { anywhere: false, model: PhantomData };

    /// At any instruction, so that ticks and doorbells can preempt it.
    ///
    /// # Safety
    /// Another handler may then run on the thread between any two instructions of this one, and
    /// this one may never continue: its frames are discarded without running destructors, and the
    /// memory that it and the LP's state allocated is freed. So, outside [`Context::critical`],
    /// `Model::handle` and the state's `Clone` must not:
    ///
    /// 1. take a lock (standard I/O and `OnceLock` do), start a thread, or borrow a thread-local;
    /// 2. give memory that they allocate any owner but the handler's variables, the LP's state or
    ///    an event that it sends, or let a clone share it: no `Arc::new`, `Rc::new` or `Box::leak`;
    /// 3. rely on a destructor for soundness, or be called back from C code.
    ///
    /// Rule 2 follows the memory: what was allocated outside `critical` must not be shared or given
    /// away inside it either. Build an `Arc` and all its contents inside.
    ///
    /// `Vec`, `String`, `Box`, `HashMap`, `BTreeMap`, formatting, floating-point functions and
    /// panics are all fine. So are the engine's [`collections`](crate::collections), of items that
    /// change only through `&mut`.
    pub const unsafe fn anywhere() -> Self {
        Self { anywhere: true, model: PhantomData }
    }
}
