//! Messages and snapshots as bytes. `docs/format.md` specifies them.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

use crate::envelope::{Agreement, SealedMessage};

/// The revision of the messages that this release knows. The first release's is 0. Each side states
/// its own, and is sent only what it knows.
pub const REVISION: u32 = 1;

/// A site's first message on a connection.
#[derive(Clone, PartialEq, Message)]
pub struct Hello {
    #[prost(string, tag = "1")]
    pub site: String,
    /// Random for each `Site`, which tells a restart from a reconnection.
    #[prost(fixed64, tag = "2")]
    pub incarnation: u64,
    /// Counts that `Site`'s connections, from 1.
    #[prost(uint64, tag = "3")]
    pub connection: u64,
    #[prost(message, required, tag = "4")]
    pub agreement: Agreement,
    #[prost(uint32, tag = "5")]
    pub revision: u32,
    /// Whether the site limits the steps of its clock by itself.
    #[prost(bool, tag = "6")]
    pub limits_steps: bool,
}

impl Hello {
    pub fn session(&self) -> u64 {
        self.incarnation.wrapping_add(self.connection)
    }
}

/// A message with the rows that passed a site's threshold.
#[derive(Clone, PartialEq, Message)]
pub struct Report {
    /// Empty if there are none.
    #[prost(bytes = "vec", tag = "1")]
    pub rows: Vec<u8>,
    /// For each unsaturated level, its new rows that are not among `rows`.
    #[prost(btree_map = "sint32, uint64", tag = "2")]
    pub early: BTreeMap<i32, u64>,
    /// The latest time that the site has seen for itself.
    #[prost(sint64, optional, tag = "3")]
    pub clock: Option<i64>,
}

/// A site's whole sample, as a stored state.
#[derive(Clone, PartialEq, Message)]
pub struct SiteState {
    /// Empty if the protocol has no stored state.
    #[prost(bytes = "vec", tag = "1")]
    pub state: Vec<u8>,
    /// Tells the newer of two states of one site.
    #[prost(uint64, tag = "2")]
    pub rows_seen: u64,
    #[prost(uint64, tag = "3")]
    pub collection: u64,
    #[prost(uint64, tag = "4")]
    pub flush: u64,
    /// Whether the site leaves with it.
    #[prost(bool, tag = "5")]
    pub is_last: bool,
    /// This field and those after it are only in snapshots.
    #[prost(fixed64, optional, tag = "6")]
    pub incarnation: Option<u64>,
    #[prost(message, optional, boxed, tag = "7")]
    pub earlier: Option<Box<SiteState>>,
    #[prost(bool, tag = "8")]
    pub is_doubtful: bool,
}

/// Part of a sealed message. A connection numbers the messages that it cuts, from 0.
#[derive(Clone, PartialEq, Message)]
pub struct Piece {
    #[prost(uint64, tag = "1")]
    pub message: u64,
    #[prost(uint64, tag = "2")]
    pub index: u64,
    #[prost(uint64, tag = "3")]
    pub count: u64,
    #[prost(bytes = "bytes", tag = "4")]
    pub bytes: Bytes,
}

/// The contents of one message from a site.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Body {
    #[prost(message, tag = "1")]
    Hello(Hello),
    #[prost(message, tag = "2")]
    Report(Report),
    #[prost(message, tag = "3")]
    State(SiteState),
    #[prost(message, tag = "4")]
    Piece(Piece),
    /// The site's count of rows, when it first goes past its last state's.
    #[prost(uint64, tag = "5")]
    RowsSeen(u64),
}

/// A message from a site to the coordinator.
#[derive(Clone, PartialEq, Message)]
pub struct FromSite {
    #[prost(oneof = "Body", tags = "1, 2, 3, 4, 5")]
    pub body: Option<Body>,
    /// How many of this connection's orders to discard it has carried out.
    #[prost(uint64, tag = "16")]
    pub discards: u64,
}

impl SealedMessage for FromSite {
    const TAG: u8 = b'u';
    const NAME: &str = "site's message";
}

/// The coordinator's threshold, which tells the sites which rows it wants.
#[derive(Clone, PartialEq, Message)]
pub struct Threshold {
    /// Rows with a larger key are not wanted. Absent if all are.
    #[prost(fixed64, optional, tag = "1")]
    pub largest_key: Option<u64>,
    /// The saturated levels, ascending.
    #[prost(sint32, repeated, tag = "2")]
    pub saturated: Vec<i32>,
    #[prost(double, tag = "3")]
    pub ratio: f64,
    /// The time at which a window's threshold no longer holds.
    #[prost(sint64, optional, tag = "4")]
    pub expires: Option<i64>,
    #[prost(sint64, optional, tag = "5")]
    pub clock: Option<i64>,
}

impl Threshold {
    pub fn bound(&self) -> u64 {
        self.largest_key.unwrap_or(u64::MAX)
    }
}

/// A message from the coordinator to a site.
#[derive(Clone, PartialEq, Message)]
pub struct Feedback {
    /// Absent if a refusal comes before any greeting was understood.
    #[prost(fixed64, optional, tag = "1")]
    pub session: Option<u64>,
    /// Counts from 1 in each session.
    #[prost(uint64, tag = "2")]
    pub number: u64,
    #[prost(message, required, tag = "3")]
    pub threshold: Threshold,
    /// The latest collection asked for, and the latest flush received.
    #[prost(uint64, tag = "4")]
    pub collection: u64,
    #[prost(uint64, tag = "5")]
    pub flush: u64,
    #[prost(string, optional, tag = "6")]
    pub refusal: Option<String>,
    #[prost(uint32, tag = "7")]
    pub revision: u32,
    /// Counts this connection's orders to discard the rows after a time, and gives the last one's.
    #[prost(uint64, tag = "8")]
    pub discards: u64,
    #[prost(sint64, optional, tag = "9")]
    pub discard_after: Option<i64>,
    /// How many ticks the threshold's clock may be behind, since no site has moved it for so long.
    #[prost(uint64, tag = "10")]
    pub lull: u64,
}

impl SealedMessage for Feedback {
    const TAG: u8 = b'd';
    const NAME: &str = "coordinator's message";
}

/// A coordinator's saved state.
#[derive(Clone, PartialEq, Message)]
pub struct Snapshot {
    #[prost(message, required, tag = "1")]
    pub agreement: Agreement,
    /// A report that brings an empty coordinator up to date.
    #[prost(message, required, tag = "2")]
    pub report: Report,
    #[prost(btree_map = "string, message", tag = "3")]
    pub states: BTreeMap<String, SiteState>,
    #[prost(fixed64, repeated, tag = "4")]
    pub departed: Vec<u64>,
}

impl SealedMessage for Snapshot {
    const TAG: u8 = b's';
    const NAME: &str = "snapshot";
}
