//! Line and bar charts as inline SVG. Colours come from the page's style sheet.

use super::text::escape;

const WIDTH: f64 = 360.0;
const HEIGHT: f64 = 176.0;
const LEFT: f64 = 54.0;
const RIGHT: f64 = WIDTH - 16.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = HEIGHT - 36.0;

/// Above this many columns, bars touch and lose their tooltips.
const MOST_SEPARATE_BARS: usize = 64;

/// Writes a value with its unit.
pub(super) type Unit = fn(f64) -> String;

#[derive(Clone, Copy)]
pub(super) enum Ink {
    Useful,
    Wasted,
    Plain,
    Third,
    Fourth,
    Sixth,
}

impl Ink {
    /// Colours that stay distinct under the common kinds of colour blindness.
    pub const ALL: [Self; 6] =
        [Self::Useful, Self::Wasted, Self::Third, Self::Fourth, Self::Plain, Self::Sixth];

    fn class(self) -> &'static str {
        match self {
            Self::Useful => "useful",
            Self::Wasted => "wasted",
            Self::Plain => "plain",
            Self::Third => "third",
            Self::Fourth => "fourth",
            Self::Sixth => "sixth",
        }
    }
}

pub(super) struct Series<'a, T> {
    pub name: &'a str,
    pub ink: Ink,
    pub data: Vec<T>,
}

/// A scale between round numbers.
pub(super) struct Axis {
    /// The lowest tick, in steps from 0.
    first: f64,
    step: f64,
    steps: u32,
    unit: Unit,
}

impl Axis {
    pub fn decimal(most: f64, unit: Unit) -> Self {
        Self::stepped(most, Self::round_step(if most.is_normal() { most / 5.0 } else { 0.2 }), unit)
    }

    /// The least of 1, 2 and 5 times a power of ten that is at least `rough`.
    pub fn round_step(rough: f64) -> f64 {
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|step| *step >= rough);
        step.unwrap_or(10.0 * power)
    }

    /// An axis that covers `least`, `most` and 0.
    pub fn spanning(least: f64, most: f64, unit: Unit) -> Self {
        let (least, most) = (least.min(0.0), most.max(0.0));
        let step = Self::decimal(most - least, unit).step;
        let first = (least / step).floor();
        Self { first, ..Self::stepped(most - first * step, step, unit) }
    }

    /// An axis for counts, where no step is below 1.
    pub fn whole(most: f64, unit: Unit) -> Self {
        Self::stepped(most, Self::decimal(most, unit).step.max(1.0), unit)
    }

    /// An axis for bytes, where steps are powers of two.
    pub fn binary(most: f64, unit: Unit) -> Self {
        Self::stepped(most, (most / 5.0).max(1.0).log2().ceil().exp2(), unit)
    }

    fn stepped(most: f64, step: f64, unit: Unit) -> Self {
        Self { first: 0.0, step, steps: ((most / step - 1e-9).ceil() as u32).clamp(1, 6), unit }
    }

    fn share(&self, value: f64) -> f64 {
        ((value / self.step - self.first) / f64::from(self.steps)).clamp(0.0, 1.0)
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * self.share(value)
    }

    fn y(&self, value: f64) -> f64 {
        BOTTOM - (BOTTOM - TOP) * self.share(value)
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        (0..=self.steps).map(|index| (self.first + f64::from(index)) * self.step)
    }
}

/// Makes the axis that holds a given greatest value.
pub(super) type Scale = fn(f64) -> Axis;

/// `None` if no series has two points to join.
pub(super) fn lines(
    mut series: Vec<Series<(f64, f64)>>,
    across: &Axis,
    caption: &str,
    up: impl FnOnce(f64) -> Axis,
) -> Option<String> {
    series.iter_mut().for_each(|line| line.data.retain(|(x, y)| x.is_finite() && y.is_finite()));
    series.retain(|line| line.data.len() >= 2);
    let points = || series.iter().flat_map(|line| &line.data);
    let up = up(points().map(|point| point.1).reduce(f64::max)?);
    let mut marks: String =
        across.ticks().map(|tick| label_below(across.x(tick), &(across.unit)(tick))).collect();
    for line in series.iter().rev() {
        let path: String =
            line.data.iter().map(|&(x, y)| format!("{:.1},{:.1} ", across.x(x), up.y(y))).collect();
        marks += &format!(r#"<polyline class="{}" points="{path}"/>"#, line.ink.class());
    }
    Some(frame(&key_of(&series), &up, caption, &marks))
}

/// Stacks the series, with one column for each label. `None` if all are zero.
pub(super) fn bars(series: &[Series<f64>], labels: &[String], caption: &str, up: Scale) -> Option<String> {
    let total = |column: usize| series.iter().map(|part| part.data[column]).sum::<f64>();
    let up = up((0..labels.len()).map(total).reduce(f64::max).filter(|most| *most > 0.0)?);
    let slot = (RIGHT - LEFT) / labels.len() as f64;
    let separate = labels.len() <= MOST_SEPARATE_BARS;
    let width = if separate { (slot * 0.72).min(56.0) } else { slot };
    let middle = |column: usize| LEFT + slot * (column as f64 + 0.5);

    let longest = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
    let stride = (((longest as f64 * 6.0 + 5.0) / slot).ceil() as usize).next_power_of_two();
    let labelled = (0..labels.len()).step_by(stride);
    let mut marks: String = labelled.map(|column| label_below(middle(column), &labels[column])).collect();
    let mut bases = vec![0.0; labels.len()];
    for part in series {
        let mut path = String::new();
        for (column, (&value, base)) in part.data.iter().zip(&mut bases).enumerate() {
            let (left, from, to) = (middle(column) - width / 2.0, up.y(*base), up.y(*base + value));
            *base += value;
            path += &format!("M{left:.3} {from:.1}V{to:.1}h{width:.3}V{from:.1}z");
            if separate {
                let tip = format!("{}: {} {}", labels[column], (up.unit)(value), part.name);
                marks += &shape(part.ink, &std::mem::take(&mut path), &tip);
            }
        }
        if !separate {
            marks += &shape(part.ink, &path, part.name);
        }
    }
    Some(frame(&key_of(series), &up, caption, &marks))
}

/// Means with the half-widths of their intervals, each at the mark with its index.
pub(super) struct Curve {
    pub name: String,
    pub points: Vec<(usize, f64, f64)>,
}

/// Each mark has its place across, from 0 to 1, and its label. `None` if there is no point.
pub(super) fn curves(curves: &[Curve], marks: &[(f64, String)], caption: &str, unit: Unit) -> Option<String> {
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let ends = || points().flat_map(|&(_, mean, half)| [mean - half, mean + half]);
    // An interval alone does not take the axis below 0.
    let least = if points().any(|&(_, mean, _)| mean < 0.0) { ends().reduce(f64::min)? } else { 0.0 };
    let up = Axis::spanning(least, ends().reduce(f64::max)?, unit);
    let x = |mark: usize| LEFT + 12.0 + (RIGHT - LEFT - 24.0) * marks[mark].0;
    let (mut drawn, mut taken) = (String::new(), Vec::<(f64, f64)>::new());
    for (mark, (_, label)) in marks.iter().enumerate() {
        let reach = label.chars().count() as f64 * 3.0 + 2.0;
        if taken.iter().all(|(other, other_reach)| (x(mark) - other).abs() >= reach + other_reach) {
            taken.push((x(mark), reach));
            drawn += &label_below(x(mark), label);
        }
    }
    for (curve, class) in curves.iter().zip(Ink::ALL.map(Ink::class)) {
        let mut points = curve.points.clone();
        points.sort_by(|one, other| x(one.0).total_cmp(&x(other.0)));
        let path: String =
            points.iter().map(|&(mark, mean, _)| format!("{:.1},{:.1} ", x(mark), up.y(mean))).collect();
        drawn += &format!(r#"<polyline class="{class}" points="{path}"/>"#);
        for (mark, mean, half) in points {
            let (x, y, low, high) = (x(mark), up.y(mean), up.y(mean - half), up.y(mean + half));
            let tip = escape(&format!("{}: {}", marks[mark].1, unit(mean)));
            drawn += &format!(
                r#"<path class="{class}" d="M{:.1} {low:.1}V{high:.1}h1V{low:.1}zM{:.1} {:.1}h5v5h-5z"><title>{tip}</title></path>"#,
                x - 0.5,
                x - 2.5,
                y - 2.5
            );
        }
    }
    let key: Vec<(&str, &str)> =
        Ink::ALL.map(Ink::class).into_iter().zip(curves.iter().map(|curve| &*curve.name)).collect();
    Some(frame(&key, &up, caption, &drawn))
}

fn shape(ink: Ink, path: &str, tip: &str) -> String {
    format!(r#"<path class="{}" d="{path}"><title>{}</title></path>"#, ink.class(), escape(tip))
}

fn label_below(x: f64, label: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{}">{}</text>"#, BOTTOM + 17.0, escape(label))
}

fn key_of<'a, T>(series: &[Series<'a, T>]) -> Vec<(&'a str, &'a str)> {
    series.iter().map(|one| (one.ink.class(), one.name)).collect()
}

/// `key` has the class and the name of each series.
fn frame(key: &[(&str, &str)], up: &Axis, caption: &str, marks: &str) -> String {
    let rule = |tick: f64| {
        let (y, label) = (up.y(tick), (up.unit)(tick));
        format!(
            r#"<line x1="{LEFT}" x2="{RIGHT}" y1="{y:.1}" y2="{y:.1}"/><text class="up" x="{}" y="{:.1}">{label}</text>"#,
            LEFT - 6.0,
            y + 3.5
        )
    };
    let grid: String = up.ticks().map(rule).collect();
    let names = escape(&key.iter().map(|(_, name)| *name).collect::<Vec<_>>().join(" and "));
    let caption = escape(caption);
    let entry =
        |&(class, name): &(&str, &str)| format!(r#"<span><i class="{class}"></i>{}</span>"#, escape(name));
    let key: String = key.iter().map(entry).collect();
    format!(
        r#"<p class="key">{key}</p><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{names} by {caption}">{grid}{marks}<text x="{}" y="{}">{caption}</text></svg>"#,
        (LEFT + RIGHT) / 2.0,
        HEIGHT - 4.0
    )
}
