//! The global allocator's wrapper, which runs as platform code and so is never preempted.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::allocation_log::AllocationLog;
use super::block_cache::{Class, footprint};
use super::cpu::Cpu;
use super::fatal::end_process;
use super::freed_blocks::FreedBlocks;
use super::stack::GUARD_BYTES;

/// Wraps the global allocator so that it is never preempted, abandoned events do not leak, and
/// the memory limit can be kept. It must not be used other than as the global allocator.
///
/// The default feature `global-allocator` installs it around the system's allocator. To use
/// another one, turn that feature off and write:
///
/// ```
/// # #[cfg(any())]
/// #[global_allocator]
/// static ALLOCATOR: tickwarp::Allocator<Other> = tickwarp::Allocator::new(Other);
/// ```
#[derive(Debug)]
pub struct Allocator<A>(A);

impl<A> Allocator<A> {
    /// Wraps `inner`.
    pub const fn new(inner: A) -> Self {
        Self(inner)
    }
}

#[cfg(feature = "global-allocator")]
#[global_allocator]
static GLOBAL: Allocator<std::alloc::System> = Allocator::new(std::alloc::System);

/// Makes a handler that is short of stack overflow now, and not later while it holds a lock.
#[inline(always)]
fn probe_stack<const BYTES: usize>() {
    const { assert!(BYTES < GUARD_BYTES) };
    // SAFETY: the guard is wider.
    unsafe { tickwarp_asm::cpu::probe_stack::<BYTES>() };
}

/// Probes the stack before a handler closes its gate, since its frames cannot be discarded after that.
#[inline(always)]
pub(crate) fn make_room_for_platform() {
    if Cpu::current().is_gate_open() {
        probe_stack::<{ 32 << 10 }>();
    } else {
        // Within the room that was made when the gate closed, since an overflow now ends the process.
        probe_stack::<{ 24 << 10 }>();
    }
}

/// Runs `operation` in platform mode, with the allocation log, if any, and whether a handler called.
#[inline(always)]
pub(super) fn as_platform<R>(operation: impl FnOnce(&Cpu, Option<&mut AllocationLog>, bool) -> R) -> R {
    let cpu = Cpu::current();
    if !cpu.is_in_handler() {
        return operation(cpu, None, false);
    }
    probe_stack::<{ 16 << 10 }>();
    let was_open = cpu.enter_platform(true);
    // The log allocates too, and must not record its own blocks.
    let log = cpu.allocation_log.replace(ptr::null_mut());
    // SAFETY: an allocation log is lent to one running handler at a time.
    let result = operation(cpu, unsafe { log.as_mut() }, was_open);
    cpu.allocation_log.set(log);
    if was_open {
        cpu.leave_allocator();
    }
    result
}

#[inline]
fn allocate(layout: Layout, inner: impl FnOnce(&Cpu) -> *mut u8) -> *mut u8 {
    as_platform(|cpu, log, from_handler| {
        let block = inner(cpu);
        if !block.is_null() {
            cpu.count_heap(footprint(layout.size()));
            if let Some(log) = log.filter(|_| from_handler) {
                log.insert(block, layout);
            }
        } else if from_handler {
            // SAFETY: `as_platform` has closed a gate that was open.
            unsafe { cpu.fail_allocation(layout.size()) };
        } else {
            exit_if_over_ulimit(cpu, layout.size());
        }
        block
    })
}

/// Ends the process with the cause if a run was refused `bytes` for want of address space. Rust
/// would abort it without saying why.
#[cold]
fn exit_if_over_ulimit(cpu: &Cpu, bytes: usize) {
    for (resource, flag) in [(Resource::RLIMIT_AS, 'v'), (Resource::RLIMIT_DATA, 'd')] {
        let limit = getrlimit(resource).map_or(RLIM_INFINITY, |(soft, _)| soft);
        if cpu.is_in_run.get() && limit != RLIM_INFINITY && bytes as u64 <= limit {
            end_process(format_args!(
                "the run needs more memory than the {} MiB that ulimit -{flag} allows",
                limit >> 20
            ));
        }
    }
}

impl<A: GlobalAlloc> Allocator<A> {
    /// # Safety
    /// As for `GlobalAlloc::alloc`.
    #[inline]
    unsafe fn obtain(&self, cpu: &Cpu, layout: Layout) -> *mut u8 {
        let class = Class::of(layout);
        let cached = class.and_then(|class| cpu.blocks.take(class));
        // SAFETY: neither layout is empty.
        cached.unwrap_or_else(|| unsafe { self.0.alloc(class.map_or(layout, Class::layout)) })
    }

    /// # Safety
    /// As for `GlobalAlloc::dealloc`.
    #[inline]
    unsafe fn release(&self, cpu: &Cpu, block: *mut u8, layout: Layout) {
        // What the engine frees may be another thread's. Reusing that block here would share a cache line with that
        // thread's own.
        let (class, is_local) = (Class::of(layout), cpu.is_in_handler() || cpu.frees_own_blocks.get());
        // SAFETY: the block was obtained with this same layout, and so in this same class, as were the cached ones.
        unsafe {
            match class.filter(|_| is_local) {
                Some(class) if cpu.blocks.keep(class, block) => return,
                Some(_) => cpu.blocks.count_refusal(&|block, layout| self.0.dealloc(block, layout)),
                None => {}
            }
            self.0.dealloc(block, class.map_or(layout, Class::layout));
        }
    }

    /// # Safety
    /// As for `GlobalAlloc::realloc`, with `new` as the resulting layout.
    #[inline]
    unsafe fn resize(&self, cpu: &Cpu, block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
        // SAFETY: a block without a class is the inner allocator's as it stands; any other is copied.
        unsafe {
            match (Class::of(old), Class::of(new)) {
                (None, None) => self.0.realloc(block, old, new.size()),
                (before, after) if before == after => block,
                _ => {
                    let moved = self.obtain(cpu, new);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, old.size().min(new.size()));
                        self.release(cpu, block, old);
                    }
                    moved
                }
            }
        }
    }
}

// SAFETY: every block comes from the inner allocator, at least as large and as aligned as was
// asked, and goes back with the layout that it came with. Nothing unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Allocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        allocate(layout, |cpu| unsafe { self.obtain(cpu, layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let class = Class::of(layout);
        // SAFETY: neither layout is empty, and a block of the class has this room.
        allocate(layout, |cpu| unsafe {
            let cached = class
                .and_then(|class| cpu.blocks.take(class))
                .inspect(|block| block.write_bytes(0, layout.size()));
            cached.unwrap_or_else(|| self.0.alloc_zeroed(class.map_or(layout, Class::layout)))
        })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        as_platform(|cpu, log, _| {
            if let Some(log) = log {
                log.remove(block);
            }
            // SAFETY: the caller's contract.
            if !cpu.collector.get().is_null() && unsafe { FreedBlocks::add(cpu, block, layout) } {
                return;
            }
            cpu.count_heap(-footprint(layout.size()));
            // SAFETY: the caller's contract.
            unsafe { self.release(cpu, block, layout) }
        });
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        as_platform(|cpu, log, from_handler| {
            // SAFETY: `realloc` requires this size to be valid for this alignment.
            let new = unsafe { Layout::from_size_align_unchecked(size, layout.align()) };
            // SAFETY: the caller's contract.
            let moved = unsafe { self.resize(cpu, block, layout, new) };
            if !moved.is_null() {
                cpu.count_heap(footprint(size) - footprint(layout.size()));
                if let Some(log) = log
                    && log.remove(block)
                {
                    log.insert(moved, new);
                }
            } else if from_handler {
                // SAFETY: `as_platform` has closed a gate that was open.
                unsafe { cpu.fail_allocation(size) };
            } else {
                exit_if_over_ulimit(cpu, size);
            }
            moved
        })
    }
}
