//! Means and confidence intervals over independent runs.

use std::collections::HashMap;

use serde_json::{Value, json};
use statrs::distribution::{ContinuousCDF, StudentsT};

use crate::cli::options::config::Table;

pub(crate) const CONFIDENCE: f64 = 0.95;

/// Each figure's sample over the runs so far. Those inside another are named like `a.b[0]`.
#[derive(Default)]
pub(crate) struct Intervals {
    places: HashMap<String, usize>,
    samples: Vec<Moments>,
}

impl Intervals {
    pub fn add(&mut self, run: &Value) {
        self.add_each(flat(run).into_iter().map(|(name, value)| (name, number(&value))));
    }

    pub fn add_difference(&mut self, run: &Value, baseline: &Value) {
        let baseline = flat(baseline);
        let less = |name: &String, value: &Value| Some(number(value)? - number(baseline.get(name)?)?);
        self.add_each(flat(run).iter().map(|(name, value)| (name.clone(), less(name, value))));
    }

    fn add_each(&mut self, figures: impl Iterator<Item = (String, Option<f64>)>) {
        for (name, number) in figures {
            let place = *self.places.entry(name).or_insert(self.samples.len());
            self.samples.resize(self.places.len(), Moments::default());
            if let Some(number) = number {
                self.samples[place].add(number);
            }
        }
    }

    /// For each figure: its `mean`, the `half_width` of its Student-t interval (null from a single run), and the
    /// `count` of runs in which it was a number.
    pub fn into_table(self) -> Table {
        let mut places = Vec::from_iter(self.places);
        places.sort_by_key(|(_, place)| *place);
        let mut quantiles = HashMap::new();
        let mut interval = |sample: &Moments| {
            sample.interval(*quantiles.entry(sample.count).or_insert_with(|| student_quantile(sample.count)))
        };
        places.into_iter().map(|(name, place)| (name, interval(&self.samples[place]))).collect()
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or(value.as_bool().map(f64::from))
}

/// Welford's sums. They are measured from the first value, so that a large offset costs no digits.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: u64,
    first: f64,
    sum: f64,
    squares: f64,
}

impl Moments {
    fn add(&mut self, value: f64) {
        if self.count == 0 {
            self.first = value;
        }
        let (offset, mean_before) = (value - self.first, self.sum / self.count.max(1) as f64);
        self.count += 1;
        self.sum += offset;
        self.squares += (offset - mean_before) * (offset - self.sum / self.count as f64);
    }

    fn interval(&self, quantile: Option<f64>) -> Value {
        let count = self.count as f64;
        let half_width =
            quantile.map(|quantile| quantile * (self.squares.max(0.0) / (count - 1.0) / count).sqrt());
        json!({ "mean": self.first + self.sum / count, "half_width": half_width, "count": self.count })
    }
}

fn student_quantile(count: u64) -> Option<f64> {
    Some(StudentsT::new(0.0, 1.0, count as f64 - 1.0).ok()?.inverse_cdf(0.5 + CONFIDENCE / 2.0))
}

/// One run's results, with nested ones named like `a.b[0]`.
pub(crate) fn flat(results: &Value) -> Table {
    let mut figures = Table::new();
    match results {
        Value::Null => {}
        Value::Object(fields) => {
            // Top-level results go first, so that they keep their names in a clash.
            let is_flat = |value: &Value| !value.is_object() && !value.is_array();
            figures.extend(fields.clone().into_iter().filter(|(_, value)| is_flat(value)));
            let nested = fields.iter().filter(|(_, value)| !is_flat(value));
            nested.for_each(|(name, value)| flatten(name.clone(), value, &mut figures));
        }
        other => flatten("value".into(), other, &mut figures),
    }
    figures
}

fn flatten(mut name: String, value: &Value, figures: &mut Table) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| flatten(format!("{name}.{key}"), field, figures))
        }
        Value::Array(items) => {
            (0..).zip(items).for_each(|(index, item)| flatten(format!("{name}[{index}]"), item, figures))
        }
        _ => {
            while figures.contains_key(&name) {
                name.push('\'');
            }
            figures.insert(name, value.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::basics::random::Random;

    fn intervals(runs: impl IntoIterator<Item = Value>) -> Table {
        let mut intervals = Intervals::default();
        runs.into_iter().for_each(|run| intervals.add(&run));
        intervals.into_table()
    }

    fn interval(sample: &[f64]) -> Value {
        let mut moments = Moments::default();
        sample.iter().for_each(|&value| moments.add(value));
        moments.interval(student_quantile(moments.count))
    }

    #[test]
    fn an_interval_is_that_of_a_plain_computation() {
        let mut random = Random::for_set_up(5);
        let shapes: [fn(f64) -> f64; 4] =
            [|x| x, |x| (1.0 - x).powi(-2), |x| (3.0 * x).floor(), |x| -1e3 * x];
        for (count, offset) in [1, 2, 3, 10, 1000, 100_000].into_iter().flat_map(|n| [(n, 0.0), (n, -1e9)]) {
            for shape in shapes {
                let sample: Vec<f64> = (0..count).map(|_| offset + shape(random.random())).collect();
                let n = count as f64;
                let mean = sample.iter().map(|value| value - offset).sum::<f64>() / n;
                let squares: f64 = sample.iter().map(|value| (value - offset - mean).powi(2)).sum();
                let half_width = student_quantile(count).map(|t| t * (squares / (n - 1.0) / n).sqrt());
                let found = interval(&sample);
                let is_near = |key: &str, plain: f64| {
                    (found[key].as_f64().unwrap() - plain).abs() <= 1e-9 * plain.abs()
                };
                assert!(is_near("mean", offset + mean) && found["count"] == count, "{found}");
                assert!(
                    half_width.map_or(found["half_width"].is_null(), |plain| is_near("half_width", plain))
                );
            }
        }
    }

    #[test]
    fn widths_follow_the_table_of_students_t() {
        // Alternating ±1 has a standard error of 1 / sqrt(n - 1).
        for (count, t) in [(2, 12.7062), (10, 2.2622), (30, 2.0452), (1_000_000, 1.96)] {
            let sample: Vec<f64> = (0..count).map(|index| if index % 2 == 0 { 4.0 } else { 6.0 }).collect();
            let found = interval(&sample);
            assert_eq!(found["mean"], 5.0);
            let found_t = found["half_width"].as_f64().unwrap() * f64::from(count - 1).sqrt();
            assert!((found_t - t).abs() < 1e-4, "{count}: {found_t}");
        }
    }

    #[test]
    fn no_result_is_left_out() {
        let run = |rare: Value, flag: bool, list: Value| json!({"rare": rare, "name": "a", "never": null, "a": {"b": 2, "c": list}, "a.b": 0.1, "flag": flag});
        let runs = [run(json!(null), true, json!([5])), run(json!(3), true, json!([5, 6]))];
        let fixed = |mean: f64| json!({"mean": mean, "half_width": 0.0, "count": 2});
        let once = |mean: f64| json!({"mean": mean, "half_width": null, "count": 1});
        let none = json!({"mean": null, "half_width": null, "count": 0});
        let expected = json!({
            "rare": once(3.0), "name": none, "never": none, "a.b": fixed(0.1), "flag": fixed(1.0),
            "a.b'": fixed(2.0), "a.c[0]": fixed(5.0), "a.c[1]": once(6.0),
        });
        assert_eq!(Value::from(intervals(runs)), expected);
        assert_eq!(Value::from(intervals([json!(4), json!(4)])), json!({"value": fixed(4.0)}));
    }
}
