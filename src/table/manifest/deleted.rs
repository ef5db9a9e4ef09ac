//! The rows of a file that its table has deleted.

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectStore, ObjectStoreExt};
use prost::Message;
use roaring::RoaringTreemap;

/// What a Delta deletion vector starts with, if it is in Roaring's portable format.
const MAGIC: [u8; 4] = 1_681_511_377u32.to_le_bytes();

/// Where a Delta deletion vector is. It is read only if its data file is.
#[derive(Clone, PartialEq, Message)]
pub struct StoredVector {
    #[prost(string, tag = "1")]
    pub location: String,
    #[prost(uint32, tag = "2")]
    pub offset: u32,
    #[prost(uint32, tag = "3")]
    pub size: u32,
    #[prost(uint64, tag = "4")]
    pub count: u64,
}

/// One file's deleted rows: listed, or else in a vector.
#[derive(Clone, PartialEq, Message)]
pub struct Deleted {
    /// Ascending and distinct.
    #[prost(uint64, repeated, tag = "1")]
    pub listed: Vec<u64>,
    #[prost(message, optional, tag = "2")]
    pub vector: Option<StoredVector>,
}

impl StoredVector {
    /// The bytes are the vector's size, the vector and its CRC-32, with both numbers big-endian.
    fn decode(&self, bytes: &[u8]) -> Option<Vec<u64>> {
        let (vector, checksum) =
            bytes.strip_prefix(&self.size.to_be_bytes())?.split_last_chunk()?;
        let mut own = flate2::Crc::new();
        own.update(vector);
        (own.sum() == u32::from_be_bytes(*checksum)).then_some(())?;
        let bitmap = RoaringTreemap::deserialize_from(vector.strip_prefix(&MAGIC)?).ok()?;
        (bitmap.len() == self.count).then(|| bitmap.into_iter().collect())
    }
}

impl Deleted {
    pub const NONE: Self = Self { listed: vec![], vector: None };

    pub fn count(&self) -> u64 {
        self.vector.as_ref().map_or(self.listed.len() as u64, |vector| vector.count)
    }

    /// Their positions in the file, ascending.
    pub async fn positions(&self, store: &dyn ObjectStore) -> Result<Vec<u64>> {
        let Some(vector) = &self.vector else { return Ok(self.listed.clone()) };
        let (location, start) = (&vector.location, u64::from(vector.offset));
        let path = Path::parse(location)?;
        let bytes = store.get_range(&path, start..start + u64::from(vector.size) + 8).await;
        let bytes = bytes
            .map_err(|cause| exec_datafusion_err!("cannot read its deletion vector: {cause}"))?;
        match vector.decode(&bytes) {
            Some(positions) => Ok(positions),
            None => exec_err!(
                "its deletion vector in {location} is damaged, or is not what the log says"
            ),
        }
    }
}
