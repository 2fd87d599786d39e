//! Writes the lines and rows of concurrent runs in the order of the runs.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use tempfile::SpooledTempFile;

use super::emitted::Emitted;
use super::progress::Bar;
use crate::basics::error::Error;
use crate::basics::sync::lock;
use crate::engine::observer::Observer;
use crate::model::rows::Row;
use crate::storage::{Lead, Tables};

/// Output that waits for earlier runs spills to a temporary file above this size.
const HELD_BYTES: usize = 256 << 10;

type ItemBuffer = io::BufWriter<SpooledTempFile>;

fn spool() -> ItemBuffer {
    io::BufWriter::new(SpooledTempFile::new(HELD_BYTES))
}

/// Items wait, and are saved with a study, in postcard with COBS framing.
#[derive(serde::Serialize, serde::Deserialize)]
enum Item<'a> {
    Line(&'a str),
    Row { time: f64, lp: usize, parts: [&'a str; 3] },
}

struct OpenRun {
    lead: Lead,
    held: ItemBuffer,
    /// All its items, if the study is saved.
    kept: Option<ItemBuffer>,
    /// The columns of its first row in each table.
    columns: BTreeMap<String, String>,
    /// The items accepted so far. A run that is retried emits them again, and they are skipped.
    taken: u64,
}

impl OpenRun {
    fn new(lead: Lead, held: ItemBuffer, kept: Option<ItemBuffer>) -> Self {
        Self { lead, held, kept, columns: BTreeMap::new(), taken: 0 }
    }
}

struct OrderedState {
    lines: Emitted,
    tables: Option<Tables>,
    /// The first run that has not been closed.
    turn: u64,
    open: BTreeMap<u64, OpenRun>,
    closed: BTreeSet<u64>,
    failure: Option<Error>,
}

pub(crate) struct OrderedOutput {
    shared: Arc<Mutex<OrderedState>>,
    bar: Bar,
    is_saved: bool,
}

impl OrderedOutput {
    pub fn new(lines: Emitted, tables: Option<Tables>, bar: Bar, is_saved: bool) -> Self {
        let (open, closed) = Default::default();
        let shared = OrderedState { lines, tables, turn: 0, open, closed, failure: None };
        Self { shared: Arc::new(Mutex::new(shared)), bar, is_saved }
    }

    /// The observer for a run that goes to the time `end`.
    pub fn observer(&self, run: u64, end: f64, lead: Lead) -> Observer {
        let mut shared = lock(&self.shared);
        shared.open.entry(run).or_insert_with(|| OpenRun::new(lead, spool(), self.is_saved.then(spool)));
        let mut observer = Observer::default();
        let seen = Arc::new(AtomicU64::new(0));
        let sink = || {
            let (shared, seen) = (Arc::clone(&self.shared), Arc::clone(&seen));
            move |item: Item| lock(&shared).take(run, seen.fetch_add(1, Relaxed), item)
        };
        let (line_sink, row_sink) = (sink(), sink());
        observer.on_output =
            Some(Box::new(move |line| line_sink(Item::Line(&line.text)).map_err(io::Error::other)));
        if shared.tables.is_some() {
            observer.on_row = Some(Box::new(move |time, lp, row| {
                row_sink(Item::Row { time, lp, parts: [row.table, row.columns, row.cells] })
            }));
        }
        let (shared, bar) = (Arc::clone(&self.shared), self.bar.clone());
        observer.on_progress = Some(Box::new(move |progress| {
            let shared = lock(&shared);
            if shared.turn == run {
                shared.lines.flush();
                bar.show(run, end, progress);
            }
        }));
        observer
    }

    /// All that a run has emitted, and its length, if the study is saved.
    pub fn take_kept(&self, run: u64) -> Option<(SpooledTempFile, u64)> {
        let mut shared = lock(&self.shared);
        let kept = shared.open.get_mut(&run)?.kept.take()?;
        rewound(kept).map_err(|error| shared.failure = Some(error)).ok()
    }

    /// Closes a run with the items that `fill` copies from a saved study, unless it finds no such run.
    pub fn replay(
        &self,
        run: u64,
        lead: Lead,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<bool>,
    ) -> bool {
        // Hundreds of saved runs may wait for one that is repeated.
        let mut held = io::BufWriter::new(SpooledTempFile::new(HELD_BYTES / 32));
        let filled = fill(&mut held).map_err(cannot_hold);
        if filled == Ok(false) {
            return false;
        }
        let mut shared = lock(&self.shared);
        shared.open.insert(run, OpenRun::new(lead, held, None));
        if let Err(error) = filled.and_then(|_| if run == shared.turn { shared.release() } else { Ok(()) }) {
            shared.failure.get_or_insert(error);
        }
        drop(shared);
        self.close(run);
        true
    }

    pub fn turn(&self) -> u64 {
        lock(&self.shared).turn
    }

    /// Passes over runs that will never start. All earlier ones are closed.
    pub fn skip_to(&self, run: u64) {
        lock(&self.shared).turn = run;
    }

    pub fn has_failed(&self) -> bool {
        lock(&self.shared).failure.is_some()
    }

    pub fn close(&self, run: u64) {
        let shared = &mut *lock(&self.shared);
        shared.closed.insert(run);
        while shared.closed.remove(&shared.turn) {
            shared.open.remove(&shared.turn);
            shared.turn += 1;
            if let Err(error) = shared.release() {
                shared.failure.get_or_insert(error);
            }
        }
    }

    /// Those of `wanted` that have got no row.
    pub fn lacks<'a>(&self, wanted: &'a [String]) -> Vec<&'a String> {
        let shared = lock(&self.shared);
        wanted.iter().filter(|name| shared.tables.as_ref().is_some_and(|tables| !tables.has(name))).collect()
    }

    /// Completes the tables.
    pub fn finish(&self, lists_runs: bool) -> Result<(), Error> {
        let mut shared = lock(&self.shared);
        let settled = shared.tables.iter_mut().try_for_each(|tables| tables.finish(lists_runs));
        shared.failure.take().map_or(settled, Err)
    }
}

fn cannot_hold(cause: impl std::fmt::Display) -> Error {
    let folder = std::env::temp_dir();
    Error::System(format!("cannot keep a run's output in {} until its turn: {cause}", folder.display()))
}

fn rewound(spool: ItemBuffer) -> Result<(SpooledTempFile, u64), Error> {
    let mut file = spool.into_inner().map_err(cannot_hold)?;
    let length = file.stream_position().map_err(cannot_hold)?;
    file.rewind().map(|()| (file, length)).map_err(cannot_hold)
}

impl OrderedState {
    /// Takes a run's `nth` item.
    fn take(&mut self, run: u64, nth: u64, item: Item) -> Result<(), Error> {
        let Some(open) = self.open.get_mut(&run).filter(|open| nth >= open.taken) else { return Ok(()) };
        // A row with other columns is its own run's fault, and the other runs go on.
        if let Item::Row { time, lp, parts: [table, columns, cells] } = item {
            match open.columns.get(table) {
                Some(first) => drop(Row { table, columns, cells }.cells_under(first, time, lp)?),
                None => drop(open.columns.insert(table.into(), columns.into())),
            }
        }
        open.taken += 1;
        let is_turn = run == self.turn;
        let store = |spool: &mut ItemBuffer| {
            spool.write_all(&postcard::to_stdvec_cobs(&item).map_err(cannot_hold)?).map_err(cannot_hold)
        };
        let mut spools = open.kept.iter_mut().chain((!is_turn).then_some(&mut open.held));
        let stored = self.failure.clone().map_or_else(|| spools.try_for_each(store), Err);
        let taken = stored.and_then(|()| if is_turn { self.pass_on(item) } else { Ok(()) });
        taken.inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn pass_on(&mut self, item: Item) -> Result<(), Error> {
        match (item, &mut self.tables, self.open.get(&self.turn)) {
            (Item::Line(text), ..) => {
                self.lines.write(text).map_err(|cause| Error::System(cause.to_string()))
            }
            (Item::Row { time, lp, parts: [table, columns, cells] }, Some(tables), Some(open)) => {
                let row = Row { table, columns, cells };
                tables.widen(&open.lead, &row);
                tables.write(&open.lead, time, lp, row)
            }
            _ => Ok(()),
        }
    }

    /// Writes the buffered output of the run that is now first.
    fn release(&mut self) -> Result<(), Error> {
        let Some(open) = self.open.get_mut(&self.turn) else { return Ok(()) };
        let (held, _) = rewound(std::mem::replace(&mut open.held, spool()))?;
        let (mut held, mut bytes) = (BufReader::new(held), Vec::new());
        while held.read_until(0, &mut bytes).map_err(cannot_hold)? > 0 {
            self.pass_on(postcard::from_bytes_cobs(&mut bytes).map_err(cannot_hold)?)?;
            bytes.clear();
        }
        Ok(())
    }
}
