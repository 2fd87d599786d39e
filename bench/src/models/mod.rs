//! The bundled models. Each is written against the public API alone, as a user's would be.

mod airport;
pub(crate) mod common;
mod datastore;
mod epidemic;
mod fattree;
mod kvstore;
mod limits;
mod pcs;
mod phold;
mod pipeline;
mod queueing;
mod station;
mod straggler;
mod timeshared;
mod traffic;

pub use airport::Airport;
pub use datastore::Datastore;
pub use epidemic::Epidemic;
pub use fattree::FatTree;
pub use kvstore::KvStore;
pub use pcs::Pcs;
pub use phold::Phold;
pub use pipeline::Pipeline;
pub use queueing::Queueing;
pub use straggler::Straggler;
pub use timeshared::Timeshared;
pub use traffic::Traffic;
