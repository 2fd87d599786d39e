//! What each kind of switch costs, without the delivery of an interrupt.

use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::time::Instant;

use tickwarp_asm::{call, switch};

const ROUNDS: u32 = 1_000_000;

static SCHEDULER: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());
static PAUSED: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

fn pause() {
    // SAFETY: this runs only on the second stack, which `call` or `resume` entered.
    unsafe { switch(PAUSED.as_ptr(), SCHEDULER.load(Relaxed)) };
}

fn resume() {
    // SAFETY: this is called only after the second stack has paused.
    unsafe { switch(SCHEDULER.as_ptr(), PAUSED.load(Relaxed)) };
}

extern "C" fn return_at_once(_: *mut u8) {}

extern "C" fn pause_forever(_: *mut u8) {
    loop {
        pause();
    }
}

/// On ARM64 only a signal can enter the trampoline.
#[cfg(target_arch = "x86_64")]
extern "C" fn enter_trampoline_forever(_: *mut u8) {
    extern "C" fn pause_in_hook(_: usize) -> *mut u32 {
        static GATE: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
        pause();
        GATE.as_ptr()
    }
    // SAFETY: there is no other thread.
    unsafe { tickwarp_asm::install(pause_in_hook) }.expect("the CPU has XSAVE");
    loop {
        // SAFETY: this builds the frame that a deliverer of interrupts does, and the trampoline undoes it.
        unsafe {
            std::arch::asm!("lea rsp, [rsp - 128]", "call {}", in(reg) tickwarp_asm::trampoline().start)
        };
    }
}

fn report(name: &str, mut round: impl FnMut()) {
    let mut times: [f64; 11] = std::array::from_fn(|_| {
        let start = Instant::now();
        (0..ROUNDS).for_each(|_| round());
        start.elapsed().as_secs_f64() * 1e9 / f64::from(ROUNDS)
    });
    times.sort_by(f64::total_cmp);
    println!("{name:<58} {:>6.1} ns", times[times.len() / 2]);
}

fn main() {
    let mut stack = vec![0u128; 8192];
    let top = stack.as_mut_ptr_range().end.cast();
    // SAFETY: the stack is aligned and outlives its frames, none of which owns anything.
    let start =
        |entry: extern "C" fn(*mut u8)| unsafe { call(ptr::null_mut(), entry, top, SCHEDULER.as_ptr()) };
    report("an event that is not preempted: onto its stack and back", || start(return_at_once));
    start(pause_forever);
    report("a voluntary switch: out and back in", resume);
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("xsave") {
        start(enter_trampoline_forever);
        report("an asynchronous switch: out and back in, with XSAVE", resume);
    }
}
