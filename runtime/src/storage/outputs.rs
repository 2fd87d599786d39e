//! The files that a run writes as it goes. A saved run knows how long each was, and so a resumed one
//! neither loses a line nor repeats one.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::growing::Growing;
use super::saved_run::{Extents, SavedRun, refusal};
use super::tables::{Lead, Tables};
use crate::basics::error::Error;
use crate::basics::sync::{Mutex, lock};
use crate::engine::observer::Observer;
use crate::machine::files::{folder_of, keep_as_old, resolve, warn};
use crate::model::rows::SERIES_TABLE;

/// Where the lines and the tables go.
#[derive(Clone, Default)]
pub(crate) struct Places {
    pub lines: Option<PathBuf>,
    pub tables: Option<PathBuf>,
}

impl Places {
    pub(super) fn of(saved: &SavedRun) -> Self {
        let (Extents { lines, tables }, folder) = (&saved.header.extents, folder_of(&saved.path));
        Self {
            lines: lines.as_ref().map(|(place, _)| folder.join(place)),
            tables: tables.as_ref().map(|(place, _)| folder.join(place)),
        }
    }
}

#[derive(Default)]
struct Files {
    lines: Option<Growing>,
    tables: Option<Tables>,
}

pub(super) struct Outputs {
    places: Places,
    files: Arc<Mutex<Files>>,
}

impl Outputs {
    /// A file in another place than before is carried on if it is a copy, and otherwise begun anew.
    pub fn open(places: Places, resumed: Option<&SavedRun>) -> Result<Self, Error> {
        let (mut lines_extent, mut saved_tables) = (None, &[][..]);
        if let Some(saved) = resumed {
            let (before, extents) = (Places::of(saved), &saved.header.extents);
            let allow = |misfit: &Path, place: &Path, before: &Option<PathBuf>, flag: &str| {
                if before.as_deref().map(resolve) != Some(resolve(place)) {
                    return Ok(());
                }
                let cause = format!(
                    "{} has been changed or removed since; put it back, or give --{flag} another place for the rest alone",
                    misfit.display()
                );
                Err(refusal(&saved.path, cause))
            };
            if let Some((path, (_, extent))) = places.lines.as_ref().zip(extents.lines.as_ref()) {
                lines_extent = Some(*extent).filter(|extent| extent.fits(path));
                if lines_extent.is_none() && extent.is_empty() && saved.may_be_a_copy {
                    // Nothing tells a copy of what the run wrote after its save from another file.
                    let kept = keep_as_old(path, |path, old| std::fs::rename(path, old));
                    warn(format_args!("{} was empty at the save, and is written anew{kept}", path.display()));
                } else if lines_extent.is_none() {
                    allow(path, path, &before.lines, "output")?;
                }
            }
            if let Some((folder, (_, tables))) = places.tables.as_ref().zip(extents.tables.as_ref()) {
                match Tables::misfit(folder, tables) {
                    Some(misfit) => allow(&misfit, folder, &before.tables, "tables")?,
                    None => saved_tables = tables,
                }
            }
        }
        if resumed.is_some_and(|saved| saved.header.is_finished) {
            let tables = places.tables.iter().flat_map(|folder| Tables::extents(folder, saved_tables));
            let files = places.lines.clone().zip(lines_extent).into_iter().chain(tables);
            for (path, _) in files.filter(|(path, extent)| extent.is_outgrown(path)) {
                let path = path.display();
                warn(format_args!("{path} goes further than the saved run, and is written anew from there"));
            }
        }
        let mut tables = places.tables.as_deref().map(Tables::open).transpose()?;
        tables.iter_mut().try_for_each(|tables| tables.carry_on(saved_tables))?;
        let lines = places.lines.as_deref().map(|path| Growing::open(path, lines_extent)).transpose()?;
        Ok(Self { places, files: Arc::new(Mutex::new(Files { lines, tables })) })
    }

    pub fn connect(&self, observer: &mut Observer, seed: u64) {
        if self.places.lines.is_some() {
            let files = Arc::clone(&self.files);
            observer.on_output = Some(Box::new(move |line| {
                let lines = &mut lock(&files).lines;
                lines.as_mut().map_or(Ok(()), |file| file.write_line(&line.text)).map_err(io::Error::other)
            }));
        }
        if let Some(tables) = &lock(&self.files).tables {
            observer.has_own_series = tables.has(SERIES_TABLE);
            let (files, lead) = (Arc::clone(&self.files), Lead::new(seed, &[]));
            observer.on_row = Some(Box::new(move |time, lp, row| {
                lock(&files).tables.as_mut().map_or(Ok(()), |tables| tables.write(&lead, time, lp, row))
            }));
        }
    }

    /// Flushes the files to the disk, for a run that is to be saved at `save`.
    pub fn flush(&self, save: &Path) -> Result<Extents, Error> {
        let (Files { lines, tables }, folder) = (&mut *lock(&self.files), folder_of(save));
        let place = |path: &Option<PathBuf>| {
            path.as_deref().map(resolve).map(|path| path.strip_prefix(&folder).unwrap_or(&path).into())
        };
        Ok(Extents {
            lines: place(&self.places.lines).zip(lines.as_mut().map(Growing::flush).transpose()?),
            tables: place(&self.places.tables).zip(tables.as_mut().map(Tables::flush_each).transpose()?),
        })
    }
}
