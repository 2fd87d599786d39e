//! Where a run's output, progress and timeline go.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crate::basics::error::Error;
use crate::model::ShowEvent;
use crate::model::insight::{Sample, Timeline};
use crate::model::outcome::{Output, Progress};

const PROGRESS_PERIOD: Duration = Duration::from_millis(50);

pub(crate) type OutputSink = Box<dyn FnMut(&Output) -> io::Result<()> + Send>;
pub(crate) type ProgressSink = Box<dyn FnMut(&Progress) + Send>;

#[derive(Default)]
pub(crate) struct Observer {
    pub on_output: Option<OutputSink>,
    pub on_progress: Option<ProgressSink>,
    pub interrupt: Arc<AtomicBool>,
    /// The output that no sink took.
    pub output: Vec<Output>,
    pub show_event: Option<ShowEvent>,
    pub timeline: Option<Timeline>,
    /// The events that committed and that ran before those that samples count.
    pub earlier: (u64, u64),
    last_progress: Option<Instant>,
}

impl Observer {
    pub fn emit(&mut self, output: Output) -> Result<(), Error> {
        if self.on_output.is_some() {
            return self.emit_copy(&output);
        }
        self.output.push(output);
        Ok(())
    }

    /// The same, for a caller that reuses the line's buffer.
    pub fn emit_copy(&mut self, output: &Output) -> Result<(), Error> {
        match &mut self.on_output {
            Some(sink) => {
                sink(output).map_err(|cause| Error::System(format!("cannot write the output: {cause}")))
            }
            None => self.emit(output.clone()),
        }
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
            sink(&Progress { time: sample.gvt, committed: sample.committed, executed: sample.executed });
        }
    }
}
