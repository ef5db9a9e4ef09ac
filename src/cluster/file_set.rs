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

pub fn encode(table: &FileSet, codec: &dyn LogicalExtensionCodec) -> Result<Vec<u8>> {
    let scan =
        LogicalPlanBuilder::scan("files", provider_as_source(Arc::clone(&table.like) as _), None)?;
    let like = logical_plan_to_bytes_with_extension_codec(scan.plan(), codec)?;
    let files = table.files.iter().map(TryInto::try_into).collect::<Result<_>>()?;
    Ok(FilesMessage { like, files }.encode_to_vec())
}

pub fn decode(
    bytes: &[u8],
    ctx: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<FileSet> {
    let FilesMessage { like, files } = FilesMessage::decode(bytes).map_err(damaged)?;
    let LogicalPlan::TableScan(scan) =
        logical_plan_from_bytes_with_extension_codec(&like, ctx, codec)?
    else {
        return Err(damaged("files come with no table"));
    };
    let like = source_as_provider(&scan.source)?.downcast_ref::<ListingTable>().cloned();
    Ok(FileSet {
        like: Arc::new(like.ok_or_else(|| damaged("files come with no listing"))?),
        files: files.iter().map(TryInto::try_into).collect::<Result<_>>()?,
        _keeps: None,
    })
}
