//! The `tickwarp` command.

use std::process::ExitCode;

use tickwarp::cli::App;
use tickwarp_bench::{experiments, models};

fn main() -> ExitCode {
    if let Some(code) = tickwarp_c::take_over() {
        return code;
    }
    models::add_to(App::new("tickwarp"))
        .command(experiments::command(), experiments::run)
        .command(tickwarp_c::cc_command(), |_| Ok(()))
        .main()
}
