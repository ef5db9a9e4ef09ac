//! What every message and snapshot is wrapped in. `docs/format.md` specifies it.
//!
//! Bytes that come in are untrusted. The checksum catches accidents, and `layout_check` and
//! `schema_check` stop what would make Arrow's readers panic.

pub(crate) mod ipc;
mod layout_check;
mod schema_check;

use std::collections::BTreeMap;

use bytes::Bytes;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use self::ipc::{decode_schema, encode_schema};
use crate::columns::batches::{same_columns, show_schema};

const VERSION: u8 = 1;

/// A message that travels alone: a tag, the version, a checksum, and Protocol Buffers.
pub trait SealedMessage: Message + Default {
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

/// The settings and the schema that a site must share with its coordinator, or a snapshot with
/// whatever restores it.
#[derive(Clone, PartialEq, Message)]
pub struct Agreement {
    #[prost(btree_map = "string, string", tag = "1")]
    pub terms: BTreeMap<String, String>,
    #[prost(bytes = "vec", tag = "2")]
    pub schema: Vec<u8>,
}

impl Agreement {
    /// Snapshots store these texts, so their wording is part of the format.
    pub fn new(terms: impl IntoIterator<Item = (&'static str, String)>, schema: &Schema) -> Self {
        let terms = terms.into_iter().map(|(name, value)| (name.into(), value)).collect();
        Self { terms, schema: encode_schema(schema) }
    }

    /// Fails with the first thing in which `theirs` differs. `we` and `they` name the two holders
    /// in the message.
    pub fn check(&self, we: &str, theirs: &Self, they: &str) -> Result<()> {
        if self.schema != theirs.schema {
            let (own, other) = (decode_schema(&self.schema)?, decode_schema(&theirs.schema)?);
            if !same_columns(&own, &other) {
                let (own, other) = (show_schema(&own), show_schema(&other));
                return exec_err!("{they} has the schema {other}, but {we} has {own}");
            }
        }
        for (name, ours) in self.terms.get_key_value("kind").into_iter().chain(&self.terms) {
            let value = theirs.terms.get(name).map_or("none", String::as_str);
            if value != ours {
                return exec_err!("{they} has {name} {value}, but {we} has {ours}");
            }
        }
        Ok(())
    }
}
