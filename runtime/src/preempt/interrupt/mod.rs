//! Ticks and doorbells, from the kernel module or as signals. Both enter the same trampoline.

mod device;
mod own_code;
mod signal;

use std::cell::Cell;
use std::ops::Range;
use std::ptr;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use tickwarp_asm::cpu::HAS_MODULE;

use crate::basics::error::Error;
use crate::basics::settings::Backend;
use crate::basics::stats::Trigger;
use crate::machine::affinity::ThreadId;
use crate::preempt::trap::LOADED_CODE;
use crate::preempt::{Cpu, Gate, INTERRUPT_ROOM, allocator_is_installed, keeping_errno};
use device::Device;

/// The retry delay of an interrupt that found the thread in libc. The odd value tells it from a tick.
const RETRY_NS: u64 = 25_001;

/// The executable's code segment, set once the trampoline is ready; `None` if this CPU cannot run that.
static OWN_CODE: OnceLock<Option<Range<usize>>> = OnceLock::new();

thread_local! {
    static ATTACHED: Cell<*const Ticker> = const { Cell::new(ptr::null()) };
}

fn is_under_valgrind() -> bool {
    const RUNNING_ON_VALGRIND: usize = 0x1001;
    // SAFETY: this request changes nothing.
    unsafe { tickwarp_asm::cpu::valgrind_request([RUNNING_ON_VALGRIND, 0, 0, 0, 0, 0]) != 0 }
}

/// Why handlers cannot be switched out at any instruction in this process, if so.
pub(crate) fn obstacle() -> Option<&'static str> {
    let own_code = OWN_CODE.get_or_init(|| {
        // SAFETY: the lock runs this once, before any thread can be sent to the trampoline.
        let frame = unsafe { tickwarp_asm::install(on_interrupt) };
        frame.filter(|&frame| frame <= INTERRUPT_ROOM / 2).map(|_| own_code::segment())
    });
    if tickwarp_asm::shadow_stack_is_on() {
        Some("user shadow stacks are on, and they forbid switching stacks")
    } else if own_code.is_none() {
        Some("the CPU cannot save its vector state in 16 KiB")
    } else if !tickwarp_asm::cpu::VALGRIND_FOLLOWS_INTERRUPTS && is_under_valgrind() {
        Some("Valgrind cannot follow them on this CPU")
    } else if cfg!(target_feature = "crt-static") {
        Some("libc is linked statically, so its code cannot be told from the model's")
    } else if !allocator_is_installed() {
        Some("the global allocator is not tickwarp::Allocator")
    } else {
        None
    }
}

/// Where a run's interrupts come from.
#[derive(Clone)]
pub(crate) struct Source {
    device: Option<Arc<Device>>,
    process: u32,
}

impl Source {
    pub fn open(backend: Backend) -> Result<Self, Error> {
        if let Some(obstacle) = obstacle() {
            return Err(Error::Unavailable(format!("interrupts cannot be used: {obstacle}")));
        }
        match (backend, (backend != Backend::Signal && HAS_MODULE).then(Device::open)) {
            (_, Some(Ok(device))) => Ok(Self { device: Some(Arc::new(device)), process: std::process::id() }),
            (Backend::Kmod, _) if !HAS_MODULE => Err(Error::Unavailable(
                "backend kmod: extra_tick.ko exists only for x86-64; use the signal backend".into(),
            )),
            (Backend::Kmod, Some(Err(cause))) => Err(Error::Unavailable(format!(
                "backend kmod: cannot open /dev/extra_tick: {cause}; load extra_tick.ko, or use the signal backend"
            ))),
            _ => {
                signal::install_handler();
                Ok(Self { device: None, process: std::process::id() })
            }
        }
    }

    pub fn backend(&self) -> Backend {
        if self.device.is_some() { Backend::Kmod } else { Backend::Signal }
    }

    /// Makes the calling thread interruptible. The thread needs a `ThreadSetup` for as long.
    pub fn attach(&self) -> Result<InterruptLine, Error> {
        let timer = match &self.device {
            Some(device) => {
                // SAFETY: `open` installed the trampoline, and the gate lasts as long as this thread.
                let registered =
                    unsafe { device.register(tickwarp_asm::trampoline().start, &Cpu::current().gate) };
                registered.map(|()| TickSource::Device(device.clone()))
            }
            None => signal::PosixTimer::new().map(TickSource::Signal),
        };
        let timer = timer
            .map_err(|cause| Error::System(format!("cannot set up interrupts for a worker: {cause}")))?;
        let ticker = Rc::new(Ticker { timer, period_ns: Cell::new(0), delivered: Cell::new(0) });
        ATTACHED.set(Rc::as_ptr(&ticker));
        Ok(InterruptLine(ticker))
    }

    /// Interrupts the thread with this number.
    pub fn ring(&self, thread: ThreadId) {
        match &self.device {
            Some(device) => device.ring(thread),
            None => signal::ring(self.process, thread),
        }
    }
}

enum TickSource {
    Signal(signal::PosixTimer),
    Device(Arc<Device>),
}

struct Ticker {
    timer: TickSource,
    period_ns: Cell<u64>,
    delivered: Cell<u64>,
}

impl Ticker {
    /// A doorbell rings once, so one that cannot preempt yet schedules another interrupt.
    fn retry(&self) {
        match &self.timer {
            _ if self.period_ns.get() != 0 => {}
            TickSource::Signal(timer) => timer.set(RETRY_NS, 0),
            TickSource::Device(device) => {
                device.set_period(RETRY_NS);
                self.period_ns.set(RETRY_NS);
            }
        }
    }
}

/// One thread's connection to a [`Source`].
pub(crate) struct InterruptLine(Rc<Ticker>);

impl InterruptLine {
    /// 0 stops the ticks. Without a change, this makes no system call.
    #[inline]
    pub fn set_period(&self, period_ns: u64) {
        if self.0.period_ns.replace(period_ns) != period_ns {
            match &self.0.timer {
                TickSource::Signal(timer) => timer.set(period_ns, period_ns),
                TickSource::Device(device) => device.set_period(period_ns),
            }
        }
    }

    /// The interrupts that have reached the trampoline.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub fn delivered(&self) -> u64 {
        self.0.delivered.get()
    }
}

impl Drop for InterruptLine {
    fn drop(&mut self) {
        ATTACHED.set(ptr::null());
        if let TickSource::Device(device) = &self.0.timer {
            device.deregister();
        }
    }
}

/// The trampoline's hook. It runs on the handler's stack, and delivery has closed the gate.
extern "C" fn on_interrupt(interrupted: usize) -> *mut u32 {
    let cpu = Cpu::current();
    // SAFETY: `ATTACHED` is null unless this thread's `InterruptLine` keeps the ticker alive.
    if let Some(ticker) = unsafe { ATTACHED.get().as_ref() } {
        ticker.delivered.set(ticker.delivered.get() + 1);
        if !cpu.is_due() {
            return cpu.gate.open.as_ptr();
        }
        let codes = [OWN_CODE.get().and_then(Option::as_ref), LOADED_CODE.get()];
        let is_own = codes.into_iter().flatten().any(|code| code.contains(&interrupted));
        if is_own && !tickwarp_asm::trampoline().contains(&interrupted) {
            // A tick on a thread that asked for none is a doorbell's retry.
            let is_tick = cpu.gate.cause.load(Relaxed) == Gate::TICK
                && ![0, RETRY_NS].contains(&ticker.period_ns.get());
            // SAFETY: delivery found the gate open and the thread on its handler's stack.
            unsafe { cpu.check_and_switch(if is_tick { Trigger::Tick } else { Trigger::Doorbell }) };
        } else {
            keeping_errno(|| ticker.retry());
        }
    }
    cpu.gate.open.as_ptr()
}
