//! Several kinds of LP in one model, each with its own state, events and handler.
//!
//! Implement [`Kind`] for each state, give the model a [`Group`] of each, and let [`kinds!`](crate::kinds!) implement
//! [`Model`]. It writes the enums and the `match` that a model would otherwise have, so the engine sees no difference.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::delay::Delay;
use super::global_step::GlobalStep;
use super::resource::OwnContext;
use super::states::States;
use super::statistics::By;
use super::{Context, Model};

/// The state of one kind of LP.
pub trait Kind: Clone + Send + 'static {
    /// The model that has these LPs.
    type Model: HasKind<Self>;

    /// What these LPs receive.
    type Event: Clone + Send + 'static;

    /// As [`Model::init`].
    fn init(model: &Self::Model, cx: &mut KindContext<Self>) -> Self;

    /// As [`Model::handle`].
    fn handle(&mut self, model: &Self::Model, event: &Self::Event, cx: &mut KindContext<Self>);

    /// As [`Model::priority`].
    #[inline(always)]
    fn priority(_event: &Self::Event) -> i8 {
        0
    }

    /// As [`Model::lp_name`]. The default is the kind's name and the index, such as "Car 3".
    fn lp_name(_model: &Self::Model, _lp: Handle<Self>) -> Option<String> {
        None
    }

    /// One of the model's states, if it is of this kind.
    fn of(state: &<Self::Model as Model>::State) -> Option<&Self> {
        Self::Model::state_of_kind(state)
    }
}

/// Ties a kind to its model. Only [`kinds!`](crate::kinds!) implements this.
pub trait HasKind<K: Kind>: Model {
    #[doc(hidden)]
    const NAME_OF_KIND: &'static str;

    #[doc(hidden)]
    fn numbers_of_kind(model: &Self) -> Range<usize>;

    #[doc(hidden)]
    fn event_of_kind(event: K::Event) -> Self::Event;

    #[doc(hidden)]
    fn state_of_kind(state: &Self::State) -> Option<&K>;
}

/// A model's LPs of one kind.
pub struct Group<K> {
    count: usize,
    kind: PhantomData<fn() -> K>,
}

impl<K> Group<K> {
    /// So many LPs, with indices from 0.
    pub fn new(count: usize) -> Self {
        Self { count, kind: PhantomData }
    }

    /// How many there are.
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// The LP with this index.
    ///
    /// # Panics
    /// If there is none.
    #[inline]
    #[track_caller]
    pub fn at(&self, index: usize) -> Handle<K> {
        if index >= self.count {
            no_such_lp(std::any::type_name::<K>(), index, self.count);
        }
        Handle::new(index)
    }

    /// All of them, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Handle<K>> + use<K> {
        (0..self.count).map(Handle::new)
    }
}

impl<K: Kind> Group<K> {
    /// A `part` of each of their states, by index.
    pub fn read<T: Serialize + DeserializeOwned>(
        &self,
        states: &States<<K::Model as Model>::State>,
        part: impl Fn(&K) -> T,
    ) -> Vec<T> {
        states.each_of_some(|state| K::of(state).map(&part))
    }

    /// [Sends](GlobalStep::send) each of them the event that `event` makes for it, if any.
    pub fn publish(
        &self,
        step: &mut GlobalStep<K::Model>,
        mut event: impl FnMut(Handle<K>) -> Option<K::Event>,
    ) {
        for lp in self.iter() {
            event(lp).into_iter().for_each(|event| step.send(number(step.model, lp), wrap::<K>(event)));
        }
    }
}

/// The address of one LP of the kind `K`. It serialises as its index.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Handle<K> {
    index: u32,
    #[serde(skip)]
    kind: PhantomData<fn() -> K>,
}

impl<K> Handle<K> {
    /// A run with more LPs than this can number is refused.
    #[inline]
    fn new(index: usize) -> Self {
        Self { index: index as u32, kind: PhantomData }
    }

    /// The LP's place among those of its kind.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
}

/// A derive would ask the same of the kind.
macro_rules! by_field {
    ($type:ident, $field:ident) => {
        impl<K> Copy for $type<K> {}

        impl<K> Clone for $type<K> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<K> fmt::Debug for $type<K> {
            fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
                out.debug_tuple(stringify!($type)).field(&self.$field).finish()
            }
        }
    };
}

by_field!(Group, count);
by_field!(Handle, index);

/// No LPs, for a model that counts them later, as in [`Model::set_up`].
impl<K> Default for Group<K> {
    fn default() -> Self {
        Self::new(0)
    }
}

impl<K> PartialEq for Handle<K> {
    fn eq(&self, other: &Self) -> bool {
        self.index == other.index
    }
}

impl<K> Eq for Handle<K> {}

impl<K> PartialOrd for Handle<K> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<K> Ord for Handle<K> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.index.cmp(&other.index)
    }
}

impl<K> Hash for Handle<K> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.index.hash(hasher);
    }
}

/// The [`Context`] of an LP of the kind `K`. Its sends take a [`Handle`], and an event of the receiver's kind.
pub struct KindContext<'a, K: Kind> {
    model: &'a K::Model,
    cx: &'a mut Context<K::Model>,
}

impl<K: Kind> KindContext<'_, K> {
    /// The LP that is handling the event.
    #[inline(always)]
    pub fn me(&self) -> Handle<K> {
        Handle::new(self.cx.lp() - numbers::<K>(self.model).start)
    }

    /// The name of this kind, as a group for statistics.
    pub fn kind(&self) -> &'static str {
        <K::Model as HasKind<K>>::NAME_OF_KIND
    }

    /// As [`Context::send_drawn`]. The event must be the receiver's:
    ///
    /// ```compile_fail,E0308
    /// # use tickwarp::kinds::*;
    /// fn pass<Car: Kind, Zone: Kind<Model = Car::Model>>(zone: Handle<Zone>, own: Car::Event, cx: &mut KindContext<Car>)
    /// # where Car::Model: HasKind<Zone>
    /// {
    ///     cx.send(zone, 1.0, own);
    /// }
    /// ```
    #[inline(always)]
    #[track_caller]
    pub fn send<To: Kind<Model = K::Model>>(&mut self, to: Handle<To>, delay: impl Delay, event: To::Event)
    where
        K::Model: HasKind<To>,
    {
        self.cx.send_drawn(number(self.model, to), delay, wrap::<To>(event));
    }

    /// As [`Context::send_at`].
    #[inline(always)]
    #[track_caller]
    pub fn send_at<To: Kind<Model = K::Model>>(&mut self, to: Handle<To>, time: f64, event: To::Event)
    where
        K::Model: HasKind<To>,
    {
        self.cx.send_at(number(self.model, to), time, wrap::<To>(event));
    }

    /// Sends `event` to this LP itself.
    #[inline(always)]
    pub fn after(&mut self, delay: impl Delay, event: K::Event) {
        self.cx.send_drawn(self.cx.lp(), delay, wrap::<K>(event));
    }

    /// As [`Context::set_timer`].
    #[inline(always)]
    pub fn set_timer(&mut self, id: u64, delay: impl Delay, event: K::Event) {
        let delay = self.cx.drawn(delay);
        self.cx.set_timer(id, delay, wrap::<K>(event));
    }
}

/// A call through `DerefMut` would borrow the context before its arguments, which could then not read it.
macro_rules! forward {
    ($($method:ident $(<$life:lifetime>)? ($($argument:ident: $type:ty),*);)*) => {
        impl<K: Kind> KindContext<'_, K> {
            $(
                #[doc = concat!("As [`Context::", stringify!($method), "`].")]
                #[inline(always)]
                pub fn $method $(<$life>)? (&mut self, $($argument: $type),*) {
                    self.cx.$method($($argument),*);
                }
            )*
        }
    };
}

forward! {
    cancel_timer(id: u64);
    count(name: &'static str, amount: u64);
    tally(name: &'static str, value: f64);
    level(name: &'static str, value: f64);
    count_by<'g>(name: &'static str, group: impl Into<By<'g>>, amount: u64);
    tally_by<'g>(name: &'static str, group: impl Into<By<'g>>, value: f64);
    level_by<'g>(name: &'static str, group: impl Into<By<'g>>, value: f64);
    emit(line: impl fmt::Display);
    row(table: &str, row: impl Serialize);
}

impl<K: Kind> OwnContext<K::Event> for KindContext<'_, K> {
    type Model = K::Model;

    fn context(&mut self) -> &mut Context<K::Model> {
        self.cx
    }

    fn wrap(event: K::Event) -> <K::Model as Model>::Event {
        wrap::<K>(event)
    }
}

impl<K: Kind> Deref for KindContext<'_, K> {
    type Target = Context<K::Model>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        self.cx
    }
}

impl<K: Kind> DerefMut for KindContext<'_, K> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.cx
    }
}

#[inline(always)]
fn numbers<K: Kind>(model: &K::Model) -> Range<usize> {
    <K::Model as HasKind<K>>::numbers_of_kind(model)
}

#[inline(always)]
fn wrap<K: Kind>(event: K::Event) -> <K::Model as Model>::Event {
    <K::Model as HasKind<K>>::event_of_kind(event)
}

/// A handle may have been read from a file, or come from another group than the model's.
#[inline(always)]
#[track_caller]
fn number<K: Kind>(model: &K::Model, lp: Handle<K>) -> usize {
    let Range { start, end } = numbers::<K>(model);
    start + Group::<K>::new(end - start).at(lp.index()).index()
}

#[cold]
#[track_caller]
fn no_such_lp(kind: &str, index: usize, count: usize) -> ! {
    let kind = kind.rsplit("::").next().unwrap_or(kind);
    panic!("there is no {kind} {index}, since the model has {count} of that kind")
}

/// What the code that `kinds!` writes has to reach.
#[doc(hidden)]
pub mod support {
    pub use serde;

    use super::{Context, Handle, Kind, KindContext, numbers};

    /// `None` for an LP of another kind.
    pub fn init<K: Kind>(model: &K::Model, cx: &mut Context<K::Model>) -> Option<K> {
        numbers::<K>(model).contains(&cx.lp()).then(|| K::init(model, &mut KindContext { model, cx }))
    }

    #[inline(always)]
    pub fn handle<K: Kind>(model: &K::Model, state: &mut K, event: &K::Event, cx: &mut Context<K::Model>) {
        state.handle(model, event, &mut KindContext { model, cx });
    }

    pub fn lp_name<K: Kind>(model: &K::Model, kind: &str, lp: usize) -> Option<String> {
        let numbers = numbers::<K>(model);
        let index = numbers.contains(&lp).then(|| lp - numbers.start)?;
        Some(K::lp_name(model, Handle::new(index)).unwrap_or_else(|| format!("{kind} {index}")))
    }
}

/// Implements [`Model`] for a struct that has a [`Group`] of each [`Kind`].
///
/// The LPs are numbered in the order of the list. After it may come any other items of `Model`, such as `set_up`,
/// `lookahead` or `PREEMPTIBLE`, but for `priority` and `lp_name`, which are each kind's.
///
/// ```text
/// tickwarp::kinds! {
///     impl Model for Fleet {
///         zones: Zone, cars: Car;
///
///         const PREEMPTIBLE: Preemptible<Self> = Preemptible::BY_UNWINDING;
///     }
/// }
/// ```
#[macro_export]
macro_rules! kinds {
    (impl Model for $model:ty { $($group:ident: $kind:ident),+ $(,)? $(; $($rest:tt)*)? }) => {
        const _: () = {
            use $crate::kinds::support::serde as tickwarp_serde;

            // It is generic, so that it has each of these traits only if every kind does.
            #[derive(Debug, PartialEq, tickwarp_serde::Serialize, tickwarp_serde::Deserialize)]
            #[serde(crate = "tickwarp_serde")]
            pub enum OfOneKind<$($kind),+> {
                $($kind($kind)),+
            }

            // A derived `clone_from` would not pass a state's buffers on for reuse.
            impl<$($kind: ::core::clone::Clone),+> ::core::clone::Clone for OfOneKind<$($kind),+> {
                #[inline]
                fn clone(&self) -> Self {
                    match self {
                        $(Self::$kind(value) => Self::$kind(::core::clone::Clone::clone(value))),+
                    }
                }

                #[inline]
                fn clone_from(&mut self, source: &Self) {
                    match (self, source) {
                        $((Self::$kind(value), Self::$kind(source)) => ::core::clone::Clone::clone_from(value, source),)+
                        #[allow(unreachable_patterns)]
                        (value, source) => *value = ::core::clone::Clone::clone(source),
                    }
                }
            }

            impl $crate::Model for $model {
                type State = OfOneKind<$($kind),+>;
                type Event = OfOneKind<$(<$kind as $crate::kinds::Kind>::Event),+>;

                fn lps(&self) -> usize {
                    0usize $(.saturating_add(self.$group.count()))+
                }

                fn init(&self, cx: &mut $crate::Context<Self>) -> Self::State {
                    ::core::option::Option::None
                        $(.or_else(|| $crate::kinds::support::init::<$kind>(self, cx).map(OfOneKind::$kind)))+
                        .expect("every LP is of some kind")
                }

                #[inline(always)]
                fn handle(&self, state: &mut Self::State, event: &Self::Event, cx: &mut $crate::Context<Self>) {
                    match (state, event) {
                        $((OfOneKind::$kind(state), OfOneKind::$kind(event)) => {
                            $crate::kinds::support::handle::<$kind>(self, state, event, cx)
                        })+
                        #[allow(unreachable_patterns)]
                        _ => ::core::panic!("the event is for another kind of LP"),
                    }
                }

                #[inline(always)]
                fn priority(event: &Self::Event) -> i8 {
                    match event {
                        $(OfOneKind::$kind(event) => <$kind as $crate::kinds::Kind>::priority(event)),+
                    }
                }

                fn lp_name(model: &Self, lp: usize) -> ::core::option::Option<::std::string::String> {
                    ::core::option::Option::None
                        $(.or_else(|| $crate::kinds::support::lp_name::<$kind>(model, ::core::stringify!($kind), lp)))+
                }

                $($($rest)*)?
            }

            $crate::kinds!(@each $model, [], $($group: $kind),+);
        };
    };
    (@each $model:ty, [$($earlier:ident)*] $(,)?) => {};
    (@each $model:ty, [$($earlier:ident)*], $group:ident: $kind:ident $(, $($later:tt)*)?) => {
        impl $crate::kinds::HasKind<$kind> for $model {
            const NAME_OF_KIND: &'static str = ::core::stringify!($kind);

            #[inline(always)]
            fn numbers_of_kind(model: &Self) -> ::core::ops::Range<usize> {
                let group: &$crate::kinds::Group<$kind> = &model.$group;
                let first = 0 $(+ model.$earlier.count())*;
                first..first + group.count()
            }

            #[inline(always)]
            fn event_of_kind(event: <$kind as $crate::kinds::Kind>::Event) -> Self::Event {
                OfOneKind::$kind(event)
            }

            fn state_of_kind(state: &Self::State) -> ::core::option::Option<&$kind> {
                match state {
                    OfOneKind::$kind(state) => ::core::option::Option::Some(state),
                    #[allow(unreachable_patterns)]
                    _ => ::core::option::Option::None,
                }
            }
        }

        $crate::kinds!(@each $model, [$($earlier)* $group], $($($later)*)?);
    };
}
