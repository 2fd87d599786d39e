//! Reading the flags that a saved run or study has kept.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::config::{Table, plain};
use super::inputs::{Inputs, items};
use crate::basics::error::Error;
use crate::machine::files::folder_of;
use crate::storage::{FrameKind, SavedRun, StudyFile};

/// No flag has these names. Only a study has the last three.
pub(super) const INPUTS: &str = "input files";
pub(super) const OUTPUTS: &str = "output files";
pub(super) const MODEL: &str = "model";
pub(super) const DEFAULTED: &str = "not given";

/// The flags of the run or the study that is resumed.
pub(crate) struct SavedFlags {
    pub path: PathBuf,
    pub is_study: bool,
    pub set_up_seed: Option<u64>,
    /// Of a single run's file.
    pub checksum: Option<u32>,
    pub table: Table,
    /// The part of the table that stands in for flags. A study leaves out defaults, which may differ between its runs.
    pub given: Table,
    pub(super) inputs: Inputs,
}

impl SavedFlags {
    pub(super) fn read(path: &Path, model: &str) -> Result<Self, Error> {
        let refuse = |cause: String| Error::setting("resume", format!("{}: {cause}", path.display()));
        let is_study = StudyFile::is_at(path);
        let (mut set_up_seed, mut run_checksum) = (None, None);
        let (saved_model, table) = if is_study {
            let mut table = read_study(path).map_err(|cause| refuse(cause.to_string()))?;
            (plain(&table.shift_remove(MODEL).unwrap_or_default()), Some(table))
        } else {
            let SavedRun { header, lineage, checksum, .. } = SavedRun::open(path)?;
            (set_up_seed, run_checksum) = (Some(lineage.set_up_seed), Some(checksum));
            (header.model, serde_json::from_str::<Table>(&header.memo).ok())
        };
        let mut table = table.ok_or_else(|| {
            refuse(format!(
                "it was saved through the library, with the model {saved_model}, and has no flags"
            ))
        })?;
        if saved_model != model {
            return Err(refuse(format!("it was saved with the model {saved_model}, not {model}")));
        }
        let inputs = table.shift_remove(INPUTS).and_then(|inputs| serde_json::from_value(inputs).ok());
        let mut inputs: Inputs = inputs.unwrap_or_default();
        let (defaulted, before) = (table.shift_remove(DEFAULTED).unwrap_or_default(), table.clone());
        table.values_mut().for_each(|value| inputs.relocate(value, path));
        if let Some(Value::Object(outputs)) = table.shift_remove(OUTPUTS) {
            let place = |place: &Value| folder_of(path).join(plain(place)).to_string_lossy().into();
            table.extend(outputs.iter().map(|(key, relative)| (key.clone(), place(relative))));
        }
        let mut given = table.clone();
        given.retain(|key, value| before.get(key) != Some(value) || !items(&defaulted).contains(&json!(key)));
        Ok(Self {
            path: path.to_owned(),
            is_study,
            set_up_seed,
            checksum: run_checksum,
            table,
            given,
            inputs,
        })
    }

    /// Where a flag comes among those that the saved study swept.
    pub(super) fn axis_place(&self, key: &str) -> Option<usize> {
        self.table
            .get("engine-sweep")
            .or(self.table.get("sweep"))?
            .as_object()
            .filter(|_| self.is_study)?
            .keys()
            .position(|swept| swept == key)
    }
}

fn read_study(path: &Path) -> std::io::Result<Table> {
    let (mut file, mut last) = (StudyFile::open(path, false)?, None);
    file.scan(&mut |kind, place| last = (kind == FrameKind::Flags).then_some(place).or(last))?;
    let place = last.ok_or(std::io::Error::other("it is cut short or damaged before its first run"))?;
    Ok(serde_json::from_slice(&file.record(place)?)?)
}
