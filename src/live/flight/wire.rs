//! What both ends of a Flight call agree on.

use std::time::Duration;

use arrow_flight::FlightData;

/// How often an idle peer is pinged, and how long a connection may take to open.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// A ping's answer queues behind the data that is under way, which takes a while on a slow link.
pub const PING_WAIT: Duration = Duration::from_secs(30);
pub const AUTHORIZATION: &str = "authorization";
/// The reason given for a bad token. It is the same in every release, so that a site can tell the
/// coordinator's refusal from a proxy's.
pub const WRONG_TOKEN: &str = "its token is missing or wrong";

/// An error with its causes, which is where tonic keeps the useful part.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut causes: Vec<String> = std::iter::successors(Some(error), |error| error.source())
        .map(ToString::to_string)
        .collect();
    causes.dedup();
    causes.join(": ")
}

pub fn wrap(data_body: bytes::Bytes) -> FlightData {
    FlightData { data_body, ..FlightData::default() }
}
