//! Input streams that outlive an event. One LP may read on in each, and its position is part of its state.

use std::collections::BTreeMap;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use tickwarp::foreign::lock;

use super::c_file::{self, CFile, ReadPosition};

/// An LP's positions in the adopted streams that it has read, by their numbers. Most LPs have none.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ReadPositions(Option<Box<PositionTable>>);

#[derive(Clone, Default, Serialize, Deserialize)]
struct PositionTable(BTreeMap<u64, ReadPosition>);

struct InputReaders {
    /// By address: the LP whose first call opened the stream.
    openers: BTreeMap<usize, u32>,
    /// By number: the LP that reads the stream, and where that stood before.
    readers: BTreeMap<u64, (u32, ReadPosition)>,
    /// A rank cannot know who else reads a stream, and so leaves each to its opener.
    has_ranks: bool,
}

static INPUTS: Mutex<InputReaders> = Mutex::new(InputReaders::new(false));

impl InputReaders {
    const fn new(has_ranks: bool) -> Self {
        Self { openers: BTreeMap::new(), readers: BTreeMap::new(), has_ranks }
    }
}

pub(crate) fn begin_run(has_ranks: bool) {
    *lock(&INPUTS) = InputReaders::new(has_ranks);
}

pub(crate) fn note_opener(stream: usize, lp: u32) {
    lock(&INPUTS).openers.insert(stream, lp);
}

/// Undoes all that events have read.
pub(crate) fn rewind_inputs() {
    for (&number, &(_, start)) in &lock(&INPUTS).readers {
        CFile::adopted(number).into_iter().for_each(|file| file.seek(start));
    }
}

impl ReadPositions {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Gives `stream` the LP's position. The error says why the LP cannot read it.
    pub fn begin_reading(&self, lp: u32, stream: usize) -> Result<(), String> {
        let refusal = |cause: &str| {
            format!(
                "the handler read from {cause}\n  advice: No rollback can undo that. Open a file for each LP in its first \
                 call, or read all of it there; --sequential is safe."
            )
        };
        let adopted = c_file::number_of(stream).and_then(|number| Some((number, CFile::adopted(number)?)));
        let (number, file) = adopted.ok_or_else(|| {
            refusal("standard input, or another stream that was not opened by fopen before the first event")
        })?;
        let named = |cause: &str| refusal(&format!("{}, {cause}", file.path().display()));
        let mut inputs = lock(&INPUTS);
        let (reader, start) = match inputs.readers.get(&number) {
            Some(&known) => known,
            None if inputs.has_ranks && inputs.openers.get(&stream) != Some(&lp) => {
                return Err(named("which it did not open, in a run on several ranks"));
            }
            None => (lp, file.position().ok_or_else(|| named("which has no position"))?),
        };
        if reader != lp {
            return Err(named("through a stream that another LP reads too"));
        }
        inputs.readers.insert(number, (lp, start));
        drop(inputs);
        file.seek(self.0.as_ref().and_then(|table| table.0.get(&number)).copied().unwrap_or(start));
        file.leave_locking_to_caller();
        Ok(())
    }

    pub fn end_reading(&mut self, stream: usize) {
        let entry = |number: u64| Some((number, CFile::adopted(number)?.position()?));
        self.0.get_or_insert_default().0.extend(c_file::number_of(stream).and_then(entry));
    }

    pub fn restore(&self) {
        for (&number, &position) in self.0.iter().flat_map(|table| &table.0) {
            CFile::adopted(number).into_iter().for_each(|file| file.seek(position));
        }
    }
}
