//! What a handler does to streams and files.

/// An operation on a stream. `wrappers/engine.h` has the same numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum StreamOp {
    Write,
    /// The bytes are the mode, a zero and the path.
    Open,
    Close,
    /// The rest name no stream. The bytes of this one are the path of a file that the handler reads or looks at.
    Read,
    /// The bytes of these two are a path, a zero and any second path.
    Remove,
    Rename,
    /// The bytes are what a shell is about to run.
    Command,
}
