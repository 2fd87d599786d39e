//! Hints and questions to the CPU and the kernel.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

#[inline]
pub(crate) fn prefetch<T>(value: *const T) {
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(value.cast()) };
}

/// For a value that may lie in two cache lines.
#[inline]
pub(crate) fn prefetch_whole<T>(value: *const T) {
    prefetch(value);
    prefetch(value.wrapping_add(1).wrapping_byte_sub(1));
}

/// Starts fetching the first KiB of what another core has written, so that the misses overlap.
#[inline]
pub(crate) fn prefetch_all<T>(values: &[T]) {
    (0..size_of_val(values).min(1024))
        .step_by(64)
        .for_each(|offset| prefetch(values.as_ptr().wrapping_byte_add(offset)));
}

/// Makes a value pass through a register of its own.
///
/// The compiler likes to copy neighbouring fields with one wide load. If they were stored one by
/// one a moment ago, that load stalls until the stores have retired, which costs more than a
/// fine-grain event does.
#[inline(always)]
pub(crate) fn in_register(mut value: u64) -> u64 {
    // SAFETY: the assembly is empty.
    unsafe { std::arch::asm!("/* {} */", inout(reg) value, options(pure, nomem, nostack, preserves_flags)) };
    value
}

/// Asks for huge pages behind a large table, whose random accesses would otherwise miss the TLB.
pub(crate) fn advise_huge_pages<T>(table: &Vec<T>) {
    let (start, bytes) = (table.as_ptr() as usize, table.capacity() * size_of::<T>());
    if bytes >= 4 << 20 {
        // SAFETY: this advice changes no contents, and a failure is harmless.
        unsafe { libc::madvise((start & !4095) as *mut _, bytes + (start & 4095), libc::MADV_HUGEPAGE) };
    }
}

/// The CPUs that this thread may run on.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    // SAFETY: all-zero bytes are an empty set, and the calls stay within its size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
}

/// Keeps this thread on some of the [`allowed_cpus`]. A refusal costs only speed.
pub(crate) fn pin_to(cpus: &[usize]) {
    // SAFETY: all-zero bytes are an empty set, and the calls stay within its size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set);
    }
}

/// How long a thread of this process has been ready to run while something else had its CPU.
/// It is 0 where the kernel does not count that.
pub(crate) fn run_delay_ns(thread: libc::pid_t) -> u64 {
    let counts = std::fs::read_to_string(format!("/proc/self/task/{thread}/schedstat")).unwrap_or_default();
    counts.split(' ').nth(1).and_then(|delay| delay.parse().ok()).unwrap_or(0)
}

/// Asks the C library to give free memory back to the system, and from now on to do so sooner.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these calls take the allocator's locks, and change no block that is in use.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::malloc_trim(0);
    }
}

/// Keeps the C library from reserving more than about `bytes` of address space for its threads.
pub(crate) fn limit_arenas(bytes: u64) {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a bound.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1 + (bytes >> 26).min(1 << 16) as i32)
    };
}

pub(crate) fn current_cpu() -> Option<usize> {
    // SAFETY: this call touches no memory.
    usize::try_from(unsafe { libc::sched_getcpu() }).ok()
}
