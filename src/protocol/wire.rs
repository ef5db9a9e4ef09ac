//! Messages and snapshots as bytes. `docs/format.md` specifies them.

use std::collections::BTreeMap;

use bytes::Bytes;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

const VERSION: u8 = 1;

/// A message that travels alone: a tag, the version, a checksum, and Protocol Buffers.
pub trait Sealed: Message + Default {
    const TAG: u8;
    const NAME: &str;

    fn seal(&self) -> Bytes {
        let body = self.encode_to_vec();
        [&[Self::TAG, VERSION][..], &xxh3_64(&body).to_le_bytes(), &body].concat().into()
    }

    fn open(bytes: &[u8]) -> Result<Self> {
        let malformed =
            |cause: &str| exec_datafusion_err!("the {} is malformed: {cause}", Self::NAME);
        let Some(([tag, version, checksum @ ..], body)) = bytes.split_first_chunk::<10>() else {
            return Err(malformed("it is too short"));
        };
        if *tag != Self::TAG {
            return Err(malformed("it starts with the wrong tag"));
        }
        if *version != VERSION {
            return exec_err!(
                "the {} has protocol version {version}, but this release speaks version {VERSION}",
                Self::NAME
            );
        }
        if *checksum != xxh3_64(body).to_le_bytes() {
            return Err(malformed("its checksum is wrong"));
        }
        Self::decode(body).map_err(|cause| malformed(&cause.to_string()))
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Agreement {
    #[prost(btree_map = "string, string", tag = "1")]
    pub terms: BTreeMap<String, String>,
    #[prost(bytes = "vec", tag = "2")]
    pub schema: Vec<u8>,
}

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
}

impl Hello {
    pub fn session(&self) -> u64 {
        self.incarnation.wrapping_add(self.connection)
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Report {
    /// Empty if there are none.
    #[prost(bytes = "vec", tag = "1")]
    pub rows: Vec<u8>,
    /// For each unsaturated level, its new rows that are not among `rows`.
    #[prost(btree_map = "sint32, uint64", tag = "2")]
    pub early: BTreeMap<i32, u64>,
    /// The latest time seen.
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
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Body {
    #[prost(message, tag = "1")]
    Hello(Hello),
    #[prost(message, tag = "2")]
    Report(Report),
    #[prost(message, tag = "3")]
    State(SiteState),
}

#[derive(Clone, PartialEq, Message)]
pub struct FromSite {
    #[prost(oneof = "Body", tags = "1, 2, 3")]
    pub body: Option<Body>,
}

impl Sealed for FromSite {
    const TAG: u8 = b'u';
    const NAME: &str = "site's message";
}

/// What the coordinator wants of the sites.
#[derive(Clone, PartialEq, Message)]
pub struct Threshold {
    /// Rows with a larger key are not wanted. Absent if all are.
    #[prost(fixed64, optional, tag = "1")]
    pub largest_key: Option<u64>,
    /// Ascending.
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
}

impl Sealed for Feedback {
    const TAG: u8 = b'd';
    const NAME: &str = "coordinator's message";
}

#[derive(Clone, PartialEq, Message)]
pub struct Snapshot {
    #[prost(message, required, tag = "1")]
    pub agreement: Agreement,
    /// A report that brings an empty coordinator up to date.
    #[prost(message, required, tag = "2")]
    pub report: Report,
    #[prost(btree_map = "string, message", tag = "3")]
    pub states: BTreeMap<String, SiteState>,
}

impl Sealed for Snapshot {
    const TAG: u8 = b's';
    const NAME: &str = "snapshot";
}
