//! The command `cc`, which stands in for the C compiler.

mod compiler;
mod linker;
mod unserved;

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tickwarp::Error;
use tickwarp::foreign::{Failure, print_line, resolve};

use crate::loader::package;
use compiler::{Compiler, show};
pub(super) use linker::NO_ENTRY;

const USAGE: &str = "Build a C model that was written for ROOT-Sim/core 3, or for the ROOT-Sim of 2016

Usage: tickwarp cc [COMPILER FLAGS] FILES -o PROGRAM

It runs the C compiler, `cc` or $TICKWARP_CC, with its own <ROOT-Sim.h> and -O2.
It serves <ROOT-Sim/random.h> and <ROOT-Sim/topology.h> too, so link no library of ROOT-Sim's.
It takes -c too, so it can be the compiler of make or CMake.

A model with no main is run as    PROGRAM --lps N [FLAGS] [NAME VALUE]...
One with a main is run as         TICKWARP_FLAGS='FLAGS' PROGRAM";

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
    } else if let Some(model) = linker::link(&compiler, &rest)? {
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
