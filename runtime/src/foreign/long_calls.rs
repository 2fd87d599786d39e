//! The watchdog for foreign code that does not return.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::basics::error::{Error, Fault};
use crate::cli::commands::signals;
use crate::cli::failure::Failure;
use crate::machine::files::warn;
use crate::preempt::foreign_calls;

const LONG_CALL_SECONDS: u32 = 5;
const INTERRUPTED_CALL_SECONDS: u32 = 3;

/// Ends the process by the signal that has come, with what the model's files have been given so far.
fn give_up_on((lp, time): (u32, u64)) {
    let cause = Fault::Foreign("the run was interrupted, and the handler does not return".into());
    signals::pass_on_at_exit();
    Failure::Run(Error::model(lp, f64::from_bits(time), cause)).exit()
}

/// Warns about a handler that runs for long, naming its LP, since it may be in an endless loop. Such a one does not
/// hold up Ctrl-C.
pub(super) fn watching_for_endless_calls<R>(run: impl FnOnce() -> R) -> R {
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        let watch = move || {
            let (mut ages, mut demanded_seconds, mut has_warned) = (FxHashMap::default(), 0, false);
            while ended.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                let aged = |call| (call, ages.get(&call).map_or(0, |age| age + 1));
                ages = foreign_calls().into_iter().map(aged).collect();
                if signals::is_end_demanded() {
                    demanded_seconds += 1;
                    let is_stuck =
                        |&(_, &age): &(_, &u32)| age.min(demanded_seconds) >= INTERRUPTED_CALL_SECONDS;
                    ages.iter().filter(is_stuck).min().into_iter().for_each(|(&call, _)| give_up_on(call));
                }
                let long_calls = ages.iter().filter(|&(_, &age)| age == LONG_CALL_SECONDS);
                if let Some(((lp, time), _)) = long_calls.min().filter(|_| !has_warned) {
                    has_warned = true;
                    warn(format_args!(
                        "LP {lp} at time {}: the handler has run for {LONG_CALL_SECONDS} s, and may never return",
                        f64::from_bits(*time)
                    ));
                }
            }
        };
        drop(std::thread::Builder::new().name("long calls".into()).spawn_scoped(scope, watch));
        run()
    })
}
