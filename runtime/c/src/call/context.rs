//! One call of a C handler, and the context through which that handler calls back into the engine.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr;

use tickwarp::Fault;
use tickwarp::foreign::{code, exclusive};

use super::lp_memory::{self, LpMemory};
use crate::c_library::c_file;
use crate::c_library::inputs::{self, ReadPositions};
use crate::c_library::stream_op::StreamOp;
use crate::heap::allocator::{Heap, HeapError};
use crate::heap::regions::{COMMON, LP_ARENAS, at};

/// A copy of an event's content lies on the stack up to this size, and in the LP's heap beyond.
const STACK_CONTENT: usize = 1024;

/// This many bytes of the copy are zero unless the content covers them, as is the word after the content.
const ZEROED_CONTENT: usize = 128;

/// Content of up to two words, little-endian and padded with zeros.
#[derive(Clone, Copy)]
pub(crate) struct ShortContent(pub u64, pub u64);

impl ShortContent {
    #[inline(always)]
    pub fn of(content: &[u8]) -> Option<Self> {
        let word = |bytes: &[u8]| {
            let gather = || bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
            bytes.first_chunk().copied().map_or_else(gather, u64::from_le_bytes)
        };
        (content.len() <= size_of::<Self>()).then(|| Self(word(content), content.get(8..).map_or(0, word)))
    }
}

/// What a handler can ask of the engine. All but `random` and `send_short` run unpreempted, and any may unwind.
pub(crate) trait Services {
    fn random(&mut self) -> u64;
    /// `has_pointer` tells whether the content seems to point into the sender's heap.
    fn send(&mut self, to: u64, time: f64, kind: u32, content: &[u8], has_pointer: bool);
    /// `send` for `bytes` bytes with no pointer in them. Takes only registers, and allocates nothing itself.
    fn send_short(&mut self, to: u64, time: f64, kind: u32, content: ShortContent, bytes: usize);
    fn stop(&mut self);
    /// A number for a new stream, unique across LPs.
    fn new_stream(&mut self) -> u64;
    /// Returns false to leave `op` to the C library.
    fn stream(&mut self, stream: u64, op: StreamOp, bytes: &[u8]) -> bool;
    fn fail(&mut self, fault: Fault);
}

#[derive(Clone, Copy)]
pub(crate) struct CallArguments<'a> {
    pub lp: u32,
    pub content: &'a [u8],
    /// False for an LP's first and last calls, which are never undone.
    pub is_event: bool,
    pub most_bytes: usize,
}

pub(crate) struct CallContext<'a> {
    pub services: &'a mut dyn Services,
    pub heap: Heap,
    pub lp: u32,
    pub is_event: bool,
    pub most_bytes: usize,
    pub positions: &'a mut ReadPositions,
    /// Whether the handler has opened a stream of its own or taken the lock.
    pub needs_cleanup: bool,
    pub keeps_lock: bool,
    pub has_scratch: bool,
    pub scratch: *mut Scratch,
}

/// Room for `struct scratch` of `engine.h`.
pub(crate) type Scratch = [u128; 8];

/// Gives up the lock if a handler is unwound.
struct UnlockOnUnwind;

impl Drop for UnlockOnUnwind {
    fn drop(&mut self) {
        exclusive::leave_all();
    }
}

/// Runs `handler` on `memory`, preemptibly. It gets a copy of the content, and a way to read the root of the LP's state.
/// Returns what it does, or false after a fault.
///
/// # Safety
/// As for [`code::run`], and `handler` is trusted to keep to its heap.
#[inline(always)]
pub(crate) unsafe fn call(
    memory: &mut LpMemory,
    CallArguments { lp, content, is_event, most_bytes }: CallArguments,
    services: &mut dyn Services,
    handler: impl FnOnce(*mut c_void, StateRoot) -> bool,
) -> bool {
    let mut scratch = MaybeUninit::<Scratch>::uninit();
    let mut cx = match memory.enter() {
        Ok(heap) => CallContext {
            services,
            heap,
            lp,
            is_event,
            most_bytes,
            positions: &mut memory.positions,
            needs_cleanup: false,
            keeps_lock: false,
            has_scratch: false,
            scratch: scratch.as_mut_ptr(),
        },
        Err(error) => {
            services.fail(fault_of(error, 0, lp));
            return false;
        }
    };
    // Models write to the content, and an event that is undone must run again as it was sent.
    let mut room = MaybeUninit::<[u128; STACK_CONTENT / 16]>::uninit();
    let is_large = content.len() + size_of::<usize>() > STACK_CONTENT;
    let copy = if is_large {
        at(cx.allocate(content.len() + size_of::<usize>(), 0))
    } else {
        room.as_mut_ptr().cast()
    };
    let (cx, unlock) = (&raw mut cx, UnlockOnUnwind);
    // SAFETY: the copy has room for all three writes. `cx` outlives the code, and only this pointer to it is used
    // meanwhile. This frame owns nothing that soundness needs.
    unsafe {
        copy.cast::<u8>().write_bytes(0, ZEROED_CONTENT);
        copy.byte_add(content.len()).cast::<usize>().write_unaligned(0);
        copy_content(content, copy.cast());
        let result = code::run(
            cx.cast(),
            #[inline(always)]
            || handler(copy, StateRoot(cx)),
        );
        if is_large {
            (*cx).free(copy.addr());
        }
        lp_memory::leave(&mut (*cx).heap);
        std::mem::forget(unlock);
        if (*cx).needs_cleanup {
            (*cx).clean_up();
        }
        result
    }
}

pub(crate) struct StateRoot<'a>(*const CallContext<'a>);

impl StateRoot<'_> {
    /// # Safety
    /// The call is still running.
    #[inline(always)]
    pub unsafe fn get(&self) -> *mut c_void {
        // SAFETY: the caller's contract.
        at(unsafe { (*self.0).heap.arena.header.root })
    }
}

/// Most content is a word or two, which takes less to copy than a call of `memcpy`.
///
/// # Safety
/// `copy` has room for `content`, and does not overlap it.
#[inline(always)]
unsafe fn copy_content(content: &[u8], copy: *mut u8) {
    // SAFETY: the caller's contract.
    unsafe {
        match (content.first_chunk::<8>(), content.last_chunk::<8>()) {
            (Some(&first), Some(&last)) if content.len() <= 16 => {
                copy.cast::<[u8; 8]>().write(first);
                copy.add(content.len() - 8).cast::<[u8; 8]>().write(last);
            }
            _ if content.is_empty() => {}
            _ => copy.copy_from_nonoverlapping(content.as_ptr(), content.len()),
        }
    }
}

impl CallContext<'_> {
    /// The context of the handler that is running on this thread, if one is.
    #[inline]
    pub fn current() -> Option<ptr::NonNull<Self>> {
        ptr::NonNull::new(code::context().cast())
    }

    #[cold]
    fn clean_up(&mut self) {
        let left = c_file::forget_private(self.lp, self.is_event);
        left.into_iter().filter(|_| !self.is_event).for_each(|stream| inputs::note_opener(stream, self.lp));
        if self.keeps_lock {
            exclusive::leave();
        }
        if exclusive::leave_all() {
            self.services.fail(Fault::Foreign("the handler returned with a lock held".into()));
        }
    }

    /// Runs `service` as platform code, then yields if an earlier event is waiting. `None` outside handlers.
    #[inline]
    pub fn serve<R>(service: impl FnOnce(&mut CallContext) -> R) -> Option<R> {
        let mut cx = Self::current()?;
        // SAFETY: `call` keeps the context alive, and no service calls the model.
        Some(code::serve(|| service(unsafe { cx.as_mut() })))
    }

    #[inline]
    pub fn require<T: Default>(&mut self, result: Result<T, HeapError>, address: usize) -> T {
        result.unwrap_or_else(|error| {
            self.services.fail(fault_of(error, address, self.lp));
            T::default()
        })
    }

    #[inline]
    pub fn allocate(&mut self, bytes: usize, alignment: usize) -> usize {
        let block = self.heap.allocate_aligned(bytes, alignment, self.most_bytes);
        self.require(block, 0)
    }

    #[inline]
    pub fn free(&mut self, address: usize) {
        let freed = self.with_heap_of(address, |heap| heap.free(address));
        self.require(freed, address);
    }

    /// An event may change only its own LP's heap. First and last calls run alone, and may change any.
    #[inline]
    pub fn with_heap_of<R>(&mut self, address: usize, action: impl FnOnce(&mut Heap) -> R) -> R {
        let owner = if self.is_event { None } else { LP_ARENAS.slot_of(address) };
        match owner.filter(|&owner| owner != self.lp as usize) {
            // SAFETY: no run is going on, so nothing else uses that heap.
            Some(owner) => action(&mut unsafe { Heap::of(&LP_ARENAS, owner) }),
            None => action(&mut self.heap),
        }
    }
}

#[cold]
fn fault_of(error: HeapError, address: usize, lp: u32) -> Fault {
    let block = match (error, LP_ARENAS.slot_of(address)) {
        (HeapError::NoRoom(bytes), _) => return Fault::Allocation(bytes),
        (HeapError::Damaged, _) => {
            return Fault::Foreign("the LP's heap is damaged; a handler has written outside a block".into());
        }
        (_, Some(owner)) if owner != lp as usize => {
            format!("memory of LP {owner}; LPs cannot share pointers")
        }
        (_, Some(_)) => "a block that was freed already, or a pointer that is not the start of one".into(),
        _ if COMMON.slot_of(address).is_some() => {
            "memory that was allocated outside handlers, which cannot be undone".into()
        }
        _ => "a pointer that this LP did not get from malloc".into(),
    };
    Fault::Foreign(format!("the handler freed or resized {block}"))
}

/// 0 outside handlers, 1 in an LP's first or last call, and 2 in an event.
pub(crate) extern "C" fn phase() -> c_int {
    // SAFETY: the context of a running handler is alive.
    CallContext::current().map_or(0, |cx| 1 + c_int::from(unsafe { cx.as_ref() }.is_event))
}

#[cold]
pub(crate) fn exit_for_misuse(what: &str) -> ! {
    eprintln!("error: {what} outside any handler");
    std::process::exit(1)
}
