//! The command `cc`, which stands in for the C compiler.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Output, Stdio};

use tickwarp::Error;
use tickwarp::foreign::{Failure, print_line, resolve, warn};

use super::unserved::{self, IS_FOR_ROOTSIM_2};
use crate::c_library::{self, SourceFiles, source_files};
use crate::loader::imports::{self, names};
use crate::loader::library::LIBRARY_BASE;
use crate::loader::package;

const USAGE: &str = "Build a C model that was written for ROOT-Sim/core 3, or for the ROOT-Sim of 2016

Usage: tickwarp cc [COMPILER FLAGS] FILES -o PROGRAM

It runs the C compiler, `cc` or $TICKWARP_CC, with its own <ROOT-Sim.h> and -O2.
It serves <ROOT-Sim/random.h> and <ROOT-Sim/topology.h> too, so link no library of ROOT-Sim's.
It takes -c too, so it can be the compiler of make or CMake.

A model with no main is run as    PROGRAM --lps N [FLAGS] [NAME VALUE]...
One with a main is run as         TICKWARP_FLAGS='FLAGS' PROGRAM";

/// What a model includes.
const HEADERS: SourceFiles = source_files!["c": "ROOT-Sim.h", "ROOT-Sim/random.h", "ROOT-Sim/topology.h"];
const OWN_HEADERS: SourceFiles = source_files!["c": "bridge.h", "distributions.h"];

/// Each of these two is compiled as one unit. The libraries are linked before the model, so that the linker takes nothing
/// from ROOT-Sim's own, and the bridge after it, so that the model's own functions win.
const LIBRARIES: SourceFiles = source_files!["c": "random_library.c", "topology_library.c"];
const INTERFACE: SourceFiles = source_files!["c": "core.c", "parameters.c", "random.c", "topology.c"];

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

/// A model that defines one of these has a library of its own, and gets its own header for that.
const OWN_LIBRARIES: [(&str, &str); 2] =
    [("initialize_stream", "-DTICKWARP_OWN_RANDOM"), ("vInitializeTopology", "-DTICKWARP_OWN_TOPOLOGY")];

/// The wrappers' references to OpenMP are weak, and so do not make the linker keep its library.
const KEEP_LIBRARIES: &str = "-Wl,--no-as-needed";

struct Compiler {
    program: OsString,
    /// Our flags, which come before the user's.
    flags: Vec<OsString>,
    scratch: tempfile::TempDir,
}

pub(crate) fn run(words: &[OsString]) -> Result<ExitCode, Failure> {
    let has = |flags: &[&str]| words.iter().find(|word| flags.iter().any(|flag| word == flag));
    if words.is_empty() {
        return Err(Failure::Usage(format!("no files to build\n\n{USAGE}")));
    } else if words.len() == 1 && has(&["-h", "--help"]).is_some() {
        return print_line(USAGE).map(|()| ExitCode::SUCCESS);
    } else if let Some(flag) = has(&["-shared", "-static", "-static-pie"]) {
        let cause =
            "a model is linked into one dynamic program; use objects or a static library for its parts";
        return Err(Failure::Usage(format!("{} cannot be used: {cause}", flag.display())));
    }
    let is_sanitiser = |word: &str| word.starts_with("-fsanitize=") && word.contains("address");
    if words.iter().filter_map(|word| word.to_str()).any(is_sanitiser) {
        return Err(Failure::Usage("-fsanitize=address cannot follow a model's heaps and stacks".into()));
    }
    let (compiler, (program, rest)) = (Compiler::new()?, split_output(words));
    let inputs: Vec<&OsString> =
        rest.iter().filter(|word| *word == "-" || !word.as_bytes().starts_with(b"-")).collect();
    let stops_early = has(&["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only", "-r"]).is_some();
    let built = if inputs.is_empty() || stops_early {
        show(&compiler.compile(words)?)?
    } else if inputs.iter().any(|input| resolve(Path::new(input)) == resolve(&program)) {
        return Err(Failure::Usage(format!("{} is both an input and the output", program.display())));
    } else if let Some(model) = compiler.link(&rest)? {
        let failure =
            |cause: io::Error| Error::System(format!("cannot write {}: {cause}", program.display()));
        package::write(&program, &model).map_err(failure)?;
        true
    } else {
        false
    };
    Ok(if built { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The file that `-o` names, and the other words that make sense for a shared object.
fn split_output(words: &[OsString]) -> (PathBuf, Vec<OsString>) {
    let (mut words, mut output, mut rest) = (words.iter(), PathBuf::from("a.out"), Vec::new());
    while let Some(word) = words.next() {
        match word.as_bytes() {
            b"-o" if words.len() > 0 => output = words.next().into_iter().collect(),
            [b'-', b'o', path @ ..] if !path.is_empty() => output = OsStr::from_bytes(path).into(),
            b"-pie" | b"-no-pie" => {}
            _ => rest.push(word.clone()),
        }
    }
    (output, rest)
}

/// Passes on what the compiler said, and tells whether it succeeded.
fn show(output: &Output) -> Result<bool, Error> {
    if !output.status.success() && unserved::blames_rootsim_2(&String::from_utf8_lossy(&output.stderr)) {
        return Err(Error::Unavailable(IS_FOR_ROOTSIM_2.into()));
    }
    let _ = io::stderr().write_all(&output.stderr);
    Ok(output.status.success())
}

/// Writes those that are not there yet, each at once, since other commands may be reading them.
fn write_files(folder: &Path, files: SourceFiles) -> io::Result<()> {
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

fn scratch_failure(cause: io::Error) -> Error {
    Error::System(format!("cannot use a temporary folder: {cause}"))
}

impl Compiler {
    fn new() -> Result<Self, Error> {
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
    fn compile(&self, words: &[OsString]) -> Result<Output, Error> {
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
    fn build_own(&self, name: &str, files: &[(&str, &str)], flags: &[&str]) -> Result<PathBuf, Error> {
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

    /// The model as a shared object, or `None` if the compiler has said why not.
    fn link(&self, words: &[OsString]) -> Result<Option<Vec<u8>>, Error> {
        for headers in [c_library::HEADER, OWN_HEADERS] {
            write_files(self.scratch.path(), headers).map_err(scratch_failure)?;
        }
        let (libraries, bridge) = std::thread::scope(|scope| {
            let libraries = scope.spawn(|| self.build_own("libraries", LIBRARIES, &["-DTICKWARP_ROOTSIM=3"]));
            let bridge = self.build_own("tickwarp", &[c_library::WRAPPERS, INTERFACE].concat(), &[]);
            (libraries.join().expect("building does not panic"), bridge)
        });
        let (libraries, bridge, library) = (libraries?, bridge?, self.scratch.path().join("model.so"));
        let object = std::fs::read(&bridge).map_err(scratch_failure)?;
        let wrappers = names(&object, true).into_iter().filter_map(|name| name.strip_prefix("__wrap_"));
        let wrapped: Vec<&str> = wrappers.filter(|name| !name.contains('.')).collect();
        let attempt = |own: &[&str], flags: &[&str]| {
            let redirect = |name: &&str| match own.contains(name) {
                true => format!("-Wl,--defsym=__real_{name}=tickwarp_fail"),
                false => format!("-Wl,--wrap={name}"),
            };
            let layout = format!("-Wl,-Bsymbolic,-z,defs,-z,now,-z,relro,-Ttext-segment={LIBRARY_BASE:#x}");
            let mut words = [
                &flags.iter().map(OsString::from).collect::<Vec<_>>()[..],
                &[libraries.clone().into()],
                words,
            ]
            .concat();
            words.extend(["-xnone".into(), bridge.clone().into(), "-shared".into(), layout.into()]);
            words.extend(["-lm".into(), "-o".into(), library.clone().into()]);
            words.extend(wrapped.iter().map(redirect).map(OsString::from));
            let output = self.compile(&words)?;
            Ok::<_, Error>((std::fs::read(&library).ok().filter(|_| output.status.success()), output))
        };
        // A first link with nothing wrapped shows which functions are the model's own, such as a `rand` or a `remove`.
        // Standard input can be compiled only once.
        let is_once = words.iter().any(|word| word == "-");
        let (first, output) = if is_once { attempt(&[], &[KEEP_LIBRARIES]) } else { attempt(&wrapped, &[]) }?;
        let Some(first) = first else { return show(&output).map(|_| None) };
        let (defined, imported) = (names(&first, true), names(&first, false));
        let reads_sign = imported.iter().any(|name| name.ends_with("signgam"));
        let is_own = |name: &&str| {
            (defined.contains(name) && !imported.contains(name))
                || (name.starts_with("lgamma") && !reads_sign)
        };
        let own: Vec<&str> = wrapped.iter().copied().filter(is_own).collect();
        let has_openmp = imported.iter().any(|name| name.starts_with("GOMP_") || name.starts_with("omp_"));
        let own_libraries =
            OWN_LIBRARIES.iter().filter(|(name, _)| defined.contains(name)).map(|(_, flag)| *flag);
        let flags: Vec<&str> = own_libraries.chain(has_openmp.then_some(KEEP_LIBRARIES)).collect();
        let (model, output) = if is_once { (Some(first.clone()), output) } else { attempt(&own, &flags)? };
        show(&output)?;
        imports::warnings(&first, &[wrapped.clone(), names(&object, false)].concat())
            .into_iter()
            .chain(unserved::warnings(&defined))
            .for_each(|text| warn(format_args!("{text}")));
        let defines = |wanted: &str| defined.contains(&wanted);
        // Stripping leaves no static variable of the bridge's, and no hidden function.
        let is_stripped = !defines("request");
        match is_stripped || defines("main") || (defines("ProcessEvent") && defines("OnGVT")) {
            true => Ok(model),
            false => Err(Error::Unavailable(NO_ENTRY.into())),
        }
    }
}

pub(super) const NO_ENTRY: &str = "the model defines neither main, nor both ProcessEvent and OnGVT";
