//! Turning a handler's stack overflow, or a trap in its foreign code, into an exit from its fiber.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, ptr};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use tickwarp_asm::Interrupted;

use super::cpu::{Cpu, Exit, INTERRUPT_ROOM};
use super::stack::{GUARD_BYTES, Stack};
use super::trap::{self, LOADED_CODE, Trap};
use crate::basics::error::Error;

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// The handlers that ours replaced, by signal number.
static EARLIER: [OnceLock<SigHandler>; 32] = [const { OnceLock::new() }; 32];

fn catch(signal: Signal) {
    EARLIER[signal as usize].get_or_init(|| install_signal_handler(signal, on_fault));
}

pub(super) fn install_handler() {
    catch(Signal::SIGSEGV);
}

/// From now on, a trap in a handler's foreign code is a fault of that handler. The model's own lies in `code`.
#[cfg(feature = "rootsim")]
pub fn catch_traps(code: std::ops::Range<usize>, describe: fn(Trap) -> String) {
    LOADED_CODE.get_or_init(|| code);
    trap::DESCRIBE.get_or_init(|| describe);
    [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGFPE, Signal::SIGILL, Signal::SIGTRAP]
        .into_iter()
        .for_each(catch);
}

/// Installs a handler that runs on the signal stack with all signals blocked. Returns the earlier one.
pub(crate) fn install_signal_handler(signal: Signal, handler: Handler) -> SigHandler {
    let flags = SaFlags::SA_ONSTACK | SaFlags::SA_RESTART;
    let action = SigAction::new(SigHandler::SigAction(handler), flags, SigSet::all());
    // SAFETY: both of our handlers do only what is safe in one, and `chain_signal` calls the earlier as it asks.
    unsafe { sigaction(signal, &action) }.map_or(SigHandler::SigDfl, |earlier| earlier.handler())
}

/// Passes a signal on to the handler that ours replaced. Returns false if there was none.
///
/// # Safety
/// `info` and `context` are what the kernel gave to the running signal handler.
pub(crate) unsafe fn chain_signal(
    earlier: Option<&SigHandler>,
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) -> bool {
    match earlier {
        Some(SigHandler::SigAction(handler)) => handler(signal, info, context),
        Some(SigHandler::Handler(handler)) => handler(signal),
        _ => return false,
    }
    true
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let cpu = Cpu::current();
    let bottom = cpu.gate.stack_low.load(Relaxed).saturating_sub(INTERRUPT_ROOM);
    // SAFETY: the kernel passes a valid siginfo and ucontext. While a handler runs, the scheduler's
    // stack is stored, and landing on it is what a pause does.
    unsafe {
        let (address, is_from_cpu) = ((*info).si_addr() as usize, (*info).si_code > 0);
        let is_foreign = !cpu.foreign_call.load(Relaxed).is_null();
        if is_from_cpu && cpu.is_in_handler() && (bottom - GUARD_BYTES..bottom).contains(&address) {
            let discardable = cpu.enter_platform(true) && !std::thread::panicking();
            cpu.exit.set(if discardable { Exit::Overflowed } else { Exit::FatalOverflow });
            Interrupted::new(context).land_on(cpu.scheduler.get());
        } else if is_from_cpu && is_foreign && !std::thread::panicking() && cpu.enter_platform(true) {
            let thread = Interrupted::new(context);
            let callers = callers(cpu, thread.stack_pointer());
            trap::LAST.set(Some(Trap { signal, address, instruction: thread.instruction(), callers }));
            cpu.exit.set(Exit::Trapped);
            thread.land_on(cpu.scheduler.get());
        } else if !chain_signal(EARLIER[signal as usize].get(), signal, info, context) {
            // The instruction faults again, and the process dies as it would have without us.
            libc::signal(signal, libc::SIG_DFL);
            if !is_from_cpu || signal == libc::SIGTRAP {
                libc::raise(signal);
            }
        }
    }
}

/// Scans the handler's stack, since unwinding a damaged one would trap again.
fn callers(cpu: &Cpu, stack_pointer: usize) -> [usize; 8] {
    let (stack, mut callers) = (cpu.gate.stack_low.load(Relaxed)..cpu.gate.stack_high.load(Relaxed), [0; 8]);
    let places = (stack_pointer & !7..stack.end).step_by(8).filter(|_| stack.contains(&stack_pointer));
    // SAFETY: the places are aligned, and lie in the handler's stack.
    let words = places.map(|place| unsafe { ptr::with_exposed_provenance::<usize>(place).read_volatile() });
    let found = words.filter(|word| LOADED_CODE.get().is_some_and(|code| code.contains(word)));
    callers.iter_mut().zip(found).for_each(|(caller, word)| *caller = word);
    callers
}

/// A stack for this thread's signal handlers, in place until dropped.
pub(super) struct SignalStack {
    _stack: Stack,
    earlier: libc::stack_t,
}

impl SignalStack {
    pub fn install() -> Result<Self, Error> {
        let failed = |cause: io::Error| Error::System(format!("cannot set up a signal stack: {cause}"));
        let stack = Stack::for_signals(128 << 10).map_err(failed)?;
        let ours = libc::stack_t { ss_sp: stack.bottom().cast(), ss_flags: 0, ss_size: stack.usable() };
        let mut earlier = ours;
        // SAFETY: the stack stays mapped until `drop` has withdrawn it.
        match unsafe { libc::sigaltstack(&ours, &mut earlier) } {
            0 => Ok(Self { _stack: stack, earlier }),
            _ => Err(failed(io::Error::last_os_error())),
        }
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        // SAFETY: this puts back what the thread had, and the type is not `Send`.
        unsafe { libc::sigaltstack(&self.earlier, ptr::null_mut()) };
    }
}
