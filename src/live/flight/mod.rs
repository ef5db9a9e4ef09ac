//! The transport between processes: each site holds one Arrow Flight `DoExchange` call open.
//!
//! Any Flight client can read the coordinator's answer with `DoGet`, whatever its ticket.

mod connector;
mod listener;
mod service;
mod socket;
mod wire;

pub use connector::FlightConnector;
pub use listener::{FlightListener, FlightListenerBuilder};
