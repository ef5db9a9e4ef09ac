//! Carries a [`ParquetTable`] to the scheduler, and what a task needs of it to an executor.
//!
//! Serializing a file drops its extensions, so each file's [`Entry`] travels beside it.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion_proto::protobuf;
use prost::Message;

use super::fetch_messages::damaged;
use crate::lake::ParquetTable;
use crate::operators::node::Plan;
use crate::parquet::files::with_files;
use crate::parquet::mapping::ColumnMapping;
use crate::table::files::files_of;
use crate::table::manifest::{Entry, Manifest};
use crate::table::{Format, Table, data_source};

pub const MAGIC: &[u8] = b"datafusion-sampling manifest 1";

/// What a list of files says beyond a scan of them.
#[derive(Clone, PartialEq, Message)]
pub struct ManifestMessage {
    #[prost(message, required, tag = "1")]
    mapping: protobuf::Schema,
    #[prost(message, repeated, tag = "2")]
    entries: Vec<Entry>,
}

impl ManifestMessage {
    /// `None` for a table of another format. The scheduler has used the statistics already.
    pub fn of(table: &Table) -> Result<Option<Self>> {
        let format: &dyn Any = &*table.format;
        let Some(Manifest { mapping, .. }) = format.downcast_ref() else { return Ok(None) };
        let entries = table.scans().flat_map(files_of).map(Entry::of);
        let entries = entries.map(|own| Entry {
            rows: own.rows,
            deleted: own.deleted.clone(),
            statistics: None,
        });
        Ok(Some(Self { mapping: mapping.0.as_ref().try_into()?, entries: entries.collect() }))
    }

    fn applied(self, files: Vec<PartitionedFile>) -> Result<(ColumnMapping, Vec<PartitionedFile>)> {
        if files.len() != self.entries.len() {
            return Err(damaged("some files have no entry"));
        }
        let files =
            files.into_iter().zip(self.entries).map(|(file, entry)| file.with_extension(entry));
        Ok((ColumnMapping(Arc::new((&self.mapping).try_into()?)), files.collect()))
    }

    pub fn format_and_scan(self, scan: &Plan) -> Result<(Arc<dyn Format>, Plan)> {
        let scan = data_source(scan).ok_or_else(|| damaged("entries come with no files"))?;
        let (mapping, files) = self.applied(files_of(scan).cloned().collect())?;
        let scan = with_files(scan, files).build();
        Ok((Arc::new(Manifest::new(&scan, mapping)), DataSourceExec::from_data_source(scan)))
    }
}

#[derive(Clone, PartialEq, Message)]
struct TableMessage {
    #[prost(string, tag = "1")]
    store: String,
    #[prost(string, repeated, tag = "2")]
    partition_columns: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    files: Vec<protobuf::PartitionedFile>,
    #[prost(message, required, tag = "4")]
    manifest: ManifestMessage,
}

/// It is compressed, since paths and statistics repeat themselves.
pub fn encode(table: &ParquetTable) -> Result<Vec<u8>> {
    let entries = table.files.iter().map(|file| Entry::of(file).clone()).collect();
    let message = TableMessage {
        store: table.store.as_str().into(),
        partition_columns: table.partition_columns.clone(),
        files: table.files.iter().map(TryInto::try_into).collect::<Result<_>>()?,
        manifest: ManifestMessage { mapping: table.mapping.0.as_ref().try_into()?, entries },
    };
    Ok(zstd::encode_all(&message.encode_to_vec()[..], 1)?)
}

pub fn decode(bytes: &[u8], schema: SchemaRef) -> Result<ParquetTable> {
    let message = TableMessage::decode(&zstd::decode_all(bytes).map_err(damaged)?[..]);
    let TableMessage { store, partition_columns, files, manifest } = message.map_err(damaged)?;
    let (mapping, files) =
        manifest.applied(files.iter().map(TryInto::try_into).collect::<Result<_>>()?)?;
    Ok(ParquetTable {
        store: ObjectStoreUrl::parse(store)?,
        schema,
        partition_columns,
        files: files.into(),
        mapping,
        latest_at: None,
    })
}
