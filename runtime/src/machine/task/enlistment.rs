//! What a thread needs while it takes part in a run.

use super::cpu::Cpu;
use super::overflow::SignalStack;
use crate::basics::error::Error;

/// While this lives, the thread can take signals on a fiber, counts its own heap, and keeps small
/// freed blocks for reuse.
pub(crate) struct Enlistment {
    _signal_stack: SignalStack,
    was_enlisted: bool,
}

impl Enlistment {
    pub fn new() -> Result<Self, Error> {
        super::panics::install_hook();
        let (_signal_stack, cpu) = (SignalStack::install()?, Cpu::current());
        let was_enlisted = cpu.is_enlisted.replace(true);
        if !was_enlisted {
            cpu.blocks.open();
        }
        Ok(Self { _signal_stack, was_enlisted })
    }
}

impl Drop for Enlistment {
    fn drop(&mut self) {
        if !self.was_enlisted {
            Cpu::current().blocks.close();
            Cpu::current().is_enlisted.set(false);
        }
    }
}
