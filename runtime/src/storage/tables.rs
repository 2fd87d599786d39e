//! A folder with a CSV file for each table that handlers write rows to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
#[cfg(feature = "cli")]
use std::{fs::File, io, io::BufReader, io::Read, io::Write};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::growing::{Extent, Growing};
use crate::basics::error::Error;
use crate::machine::files::PendingFile;
use crate::model::rows::{NO_LP, RUNS_TABLE, Row, cells, column_names, text_cell};

/// The columns that tell one run from another.
#[derive(Clone)]
pub(crate) struct Lead {
    names: Vec<String>,
    cells: String,
}

impl Lead {
    pub fn new(seed: u64, swept: &[(String, Value)]) -> Self {
        let names = ["time", "lp", "seed"].into_iter().chain(swept.iter().map(|(key, _)| key.as_str()));
        let swept_cells = cells(swept.iter().map(|(_, value)| value));
        Self { names: names.map(String::from).collect(), cells: format!(",{seed}{swept_cells}") }
    }
}

/// A table as it stood when the run was saved.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedTable {
    name: String,
    columns: String,
    extent: Extent,
}

pub(crate) struct Tables {
    folder: PathBuf,
    /// With their columns, as rows give them.
    files: BTreeMap<String, (String, Growing)>,
    /// The tables that have gained columns since their first row, with the header that each is to get.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    widened: BTreeMap<String, Vec<String>>,
}

impl Tables {
    /// A table's file is replaced at its first row.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let refuse = |cause: String| Error::setting("tables", cause);
        std::fs::create_dir_all(folder)
            .map_err(|cause| refuse(format!("cannot make the folder {}: {cause}", folder.display())))?;
        PendingFile::open(&Self::path(folder, RUNS_TABLE)).map_err(refuse)?;
        Ok(Self { folder: folder.to_owned(), files: BTreeMap::new(), widened: BTreeMap::new() })
    }

    pub fn path(folder: &Path, table: &str) -> PathBuf {
        folder.join(format!("{table}.csv"))
    }

    pub(super) fn extents(folder: &Path, saved: &[SavedTable]) -> impl Iterator<Item = (PathBuf, Extent)> {
        saved.iter().map(move |table| (Self::path(folder, &table.name), table.extent))
    }

    /// The first of `saved` that the folder lacks, or has in another form.
    pub(super) fn misfit(folder: &Path, saved: &[SavedTable]) -> Option<PathBuf> {
        let is_misfit =
            |(path, extent): &(PathBuf, Extent)| path.parent() != Some(folder) || !extent.fits(path);
        Self::extents(folder, saved).find(is_misfit).map(|(path, _)| path)
    }

    pub(super) fn carry_on(&mut self, saved: &[SavedTable]) -> Result<(), Error> {
        for SavedTable { name, columns, extent } in saved.iter().cloned() {
            let file = Growing::open(&Self::path(&self.folder, &name), Some(extent))?;
            self.files.insert(name, (columns, file));
        }
        Ok(())
    }

    /// A name that is taken gets an underscore at its end.
    pub fn header(names: impl IntoIterator<Item = String>) -> String {
        let mut header: Vec<String> = Vec::new();
        for mut name in names {
            while header.contains(&name) {
                name.push('_');
            }
            header.push(name);
        }
        header.iter().map(|name| text_cell(name)).collect::<Vec<_>>().join(",")
    }

    pub fn write(&mut self, lead: &Lead, time: f64, lp: usize, row: Row) -> Result<(), Error> {
        if !self.files.contains_key(row.table) {
            let mut file = Growing::open(&Self::path(&self.folder, row.table), None)?;
            file.write_line(Self::header(lead.names.iter().cloned().chain(column_names(row.columns))))?;
            self.files.insert(row.table.into(), (row.columns.into(), file));
        }
        let (columns, file) = self.files.get_mut(row.table).expect("it has just been opened");
        let lp_cell: &dyn std::fmt::Display = if lp == NO_LP { &"" } else { &lp };
        file.write_line(format_args!(
            "{time:?},{lp_cell}{}{}",
            lead.cells,
            row.cells_under(columns, time, lp)?
        ))
    }

    /// Gives the row's table the columns that it lacks. Its earlier rows get them at the [finish](Self::finish).
    #[cfg(feature = "cli")]
    pub fn widen(&mut self, lead: &Lead, row: &Row) {
        let Some((columns, _)) = self.files.get_mut(row.table).filter(|(own, _)| own != row.columns) else {
            return;
        };
        let mut names = column_names(columns);
        let added =
            Vec::from_iter(column_names(row.columns).into_iter().filter(|name| !names.contains(name)));
        if !added.is_empty() {
            names.extend(added);
            *columns = Value::from(names.clone()).to_string();
            self.widened.insert(row.table.into(), [lead.names.clone(), names].concat());
        }
    }

    pub fn has(&self, table: &str) -> bool {
        self.files.contains_key(table)
    }

    pub(super) fn flush_each(&mut self) -> Result<Vec<SavedTable>, Error> {
        let flush = |(name, (columns, file)): (&String, &mut (String, Growing))| {
            Ok(SavedTable { name: name.clone(), columns: columns.clone(), extent: file.flush()? })
        };
        self.files.iter_mut().map(flush).collect()
    }

    /// Flushes the tables to the disk, and names the tables of earlier runs that might be taken for this one's.
    #[cfg(feature = "cli")]
    pub fn finish(&mut self, lists_runs: bool) -> Result<(), Error> {
        for path in self.folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
            let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".csv")) else {
                continue;
            };
            let mut start = [0; 12];
            let read_start = |mut file| Read::read_exact(&mut file, &mut start);
            let is_table = path.is_file() && File::open(&path).and_then(read_start).is_ok();
            let is_stale = is_table && start == *b"time,lp,seed" && !self.files.contains_key(name);
            if is_stale || (name == RUNS_TABLE && !lists_runs) {
                crate::machine::files::warn(format_args!("{} is left from an earlier run", path.display()));
            }
        }
        self.flush_each()?;
        let rewrite = |(table, names): (String, Vec<String>)| {
            let path = Self::path(&self.folder, &table);
            PendingFile::open(&path)?.write(|out| copy_widened(File::open(&path)?, names, out))
        };
        std::mem::take(&mut self.widened).into_iter().try_for_each(rewrite).map_err(Error::System)
    }
}

/// Copies a table under a header of `names`, with empty cells at the end of the rows that have too few.
#[cfg(feature = "cli")]
fn copy_widened(table: File, names: Vec<String>, out: &mut dyn Write) -> io::Result<()> {
    let width = names.len();
    writeln!(out, "{}", Tables::header(names))?;
    let (mut is_header, mut is_quoted, mut cells) = (true, false, 1);
    for byte in BufReader::new(table).bytes() {
        let byte = byte?;
        is_quoted ^= byte == b'"';
        cells += usize::from(byte == b',' && !is_quoted);
        let ends_row = byte == b'\n' && !is_quoted;
        if !is_header {
            out.write_all(&b",".repeat(if ends_row { width.saturating_sub(cells) } else { 0 }))?;
            out.write_all(&[byte])?;
        }
        if ends_row {
            (is_header, cells) = (false, 1);
        }
    }
    Ok(())
}
