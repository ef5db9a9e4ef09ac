//! Sites and a coordinator as state machines, with no I/O and no clock.
//!
//! Three choices make faults harmless. A site keeps its own whole sample whatever it is told, so
//! it can resend. A row is the same row however often it arrives. And feedback is a numbered
//! statement of the coordinator's whole view, so only the newest matters.

mod collected;
mod collection;
mod coordinator;
mod definition;
mod levels;
mod links;
mod pieces;
mod replay;
mod role;
mod site;
mod terms;
mod top_k;
mod top_k_coordinator;
mod top_k_site;
mod window;
mod wire;

pub use coordinator::{Coordinator, Traffic};
pub use definition::Protocol;
pub use site::Site;
