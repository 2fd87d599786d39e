//! The `tickwarp` command.

use std::process::ExitCode;

use tickwarp::cli::App;
use tickwarp_bench::experiments;
use tickwarp_bench::models::{
    Airport, Datastore, Epidemic, FatTree, KvStore, Pcs, Phold, Pipeline, Queueing, Straggler, Timeshared,
    Traffic,
};

fn main() -> ExitCode {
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
        .main()
}
