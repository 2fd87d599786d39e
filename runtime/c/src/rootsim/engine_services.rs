//! What a C handler asks of the engine, done through its [`Context`].

use std::sync::Mutex;

use tickwarp::foreign::{self, clip, lock};
use tickwarp::random::RngCore;
use tickwarp::{Context, Fault, Model};

use super::content::Content;
use crate::c_library::c_file::CFile;
use crate::c_library::file_uses::{self, FileUses};
use crate::c_library::spool;
use crate::c_library::stream_op::StreamOp;
use crate::call::context::{Services, ShortContent};

/// So many of the lines that a failed handler printed are shown.
const LAST_LINES: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interface {
    Core3,
    Of2016,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RunMode {
    Sequential,
    Parallel,
    /// What a run would warn of is a fault.
    Check,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CallStage {
    FirstCalls,
    Events,
    LastCalls,
}

/// What is the same for all calls of a stage.
pub(super) struct ServiceRules {
    pub interface: Interface,
    pub mode: RunMode,
    pub stage: CallStage,
    /// What handlers have done to files, whether or not it has committed.
    pub file_uses: Mutex<FileUses>,
}

/// When an operation on a stream is performed.
enum Handling {
    AtCommit,
    Done,
    ByTheLibrary,
}

pub(super) struct EngineServices<'a, M: Model> {
    pub rules: &'a ServiceRules,
    /// How many streams the LP has opened.
    pub streams: &'a mut u32,
    pub cx: &'a mut Context<M>,
}

impl<M: Model<Event = Content>> Services for EngineServices<'_, M> {
    #[inline]
    fn random(&mut self) -> u64 {
        self.cx.rng().next_u64()
    }

    #[inline]
    fn send(&mut self, to: u64, time: f64, kind: u32, content: &[u8], has_pointer: bool) {
        if has_pointer && self.rules.mode != RunMode::Sequential {
            self.report_pointer(to, kind);
        }
        self.cx.send_at(to as usize, time, Content::new(kind, self.priority(kind), content));
    }

    fn send_short(&mut self, to: u64, time: f64, kind: u32, content: ShortContent, bytes: usize) {
        self.cx.send_at(to as usize, time, Content::short(kind, self.priority(kind), content, bytes));
    }

    fn stop(&mut self) {
        self.cx.stop();
    }

    fn new_stream(&mut self) -> u64 {
        *self.streams = (*self.streams + 1) % (1 << 28);
        (self.cx.lp() as u64) << 28 | u64::from(*self.streams)
    }

    fn stream(&mut self, stream: u64, op: StreamOp, bytes: &[u8]) -> bool {
        let is_for_a_file = stream > spool::STANDARD_ERROR || (stream == 0 && op != StreamOp::Write);
        match if is_for_a_file { self.use_file(stream, op, bytes) } else { Ok(Handling::AtCommit) } {
            Ok(Handling::AtCommit)
                if self.rules.mode == RunMode::Parallel && matches!(op, StreamOp::Read | StreamOp::Probe) =>
            {
                self.cx.emit(spool::pack(stream, op, &file_uses::with_version(op, bytes)))
            }
            Ok(Handling::AtCommit) => self.cx.emit(spool::pack(stream, op, bytes)),
            Ok(Handling::Done) => {}
            Ok(Handling::ByTheLibrary) => return false,
            Err(cause) => self.fail(Fault::Foreign(cause)),
        }
        true
    }

    /// Adds the handler's last printed lines to the fault, since they usually say why it aborted.
    fn fail(&mut self, mut fault: Fault) {
        if let Fault::Foreign(cause) = &mut fault {
            let text = spool::printed(foreign::emitted(self.cx));
            let lines: Vec<&str> = text.lines().filter(|line| !line.trim().is_empty()).collect();
            for line in &lines[lines.len().saturating_sub(LAST_LINES)..] {
                *cause += &format!("\n  printed: {}", clip((*line).into(), 300));
            }
        }
        foreign::fail(self.cx, fault);
    }
}

impl<M: Model<Event = Content>> EngineServices<'_, M> {
    fn use_file(&mut self, stream: u64, op: StreamOp, bytes: &[u8]) -> Result<Handling, String> {
        let (stage, is_on_path) = (self.rules.stage, stream == 0);
        if stage == CallStage::LastCalls {
            // The run is over, so nothing waits.
            if is_on_path {
                CFile::flush_all();
                return Ok(Handling::ByTheLibrary);
            }
            return spool::apply_to_file(stream, op, bytes)
                .map(|()| Handling::Done)
                .map_err(|cause| cause.to_string());
        }
        let is_event = stage == CallStage::Events;
        if op == StreamOp::RemoveMissing {
            return Ok(if is_event { self.remove_missing(bytes) } else { Handling::ByTheLibrary });
        } else if is_event && self.rules.mode != RunMode::Check && op != StreamOp::Command {
            // The spool judges a run's events. Only a command and a removal must know at once which files wait.
            if op != StreamOp::Write || self.rules.mode == RunMode::Sequential {
                lock(&self.rules.file_uses).note_changes((stream, op, bytes));
            }
            return Ok(Handling::AtCommit);
        }
        let mut uses = lock(&self.rules.file_uses);
        let is_immediate = op == StreamOp::Command || (!is_event && is_on_path && !uses.is_pending(bytes));
        if is_immediate && matches!(op, StreamOp::Remove | StreamOp::Rename) {
            return Ok(Handling::ByTheLibrary);
        }
        let warning = uses.note((stream, op, bytes), is_event)?;
        drop(uses);
        match warning {
            Some(cause) if is_event && op != StreamOp::Command => return Err(cause),
            Some(cause) => self.warn(&cause),
            None => {}
        }
        Ok(if is_immediate { Handling::ByTheLibrary } else { Handling::AtCommit })
    }

    /// Declines, unless the handler is to be told that the file is missing.
    fn remove_missing(&self, bytes: &[u8]) -> Handling {
        let moment =
            (self.rules.mode != RunMode::Sequential).then(|| (self.cx.now().to_bits(), *self.streams));
        match self.rules.mode {
            _ if !lock(&self.rules.file_uses).is_missing(bytes, self.cx.lp(), moment) => {
                Handling::ByTheLibrary
            }
            RunMode::Sequential => Handling::Done,
            _ => Handling::AtCommit,
        }
    }

    fn warn(&mut self, text: &str) {
        self.stream(spool::WARNINGS, StreamOp::Write, format!("warning: {text}\n").as_bytes());
    }

    /// ROOT-Sim/core runs the higher type first.
    #[inline]
    fn priority(&self, kind: u32) -> i8 {
        if self.rules.interface == Interface::Core3 { kind.min(126) as i8 } else { 0 }
    }

    /// Such a pointer is harmless unless it is followed.
    #[cold]
    fn report_pointer(&mut self, to: u64, kind: u32) {
        let cause = format!(
            "sent LP {to} a pointer into its own heap, in an event of type {kind}\n  advice: That memory may have \
             been rolled back, or be on another rank, when the event runs. Send the data itself."
        );
        match self.rules.mode {
            RunMode::Check => self.fail(Fault::Foreign(cause)),
            _ => self.warn(&format!("LP {} at time {} {cause}", self.cx.lp(), self.cx.now())),
        }
    }
}
