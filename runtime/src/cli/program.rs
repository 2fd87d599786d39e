//! What a model adds to get the command line.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::basics::error::Error;
use crate::basics::settings::Settings;
use crate::engine::observer::Observer;
use crate::model::Model;
use crate::model::outcome::Outcome;
use crate::model::states::States;
use crate::preempt::catch_silently;
use crate::simulation::{RunOptions, Simulation};
use crate::storage::StorageOptions;

/// A [`Model`] that can be set up from flags and can report its own figures.
///
/// The digest reads the states through serde, and a cluster run sends states and events with it.
pub trait Program: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned> {
    /// The model's name on the command line and in the JSON.
    const NAME: &'static str;

    /// The model's own flags. Its doc comment is the model's help text.
    type Params: clap::Args;

    /// Builds the model.
    ///
    /// # Errors
    /// Refuse a bad value with [`Error::setting`], naming its flag without the dashes.
    fn from_params(params: &Self::Params) -> Result<Self, Error>;

    /// The end time when `--end` is not given.
    fn default_end(&self) -> f64;

    /// Told the effective end time before the run. The default does nothing.
    fn set_end(&mut self, _end: f64) {}

    /// The model's own figures: a struct of numbers, which may hold further structs and lists.
    ///
    /// The default is none, for a model whose [statistics](Outcome::statistics) say it all. It takes no `self`, so
    /// that it never clashes with a method of the model's own.
    fn reduce(_model: &Self, _states: &States<Self::State>) -> impl Serialize {}

    /// In place of [`reduce`](Self::reduce), for figures that need the whole outcome. On a cluster all the states
    /// are then brought to rank 0, and must fit there.
    fn results(&self, outcome: &Outcome<Self::State>) -> impl Serialize {
        Reduced::of(self, &outcome.into())
    }
}

/// Goes through text, so that an `f32` keeps its own few digits, and a large `u128` becomes a real.
pub(crate) fn json_of(results: &impl Serialize) -> serde_json::Result<Value> {
    serde_json::from_str(&serde_json::to_string(results)?)
}

/// What [`Program::reduce`] gave, or why that cannot be serialised.
pub(crate) struct Reduced<P>(Result<Value, String>, PhantomData<P>);

impl<P: Program> Reduced<P> {
    pub fn of(model: &P, states: &States<P::State>) -> Self {
        Self(json_of(&P::reduce(model, states)).map_err(|cause| cause.to_string()), PhantomData)
    }

    /// Whether the model has no `results` of its own. Only the default returns this type.
    ///
    /// Rust cannot ask whether a method is overridden, and nothing else tells the two kinds of model apart: one with
    /// its own `results` needs every state on rank 0, and one without may be too large for that. Calling it to
    /// find out would show the model an outcome with states missing. `TypeId` needs a `'static` type.
    #[cfg(feature = "mpi")]
    pub fn is_all<'a>(model: &'a P) -> bool {
        fn returned<A, R>(_: impl FnOnce(A) -> R) -> &'static str {
            std::any::type_name::<R>()
        }
        returned(|outcome: &'a Outcome<P::State>| P::results(model, outcome)) == std::any::type_name::<Self>()
    }
}

impl<P> Serialize for Reduced<P> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.as_ref().map_err(serde::ser::Error::custom)?.serialize(serializer)
    }
}

/// The parameters of a model that is not built from flags.
#[cfg(any(test, feature = "rootsim"))]
#[derive(clap::Args)]
pub struct NoFlags {}

/// All that one run needs besides its model.
pub(crate) struct RunTask {
    pub settings: Settings,
    pub observer: Observer,
    pub storage_options: StorageOptions,
}

impl RunTask {
    /// A run that is neither saved nor resumed.
    pub fn new(settings: Settings, observer: Observer) -> Self {
        Self { settings, observer, storage_options: StorageOptions::default() }
    }

    /// A run whose errors show the event.
    pub fn simulation<P: Program>(mut self, model: &Arc<P>) -> Simulation<P> {
        self.observer.show_event = Some(show_event::<P>);
        let request = RunOptions::complete(self.settings, self.observer, self.storage_options);
        Simulation::from_parts(Arc::clone(model), request)
    }
}

pub(super) fn show_event<P: Program>(event: &dyn Any) -> String {
    const MOST_LETTERS: usize = 300;
    // An event may be of any size, so the writer fails once it has more than will be shown.
    let mut bytes = [0; 4 * (MOST_LETTERS + 2)];
    let mut room = &mut bytes[..];
    let written = event.downcast_ref::<P::Event>().map(|event| write_json(&mut room, event));
    let left = room.len();
    match written {
        Some(written) if written.is_ok() || left == 0 => {
            clip(String::from_utf8_lossy(&bytes[..bytes.len() - left]).into_owned(), MOST_LETTERS)
        }
        _ => "(not printable)".into(),
    }
}

/// An event or a state as JSON. A map whose keys JSON cannot have is a list of pairs.
pub(crate) fn show_whole<P: Program>(value: &dyn Any) -> String {
    fn of(value: &impl Serialize) -> Option<String> {
        let mut bytes = Vec::new();
        if write_json(&mut bytes, value).is_ok() {
            return String::from_utf8(bytes).ok();
        }
        bytes.clear();
        ciborium::into_writer(value, &mut bytes).ok()?;
        cbor_as_json(&bytes)
    }
    let shown = catch_silently(|| {
        value.downcast_ref::<P::Event>().map_or_else(|| of(value.downcast_ref::<P::State>()?), of)
    });
    shown.ok().flatten().unwrap_or("(not printable)".into())
}

/// With one type of writer, a model's crate compiles one serialiser.
fn write_json(out: &mut dyn std::io::Write, value: &impl Serialize) -> serde_json::Result<()> {
    serde_json::to_writer(out, value)
}

fn cbor_as_json(bytes: &[u8]) -> Option<String> {
    Some(with_pairs(ciborium::from_reader(bytes).ok()?).to_string())
}

fn with_pairs(value: ciborium::Value) -> Value {
    match value {
        ciborium::Value::Array(items) => items.into_iter().map(with_pairs).collect(),
        ciborium::Value::Map(entries) if entries.iter().all(|(key, _)| key.is_text()) => entries
            .into_iter()
            .map(|(key, value)| (key.into_text().unwrap_or_default(), with_pairs(value)))
            .collect(),
        ciborium::Value::Map(entries) => {
            entries.into_iter().map(|(key, value)| [key, value].map(with_pairs)).collect()
        }
        plain => serde_json::to_value(plain).unwrap_or_default(),
    }
}

/// Cuts a longer text short, and marks that.
pub fn clip(text: String, most_letters: usize) -> String {
    text.char_indices().nth(most_letters).map(|(end, _)| format!("{}...", &text[..end])).unwrap_or(text)
}
