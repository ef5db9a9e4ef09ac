//! Carries a table of listed files from the client to the scheduler.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion_proto::bytes::{
    logical_plan_from_bytes_with_extension_codec, logical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::protobuf::PartitionedFile;
use prost::Message;

use super::fetch_messages::damaged;
use crate::table::file_set::FileSet;

pub const MAGIC: &[u8] = b"datafusion-sampling files 1";

#[derive(Clone, PartialEq, Message)]
struct FilesMessage {
    /// A scan of the listing that gives the format and the columns.
    #[prost(bytes = "bytes", tag = "1")]
    like: bytes::Bytes,
    #[prost(message, repeated, tag = "2")]
    files: Vec<PartitionedFile>,
}

pub fn encode_listing(
    table: Arc<ListingTable>,
    codec: &dyn LogicalExtensionCodec,
) -> Result<bytes::Bytes> {
    let scan = LogicalPlanBuilder::scan("files", provider_as_source(table), None)?;
    logical_plan_to_bytes_with_extension_codec(scan.plan(), codec)
}

pub fn decode_listing(
    bytes: &[u8],
    ctx: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<ListingTable> {
    let LogicalPlan::TableScan(scan) =
        logical_plan_from_bytes_with_extension_codec(bytes, ctx, codec)?
    else {
        return Err(damaged("files come with no table"));
    };
    let listing = source_as_provider(&scan.source)?.downcast_ref::<ListingTable>().cloned();
    listing.ok_or_else(|| damaged("files come with no listing"))
}

pub fn encode(table: &FileSet, codec: &dyn LogicalExtensionCodec) -> Result<Vec<u8>> {
    let like = encode_listing(Arc::clone(&table.like), codec)?;
    let files = table.files.iter().map(TryInto::try_into).collect::<Result<_>>()?;
    Ok(FilesMessage { like, files }.encode_to_vec())
}

pub fn decode(
    bytes: &[u8],
    ctx: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<FileSet> {
    let FilesMessage { like, files } = FilesMessage::decode(bytes).map_err(damaged)?;
    Ok(FileSet {
        like: Arc::new(decode_listing(&like, ctx, codec)?),
        files: files.iter().map(TryInto::try_into).collect::<Result<_>>()?,
        _keeps: None,
    })
}
