//! Numbers and users' text, as the page shows them.

/// Makes `text` safe in an element or a quoted attribute.
pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub(super) fn figure(title: &str, chart: &str) -> String {
    format!("<figure><figcaption>{}</figcaption>{chart}</figure>\n", escape(title))
}

/// Three significant digits, with no trailing zeros.
fn short(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-3..1e6).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}

/// `value` in the largest of `units` that it fills, where each is `step` times the one before.
fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let original = value;
    for unit in units {
        if value < 999.5 {
            return format!("{}{unit}", short(value));
        }
        value /= step;
    }
    format!("{}{}", short(original), units[0])
}

pub(super) fn number(value: f64) -> String {
    format!("{}{}", if value < 0.0 { "-" } else { "" }, scaled(value.abs(), 1e3, &["", "k", "M", "G", "T"]))
}

/// With as many digits as tell the edges of a histogram apart.
pub(super) fn precise(value: f64) -> String {
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e7).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}

pub(super) fn bytes(value: f64) -> String {
    scaled(value, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

pub(super) fn seconds(value: f64) -> String {
    match value {
        0.0 => "0 s".into(),
        ..1.0 => scaled(value * 1e9, 1e3, &[" ns", " µs", " ms", " s"]),
        _ => format!("{} s", short(value)),
    }
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", (share * 1e3).round() / 10.0)
}
