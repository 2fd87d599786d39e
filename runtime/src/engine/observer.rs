//! Where a run's output, progress and timeline go.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::basics::error::Error;
use crate::model::ShowEvent;
use crate::model::insight::{Sample, Timeline};
use crate::model::outcome::{Output, Progress};
use crate::model::rows::{Emission, Row, unpack};

const PROGRESS_PERIOD: Duration = Duration::from_millis(50);

/// Under a deadline, an interrupt waits at most this long to be passed on.
const RELAY_PERIOD: Duration = Duration::from_millis(10);

pub(crate) type OutputSink = Box<dyn FnMut(&Output) -> io::Result<()> + Send>;
/// It gets the time and the LP too.
pub(crate) type RowSink = Box<dyn FnMut(f64, usize, Row) -> Result<(), Error> + Send>;
pub(crate) type ProgressSink = Box<dyn FnMut(&Progress) + Send>;

#[derive(Default)]
pub(crate) struct Observer {
    pub on_output: Option<OutputSink>,
    pub on_row: Option<RowSink>,
    pub on_progress: Option<ProgressSink>,
    pub interrupt: Arc<AtomicBool>,
    /// True while an interrupt could only be that of a deadline, for which handlers may take their time.
    pub is_patient: Arc<AtomicBool>,
    /// The output that no sink took.
    pub output: Vec<Output>,
    pub show_event: Option<ShowEvent>,
    pub timeline: Option<Timeline>,
    /// The events that committed and that ran before those that samples count.
    pub earlier: (u64, u64),
    /// Those that committed in earlier sittings, which only the progress counts.
    pub resumed: u64,
    last_progress: Option<Instant>,
}

impl Observer {
    /// Takes what a handler emitted, which may be a row.
    pub fn emit(&mut self, output: &Output) -> Result<(), Error> {
        match unpack(&output.text) {
            Emission::Line(text) if text.len() == output.text.len() => self.emit_line(output),
            Emission::Line(text) => self.emit_line(&Output { text: text.into(), ..*output }),
            Emission::Row(row) => {
                self.on_row.as_mut().map_or(Ok(()), |sink| sink(output.time, output.lp, row))
            }
        }
    }

    fn emit_line(&mut self, line: &Output) -> Result<(), Error> {
        match &mut self.on_output {
            Some(sink) => {
                sink(line).map_err(|cause| Error::System(format!("cannot write the output: {cause}")))?
            }
            None => self.output.push(line.clone()),
        }
        Ok(())
    }

    /// Lends itself to `run`, which it interrupts after `period`, or once `interrupt` is raised.
    pub fn with_deadline<R>(
        mut self,
        period: Duration,
        interrupt: &AtomicBool,
        run: impl FnOnce(Self) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.interrupt = Arc::new(interrupt.load(Relaxed).into());
        self.is_patient = Arc::new((!self.interrupt.load(Relaxed)).into());
        let (flag, is_patient, start) =
            (Arc::clone(&self.interrupt), Arc::clone(&self.is_patient), Instant::now());
        std::thread::scope(|scope| {
            let (_running, ended) = mpsc::channel::<()>();
            let relay = move || {
                while ended.recv_timeout(period.clamp(RELAY_PERIOD / 100, RELAY_PERIOD))
                    == Err(mpsc::RecvTimeoutError::Timeout)
                {
                    is_patient.store(!interrupt.load(Relaxed), Relaxed);
                    flag.fetch_or(interrupt.load(Relaxed) || start.elapsed() >= period, Relaxed);
                }
            };
            let started = std::thread::Builder::new().name("deadline".into()).spawn_scoped(scope, relay);
            started.map_err(|cause| Error::System(format!("cannot start a thread: {cause}")))?;
            run(self)
        })
    }

    pub fn observe(&mut self, mut sample: Sample) {
        sample.committed += self.earlier.0;
        sample.executed += self.earlier.1;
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
