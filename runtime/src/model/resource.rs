//! A resource with a capacity and a queue, which lies in an LP's state.
//!
//! ```
//! use tickwarp::resource::{Request, Resource, Ticket};
//! use tickwarp::{Context, Exponential, Model, Simulation};
//!
//! struct Bank;
//!
//! #[derive(Clone)]
//! enum Event {
//!     Arrive,
//!     Serve,
//!     Leave,
//!     GiveUp(Ticket),
//! }
//!
//! impl Model for Bank {
//!     type State = Resource<Event>;
//!     type Event = Event;
//!
//!     fn lps(&self) -> usize {
//!         1
//!     }
//!
//!     fn init(&self, cx: &mut Context<Self>) -> Resource<Event> {
//!         cx.send(0, 0.0, Event::Arrive);
//!         Resource::new(cx, "tellers", 2)
//!     }
//!
//!     fn handle(&self, tellers: &mut Resource<Event>, event: &Event, cx: &mut Context<Self>) {
//!         match *event {
//!             Event::Arrive => {
//!                 tellers.request(cx, Request::new(Event::Serve).patience(5.0, Event::GiveUp));
//!                 cx.send_drawn(0, Exponential(1.0), Event::Arrive);
//!             }
//!             Event::Serve => cx.send_drawn(0, 1.0..3.0, Event::Leave),
//!             Event::Leave => tellers.release(cx),
//!             Event::GiveUp(ticket) => drop(tellers.give_up(cx, ticket)),
//!         }
//!     }
//! }
//!
//! let statistics = Simulation::new(Bank).until(1000.0).run()?.statistics;
//! assert!(statistics.count("tellers.gave_up") > 0);
//! assert!(statistics.tally("tellers.wait").is_some_and(|wait| wait.max() <= 5.0));
//! # Ok::<(), tickwarp::Error>(())
//! ```

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, PoisonError};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::delay::Delay;
use super::statistics::{By, Observed};
use super::{Context, Model};

/// Marks the ids of resources' timers.
const TIMER_BIT: u64 = 1 << 63;

/// A [`Context`] or a [`KindContext`](crate::kinds::KindContext) whose LP receives events of the type `E`.
pub trait OwnContext<E> {
    #[doc(hidden)]
    type Model: Model;

    #[doc(hidden)]
    fn context(&mut self) -> &mut Context<Self::Model>;

    #[doc(hidden)]
    fn wrap(event: E) -> <Self::Model as Model>::Event;
}

impl<M: Model> OwnContext<M::Event> for Context<M> {
    type Model = M;

    fn context(&mut self) -> &mut Self {
        self
    }

    fn wrap(event: M::Event) -> M::Event {
        event
    }
}

/// Tells one request from all others of its LP. Tickets sort in the order in which they are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket {
    priority: Reverse<i32>,
    number: u64,
}

impl Ticket {
    fn timer(self) -> u64 {
        TIMER_BIT | self.number
    }
}

/// A request for one unit of a [`Resource`].
#[must_use]
pub struct Request<E, D = f64, F = fn(Ticket) -> E> {
    granted: E,
    priority: i32,
    patience: Option<(D, F)>,
}

impl<E> Request<E> {
    /// Once it has its unit, the LP receives `granted` with no delay.
    pub fn new(granted: E) -> Self {
        Self { granted, priority: 0, patience: None }
    }
}

impl<E, D, F> Request<E, D, F> {
    /// A higher priority is served first, and equal ones in the order in which they came. The default is 0.
    pub fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    /// If it is still waiting after `delay`, the LP receives the event that `expired` makes. Pass the ticket
    /// to [`Resource::give_up`] then, or else it goes on waiting.
    pub fn patience<P: Delay, G: FnOnce(Ticket) -> E>(self, delay: P, expired: G) -> Request<E, P, G> {
        Request { granted: self.granted, priority: self.priority, patience: Some((delay, expired)) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Waiting<E> {
    ticket: Ticket,
    since: f64,
    granted: E,
}

/// Servers, beds or berths: so many units, and a queue of the requests that wait for one. `E` is the LP's type of event.
///
/// It keeps the levels `NAME.busy` and `NAME.queue`, the tally `NAME.wait` of the requests that were granted, and the
/// counters `NAME.requests` and `NAME.gave_up`. Each resource of one LP needs a name of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource<E> {
    names: StatisticNames,
    is_by_lp: bool,
    capacity: usize,
    busy: usize,
    /// Sorted by ticket.
    queue: VecDeque<Waiting<E>>,
}

impl<E> Resource<E> {
    /// A resource whose statistics are merged with those of the same `name` in other LPs.
    pub fn new(cx: &mut impl OwnContext<E>, name: &str, capacity: usize) -> Self {
        Self::start(cx, name, capacity, false)
    }

    /// As [`new`](Self::new), with the statistics also [by LP](By::Lp).
    pub fn by_lp(cx: &mut impl OwnContext<E>, name: &str, capacity: usize) -> Self {
        Self::start(cx, name, capacity, true)
    }

    fn start(cx: &mut impl OwnContext<E>, name: &str, capacity: usize, is_by_lp: bool) -> Self {
        let names = cx.context().critical(|| StatisticNames::of(name));
        let resource = Self { names, is_by_lp, capacity, busy: 0, queue: VecDeque::new() };
        resource.observe(cx, &names.0.requests, Observed::Count(0));
        resource.observe(cx, &names.0.gave_up, Observed::Count(0));
        resource.observe_levels(cx);
        resource
    }

    /// Takes a unit at once if one is free, and otherwise joins the queue.
    pub fn request<C: OwnContext<E>>(
        &mut self,
        cx: &mut C,
        Request { granted, priority, patience }: Request<E, impl Delay, impl FnOnce(Ticket) -> E>,
    ) -> Ticket {
        let own = cx.context();
        // The LP's count of sends tells the timers of all its resources apart.
        own.cursor.sent += 1;
        let ticket = Ticket { priority: Reverse(priority), number: own.cursor.sent };
        // A patience is drawn even if it is not needed, so that runs of other capacities keep to the same draws.
        let patience = patience.map(|(delay, expired)| (own.drawn(delay), expired));
        let waiting = Waiting { ticket, since: own.now(), granted };
        if self.busy < self.capacity {
            self.grant(cx, waiting);
        } else {
            patience.into_iter().for_each(|(delay, expired)| {
                cx.context().set_timer(ticket.timer(), delay, C::wrap(expired(ticket)))
            });
            self.queue.insert(self.queue.partition_point(|other| other.ticket < ticket), waiting);
        }
        self.observe(cx, &self.names.0.requests, Observed::Count(1));
        self.observe_levels(cx);
        ticket
    }

    /// Gives a unit back, for the first request in the queue.
    ///
    /// # Panics
    /// If none is in use.
    #[track_caller]
    pub fn release(&mut self, cx: &mut impl OwnContext<E>) {
        assert!(self.busy > 0, "released a unit of {:?}, of which none is in use", self.names.0.resource);
        self.busy -= 1;
        self.serve(cx);
    }

    /// Takes a request out of the queue, and returns the event that it would have got. `None` if it is not waiting.
    pub fn give_up(&mut self, cx: &mut impl OwnContext<E>, ticket: Ticket) -> Option<E> {
        let place = self.queue.binary_search_by_key(&ticket, |waiting| waiting.ticket).ok()?;
        let waiting = self.queue.remove(place)?;
        cx.context().cancel_timer(ticket.timer());
        self.observe(cx, &self.names.0.gave_up, Observed::Count(1));
        self.observe_levels(cx);
        Some(waiting.granted)
    }

    /// Changes the number of units, as at the start of a shift. Those in use stay so until they are released.
    pub fn set_capacity(&mut self, cx: &mut impl OwnContext<E>, capacity: usize) {
        self.capacity = capacity;
        self.serve(cx);
    }

    /// The number of units.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The units in use.
    pub fn busy(&self) -> usize {
        self.busy
    }

    /// The requests in the queue.
    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    fn serve(&mut self, cx: &mut impl OwnContext<E>) {
        while self.busy < self.capacity
            && let Some(waiting) = self.queue.pop_front()
        {
            cx.context().cancel_timer(waiting.ticket.timer());
            self.grant(cx, waiting);
        }
        self.observe_levels(cx);
    }

    fn grant<C: OwnContext<E>>(&mut self, cx: &mut C, Waiting { since, granted, .. }: Waiting<E>) {
        self.busy += 1;
        let own = cx.context();
        own.send(own.lp(), 0.0, C::wrap(granted));
        let wait = own.now() - since;
        self.observe(cx, &self.names.0.wait, Observed::Tally(wait));
    }

    fn observe_levels(&self, cx: &mut impl OwnContext<E>) {
        self.observe(cx, &self.names.0.busy, Observed::Level(self.busy as f64));
        self.observe(cx, &self.names.0.queue, Observed::Level(self.queue.len() as f64));
    }

    fn observe(&self, cx: &mut impl OwnContext<E>, name: &'static str, value: Observed) {
        cx.context().observe(name, self.is_by_lp.then_some(By::Lp), value);
    }
}

#[derive(Debug, PartialEq)]
struct InternedNames {
    resource: String,
    busy: String,
    queue: String,
    wait: String,
    requests: String,
    gave_up: String,
}

/// A statistic's name must outlive the run, and saving a state should not copy it. It serialises as the resource's name.
#[derive(Clone, Copy, Debug, PartialEq)]
struct StatisticNames(&'static InternedNames);

impl StatisticNames {
    fn of(resource: &str) -> Self {
        static ALL: Mutex<BTreeMap<&str, &InternedNames>> = Mutex::new(BTreeMap::new());
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        Self(all.get(resource).copied().unwrap_or_else(|| {
            let [busy, queue, wait, requests, gave_up] =
                ["busy", "queue", "wait", "requests", "gave_up"].map(|name| format!("{resource}.{name}"));
            let names = InternedNames { resource: resource.into(), busy, queue, wait, requests, gave_up };
            let names: &InternedNames = Box::leak(names.into());
            all.insert(&names.resource, names);
            names
        }))
    }
}

impl Serialize for StatisticNames {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.0.resource.serialize(out)
    }
}

impl<'de> Deserialize<'de> for StatisticNames {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).map(|resource| Self::of(&resource))
    }
}
