//! Reading a model's input from CSV.

use std::path::Path;

use csv::{ErrorKind, ReaderBuilder, StringRecord, Trim};
use serde::de::DeserializeOwned;

use crate::basics::error::Error;
use crate::cli::program::clip;
use crate::machine::files::read_text;

const LAST_RECORD: &str = "the end";

/// Reads the CSV file that the flag `flag` names, and gives each row to `take`.
///
/// A row is a struct whose fields are named as the columns are, in any order and case; other columns are ignored.
/// Cells may be parted by commas, semicolons or tabs, in UTF-8 or UTF-16. Empty rows are skipped.
///
/// # Errors
/// If the file cannot be read, a row does not fit `R`, or `take` refuses one. The error names the flag, the file and the line.
pub fn read_csv<R: DeserializeOwned>(
    flag: &str,
    path: impl AsRef<Path>,
    mut take: impl FnMut(R) -> Result<(), String>,
) -> Result<(), Error> {
    let path = path.as_ref();
    let text = read_text(path).map_err(|cause| Error::setting(flag, cause))?;
    let refuse = |byte: u64, cause: String| {
        // A record's position is that of any blank lines before it.
        let rest = text[byte as usize..].trim_start_matches('\n');
        let line = 1 + text[..text.len() - rest.len()].matches('\n').count();
        Error::setting(flag, format!("{}, line {line}: {cause}", path.display()))
    };
    // The reader takes the end of the file for a closing quote. An open quote takes this last record in.
    let marked = format!("{text}\n{LAST_RECORD}");
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .delimiter(delimiter(&text))
        .from_reader(marked.as_bytes());
    let mut header: Option<StringRecord> = None;
    while let Some(record) = reader.records().next() {
        let record = record.map_err(|cause| Error::setting(flag, format!("{}: {cause}", path.display())))?;
        let refuse = |cause: String| refuse(record.position().map_or(0, csv::Position::byte), cause);
        let is_last = reader.position().byte() == marked.len() as u64;
        match &header {
            _ if is_last && &record[0] == LAST_RECORD => {}
            _ if is_last => return Err(refuse("a quote is opened and never closed".into())),
            _ if record.iter().all(str::is_empty) => {}
            None if record[0].starts_with("sep=") => {}
            None => header = Some(spelled_as_fields::<R>(&record).map_err(refuse)?),
            Some(header) => row(record.clone(), header).and_then(&mut take).map_err(refuse)?,
        }
    }
    header.map(drop).ok_or_else(|| Error::setting(flag, format!("{} is empty", path.display())))
}

/// The commonest in the first line with any.
fn delimiter(text: &str) -> u8 {
    let first = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let count = |delimiter: &u8| {
        first.split('"').step_by(2).flat_map(str::bytes).filter(|byte| byte == delimiter).count()
    };
    [b'\t', b';', b','].into_iter().max_by_key(count).unwrap_or(b',')
}

/// Gives each column the name of the field that it differs from only in case, spaces or dashes.
fn spelled_as_fields<R: DeserializeOwned>(header: &StringRecord) -> Result<StringRecord, String> {
    let plain = |name: &str| name.to_lowercase().replace([' ', '-'], "_");
    let fields = field_names::<R>();
    let spelled = |name| {
        let field = fields
            .iter()
            .find(|field| **field == name)
            .or(fields.iter().find(|field| plain(field) == plain(name)));
        field.copied().unwrap_or(name)
    };
    let header = StringRecord::from_iter(header.iter().map(spelled));
    match fields.is_empty() || header.iter().any(|name| fields.contains(&name)) {
        true => Ok(header),
        false => Err(format!("expected a header with the columns {}", fields.join(", "))),
    }
}

/// The names of a struct's fields, which serde tells to a deserializer.
fn field_names<R: DeserializeOwned>() -> &'static [&'static str] {
    struct Fields<'a>(&'a mut &'static [&'static str]);

    impl<'de> serde::Deserializer<'de> for Fields<'_> {
        type Error = serde::de::value::Error;

        fn deserialize_any<V: serde::de::Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(serde::de::Error::custom("only the names are wanted"))
        }

        fn deserialize_struct<V: serde::de::Visitor<'de>>(
            self,
            _: &str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
            newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut fields: &[&str] = &[];
    drop(R::deserialize(Fields(&mut fields)));
    fields
}

fn row<R: DeserializeOwned>(mut record: StringRecord, header: &StringRecord) -> Result<R, String> {
    if record.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
        return Err(format!(
            "it has {} cells, and the header {}; is there a decimal comma?",
            record.len(),
            header.len()
        ));
    }
    (record.len()..header.len()).for_each(|_| record.push_field(""));
    record.deserialize(Some(header)).map_err(|error| {
        let ErrorKind::Deserialize { err, .. } = error.kind() else { return error.to_string() };
        match err.field().map(|place| (&header[place as usize], &record[place as usize])) {
            Some((column, "")) => format!("the column `{column}` is empty"),
            Some((column, cell)) => {
                let hint = if cell.contains(',') { "; write a decimal point, and no commas" } else { "" };
                format!("the column `{column}` has {:?}: {}{hint}", clip(cell.into(), 60), err.kind())
            }
            None => err.kind().to_string().replace("missing field", "there is no column"),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Road {
        to_zone: String,
        minutes: f64,
    }

    fn read(text: &str) -> Result<Vec<Road>, String> {
        let (file, mut roads) = (tempfile::NamedTempFile::new().unwrap(), Vec::new());
        std::fs::write(&file, text).unwrap();
        let take = |road: Road| (road.minutes >= 0.0).then(|| roads.push(road)).ok_or("too short".into());
        read_csv("roads", &file, take).map_err(|error| error.to_string()).map(|()| roads)
    }

    #[test]
    fn a_file_may_be_as_a_spreadsheet_saves_it() {
        for text in [
            "to_zone,minutes\n\"a;b\",2.5\n",
            "\u{feff}Minutes;To Zone;note\r\n\r\n 2.5 ;\"a;b\"\r\n;;\r\n",
            "sep=\t\nto-zone\tminutes\na;b\t2.5\t\t",
        ] {
            assert_eq!(read(text), Ok(vec![Road { to_zone: "a;b".into(), minutes: 2.5 }]), "{text}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_the_column() {
        for (text, cause) in [
            ("", "is empty"),
            ("a,1\n", "line 1: expected a header with the columns to_zone, minutes"),
            ("to_zone\na\n", "line 2: there is no column `minutes`"),
            ("to_zone,minutes\na,1\n\n\nb,x\n", "line 5: the column `minutes` has \"x\""),
            ("to_zone,minutes\na,1,5\n", "line 2: it has 3 cells"),
            ("to_zone;minutes\na;1,5\n", "write a decimal point"),
            ("to_zone,minutes\na\n", "line 2: the column `minutes` is empty"),
            ("to_zone,minutes\na,1\nb,-1", "line 3: too short"),
            ("to_zone,minutes,note\na,1,\"see map\nb,2,\n", "line 2: a quote is opened and never closed"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.starts_with("invalid roads: /") && error.contains(cause), "{error}");
        }
    }
}
