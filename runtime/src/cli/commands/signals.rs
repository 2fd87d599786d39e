//! The signals that end a run cleanly. The process then dies by the first of them, so that a shell or a
//! scheduler sees why it ended.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use crate::basics::error::Error;
use crate::machine::process::{at_exit, is_unclaimed};

/// A second one of these kills the process at once.
const DEMANDS: [Signal; 2] = [SIGINT, SIGTERM];

/// A lost terminal, and what batch schedulers send before a job's time is up. Each is left alone if
/// the program handles it or ignores it, as under nohup.
const WARNINGS: [Signal; 4] = [SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU];

/// Repeats this soon count as one signal: `timeout` sends one to the process and another to its group.
const REPEAT_TIME: Duration = Duration::from_millis(250);

static FIRST: OnceLock<Signal> = OnceLock::new();
static FIRST_DEMAND: OnceLock<Instant> = OnceLock::new();

/// Starts watching for signals. Returns the flag that the first one sets.
pub(crate) fn watch() -> Result<Arc<AtomicBool>, Error> {
    let failure = |cause: io::Error| Error::System(format!("cannot watch for Ctrl-C: {cause}"));
    let flag = Arc::new(AtomicBool::new(false));
    let watched: SigSet =
        DEMANDS.into_iter().chain(WARNINGS.into_iter().filter(|&signal| is_unclaimed(signal))).collect();
    let mut handled = Signals::new(watched.iter().map(|signal| signal as i32)).map_err(failure)?;
    // Workers inherit this mask, since on their stacks a tick could suspend a signal's handler. Taking
    // the signals without a handler also keeps them from METIS, which installs its own.
    watched.thread_block().map_err(|cause| failure(cause.into()))?;
    let (raised, raised_too) = (Arc::clone(&flag), Arc::clone(&flag));
    let wait =
        move || std::iter::from_fn(|| watched.wait().ok()).for_each(|signal| on_signal(signal, &raised));
    // Threads that started earlier lack the mask, and still take the signals through a handler.
    let listen = move || {
        handled.forever().flat_map(Signal::try_from).for_each(|signal| on_signal(signal, &raised_too))
    };
    thread::Builder::new().name("signals".into()).spawn(wait).map_err(failure)?;
    thread::Builder::new().name("signals".into()).spawn(listen).map_err(failure)?;
    Ok(flag)
}

fn on_signal(signal: Signal, flag: &AtomicBool) {
    FIRST.get_or_init(|| signal);
    flag.store(true, Relaxed);
    if DEMANDS.contains(&signal) && FIRST_DEMAND.get_or_init(Instant::now).elapsed() > REPEAT_TIME {
        let _ = emulate_default_handler(signal as i32);
    }
}

#[cfg(feature = "rootsim")]
pub(crate) fn is_end_demanded() -> bool {
    FIRST_DEMAND.get().is_some()
}

/// If a signal has come, makes the process die by it once `main` has returned.
pub(crate) fn pass_on_at_exit() {
    extern "C" fn die() {
        // SIGXCPU would leave a core dump.
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        FIRST.get().into_iter().for_each(|&signal| drop(emulate_default_handler(signal as i32)));
    }
    if FIRST.get().is_some() {
        at_exit(die);
    }
}
