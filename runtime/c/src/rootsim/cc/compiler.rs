//! The C compiler, with our headers and flags, and the tries that old models need.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tickwarp::Error;

use super::unserved::{self, IS_FOR_ROOTSIM_2};
use crate::c_library::{SourceFiles, source_files};

/// What a model includes.
const HEADERS: SourceFiles = source_files!["../c": "ROOT-Sim.h", "ROOT-Sim/random.h", "ROOT-Sim/topology.h"];

/// The user's flags come after these, and win. Models of 2016 define variables in headers, and do what
/// GCC 14 has made errors.
const DEFAULTS: [&str; 7] = [
    "-O2",
    "-fcommon",
    "-fno-semantic-interposition",
    "-Wno-error=incompatible-pointer-types",
    "-Wno-error=int-conversion",
    "-Wno-error=implicit-int",
    "-Wno-error=implicit-function-declaration",
];

/// A try that fails is made again with this flag if its errors have one of these words. The first is for a model that has its
/// own use for names of ROOT-Sim/core 3.1, and the second for one that C23, the default of GCC 15, refuses.
const REMEDIES: [(&str, &[&str]); 2] = [
    ("-DTICKWARP_ROOTSIM_3_0", &["SERIAL", "TIME_WARP", "synchronization_algorithm"]),
    ("-std=gnu17", &["C23", "c23", "too many arguments to function", "conflicting types"]),
];

/// Rejects ROOT-Sim's 2016 header, which declares this function, and others as pointers that would crash.
const REFUSE_THEIR_HEADER: &str = "-D__trace_input_queue(...)=tickwarp_unused(void); \
    _Static_assert(0, \"this is ROOT-Sim's own header; remove it, so that tickwarp's is used\")";

/// Left out where the compiler lacks them. Without the first, unset bytes of a message would differ between runs.
const IF_KNOWN: [&str; 3] =
    ["-ftrivial-auto-var-init=zero", "-fstack-clash-protection", "-Wno-error=return-mismatch"];

/// A handler is left by unwinding. The C library's own checks would end the process, and its inline functions would
/// write straight to a stream.
const REQUIRED: [&str; 4] = ["-fPIC", "-fasynchronous-unwind-tables", "-U_FORTIFY_SOURCE", "-D__NO_INLINE__"];

/// Both interfaces, and then each alone, where calling a function of the other must be an error.
const INTERFACES: [&[&str]; 3] = [
    &[],
    &["-DTICKWARP_ROOTSIM=3", "-Werror=implicit-function-declaration"],
    &["-DTICKWARP_ROOTSIM=2016", "-Werror=implicit-function-declaration"],
];

pub(super) struct Compiler {
    program: OsString,
    /// Our flags, which come before the user's.
    flags: Vec<OsString>,
    pub scratch: tempfile::TempDir,
}

/// Passes on what the compiler said, and tells whether it succeeded.
pub(super) fn show(output: &Output) -> Result<bool, Error> {
    if !output.status.success() && unserved::blames_rootsim_2(&String::from_utf8_lossy(&output.stderr)) {
        return Err(Error::Unavailable(IS_FOR_ROOTSIM_2.into()));
    }
    let _ = io::stderr().write_all(&output.stderr);
    Ok(output.status.success())
}

/// Writes those that are not there yet, each at once, since other commands may be reading them.
pub(super) fn write_files(folder: &Path, files: SourceFiles) -> io::Result<()> {
    for (path, text) in files.iter().map(|(name, text)| (folder.join(name), text.as_bytes())) {
        if std::fs::read(&path).ok().as_deref() != Some(text) {
            std::fs::create_dir_all(path.parent().unwrap_or(folder))?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(text)?;
            file.persist(path)?;
        }
    }
    Ok(())
}

/// Dependency files name the headers, so they have to outlast the command.
fn lasting_header_folder() -> Option<PathBuf> {
    let set = |name: &str| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = set("XDG_CACHE_HOME").or_else(|| Some(set("HOME")?.join(".cache")))?;
    let folder = cache.join(format!("tickwarp/include-{:08x}", crc32fast::hash(joined(HEADERS).as_bytes())));
    write_files(&folder, HEADERS).ok().map(|()| folder)
}

fn joined(files: &[(&str, &str)]) -> String {
    files.iter().map(|(_, text)| *text).collect()
}

pub(super) fn scratch_failure(cause: io::Error) -> Error {
    Error::System(format!("cannot use a temporary folder: {cause}"))
}

impl Compiler {
    pub fn new() -> Result<Self, Error> {
        let scratch = tempfile::tempdir().map_err(scratch_failure)?;
        write_files(scratch.path(), HEADERS).map_err(scratch_failure)?;
        let headers = lasting_header_folder().unwrap_or(scratch.path().into());
        let program = std::env::var_os("TICKWARP_CC").filter(|name| !name.is_empty()).unwrap_or("cc".into());
        let mut flags = vec!["-I".into(), headers.into(), REFUSE_THEIR_HEADER.into()];
        flags.extend(DEFAULTS.map(OsString::from));
        let mut compiler = Self { program, flags, scratch };
        for flag in IF_KNOWN {
            let mut trial = Command::new(&compiler.program);
            trial.args([flag, "-Werror", "-fsyntax-only", "-xc", "/dev/null"]).stdout(Stdio::null());
            if compiler.execute(&mut trial)?.status.success() {
                compiler.flags.push(flag.into());
            }
        }
        Ok(compiler)
    }

    fn execute(&self, command: &mut Command) -> Result<Output, Error> {
        command.output().map_err(|cause| {
            Error::Unavailable(format!(
                "cannot run the C compiler `{}`: {cause}; install gcc or clang, or name one in TICKWARP_CC",
                self.program.display()
            ))
        })
    }

    /// The first try that succeeds, or else the first with the fewest errors.
    pub fn compile(&self, words: &[OsString]) -> Result<Output, Error> {
        let is_once = words.iter().any(|word| word == "-");
        let is_chosen =
            is_once || words.iter().any(|word| word.as_bytes().starts_with(b"-DTICKWARP_ROOTSIM="));
        let (mut failures, mut remedies) = (Vec::<Output>::new(), Vec::new());
        loop {
            for interface in &INTERFACES[..if is_chosen { 1 } else { INTERFACES.len() }] {
                let mut command = Command::new(&self.program);
                command
                    .args(&self.flags)
                    .args(&remedies)
                    .args(REQUIRED)
                    .args(words)
                    .args(REQUIRED)
                    .args(*interface);
                match self.execute(command.stdin(Stdio::inherit()).stdout(Stdio::inherit()))? {
                    output if output.status.success() => return Ok(output),
                    output => failures.push(output),
                }
            }
            let is_said = |word: &&str| {
                failures.iter().any(|output| memchr::memmem::find(&output.stderr, word.as_bytes()).is_some())
            };
            match REMEDIES
                .iter()
                .find(|(flag, signs)| !is_once && !remedies.contains(flag) && signs.iter().any(is_said))
            {
                Some((flag, _)) => remedies.push(*flag),
                None => break,
            }
        }
        let errors = |output: &Output| memchr::memmem::find_iter(&output.stderr, "error:").count();
        Ok(failures.into_iter().min_by_key(errors).expect("there is a first try"))
    }

    /// Compiles some of our own C to an object file.
    pub fn build_own(&self, name: &str, files: &[(&str, &str)], flags: &[&str]) -> Result<PathBuf, Error> {
        let [source, object] = ["c", "o"].map(|end| self.scratch.path().join(name).with_extension(end));
        std::fs::write(&source, joined(files)).map_err(scratch_failure)?;
        // The compiler must not turn one of the C library's functions into another that is defined here.
        let own = ["-O2", "-std=gnu11", "-fno-builtin", "-fno-stack-protector", "-fno-math-errno", "-c"];
        let mut command = Command::new(&self.program);
        let output =
            self.execute(command.args(own).args(REQUIRED).args(flags).arg(source).arg("-o").arg(&object))?;
        let said = String::from_utf8_lossy(&output.stderr);
        let failure = || Error::Unavailable(format!("the C compiler cannot build tickwarp's own C:\n{said}"));
        output.status.success().then_some(object).ok_or_else(failure)
    }
}
