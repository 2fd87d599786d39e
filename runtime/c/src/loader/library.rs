//! The model's code, loaded as a shared object at a fixed address.

use std::ffi::{CStr, CString, c_void};
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::fd::IntoRawFd;
use std::sync::OnceLock;

use elf::ElfBytes;
use elf::abi::{PF_W, PF_X, PT_GNU_RELRO, PT_LOAD, PT_TLS, STT_FUNC, STT_OBJECT};
use elf::endian::AnyEndian;
use nix::sys::memfd::{MFdFlags, memfd_create};
use tickwarp::Error;
use tickwarp::foreign::code::{Trap, catch_traps};
use tickwarp::foreign::lock;

use crate::c_library::c_file;
use crate::heap::regions::{COMMON, LP_ARENAS, at};

/// The address that the model is linked for, so that pointers to its code and data hold on every rank.
pub(crate) const LIBRARY_BASE: usize = 0x0e57_9a00_0000;

/// Where Linux puts programs and their heaps, however large the stack's limit.
const MAPPINGS: Range<usize> = 1 << 40..1 << 48;

/// Variables that a program defines for the C library, which looks for them only in the executable and in itself.
const ARGP_VARIABLES: [&CStr; 3] =
    [c"argp_program_version", c"argp_program_version_hook", c"argp_program_bug_address"];

static LOADED: OnceLock<Library> = OnceLock::new();

unsafe extern "C" {
    static stdout: *mut c_void;
    static stderr: *mut c_void;
    static mut tzname: [usize; 2];
}

pub(crate) struct Library {
    whole: Range<usize>,
    code: Range<usize>,
    /// The addresses of the model's variables.
    pub(crate) data: Range<usize>,
    /// The model's functions and variables, unless it was stripped.
    pub(crate) symbols: Vec<(Range<usize>, String)>,
    pub has_thread_locals: bool,
    /// What `dlopen` gave.
    handle: usize,
    /// Where our own C begins. The model's code lies below.
    pub wrappers: OnceLock<usize>,
}

impl Library {
    fn read(bytes: &[u8]) -> Option<Self> {
        let file = ElfBytes::<AnyEndian>::minimal_parse(bytes).ok()?;
        let span = |kind: u32, flags: u32| {
            let parts = file
                .segments()?
                .into_iter()
                .filter(|part| part.p_type == kind && part.p_flags & flags == flags);
            let ranges = parts.map(|part| part.p_vaddr as usize..(part.p_vaddr + part.p_memsz) as usize);
            ranges.reduce(|all, more| all.start.min(more.start)..all.end.max(more.end))
        };
        let mut symbols = Vec::new();
        if let Some((table, names)) = file.symbol_table().ok()? {
            for symbol in table.iter().filter(|symbol| [STT_FUNC, STT_OBJECT].contains(&symbol.st_symtype()))
            {
                // The compiler numbers a function's statics, and its copies of a function.
                let name = names.get(symbol.st_name as usize).ok()?.split('.').next().unwrap_or_default();
                let range = symbol.st_value as usize..(symbol.st_value + symbol.st_size) as usize;
                symbols.extend((!range.is_empty()).then(|| (range, name.to_owned())));
            }
        }
        let mut data = span(PT_LOAD, PF_W)?;
        data.start = data.start.max(span(PT_GNU_RELRO, 0).map_or(0, |constant| constant.end));
        Some(Self {
            whole: span(PT_LOAD, 0)?,
            code: span(PT_LOAD, PF_X)?,
            data,
            symbols,
            has_thread_locals: span(PT_TLS, 0).is_some(),
            handle: 0,
            wrappers: OnceLock::new(),
        })
    }

    /// Loads the library for good, which runs its constructors. A process has one at most.
    pub(crate) fn load(bytes: &[u8]) -> Result<&'static Self, Error> {
        let failure =
            |cause: &dyn std::fmt::Display| Error::System(format!("cannot load the model: {cause}"));
        let mut library = Self::read(bytes).ok_or_else(|| failure(&"it is damaged; build it again"))?;
        let mut file =
            File::from(memfd_create(c"model", MFdFlags::MFD_CLOEXEC).map_err(|cause| failure(&cause))?);
        file.write_all(bytes).map_err(|cause| failure(&cause))?;
        // A debugger opens the same path, so it must not go through `self`.
        let process = std::fs::read_link("/proc/self").map_err(|cause| failure(&cause))?;
        let path = format!("/proc/{}/fd/{}", process.display(), file.into_raw_fd());
        let path = CString::new(path).map_err(|cause| failure(&cause))?;
        // SAFETY: the model is trusted, the calls get strings, and each of the variables is a pointer.
        library.handle = unsafe {
            let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
            if handle.is_null() {
                return Err(failure(&CStr::from_ptr(libc::dlerror()).to_string_lossy()));
            }
            for name in ARGP_VARIABLES {
                let [own, shared] =
                    [handle, libc::RTLD_DEFAULT].map(|scope| libc::dlsym(scope, name.as_ptr()));
                if library.whole.contains(&own.addr()) && !shared.is_null() {
                    *shared.cast::<usize>() = *own.cast();
                }
            }
            handle.expose_provenance()
        };
        // SAFETY: nothing has used these regions yet.
        if library.variable(c"tickwarp_link").is_none() || !unsafe { COMMON.lay_out(1) } {
            return Err(failure(&"its addresses are not free; C models need 47 bits of address space"));
        }
        catch_traps(library.code.clone(), describe);
        Ok(LOADED.get_or_init(|| library))
    }

    /// The address of one of the library's variables, if it was loaded where it was linked for.
    pub fn variable(&self, name: &CStr) -> Option<*mut c_void> {
        // SAFETY: the library stays loaded, and the name is a string.
        let address = unsafe { libc::dlsym(at(self.handle), name.as_ptr()) }.expose_provenance();
        self.data.contains(&address).then(|| at(address))
    }

    fn name_at(&self, address: usize) -> Option<&str> {
        self.symbols.iter().find(|(range, _)| range.contains(&address)).map(|(_, name)| &**name)
    }

    /// Describes the memory at `address`, if all LPs share it.
    pub(crate) fn shared_memory_at(&self, address: usize) -> Option<String> {
        match self.name_at(address) {
            _ if COMMON.slot_of(address).is_some() => {
                Some("memory that was allocated outside handlers".into())
            }
            _ if !self.data.contains(&address) => None,
            Some(name) => Some(format!("the global variable `{name}`")),
            None => Some("a global variable".into()),
        }
    }
}

/// Whether `word` is an address that changes with the build or the process: that of a function, a global, a stream or the
/// time zone's name.
pub(crate) fn is_process_specific(word: usize) -> bool {
    LOADED.get().is_some_and(|library| library.whole.contains(&word))
        || (MAPPINGS.contains(&word)
            && (standard_streams().contains(&word)
                || zone_names().contains(&word)
                || c_file::number_of(word).is_some()))
}

fn zone_names() -> [usize; 2] {
    // SAFETY: the C library changes these only to other valid names, a word at a time.
    unsafe { (&raw const tzname).read_volatile() }
}

fn standard_streams() -> [usize; 2] {
    // SAFETY: the C library sets these before `main`.
    unsafe { [stdout.addr(), stderr.addr()] }
}

/// The addresses of the streams open before the first event, in the same order on every rank.
pub(crate) fn streams() -> Vec<usize> {
    [&standard_streams(), &lock(&c_file::ADOPTED)[..]].concat()
}

fn describe(Trap { signal, address, instruction, callers }: Trap) -> String {
    let Some(library) = LOADED.get() else { return String::new() };
    let place = match library.name_at(instruction) {
        Some("__wrap___stack_chk_fail") => return "the handler overran an array on its stack".into(),
        Some(function) => format!(", in {function}()"),
        None if library.code.contains(&instruction) || instruction == address => String::new(),
        None => {
            let own = callers.into_iter().filter(|&caller| Some(&caller) < library.wrappers.get());
            let caller = own.filter_map(|caller| library.name_at(caller.checked_sub(1)?)).next();
            let hint = caller.map(|function| format!(", probably called by {function}()"));
            format!(", in a library function{}", hint.unwrap_or_default())
        }
    };
    match (signal, library.shared_memory_at(address)) {
        (libc::SIGSEGV, Some(shared)) if instruction != address => format!(
            "the handler wrote to {shared}{place}\n  advice: All LPs share it, and no rollback restores it. Keep what \
             changes in the LP's state, and add up results when the run is over."
        ),
        (libc::SIGSEGV | libc::SIGBUS, _) if LP_ARENAS.tier_of(address).is_some() => {
            format!("the handler used memory beyond any block{place}")
        }
        (libc::SIGSEGV | libc::SIGBUS, _) => format!("the handler used the bad address {address:#x}{place}"),
        (libc::SIGFPE, _) => format!("the handler divided by zero or overflowed a division{place}"),
        _ => {
            format!("the handler ran an illegal instruction, as compilers make of undefined behaviour{place}")
        }
    }
}
