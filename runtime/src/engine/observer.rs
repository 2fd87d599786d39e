//! Where a run's output, progress and timeline go.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::event_log::EventLog;
use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::model::ShowEvent;
use crate::model::insight::{Sample, Timeline};
use crate::model::outcome::{Output, Progress};
use crate::model::rows::{Emission, NO_LP, Row, SERIES_TABLE, fields_of, pack_row, unpack};
use crate::model::statistics::{Interval, Statistics};

const PROGRESS_PERIOD: Duration = Duration::from_millis(50);

/// The user's own, which the run only reads.
pub(crate) type InterruptFlag = Arc<AtomicBool>;
pub(crate) type OutputSink = Box<dyn FnMut(&Output) -> io::Result<()> + Send>;
/// Takes a row with its time and its LP.
pub(crate) type RowSink = Box<dyn FnMut(f64, usize, Row) -> Result<(), Error> + Send>;
pub(crate) type ProgressSink = Box<dyn FnMut(&Progress) + Send>;

#[derive(Default)]
pub(crate) struct Observer {
    pub on_output: Option<OutputSink>,
    pub on_row: Option<RowSink>,
    /// The model's tables whose rows are wanted, unless all are.
    pub only_tables: Option<&'static [String]>,
    /// Whether the model has a table of the name that the series would get.
    pub has_own_series: bool,
    pub on_progress: Option<ProgressSink>,
    pub event_log: Option<EventLog>,
    pub interrupt: InterruptFlag,
    /// When the run is to come to a cut, to be saved or to end. Unlike an interrupt, it cuts no handler short.
    pub deadline: Option<Instant>,
    /// The output before this key has been passed on. A replay does not repeat it, and must get this far again.
    pub emitted_until: Key,
    /// The output that no sink took.
    pub output: Vec<Output>,
    pub show_event: Option<ShowEvent>,
    pub timeline: Option<Timeline>,
    /// The events that committed, and that were undone, before the epoch whose samples come in.
    pub committed: u64,
    pub undone: u64,
    /// The events of the saved run that this one resumes, which only the progress counts.
    pub resumed: u64,
    /// The lines and rows so far.
    pub emitted: u64,
    last_progress: Option<Instant>,
}

impl Observer {
    /// Takes what a handler emitted, which may be a row.
    pub fn emit(&mut self, output: &Output) -> Result<(), Error> {
        self.emitted += 1;
        match (unpack(&output.text), &mut self.on_row) {
            (Emission::Line(text), _) if text.len() == output.text.len() => self.emit_line(output),
            (Emission::Line(text), _) => self.emit_line(&Output { text: text.into(), ..*output }),
            (Emission::Row(row), Some(sink)) => {
                self.has_own_series |= row.table == SERIES_TABLE;
                sink(output.time, output.lp, row)
            }
            (Emission::Row(_), None) => Ok(()),
        }
    }

    fn emit_line(&mut self, line: &Output) -> Result<(), Error> {
        match &mut self.on_output {
            Some(sink) => sink(line).map_err(Error::unwritten)?,
            None => self.output.push(line.clone()),
        }
        Ok(())
    }

    /// Writes a row for each interval of each statistic and group, if the run has tables.
    pub fn write_series(&mut self, statistics: &Statistics) -> Result<(), Error> {
        #[derive(Serialize)]
        struct SeriesRow<'a> {
            statistic: &'a str,
            group: Option<&'a str>,
            #[serde(flatten)]
            interval: Interval,
        }
        let table = format!("{SERIES_TABLE}{}", if self.has_own_series { "_" } else { "" });
        let is_wanted = self.on_row.is_some();
        for (statistic, group, series) in statistics.all_series().take_while(|_| is_wanted) {
            for interval in series {
                let text = pack_row(&table, fields_of(&SeriesRow { statistic, group, interval }));
                self.emit(&Output { time: interval.end, lp: NO_LP, text: text.map_err(Error::System)? })?;
            }
        }
        Ok(())
    }

    pub fn is_past_deadline(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// An observer for another rank, which shares only the interrupt.
    pub fn without_sinks(&self) -> Self {
        Self { interrupt: self.interrupt.clone(), ..Self::default() }
    }

    pub fn observe(&mut self, mut sample: Sample) {
        sample.committed += self.committed;
        sample.executed += self.committed + self.undone;
        if let Some(timeline) = &mut self.timeline {
            timeline.record(sample);
        }
        if let Some(sink) = &mut self.on_progress
            && self.last_progress.is_none_or(|last| last.elapsed() >= PROGRESS_PERIOD)
        {
            self.last_progress = Some(Instant::now());
            let (committed, executed) = (self.resumed + sample.committed, self.resumed + sample.executed);
            sink(&Progress { time: sample.gvt, committed, executed });
        }
    }
}
