//! The `tickwarp` command.

use std::process::ExitCode;

use tickwarp::cli::{App, rootsim};
use tickwarp_bench::experiments;
use tickwarp_bench::models::{
    Airport, Datastore, Epidemic, FatTree, KvStore, Pcs, Phold, Pipeline, Queueing, Straggler, Timeshared,
    Traffic,
};

fn main() -> ExitCode {
    if let Some(code) = rootsim::take_over() {
        return code;
    }
    App::new("tickwarp")
        .model::<Phold>()
        .model::<Datastore>()
        .model::<Pcs>()
        .model::<Pipeline>()
        .model::<Timeshared>()
        .model::<Traffic>()
        .model::<Epidemic>()
        .model::<Airport>()
        .model::<Straggler>()
        .model::<FatTree>()
        .model::<KvStore>()
        .model::<Queueing>()
        .command(experiments::command(), experiments::run)
        .command(rootsim::cc_command(), |_| Ok(()))
        .main()
}
