//! Turning a handler's stack overflow into an exit from its fiber.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, mem, ptr};

use super::cpu::{Cpu, Exit, INTERRUPT_ROOM};
use super::stack::{GUARD_BYTES, Stack};
use crate::error::Error;

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

static EARLIER: OnceLock<libc::sigaction> = OnceLock::new();

pub(super) fn install_handler() {
    EARLIER.get_or_init(|| install_signal_handler(libc::SIGSEGV, on_fault));
}

/// Installs a handler that runs on the signal stack with all signals blocked. Returns the earlier one.
pub(crate) fn install_signal_handler(signal: c_int, handler: Handler) -> libc::sigaction {
    // SAFETY: all-zero bytes are a valid `sigaction`, and the handler has SA_SIGINFO's signature.
    unsafe {
        let (mut action, mut earlier): (libc::sigaction, libc::sigaction) = mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        libc::sigfillset(&mut action.sa_mask);
        libc::sigaction(signal, &action, &mut earlier);
        earlier
    }
}

/// Passes a signal on to the handler that ours replaced. Returns false if there was none.
///
/// # Safety
/// `info` and `context` are what the kernel gave to the running signal handler.
pub(crate) unsafe fn chain_signal(
    earlier: Option<&libc::sigaction>,
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) -> bool {
    let Some(earlier) =
        earlier.filter(|action| ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction))
    else {
        return false;
    };
    // SAFETY: SA_SIGINFO tells which of the two signatures the handler was installed with.
    unsafe {
        if earlier.sa_flags & libc::SA_SIGINFO != 0 {
            mem::transmute::<usize, Handler>(earlier.sa_sigaction)(signal, info, context);
        } else {
            mem::transmute::<usize, extern "C" fn(c_int)>(earlier.sa_sigaction)(signal);
        }
    }
    true
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    const DIRECTION_FLAG: i64 = 1 << 10;
    let cpu = Cpu::current();
    let bottom = cpu.gate.stack_low.load(Relaxed).saturating_sub(INTERRUPT_ROOM);
    // SAFETY: the kernel passes a valid siginfo and ucontext. While a handler runs, the scheduler's
    // stack is stored, and landing on it is what a pause does.
    unsafe {
        let address = (*info).si_addr() as usize;
        if cpu.is_in_handler() && (bottom - GUARD_BYTES..bottom).contains(&address) {
            let discardable = cpu.enter_platform(true) && !std::thread::panicking();
            cpu.exit.set(if discardable { Exit::Overflowed } else { Exit::Stranded });
            let registers = &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs;
            registers[libc::REG_RSP as usize] = cpu.scheduler.get() as i64;
            registers[libc::REG_RIP as usize] = tickwarp_asm::landing_address() as i64;
            registers[libc::REG_EFL as usize] &= !DIRECTION_FLAG;
        } else if !chain_signal(EARLIER.get(), signal, info, context) {
            // The instruction faults again, and the process dies as it would have without us.
            libc::signal(signal, libc::SIG_DFL);
        }
    }
}

/// A stack for this thread's signal handlers, in place until dropped.
pub(super) struct SignalStack {
    _stack: Stack,
    earlier: libc::stack_t,
}

impl SignalStack {
    pub fn install() -> Result<Self, Error> {
        let failed = |cause: io::Error| Error::System(format!("cannot set up a signal stack: {cause}"));
        let stack = Stack::new(128 << 10).map_err(failed)?;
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
