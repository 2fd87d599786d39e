//! Noticing that mpirun or srun started several copies of this process.

use std::fmt;

use crate::basics::error::Error;

/// Open MPI, MPICH and Intel MPI, MVAPICH, and srun. An MPI's own count comes first, since mpirun
/// may itself run inside a Slurm step. SLURM_NTASKS is no guide: a batch script has it without srun.
const TASK_COUNTS: [&str; 4] =
    ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"];

/// How many tasks were started, and the variable that says so.
#[derive(Clone, Copy)]
pub(crate) struct Tasks(u64, &'static str);

impl fmt::Display for Tasks {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "started as one of {} tasks ({} is set)", self.0, self.1)
    }
}

/// `None` if this process is alone.
pub(crate) fn several_tasks() -> Option<Tasks> {
    let count = |name: &'static str| Some(Tasks(std::env::var(name).ok()?.trim().parse().ok()?, name));
    TASK_COUNTS.into_iter().find_map(count).filter(|tasks| tasks.0 > 1)
}

/// Each task would do all of `command`, and print the same answer.
pub(crate) fn require_one_task(command: &str) -> Result<(), Error> {
    let Some(tasks) = several_tasks() else { return Ok(()) };
    Err(Error::Unavailable(match command {
        "run" => format!(
            "{tasks}, but this build has no MPI support; \
             rebuild with `--features mpi`, or start it without mpirun or srun"
        ),
        _ => format!("{tasks}, but `{command}` needs a single process; start it without mpirun or srun"),
    }))
}
