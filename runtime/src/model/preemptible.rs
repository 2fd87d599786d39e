//! A model's declaration of where its handlers may be preempted.

#![allow(unsafe_code)]

use std::marker::PhantomData;

/// Where the handler of the model `M` may be switched out.
pub struct Preemptible<M> {
    pub(crate) anywhere: bool,
    /// Whether a doomed handler may be unwound at once.
    pub(crate) unwinds: bool,
    /// Whether the engine opens the gate before the handler. False if the handler opens it itself.
    pub(crate) from_the_start: bool,
    // Ties the promise to one model, so that safe code cannot borrow another's.
    model: PhantomData<fn(M) -> M>,
}

impl<M> Preemptible<M> {
    /// Only inside calls to its [`Context`](crate::Context). Any model allows this.
    ///
    /// Other handlers run on the thread during such a call. So hold no lock across one, and keep
    /// nothing in a thread-local. They end before the call returns.
    ///
    /// A handler whose event is undone runs to its end. Only one that seems endless is unwound, from
    /// such a call. A stack overflow ends the process, even in an event that would have been undone.
    pub const AT_CONTEXT_CALLS: Self =
        Self { anywhere: false, unwinds: false, from_the_start: false, model: PhantomData };

    /// As [`AT_CONTEXT_CALLS`](Self::AT_CONTEXT_CALLS), but a handler whose event is undone stops at its next such
    /// call or [`poll`](crate::poll). It unwinds from there as from a panic, with no message.
    ///
    /// This is memory-safe in any safe Rust, and the state and the sends are rolled back as always. A handler can notice it:
    ///
    /// - Its destructors run while `std::thread::panicking()`, and one that panics then aborts the process.
    /// - `catch_unwind` catches the unwinding. Each later call unwinds again, and all that the handler does is thrown away.
    /// - What it has changed outside its state, such as a cache in the model, stays half done.
    /// - An `extern "C"` callback cannot unwind, so a call from inside one aborts the process.
    ///
    /// With `panic = "abort"` this is the same as `AT_CONTEXT_CALLS`.
    pub const BY_UNWINDING: Self = Self { unwinds: cfg!(panic = "unwind"), ..Self::AT_CONTEXT_CALLS };

    /// For a model that does nothing but call foreign code, and opens the gate itself.
    ///
    /// # Safety
    /// Its states and events own no memory that a handler allocates while it can be preempted.
    #[cfg(feature = "rootsim")]
    #[doc(hidden)]
    pub const unsafe fn foreign() -> Self {
        Self { anywhere: true, unwinds: true, ..Self::AT_CONTEXT_CALLS }
    }

    pub(crate) const fn is_foreign(&self) -> bool {
        self.anywhere && !self.from_the_start
    }

    /// At any instruction, so that ticks and doorbells can preempt it.
    ///
    /// # Safety
    /// Another handler may then run on the thread between any two instructions of this one, and
    /// this one may never continue: its frames are discarded without running destructors, and the
    /// memory that it and the LP's state allocated is freed. So, outside [`Context::critical`](crate::Context::critical),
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
    /// panics are all fine. So are the engine's [`collections`](crate::model::collections), of items that
    /// change only through `&mut`.
    pub const unsafe fn anywhere() -> Self {
        Self { anywhere: true, unwinds: true, from_the_start: true, model: PhantomData }
    }
}
