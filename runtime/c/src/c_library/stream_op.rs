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
    /// As `Read`, where only the file's existence and permissions are looked at.
    Probe,
    /// As `Remove`, where the handler is told that there is no such file. It is declined if there is, or will be.
    RemoveMissing,
    /// The bytes of these two are what a shell is to run: at once, or else when the event commits.
    Command,
    DeferredCommand,
}

impl StreamOp {
    /// By number.
    pub const ALL: [Self; 10] = [
        Self::Write,
        Self::Open,
        Self::Close,
        Self::Read,
        Self::Remove,
        Self::Rename,
        Self::Probe,
        Self::RemoveMissing,
        Self::Command,
        Self::DeferredCommand,
    ];
}
