//! Running a child process to its end, and learning how much memory it took.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};

/// No run takes a tenth of this, and a peer that hangs must not hold up the study.
const PATIENCE_SECONDS: u32 = 600;

pub struct Ended {
    pub status: ExitStatus,
    pub out: String,
    pub err: String,
    /// The largest resident set of the child, or of any one process that it waited for.
    pub peak_rss_bytes: u64,
}

pub fn run(mut command: Command) -> io::Result<Ended> {
    // Files, unlike pipes, need no reader that would compete with the child for a core.
    let (out, err) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command.stdin(Stdio::null()).stdout(out.try_clone()?).stderr(err.try_clone()?);
    // SAFETY: the hook makes two system calls, which take no pointer and are async-signal-safe.
    unsafe {
        command.pre_exec(|| {
            nix::unistd::alarm::set(PATIENCE_SECONDS);
            Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGTERM)?)
        });
    }
    let (status, usage) = reap(command.spawn()?.id())?;
    Ok(Ended { status, out: text(out)?, err: text(err)?, peak_rss_bytes: usage.ru_maxrss as u64 * 1024 })
}

/// nix has no `wait4`.
fn reap(id: u32) -> io::Result<(ExitStatus, libc::rusage)> {
    // SAFETY: `rusage` holds only integers, for which zero is valid.
    let (mut status, mut usage) = (0, unsafe { std::mem::zeroed() });
    // SAFETY: both pointers are to live locals, and nothing else waits for this child.
    while unsafe { libc::wait4(id as libc::pid_t, &mut status, 0, &mut usage) } < 0 {
        let cause = io::Error::last_os_error();
        if cause.kind() != io::ErrorKind::Interrupted {
            return Err(cause);
        }
    }
    Ok((ExitStatus::from_raw(status), usage))
}

fn text(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
