//! Stacks with guard pages.

use std::io;

/// Wide enough that the allocator's probe and the frames of C code cannot step over it.
pub(super) const GUARD_BYTES: usize = 64 << 10;

/// Unless it is told of a stack, Valgrind takes a switch to it for a huge frame.
const REGISTER_STACK: usize = 0x1501;
const DEREGISTER_STACK: usize = 0x1502;

/// A mapping whose lowest `GUARD_BYTES` fault on access.
pub(super) struct Stack {
    base: *mut u8,
    bytes: usize,
    valgrind_id: usize,
}

impl Stack {
    pub fn new(usable: usize) -> io::Result<Self> {
        let bytes = usable.next_multiple_of(4096) + GUARD_BYTES;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_STACK | libc::MAP_NORESERVE;
        // SAFETY: an anonymous mapping at an address of the kernel's choice aliases nothing.
        let base = unsafe { libc::mmap(std::ptr::null_mut(), bytes, libc::PROT_NONE, flags, -1, 0) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let valgrind_id =
            tickwarp_asm::valgrind_request(REGISTER_STACK, base.addr() + GUARD_BYTES, base.addr() + bytes);
        let stack = Self { base: base.cast(), bytes, valgrind_id };
        // SAFETY: the range lies inside the mapping just made.
        match unsafe {
            libc::mprotect(stack.bottom().cast(), stack.usable(), libc::PROT_READ | libc::PROT_WRITE)
        } {
            0 => Ok(stack),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The lowest usable byte.
    #[inline]
    pub fn bottom(&self) -> *mut u8 {
        self.base.wrapping_add(GUARD_BYTES)
    }

    #[inline]
    pub fn top(&self) -> *mut u8 {
        self.base.wrapping_add(self.bytes)
    }

    pub fn usable(&self) -> usize {
        self.bytes - GUARD_BYTES
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        tickwarp_asm::valgrind_request(DEREGISTER_STACK, self.valgrind_id, 0);
        // SAFETY: the mapping is ours, and its owners never drop a stack that still holds live frames.
        unsafe { libc::munmap(self.base.cast(), self.bytes) };
    }
}
