//! The model under check with its types erased, so that the check is compiled once for all models.

use std::any::Any;
use std::sync::Arc;

use super::call::{Actions, CallEffects, CallInput, Data, LpCopy};
use super::kind::EventKind;
use crate::basics::digest;
use crate::basics::error::{Error, Fault};
use crate::basics::event::{Event, Header};
use crate::basics::settings::Settings;
use crate::cli::program::{Program, RunTask};
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::model::global_step::{GlobalStep, StepEffects};
use crate::model::outcome::EndReason;
use crate::model::states::{OwnStates, States};
use crate::model::statistics::Statistics;
use crate::model::{Context, name_of};
use crate::preempt::Fiber;

/// What a whole run came to.
pub(super) struct Answer {
    pub digests: Vec<u64>,
    pub statistics: Statistics,
    pub time: f64,
    pub ending: (EndReason, u64),
    pub rollbacks: u64,
}

pub(super) trait Subject: Sync {
    fn invoker(&self) -> Box<dyn Invoker + '_>;

    fn can_be_saved(&self) -> bool;

    fn name_of(&self, lp: usize) -> Option<String>;

    fn run(&self, settings: Settings, observer: Observer) -> Result<Answer, Error>;
}

impl dyn Subject + '_ {
    /// Calls `init` or `handle` with a new context.
    pub fn call(&self, fiber: &mut Fiber, CallInput { header, operands }: CallInput) -> CallEffects {
        let (mut lp, event) = operands.unzip();
        let mut invoker = self.invoker();
        let ran = fiber.run_guarded(|| invoker.call(&header, &mut lp, event.as_deref()));
        let mut actions = Actions::default();
        invoker.take_actions(&mut actions);
        let lp =
            actions.take_fault().map_or(ran, Err).map(|()| lp.expect("a handler that returned has an LP"));
        CallEffects { lp, event, actions }
    }
}

/// The model's `init` and `handle`, with a context of their own.
pub(super) trait Invoker {
    /// With no event, it calls `init` and so makes the LP.
    fn call(&mut self, header: &Header, lp: &mut Option<LpCopy>, event: Option<&dyn Data>);

    /// Moves what the last call left into `actions`, which must be empty.
    fn take_actions(&mut self, actions: &mut Actions);

    /// As [`Context::error`].
    fn error(&mut self, fault: Fault, next: Option<(&Header, &dyn Data)>) -> Error;

    fn kind(&self, event: &dyn Data, is_remote: bool) -> EventKind;

    fn step_time(&self, number: u64) -> Option<f64>;

    /// Takes the global step at `time`, after `committed` events.
    fn step(
        &self,
        states: &[&dyn Data],
        time: f64,
        committed: u64,
    ) -> Result<StepEffects<Box<dyn Data>>, Error>;
}

pub(super) struct ModelSubject<P> {
    pub model: Arc<P>,
    pub plan: Plan,
    pub can_be_saved: bool,
}

struct ModelInvoker<'a, P: Program> {
    model: &'a P,
    plan: &'a Plan,
    cx: Context<P>,
}

fn downcast<E: 'static>(event: &dyn Data) -> &E {
    (event as &dyn Any).downcast_ref().expect("this model's event or state")
}

impl<P: Program> Invoker for ModelInvoker<'_, P> {
    fn call(&mut self, header: &Header, lp: &mut Option<LpCopy>, event: Option<&dyn Data>) {
        let cx = &mut self.cx;
        if let (Some(lp), Some(event)) = (&mut *lp, event) {
            cx.begin(header);
            cx.cursor = lp.cursor.clone();
            let state = (&mut *lp.state as &mut dyn Any).downcast_mut().expect("this model's state");
            self.model.handle(state, downcast(event), cx);
            lp.cursor = cx.cursor.clone();
        } else {
            let state = Box::new(self.plan.init_state(self.model, header.to, cx));
            *lp = Some(LpCopy { state, cursor: cx.cursor.clone() });
        }
    }

    fn take_actions(&mut self, actions: &mut Actions) {
        let erase = |sent: Event<P::Event>| sent.map(|payload| Box::new(payload) as _);
        for sent in self.cx.sends.drain(..) {
            actions.sends.push(erase(sent));
        }
        std::mem::swap(&mut actions.timer_changes, &mut self.cx.timer_changes);
        std::mem::swap(&mut actions.observations, &mut self.cx.observations);
        std::mem::swap(&mut actions.extras, &mut self.cx.extras);
    }

    fn error(&mut self, fault: Fault, next: Option<(&Header, &dyn Data)>) -> Error {
        self.cx.error(fault, next.map(|(header, event)| (header, downcast(event))))
    }

    fn kind(&self, event: &dyn Data, is_remote: bool) -> EventKind {
        EventKind::of::<P::Event>(downcast(event), is_remote)
    }

    fn step_time(&self, number: u64) -> Option<f64> {
        P::global_step_time(self.model, number)
    }

    fn step(
        &self,
        states: &[&dyn Data],
        time: f64,
        committed: u64,
    ) -> Result<StepEffects<Box<dyn Data>>, Error> {
        let own = Vec::from_iter(states.iter().map(|&state| downcast(state)));
        let states = States { own: OwnStates::InShards(&own), lps: own.len(), time, committed, peers: None };
        let StepEffects { sends, output, stop } =
            GlobalStep::take(self.model, &states, self.plan.rules, &|_| true)?;
        let sends = sends.into_iter().map(|sent| sent.map(|payload| Box::new(payload) as _)).collect();
        Ok(StepEffects { sends, output, stop })
    }
}

impl<P: Program> Subject for ModelSubject<P> {
    fn invoker(&self) -> Box<dyn Invoker + '_> {
        Box::new(ModelInvoker { model: &*self.model, plan: &self.plan, cx: Context::new(self.plan.rules) })
    }

    fn can_be_saved(&self) -> bool {
        self.can_be_saved
    }

    fn name_of(&self, lp: usize) -> Option<String> {
        name_of(&*self.model)(lp)
    }

    fn run(&self, settings: Settings, observer: Observer) -> Result<Answer, Error> {
        let outcome = RunTask::new(settings, observer).simulation(&self.model).execute()?;
        // States that refuse to be read would all look alike, and pass.
        let digests = outcome.states.iter().map(digest::try_of).collect::<Result<_, _>>();
        Ok(Answer {
            digests: digests.map_err(|cause| Error::System(format!("cannot compare the states: {cause}")))?,
            statistics: outcome.statistics,
            time: outcome.time,
            ending: (outcome.end_reason, outcome.stats.committed),
            rollbacks: outcome.stats.rollbacks,
        })
    }
}
