//! One rank's virtual cores as a [`Host`].

use std::sync::Arc;

use super::host::{AnyTask, Host, Supervisor};
use super::testbed::agenda::{Actor, Agenda};
use super::testbed::virtual_core::{RankCores, VirtualCore};
use super::testbed::watchdog::Watchdog;
use crate::basics::error::Error;
use crate::basics::settings::Testbed;
use crate::basics::sync::{Mutex, lock};
use crate::engine::worker::Platform;
use crate::machine::task::{Coroutine, Fibers};
use crate::policy::pilot::Prices;

pub(crate) struct ModelledHost {
    testbed: Testbed,
    /// The sizes for a handler and for the engine.
    stacks: (usize, usize),
    now_ns: u64,
}

impl ModelledHost {
    pub fn new(testbed: Testbed, stacks: (usize, usize)) -> Self {
        Self { testbed, stacks, now_ns: 0 }
    }
}

impl Host for ModelledHost {
    fn perform(
        &mut self,
        task: Arc<dyn AnyTask>,
        cores: usize,
        supervisor: &mut Supervisor,
    ) -> Result<(), Error> {
        // Each task gets stalls of its own.
        let schedule_seed = self.testbed.schedule_seed ^ self.now_ns.rotate_left(32);
        let (testbed, task) = (&Testbed { schedule_seed, ..self.testbed.clone() }, &*task);
        let (agenda, watchdog) =
            (Mutex::new(Agenda::new(super::testbed::speeds(testbed).take(cores))), Watchdog::new(true));
        lock(&agenda).now_ns = self.now_ns;
        lock(&agenda).add(self.now_ns, Actor::Control);
        let rank = || RankCores { agenda: &agenda, testbed, cores: 0..cores, now_ns: lock(&agenda).now_ns };
        let mut coroutines = Vec::new();
        for core in 0..cores {
            let mut platform = VirtualCore::new(rank(), core, Fibers::new(self.stacks.0)?, &watchdog);
            coroutines.push(Coroutine::new(self.stacks.1, move || {
                platform.sync();
                task.on_testbed(&mut platform);
                platform.sync();
            })?);
        }
        let mut running = cores;
        watchdog.during(|| {
            while running > 0 {
                let next = lock(&agenda).next();
                match next {
                    Some(Actor::Core(core)) => running -= usize::from(!coroutines[core].resume()),
                    Some(_) => {
                        let due_ns = supervisor(&mut rank());
                        // Going on alone would hide that every core is stuck.
                        if due_ns < u64::MAX && !lock(&agenda).is_empty() {
                            lock(&agenda).add(due_ns, Actor::Control);
                        }
                    }
                    None => task.fail(
                        Error::System("internal error: every virtual core is waiting".into()),
                        &mut rank(),
                    ),
                }
            }
        })?;
        self.now_ns = lock(&agenda).now_ns;
        Ok(())
    }

    fn start_clock(&mut self) {
        self.now_ns = 0;
    }

    fn now(&self) -> u64 {
        self.now_ns
    }

    fn spend(&mut self, ns: u64) {
        self.now_ns += ns;
    }

    fn prices(&self) -> Prices {
        let costs = &self.testbed.costs;
        Prices {
            meeting: costs.gvt * 1e3,
            attendance: costs.message * 1e3,
            message: costs.message * 1e3,
            logging: costs.schedule * 1e3 / 2.0,
        }
    }

    fn save_ns(&self, _measured_ns: f64, bytes: u64) -> f64 {
        self.testbed.costs.copy_us(bytes) * 1e3
    }
}
