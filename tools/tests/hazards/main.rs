//! Safe models that press on the engine's promises: memory, faults, and handlers that are undone.
//!
//! Each case runs in a process of its own, since some end it and others measure it.

#![forbid(unsafe_code)]

mod faults;
mod memory;
mod model;

use std::process::{Command, ExitCode, Output, Stdio};
use std::time::{Duration, Instant};

use libtest_mimic::{Arguments, Trial};

const ROLE: &str = "TICKWARP_TEST_CASE";

/// What a case's process must do.
enum End {
    /// It passes its own assertions, and says nothing but this.
    Returns(&'static [&'static str]),
    /// It fails with this message.
    Dies(&'static [&'static str]),
}

struct Case {
    name: String,
    end: End,
    /// Shell words before the program, such as a `ulimit`.
    prefix: &'static str,
    body: Box<dyn FnOnce() + Send>,
}

fn case(name: impl Into<String>, end: End, body: impl FnOnce() + Send + 'static) -> Case {
    Case { name: name.into(), end, prefix: "", body: Box::new(body) }
}

fn spawn(name: &str, prefix: &str) -> Output {
    let errors = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", &format!("ulimit -c 0; {prefix} exec \"$0\"")]).arg(std::env::current_exe().unwrap());
    command
        .env(ROLE, name)
        .env_remove("RUST_BACKTRACE")
        .stdout(Stdio::null())
        .stderr(errors.reopen().unwrap());
    let (mut child, start) = (command.spawn().unwrap(), Instant::now());
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > Duration::from_secs(150) {
            child.kill().unwrap();
            child.wait().unwrap();
            panic!("it never ended");
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Output { stderr: std::fs::read(errors).unwrap(), ..child.wait_with_output().unwrap() }
}

fn main() -> ExitCode {
    let mut cases = memory::cases().into_iter().chain(faults::cases());
    if let Ok(name) = std::env::var(ROLE) {
        (cases.find(|case| case.name == name).unwrap().body)();
        return ExitCode::SUCCESS;
    }
    let trial = |Case { name, end, prefix, .. }: Case| {
        Trial::test(name.clone(), move || {
            let output = spawn(&name, prefix);
            let errors = String::from_utf8_lossy(&output.stderr[output.stderr.len().saturating_sub(8000)..]);
            let (End::Returns(parts) | End::Dies(parts)) = end;
            assert_eq!(
                output.status.success(),
                matches!(end, End::Returns(_)),
                "{}: {errors}",
                output.status
            );
            assert!(parts.iter().all(|part| errors.contains(part)), "{errors}");
            assert_eq!(parts.is_empty(), errors.is_empty(), "{errors}");
            Ok(())
        })
    };
    // Their threads wait for each other, so each needs the CPUs.
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    libtest_mimic::run(&arguments, cases.map(trial).collect()).exit_code()
}
