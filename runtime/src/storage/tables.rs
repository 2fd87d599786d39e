//! A folder with a CSV file for each table that handlers write rows to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::growing::{Extent, Growing};
use crate::basics::error::Error;
use crate::machine::files::PendingFile;
use crate::model::rows::{RUNS_TABLE, Row, cells, text_cell};

/// The columns that tell one run from another.
#[derive(Clone)]
pub(crate) struct Lead {
    names: Vec<String>,
    cells: String,
}

impl Lead {
    pub fn new(seed: u64, swept: &[(String, Value)]) -> Self {
        let names = ["time", "lp", "seed"]
            .map(String::from)
            .into_iter()
            .chain(swept.iter().map(|(key, _)| key.clone()));
        Self {
            names: names.collect(),
            cells: format!(",{seed}{}", cells(swept.iter().map(|(_, value)| value))),
        }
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
}

impl Tables {
    /// A table's file is replaced at its first row.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let refuse = |cause: String| Error::setting("tables", cause);
        std::fs::create_dir_all(folder)
            .map_err(|cause| refuse(format!("cannot make the folder {}: {cause}", folder.display())))?;
        PendingFile::open(&Self::path(folder, RUNS_TABLE)).map_err(refuse)?;
        Ok(Self { folder: folder.to_owned(), files: BTreeMap::new() })
    }

    pub fn path(folder: &Path, table: &str) -> PathBuf {
        folder.join(format!("{table}.csv"))
    }

    /// The first of `saved` that the folder lacks, or has in another form.
    pub(super) fn misfit(folder: &Path, saved: &[SavedTable]) -> Option<PathBuf> {
        saved
            .iter()
            .map(|table| (table.extent, Self::path(folder, &table.name)))
            .find(|(extent, path)| !extent.fits(path))
            .map(|(_, path)| path)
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
            let columns: Vec<String> = serde_json::from_str(row.columns).unwrap_or_default();
            file.write_line(Self::header(lead.names.iter().cloned().chain(columns)))?;
            self.files.insert(row.table.into(), (row.columns.into(), file));
        }
        let (columns, file) = self.files.get_mut(row.table).expect("it has just been opened");
        if columns != row.columns {
            return Err(Error::System(format!(
                "the table {} has the columns {columns}, but the row of LP {lp} at time {time} has {}",
                row.table, row.columns
            )));
        }
        file.write_line(format_args!("{time:?},{lp}{}{}", lead.cells, row.cells))
    }

    pub(super) fn settle_each(&mut self) -> Result<Vec<SavedTable>, Error> {
        let settle = |(name, (columns, file)): (&String, &mut (String, Growing))| {
            Ok(SavedTable { name: name.clone(), columns: columns.clone(), extent: file.settle()? })
        };
        self.files.iter_mut().map(settle).collect()
    }

    /// Puts all on the disk.
    #[cfg(feature = "cli")]
    pub fn settle(&mut self) -> Result<(), Error> {
        self.settle_each().map(drop)
    }
}
