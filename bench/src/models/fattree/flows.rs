//! Reads the table of flows to replay, as people and spreadsheets save it.

use std::fs::File;
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::Path;

use super::MAX_NS;

const COLUMNS: [&str; 4] = ["start_ns", "src", "dst", "bytes"];
/// Keeps the numbers of a flow's segments within 32 bits.
const MAX_FLOW_BYTES: u64 = 1_000_000_000_000;
/// Ends the reading of a file that has no end.
const MAX_FILE_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub start_ns: u64,
    pub dst: u32,
    pub bytes: u64,
}

/// Each host's flows, in the order of the file. An error names the file, and the line if it has one.
pub fn read(path: &Path, hosts: usize) -> Result<Vec<Vec<Flow>>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("{}: it is larger than 1 GiB", path.display()));
    }
    parse(&decode(&bytes), hosts).map_err(|cause| format!("{}: {cause}", path.display()))
}

/// What cannot be decoded becomes U+FFFD, which does no harm in a spare column and is refused in any other.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |body: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = body.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, body @ ..] => utf16(body, u16::from_le_bytes),
        [0xfe, 0xff, body @ ..] => utf16(body, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, body @ ..] | body => String::from_utf8_lossy(body).into_owned(),
    };
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// How a file's lines are laid out, as its first one shows.
#[derive(Clone, Copy)]
struct Layout {
    separator: char,
    /// Where each of [`COLUMNS`] is, and how many columns there are in all.
    order: [usize; 4],
    width: usize,
}

fn parse(text: &str, hosts: usize) -> Result<Vec<Vec<Flow>>, String> {
    let mut flows = vec![Vec::new(); hosts];
    let mut layout: Option<Layout> = None;
    for (index, line) in text.lines().enumerate() {
        let at_line = |cause: String| format!("line {}: {cause}", index + 1);
        if line.contains('\0') {
            return Err(at_line("this is not UTF-8 text; save the file as CSV in UTF-8".into()));
        }
        let separator = layout.map_or_else(|| separator_of(line), |layout| layout.separator);
        let fields = split(line, separator);
        if fields.is_empty() {
            continue;
        }
        // A first line with any number in it is a flow, so a mistake there cannot pass for a header.
        if layout.is_none() && !fields.iter().any(|field| field.parse::<f64>().is_ok()) {
            layout =
                Some(Layout { separator, order: header(&fields).map_err(at_line)?, width: fields.len() });
            continue;
        }
        let layout = layout.get_or_insert(Layout { separator, order: [0, 1, 2, 3], width: COLUMNS.len() });
        let (src, flow) = row(&fields, layout, hosts).map_err(at_line)?;
        flows[src].push(flow);
    }
    if flows.iter().all(Vec::is_empty) {
        return Err(format!("it holds no flows; each line must give {}", COLUMNS.join(",")));
    }
    Ok(flows)
}

/// Where semicolons separate, a comma may be part of a number, so they come first.
fn separator_of(line: &str) -> char {
    [';', ',', '\t'].into_iter().find(|&mark| split(line, mark).len() != 1).unwrap_or(',')
}

/// The fields of a line, without spaces, quotes, or the empty cells that spreadsheets leave at the end.
fn split(line: &str, separator: char) -> Vec<&str> {
    fn unquote(field: &str) -> &str {
        field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field).trim()
    }
    let mut is_quoted = false;
    let ends_field = |letter| {
        is_quoted ^= letter == '"';
        letter == separator && !is_quoted
    };
    let mut fields: Vec<&str> = line.split(ends_field).map(str::trim).map(unquote).collect();
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    fields
}

/// Where each of [`COLUMNS`] is. No other name will do, since its meaning and unit would be a guess.
fn header(fields: &[&str]) -> Result<[usize; 4], String> {
    let place = |name: &str| {
        let mut places = (0..fields.len()).filter(|&place| fields[place].eq_ignore_ascii_case(name));
        places.next().filter(|_| places.next().is_none())
    };
    let [Some(start), Some(src), Some(dst), Some(bytes)] = COLUMNS.map(place) else {
        let (line, names) = (quoted(&fields.join(",")), COLUMNS.join(","));
        return Err(format!("{line} is neither a flow nor a header with one each of {names}"));
    };
    Ok([start, src, dst, bytes])
}

/// A flow and its source.
fn row(fields: &[&str], layout: &Layout, hosts: usize) -> Result<(usize, Flow), String> {
    if fields.len() > layout.width || layout.order.iter().any(|&place| place >= fields.len()) {
        let (width, names) = (layout.width, COLUMNS.join(","));
        return Err(format!("expected {width} fields, with {names}, but found {}", fields.len()));
    }
    let number = |column: usize, range: RangeInclusive<u64>| {
        let (name, field) = (COLUMNS[column], fields[layout.order[column]]);
        whole_number(field).filter(|value| range.contains(value)).ok_or_else(|| {
            let (least, most, field) = (range.start(), range.end(), quoted(field));
            format!("{name} must be a whole number from {least} to {most}, with no separators, not {field}")
        })
    };
    let host = |column| number(column, 0..=hosts as u64 - 1);
    let (start_ns, src, dst) = (number(0, 0..=MAX_NS)?, host(1)?, host(2)?);
    Ok((src as usize, Flow { start_ns, dst: dst as u32, bytes: number(3, 1..=MAX_FLOW_BYTES)? }))
}

/// Also takes 3000.0 and 3e3, as numerical tools write them, but not 3.000, which may mean 3 or 3000.
fn whole_number(field: &str) -> Option<u64> {
    let is_ambiguous = field.split_once('.').is_some_and(|(_, tail)| tail == "000");
    let value: f64 = field.parse().ok()?;
    (value >= 0.0 && value.fract() == 0.0 && !is_ambiguous).then_some(value as u64)
}

/// Cut short, since the wrong file may be all one line.
fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}
