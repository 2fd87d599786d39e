//! The bundled models against theory, conservation laws and bad flags, on the sequential executor.

mod behaviour;
mod conservation;
mod fattree;
mod flags;
mod theory;

use clap::{Args, Command, FromArgMatches};
use serde_json::Value;
use tickwarp::cli::Program;
use tickwarp::{EndReason, Error, Simulation, Statistics};

fn build<P: Program>(flags: &str) -> Result<P, Error> {
    let command = P::Params::augment_args(Command::new(P::NAME).no_binary_name(true));
    let matches = command.try_get_matches_from(flags.split_whitespace()).unwrap();
    P::from_params(&P::Params::from_arg_matches(&matches).unwrap())
}

/// A finished run, seen through serde as the digest sees it.
struct Run {
    results: Value,
    statistics: Statistics,
    time: f64,
    /// Null for a state that JSON cannot hold, as a fat tree's host with its map keyed by pairs.
    states: Vec<Value>,
    end_reason: EndReason,
}

impl Run {
    fn get(&self, name: &str) -> f64 {
        self.results[name].as_f64().unwrap_or_else(|| panic!("no number {name} in {}", self.results))
    }
}

fn run<P: Program>(flags: &str, end: f64) -> Run {
    let model = || {
        let mut model = build::<P>(flags).unwrap();
        model.set_end(end);
        model
    };
    let outcome = Simulation::new(model()).until(end).sequential().run().unwrap();
    Run {
        results: serde_json::to_value(model().results(&outcome)).unwrap(),
        states: outcome.states.iter().map(|state| serde_json::to_value(state).unwrap_or_default()).collect(),
        end_reason: outcome.end_reason,
        statistics: outcome.statistics,
        time: outcome.time,
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// Runs are seeded, so a tolerance only has to cover one sample's error.
#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    let error = (actual / expected - 1.0).abs();
    assert!(error <= tolerance, "{actual} is not within {}% of {expected}", 100.0 * tolerance);
}
