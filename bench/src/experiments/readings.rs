//! Making the runs, and the spread of a figure over the repeats.

use indicatif::ProgressBar;
use serde_json::Value;
use tickwarp::Error;

use super::launcher::Launcher;
use super::run::Run;
use super::table::{Figure, Table, distinct};

pub struct Series {
    pub run: Run,
    /// One for each repeat, up to a failure.
    pub records: Vec<Value>,
    failure: Option<String>,
}

pub struct Readings(pub Vec<Series>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (least, most, count) = (*values.first()?, *values.last()?, values.len());
        Some(Self { least, median: values[(count - 1) / 2].midpoint(values[count / 2]), most })
    }
}

impl Readings {
    pub fn take(tables: &[Table], repeats: u32, launcher: &Launcher) -> Self {
        let runs = distinct(tables.iter().flat_map(Table::runs));
        Self::take_with(&runs, repeats, |run, seed| launcher.launch(run, seed))
    }

    /// Each repeat makes every run once, in the opposite order to the last. A run that fails costs
    /// only its own figures.
    fn take_with(
        runs: &[&Run],
        repeats: u32,
        mut launch: impl FnMut(&Run, u32) -> Result<Value, String>,
    ) -> Self {
        let unrun = |&run: &&Run| Series { run: run.clone(), records: Vec::new(), failure: None };
        let mut readings = Self(runs.iter().map(unrun).collect());
        let bar = ProgressBar::new(runs.len() as u64 * u64::from(repeats));
        for seed in 0..repeats {
            for step in 0..runs.len() {
                let index = if seed % 2 == 0 { step } else { runs.len() - 1 - step };
                if readings.0[index].failure.is_none() {
                    let run = runs[index];
                    match launch(run, seed).and_then(|record| readings.check(run, seed, record)) {
                        Ok(record) => readings.0[index].records.push(record),
                        Err(cause) => {
                            readings.0[index].failure = Some(format!("`{run}{}` {cause}", run.seeding(seed)))
                        }
                    }
                }
                bar.inc(1);
            }
        }
        bar.finish_and_clear();
        readings
    }

    /// Refuses a record whose digest differs from that of another run of its workload and seed.
    fn check(&self, run: &Run, seed: u32, record: Value) -> Result<Value, String> {
        let Run::Own { workload, .. } = run else { return Ok(record) };
        let earlier = self.0.iter().find_map(|series| match &series.run {
            Run::Own { workload: other, .. } if other == workload => {
                Some((&series.run, &series.records.get(seed as usize)?["digest"]))
            }
            _ => None,
        });
        match earlier {
            Some((other, digest)) if *digest != record["digest"] => {
                Err(format!("gave the digest {}, but `{other}` gave {digest}", record["digest"]))
            }
            _ => Ok(record),
        }
    }

    /// `None` if one of its runs failed, or if it is undefined in some repeat, as 0/0 is.
    pub fn spread(&self, figure: &Figure) -> Option<Spread> {
        let sound = |run: &Run| self.0.iter().find(|series| series.run == *run && series.failure.is_none());
        let inputs: Vec<&Series> = figure.runs.iter().map(sound).collect::<Option<_>>()?;
        let value = |repeat: usize| {
            let quantities = inputs.iter().map(|series| (figure.quantity)(&series.records[repeat]));
            Some((figure.combine)(&quantities.collect::<Option<Vec<_>>>()?)).filter(|value| !value.is_nan())
        };
        Spread::of((0..inputs.first()?.records.len()).map(value).collect::<Option<_>>()?)
    }

    /// An error that names each run that failed.
    pub fn verdict(&self) -> Result<(), Error> {
        let failures: Vec<&str> = self.0.iter().filter_map(|series| series.failure.as_deref()).collect();
        if failures.is_empty() { Ok(()) } else { Err(Error::System(failures.join("\n"))) }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::quantity::SECONDS;
    use super::super::run::{Cores, Workload};
    use super::*;

    fn variants(model: &str) -> (Run, Run) {
        let workload = Workload(model.into());
        (workload.sequential(), workload.on(Cores::Real(2), ""))
    }

    #[test]
    fn variants_alternate_and_are_compared_within_each_repeat() {
        let (base, run) = variants("phold");
        let mut order = Vec::new();
        let readings = Readings::take_with(&[&base, &run], 3, |which, seed| {
            order.push(*which == base);
            let seconds = if *which == base { [2.0, 30.0, 8.0] } else { [1.0, 10.0, 1.0] };
            Ok(json!({ "digest": seed, "wall_seconds": seconds[seed as usize] }))
        });
        assert_eq!(order, [true, false, false, true, true, false]);
        let expected = Spread { least: 2.0, median: 3.0, most: 8.0 };
        assert_eq!(readings.spread(&Figure::speed_up(&run, &base)), Some(expected));
        assert_eq!(readings.verdict(), Ok(()));
        assert_eq!(Spread::of(vec![4.0, 1.0, 2.0, 9.0]).unwrap().median, 3.0);
    }

    #[test]
    fn a_different_digest_fails_the_experiment_and_spares_other_figures() {
        let ((base, wrong), (other, _)) = (variants("phold"), variants("pcs"));
        let readings = Readings::take_with(&[&base, &wrong, &other], 3, |which, seed| {
            let is_odd = *which == other || (*which == wrong && seed == 2);
            Ok(json!({ "digest": if is_odd { "b" } else { "a" }, "wall_seconds": 1.0 }))
        });
        let message = readings.verdict().unwrap_err().to_string();
        assert!(
            message.starts_with("`tickwarp run phold --workers 2 --sync optimistic --seed 2"),
            "{message}"
        );
        assert!(message.contains("digest") && !message.contains("pcs"), "{message}");
        assert_eq!(readings.spread(&Figure::speed_up(&wrong, &base)), None);
        assert!(readings.spread(&Figure::of(SECONDS, &other)).is_some());
    }
}
