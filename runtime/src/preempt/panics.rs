//! Panics in handlers. They are silent, because most are speculative and must never show.

use std::any::Any;
use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe, PanicHookInfo};
use std::sync::{Arc, Once};

use super::cpu::Cpu;
use super::fatal::write_stderr;
use super::heap::is_any_run_on;
use crate::basics::error::{Error, Fault};

thread_local! {
    /// The message, source location and backtrace of the last silent panic.
    static LAST_MESSAGE: Cell<String> = const { Cell::new(String::new()) };
    static LAST_PLACE: Cell<Option<String>> = const { Cell::new(None) };
    static LAST_BACKTRACE: Cell<Option<Backtrace>> = const { Cell::new(None) };
}

/// Keeps the earlier hook for every panic outside a handler.
pub(super) fn install_hook() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let earlier = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let cpu = Cpu::current();
            if (cpu.is_in_handler() || cpu.is_silenced.get()) && cfg!(panic = "unwind") {
                let was_open = cpu.enter_platform(true);
                remember(cpu, info);
                return cpu.reopen(was_open);
            }
            earlier(info);
            if !cpu.is_in_run.get() && std::thread::current().name().is_none() && is_any_run_on() {
                eprintln!(
                    "note: if a handler started this thread, its event may be speculative; \
                     the run fails only if that event commits"
                );
            }
        }));
    });
}

fn remember(cpu: &Cpu, info: &PanicHookInfo) {
    let text = message(info.payload());
    let (last, last_place) = (LAST_MESSAGE.replace(text.to_owned()), LAST_PLACE.take().unwrap_or_default());
    // Rust panics with one of these messages just before it aborts.
    if ["panic in a destructor during cleanup", "panic in a function that cannot unwind"].contains(&text) {
        let (lp, time) = cpu.event();
        let cause = if cpu.is_aborted() { "was undone and did not return" } else { "failed" };
        write_stderr(format_args!(
            "error: LP {lp} at time {time}: the handler {cause}, and while it unwound there was a {text}: \
             {last} ({last_place})\n  That aborts the process, even in an event that is only speculative. \
             Destructors must not panic while std::thread::panicking()."
        ));
    }
    LAST_PLACE.set(info.location().map(ToString::to_string));
    LAST_BACKTRACE.set(Some(Backtrace::capture()));
}

/// The backtrace of the handler that has just panicked, under `RUST_BACKTRACE=1`.
pub(crate) fn take_backtrace() -> Option<Arc<Backtrace>> {
    LAST_BACKTRACE.take().filter(|trace| trace.status() == BacktraceStatus::Captured).map(Arc::new)
}

/// Runs the model's code other than a handler, such as a `Clone`, on a value that may be speculative.
#[inline(always)]
pub(crate) fn catch_silently<R>(action: impl FnOnce() -> R) -> Result<R, Fault> {
    let was_silenced = Cpu::current().is_silenced.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(action));
    Cpu::current().is_silenced.set(was_silenced);
    result.map_err(handler_fault)
}

/// As `catch_silently`, where the cause does not matter.
#[inline(always)]
pub(crate) fn succeeds(action: impl FnOnce()) -> bool {
    let was_silenced = Cpu::current().is_silenced.replace(true);
    let has_succeeded = panic::catch_unwind(AssertUnwindSafe(action)).is_ok();
    Cpu::current().is_silenced.set(was_silenced);
    has_succeeded
}

/// Drops a state or an event that a sequential run never has or never drops, ignoring any panic.
#[inline]
pub(crate) fn discard<T>(value: T) {
    if std::mem::needs_drop::<T>() {
        succeeds(|| drop(value));
    }
}

/// Ends the run from deep inside a worker, for failures too rare to thread through the hot path.
pub fn fail_run(error: Error) -> ! {
    if cfg!(panic = "abort") {
        eprintln!("error: {error}");
    }
    panic::resume_unwind(Box::new(error))
}

fn message(payload: &(dyn Any + Send)) -> &str {
    let owned = || payload.downcast_ref::<String>().map(String::as_str);
    payload.downcast_ref::<&str>().copied().or_else(owned).unwrap_or("no message")
}

#[cold]
pub(crate) fn handler_fault(payload: Box<dyn Any + Send>) -> Fault {
    let place = LAST_PLACE.take().map(|place| format!(" ({place})")).unwrap_or_default();
    let fault = Fault::Panic(format!("{}{place}", message(&*payload)));
    // The payload's `Drop` is the model's code, and nothing here could catch its unwinding.
    discard(payload);
    fault
}

/// The error for an unwind that reached the top of a worker.
pub(crate) fn describe_panic(payload: Box<dyn Any + Send>) -> Error {
    match payload.downcast::<Error>() {
        Ok(error) => *error,
        Err(payload) => {
            Error::System(format!("a panic outside any handler ended the run: {}", message(&*payload)))
        }
    }
}
