//! Linking a model with our own C into a shared object.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Output;

use tickwarp::Error;
use tickwarp::foreign::warn;

use super::compiler::{Compiler, scratch_failure, show, write_files};
use super::unserved;
use crate::c_library::{self, SourceFiles, source_files};
use crate::loader::imports::{self, names};
use crate::loader::library::LIBRARY_BASE;

pub(crate) const NO_ENTRY: &str = "the model defines neither main, nor both ProcessEvent and OnGVT";

const OWN_HEADERS: SourceFiles = source_files!["../c": "bridge.h", "distributions.h"];

/// The libraries are linked before the model, so that the linker takes nothing from ROOT-Sim's own. The interface and the
/// wrappers make up the bridge, which comes after it, so that the model's own functions win.
const LIBRARIES: SourceFiles = source_files!["../c": "random_library.c", "topology_library.c"];
const INTERFACE: SourceFiles = source_files!["../c": "core.c", "parameters.c", "random.c", "topology.c"];

/// A model that defines one of these has a library of its own, and gets its own header for that.
const OWN_LIBRARIES: [(&str, &str); 2] =
    [("initialize_stream", "-DTICKWARP_OWN_RANDOM"), ("vInitializeTopology", "-DTICKWARP_OWN_TOPOLOGY")];

/// The wrappers' references to OpenMP are weak, and so do not make the linker keep its library.
const KEEP_LIBRARIES: &str = "-Wl,--no-as-needed";

struct Linker<'a> {
    compiler: &'a Compiler,
    words: &'a [OsString],
    libraries: PathBuf,
    bridge: PathBuf,
}

impl<'a> Linker<'a> {
    /// Compiles our own C.
    fn new(compiler: &'a Compiler, words: &'a [OsString]) -> Result<Self, Error> {
        for headers in [c_library::HEADER, OWN_HEADERS] {
            write_files(compiler.scratch.path(), headers).map_err(scratch_failure)?;
        }
        std::thread::scope(|scope| {
            let libraries =
                scope.spawn(|| compiler.build_own("libraries", LIBRARIES, &["-DTICKWARP_ROOTSIM=3"]));
            let bridge = compiler.build_own("tickwarp", &[c_library::WRAPPERS, INTERFACE].concat(), &[]);
            Ok(Self {
                compiler,
                words,
                libraries: libraries.join().expect("building does not panic")?,
                bridge: bridge?,
            })
        })
    }

    /// Links with the `wrappers`, but for those that are `unused`. Returns the object, unless the compiler has failed.
    fn attempt(
        &self,
        wrappers: &[&str],
        unused: &[&str],
        flags: &[&str],
    ) -> Result<(Option<Vec<u8>>, Output), Error> {
        let redirect = |name: &&str| match unused.contains(name) {
            true => format!("-Wl,--defsym=__real_{name}=tickwarp_fail"),
            false => format!("-Wl,--wrap={name}"),
        };
        let object = self.compiler.scratch.path().join("model.so");
        let layout = format!("-Wl,-Bsymbolic,-z,defs,-z,now,-z,relro,-Ttext-segment={LIBRARY_BASE:#x}");
        let mut words: Vec<OsString> = flags.iter().map(OsString::from).collect();
        words.push(self.libraries.clone().into());
        words.extend_from_slice(self.words);
        words.extend(["-xnone".into(), self.bridge.clone().into(), "-shared".into(), layout.into()]);
        words.extend(["-lm".into(), "-o".into(), object.clone().into()]);
        words.extend(wrappers.iter().map(redirect).map(OsString::from));
        let output = self.compiler.compile(&words)?;
        Ok((std::fs::read(&object).ok().filter(|_| output.status.success()), output))
    }

    /// Links again, with the wrappers and the flags that suit the `plain` object, in which nothing is wrapped.
    fn wrap(&self, plain: &[u8], wrappers: &[&str]) -> Result<(Option<Vec<u8>>, Output), Error> {
        let (defined, imported) = (names(plain, true), names(plain, false));
        let reads_sign = imported.iter().any(|name| name.ends_with("signgam"));
        let is_unused = |name: &&str| {
            (defined.contains(name) && !imported.contains(name))
                || (name.starts_with("lgamma") && !reads_sign)
        };
        let unused: Vec<&str> = wrappers.iter().copied().filter(is_unused).collect();
        let has_openmp = imported.iter().any(|name| name.starts_with("GOMP_") || name.starts_with("omp_"));
        let own_libraries =
            OWN_LIBRARIES.iter().filter(|(name, _)| defined.contains(name)).map(|(_, flag)| *flag);
        let flags: Vec<&str> = own_libraries.chain(has_openmp.then_some(KEEP_LIBRARIES)).collect();
        self.attempt(wrappers, &unused, &flags)
    }
}

/// The model as a shared object, or `None` if the compiler has said why not.
pub(super) fn link(compiler: &Compiler, words: &[OsString]) -> Result<Option<Vec<u8>>, Error> {
    let linker = Linker::new(compiler, words)?;
    let bridge = std::fs::read(&linker.bridge).map_err(scratch_failure)?;
    let wrappers = names(&bridge, true).into_iter().filter_map(|name| name.strip_prefix("__wrap_"));
    let wrappers: Vec<&str> = wrappers.filter(|name| !name.contains('.')).collect();
    // A first link with nothing wrapped shows which functions are the model's own, such as a `rand` or a `remove`.
    // Standard input can be compiled only once.
    let is_once = words.iter().any(|word| word == "-");
    let (first, output) = match is_once {
        true => linker.attempt(&wrappers, &[], &[KEEP_LIBRARIES])?,
        false => linker.attempt(&wrappers, &wrappers, &[])?,
    };
    let Some(first) = first else { return show(&output).map(|_| None) };
    let (model, output) =
        if is_once { (Some(first.clone()), output) } else { linker.wrap(&first, &wrappers)? };
    show(&output)?;

    let (defined, known) = (names(&first, true), [wrappers, names(&bridge, false)].concat());
    for text in imports::warnings(&first, &known).into_iter().chain(unserved::warnings(&defined)) {
        warn(format_args!("{text}"));
    }
    let defines = |wanted: &str| defined.contains(&wanted);
    // Stripping leaves no static variable of the bridge's, and no hidden function.
    let is_stripped = !defines("request");
    match is_stripped || defines("main") || (defines("ProcessEvent") && defines("OnGVT")) {
        true => Ok(model),
        false => Err(Error::Unavailable(NO_ENTRY.into())),
    }
}
