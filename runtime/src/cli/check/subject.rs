//! The model under check with its types erased, so that the check is compiled once for all models.

use std::any::Any;

use super::call::{CallEffects, CallInput, LpCopy};
use super::twins::{TwinRuns, Twins};
use crate::basics::error::Error;
use crate::basics::event::Event;
use crate::basics::settings::Settings;
use crate::cli::output::digest;
use crate::cli::program::{Program, simulation};
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::machine::task::Fiber;
use crate::model::Context;
use crate::model::outcome::EndReason;

/// What a whole run came to.
pub(super) struct Answer {
    pub digests: Vec<u64>,
    pub time: f64,
    pub ending: (EndReason, u64),
    pub rollbacks: u64,
}

pub(super) trait Subject: Sync {
    /// Calls `init` or `handle`.
    fn call(&self, fiber: &mut Fiber, input: CallInput) -> CallEffects;

    fn twins(&self) -> Box<dyn Twins + '_>;

    fn run(&self, settings: Settings, observer: Observer) -> Result<Answer, Error>;
}

impl<P: Program> Subject for Plan<P> {
    fn call(&self, fiber: &mut Fiber, CallInput { header, operands }: CallInput) -> CallEffects {
        let ((mut lp, event), mut cx) = (operands.unzip(), Context::new(self.rules));
        let ran = fiber.run_guarded(|| match (&mut lp, &event) {
            (Some(lp), Some(event)) => {
                cx.begin(&header);
                cx.cursor = lp.cursor.clone();
                let state = (&mut *lp.state as &mut dyn Any).downcast_mut().expect("this model's state");
                let event = (&**event as &dyn Any).downcast_ref().expect("this model's event");
                self.model.handle(state, event, &mut cx);
                lp.cursor = cx.cursor.clone();
            }
            (lp, _) => {
                let core = self.init_lp(header.to, &mut cx);
                *lp = Some(LpCopy { state: Box::new(core.state), cursor: core.cursor });
            }
        });
        let mut extras = *cx.extras.unwrap_or_default();
        let lp =
            extras.fault.take().map_or(ran, Err).map(|()| lp.expect("a handler that returned has an LP"));
        let erase =
            |sent: Event<P::Event>| Event { header: sent.header, payload: Box::new(sent.payload) as _ };
        CallEffects { lp, event, sends: cx.sends.into_iter().map(erase).collect(), extras }
    }

    fn twins(&self) -> Box<dyn Twins + '_> {
        Box::new(TwinRuns::new(self))
    }

    fn run(&self, settings: Settings, observer: Observer) -> Result<Answer, Error> {
        let outcome = simulation(&self.model, settings, observer).execute()?;
        // States that refuse to be read would all look alike, and pass.
        let digests = outcome.states.iter().map(digest::try_of).collect::<Result<_, _>>();
        Ok(Answer {
            digests: digests.map_err(|cause| Error::System(format!("cannot compare the states: {cause}")))?,
            time: outcome.time,
            ending: (outcome.end_reason, outcome.stats.committed),
            rollbacks: outcome.stats.rollbacks,
        })
    }
}
