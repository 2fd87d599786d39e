//! The context switch and the interrupt trampoline of tickwarp.
//!
//! This crate is a part of `tickwarp` and has no interface for other users. `switch.S` and
//! `trampoline.S` describe the stack frames.

use std::arch::x86_64::{__cpuid_count, _xgetbv};
use std::ops::Range;

/// The bytes below the stack pointer that a leaf function may use.
pub const RED_ZONE: usize = 128;

/// Called by the trampoline with the interrupted address. Returns the gate word to set to 1.
pub type Hook = extern "C" fn(interrupted: usize) -> *mut u32;

#[repr(C)]
struct Setup {
    hook: Hook,
    area_size: u64,
    components: u64,
    compacted: u64,
}

unsafe extern "C" {
    /// Stores this stack in `slot`, runs `function(argument)` on the stack that ends at `top`
    /// (aligned to 16), and returns on whichever stack `slot` then holds.
    #[link_name = "tickwarp_call"]
    pub fn call(argument: *mut u8, function: unsafe extern "C" fn(*mut u8), top: *mut u8, slot: *mut *mut u8);

    /// Stores this stack in `slot` and continues on `to`, which `call` or `switch` stored.
    #[link_name = "tickwarp_switch"]
    pub fn switch(slot: *mut *mut u8, to: *mut u8);

    fn tickwarp_land();
    fn tickwarp_trampoline();
    fn tickwarp_trampoline_end();
    safe fn tickwarp_shadow_stack() -> usize;
    static mut tickwarp_setup: Setup;
}

/// Where a signal handler points a thread, along with a stored stack pointer, to continue that stack.
pub fn landing_address() -> usize {
    tickwarp_land as *const () as usize
}

/// The trampoline's code. Interrupts enter at its start.
pub fn trampoline() -> Range<usize> {
    tickwarp_trampoline as *const () as usize..tickwarp_trampoline_end as *const () as usize
}

/// Whether the CPU checks this thread's return addresses, which no stack switch survives.
pub fn shadow_stack_is_on() -> bool {
    tickwarp_shadow_stack() != 0
}

/// Makes a client request of Valgrind, if the program runs under it. Returns its answer, or 0.
pub fn valgrind_request(request: usize, first: usize, second: usize) -> usize {
    let (words, mut answer): ([usize; 6], usize) = ([request, first, second, 0, 0, 0], 0);
    // SAFETY: to a real CPU these rotations add up to none, and Valgrind only reads `words`.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") words.as_ptr(), inout("rdx") answer, options(nostack, readonly),
        );
    }
    answer
}

/// Readies the trampoline. Returns the stack that its frame takes, or `None` on a CPU without XSAVE.
///
/// # Safety
/// No other thread may be in this function or in the trampoline.
pub unsafe fn install(hook: Hook) -> Option<usize> {
    // Protection keys belong to the thread, not to the interrupted code.
    const PKRU: u64 = 1 << 9;
    if !is_x86_feature_detected!("xsave") {
        return None;
    }
    // SAFETY: XSAVE is enabled, and the caller rules out any other access to the setup.
    unsafe {
        let area_size = u64::from(__cpuid_count(0xd, 0).ebx);
        let compacted = u64::from(is_x86_feature_detected!("xsavec"));
        tickwarp_setup = Setup { hook, area_size, components: _xgetbv(0) & !PKRU, compacted };
        Some(RED_ZONE + 256 + area_size as usize)
    }
}
